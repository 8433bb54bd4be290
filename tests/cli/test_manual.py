"""The manual agrees with the code. The commands keep their streams and exit statuses."""

import json
import os
import pty
import re
import runpy
import shutil
import subprocess
import tomllib

import pytest
from helpers import COMMAND, ROOT, mppilab
from ruamel.yaml import YAML

from mppilab.cli.app import COMMANDS
from mppilab.study.version import VERSION

PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md"), *(ROOT / "examples").rglob("*.md")])


def test_the_generated_reference_is_up_to_date():
    for path, text in runpy.run_path(str(ROOT / "docs" / "generate.py"))["pages"]().items():
        assert path.read_text() == text, f"run `make docs`, and commit {path.name}"


def test_every_key_has_a_description():
    rows = re.findall(r"^\| `.*", (ROOT / "docs" / "reference" / "keys.md").read_text(), re.MULTILINE)
    assert len(rows) > 200
    assert not [row for row in rows if row.endswith("|  |")]


def test_the_table_of_rooms_is_the_order_that_is_enforced():
    page = (ROOT / "docs" / "architecture.md").read_text()
    rows = re.findall(r"^\|[^|]*\| (`.*)", page.partition("| package | rooms |")[2].partition("\n\n")[0], re.MULTILINE)
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    of_packages = [each for each in contracts if "containers" in each]
    layers = [set(layer.split(" | ")) for each in of_packages for layer in each["layers"]]
    assert [set(re.findall(r"`(\w+)`", row)) for row in rows] == layers
    for each in of_packages:
        rooms = {path.parent.name for path in (ROOT / each["containers"][0].split(".")[1]).glob("*/__init__.py")}
        assert rooms == set(" | ".join(each["layers"]).split(" | "))


def test_the_citation_is_of_this_version():
    assert YAML(typ="safe").load(ROOT / "CITATION.cff")["version"] == VERSION


def test_links_and_named_functions_exist():
    for page in PAGES:
        text = page.read_text()
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
        named = re.findall(r"`(\w+/[\w/]+\.py)`: `([\w.]+)`", text)
        certificate = text.partition("| row | is | function |")[2].partition("\n\n")[0]
        named += [("control/estimators/theory.py", name) for name in re.findall(r"\| `([\w.]+)` \|\n", certificate)]
        for path, name in named:
            assert re.search(rf"(def|class) {name.rpartition('.')[2]}\b", (ROOT / path).read_text()), (
                f"{path} has no {name}"
            )


@pytest.mark.parametrize("name", [name for names in COMMANDS.values() for name in names])
def test_the_manual_uses_only_options_that_exist(name):
    lines = [line for page in PAGES for line in re.findall(rf"mppilab {name}\b([^`&\n]*)", page.read_text())]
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
