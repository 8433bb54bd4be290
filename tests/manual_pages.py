"""Follows a page of the manual, or an example's README, as its reader would.

A block whose first line is a comment with a file's name is saved as that file. Other `sh` and `python` blocks are run.
A `text` block straight after one of those shows what it prints. To renew what the pages show:

    python tests/manual_pages.py docs/tutorial.md examples/jax_system/README.md
"""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent

_BLOCK = re.compile(r"^```(?P<language>\w+)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```\n)?", re.S | re.M)
_FILE_NAME = re.compile(r"(?:#|<!--) ([\w-]+\.(?:py|yaml|xml))(?: -->)?\n")


def _runs(page, folder):
    """Yields each block that is run, with its finished process."""
    if page.is_relative_to(ROOT / "examples"):
        shutil.copytree(page.parent, folder, dirs_exist_ok=True)
    for block in _BLOCK.finditer(page.read_text()):
        code = block["code"]
        if name := _FILE_NAME.match(code):
            (folder / name[1]).write_text(code)
        elif block["language"] in ("sh", "python"):
            command = ["bash", "-ec", code] if block["language"] == "sh" else [sys.executable, "-c", code]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
            assert done.returncode == 0, code + done.stderr
            yield block, done


def _heading(output):
    """The words of the first line. Whether a comparison has the column `needs` is a matter of chance."""
    return [word for word in re.findall(r"[A-Za-z_]+", output.partition("\n")[0]) if word != "needs"]


def follow(page, folder, exact=False):
    """Returns all that the page's blocks wrote to stdout, and to stderr.

    What the page shows must be what is printed, or its beginning. Closed loops fall differently on another processor,
    so without `exact` only the headings must agree.
    """
    runs = list(_runs(ROOT / "docs" / page, folder))
    for block, done in runs:
        if (shown := block["shown"]) is not None:
            agrees = done.stdout.startswith(shown) if exact else _heading(shown) == _heading(done.stdout)
            assert shown and agrees, f"{page} shows\n{shown}but its reader gets\n{done.stdout}"
    return "".join(done.stdout for _, done in runs), "".join(done.stderr for _, done in runs)


def renew(page, folder):
    """Replaces what the page shows with what is printed now."""
    runs = list(_runs(page, folder))
    text = page.read_text()
    for block, done in runs:
        print(done.stderr, end="", file=sys.stderr)
        if block["shown"] is not None:
            before_output = block[0][: block.start("shown") - block.start()]
            text = text.replace(block[0], f"{before_output}{done.stdout}```\n")
    page.write_text(text)


if __name__ == "__main__":
    for path in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as empty:
            renew(ROOT / path, Path(empty))
