"""The manual names every key, and only what exists. The commands keep their streams and exit statuses."""

import json
import os
import pty
import re
import shutil
import subprocess

import pytest
from helpers import COMMAND, ROOT, mppilab

from mppilab.cli.app import COMMANDS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_links_and_named_functions_exist():
    for page in PAGES:
        text = page.read_text()
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
        for path, name in re.findall(r"`(\w+/[\w/]+\.py)`: `([\w.]+)`", text):
            assert re.search(rf"(def|class) {name.rpartition('.')[2]}\b", (ROOT / path).read_text()), (
                f"{path} has no {name}"
            )


@pytest.mark.parametrize("name", [name for names in COMMANDS.values() for name in names])
def test_the_manual_uses_only_options_that_exist(name):
    lines = [line for page in PAGES for line in re.findall(rf"mppilab {name}\b([^`\n]*)", page.read_text())]
    usage = mppilab(name, "--help", env=os.environ | {"COLUMNS": "200", "TERM": "dumb"}).stdout
    assert set(re.findall(r"--[a-z-]+", " ".join(lines))) <= set(re.findall(r"--[a-z-]+", usage))
    assert "<bool>" not in usage


def test_results_go_to_stdout_and_mistakes_to_stderr(demo_store, tmp_path):
    assert re.fullmatch(r"mppilab \d+\.\d+\.\d+\n", mppilab("--version").stdout)
    done = mppilab("table", demo_store, "--format", "json", "--where", "environment=ugv", "--metric", "goal_rate")
    assert (len(json.loads(done.stdout)), done.stderr) == (3, "")
    for arguments in (
        ["table", tmp_path],
        ["run", "terminal-cots", "--store", tmp_path],
        ["verify", tmp_path / "absent"],
    ):
        done = mppilab(*arguments, status=2)
        assert (done.stdout, done.stderr[:7]) == ("", "error: ")
    assert not list(tmp_path.iterdir())


def test_damage_gives_exit_status_1(demo_store, tmp_path):
    store = shutil.copytree(demo_store, tmp_path / "store")
    (store / "outcome/c/0/0/1").write_bytes(b"")
    assert "environment=uav, covariance=adaptive, trials 256-511" in mppilab("verify", store, status=1).stdout
    assert "left out" in mppilab("table", store, status=1).stderr


def test_a_terminal_gets_a_bar_with_rate_and_time_left(tmp_path):
    reader, terminal = pty.openpty()
    arguments = [
        "run",
        "terminal-cost",
        "--set",
        "environment=uav",
        "--trials",
        "1e5",
        "--workers",
        "1",
        "--store",
        tmp_path,
    ]
    with subprocess.Popen([*COMMAND, *arguments], stderr=terminal, env=os.environ | {"TERM": "xterm"}) as driver:
        os.close(terminal)
        shown = b""
        while not re.search(rb"/300,000 trials, [\d,.]+ trials/s, \d+:\d\d:\d\d left", shown):
            shown += os.read(reader, 4096)
        driver.terminate()
    assert "━" in shown.decode(errors="ignore")
