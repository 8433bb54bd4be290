"""The site's settings, on two small pages. `make docs` builds the real ones."""

import re
import subprocess
import sys

import pytest
from helpers import ROOT


def build(folder, link):
    (folder / "index.md").write_text("# Home\n\n## Start\n\n| page |\n| --- |\n| [Guide](guide.md) |\n")
    (folder / "guide.md").write_text(f"# Guide\n\n## Quokka\n\n[onward]({link})\n")
    options = re.search(r"sphinx-build (.*) --doctree-dir", (ROOT / "Makefile").read_text())[1].split()
    command = [sys.executable, "-m", "sphinx", *options, "--conf-dir", ROOT / "docs", folder, folder / "site"]
    return subprocess.run(command, capture_output=True, text=True)


def test_the_site_has_navigation_and_search_and_needs_no_other_host(tmp_path):
    assert (done := build(tmp_path, "index.md#start")).returncode == 0, done.stderr
    site = tmp_path / "site"
    assert '<span class="caption-text">Start</span>' in (site / "guide.html").read_text()
    assert "quokka" in (site / "searchindex.js").read_text()
    for path in (*site.rglob("*.html"), *site.rglob("*.css")):
        assert not re.search(r"""(src=|<link [^>]*href=|url\(|@import )["']?(https?:)?//""", path.read_text()), path


@pytest.mark.parametrize("link", ["absent.md", "index.md#absent"])
def test_a_broken_link_fails_the_build(tmp_path, link):
    done = build(tmp_path, link)
    assert done.returncode and "absent" in done.stderr
