"""Follows a page of the manual as its reader would."""

import re
import subprocess
import sys

from helpers import ROOT


def follow(page, folder):
    """Saves each block that begins with a file's name, runs the other shell and Python blocks, and returns their
    stdout and stderr."""
    runs = []
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.S | re.M):
        if name := re.match(r"(?:#|<!--) ([\w-]+\.(?:py|yaml|xml))(?: -->)?\n", block):
            (folder / name[1]).write_text(block)
        elif language in ("sh", "python"):
            command = ["bash", "-ec", block] if language == "sh" else [sys.executable, "-c", block]
            runs.append(done := subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600))
            assert done.returncode == 0, block + done.stderr
    return "".join(each.stdout for each in runs), "".join(each.stderr for each in runs)
