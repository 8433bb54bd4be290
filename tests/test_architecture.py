import ast
import subprocess
import sys

import pytest
from helpers import ROOT

MAY_IMPORT = {
    "control": {"control"},
    "study": {"control", "study"},
    "workers": {"control", "study", "workers"},
    "analysis": {"control", "study", "analysis"},
    "cli": {"control", "study", "workers", "analysis", "cli"},
}


def imported_by(package):
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} must import by the full name"
                yield node.module


def loaded_by(code):
    script = f"{code}\nimport sys; print(*sys.modules)"
    output = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True, check=True).stdout
    return {name.partition(".")[0] for name in output.split()}


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_go_one_way(package):
    names = set(imported_by(package))
    own = {name.split(".")[1] for name in names if name.startswith("mppilab.")}
    assert package in own
    assert own <= MAY_IMPORT[package]
    assert package == "workers" or not any(name.partition(".")[0] == "ray" for name in names)


def test_an_agent_needs_neither_ray_nor_zarr():
    loaded = loaded_by("from mppilab.control import Agent, uav\nAgent(uav()).act([-4, -4, 0, 0])")
    assert "jax" in loaded
    assert not loaded & {"ray", "zarr", "xarray", "typer", "pandas"}


def test_help_imports_nothing_slow():
    assert not loaded_by("import mppilab.cli.app") & {"jax", "ray", "numpy", "pandas", "pydantic", "scipy"}


@pytest.mark.parametrize("package", ["control", "study", "workers", "analysis"])
def test_every_public_name_exists_and_is_documented(package):
    module, manual = (__import__(f"mppilab.{package}", fromlist=["*"]), (ROOT / "docs" / "python.md").read_text())
    for name in module.__all__:
        assert not isinstance(getattr(module, name), type(sys))
        assert f"`{name}" in manual
