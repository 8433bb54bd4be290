import ast
import re
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter

import pytest
from helpers import ROOT

from mppilab.control.bundled import BUNDLED
from mppilab.control.engines.library import ENGINES
from mppilab.study.kinds.registry import KINDS

LINE = ["cli", "workers", "analysis", "study", "control"]


def modules_of(package):
    paths = (ROOT / package).rglob("*.py")
    return {".".join(["mppilab", *path.relative_to(ROOT).with_suffix("").parts]): path for path in paths}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} must import by the full name"
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def loaded_by(code):
    script = f"{code}\nimport sys; print(*sys.modules)"
    output = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True, check=True).stdout
    return {name.partition(".")[0] for name in output.split()}


def outside_the_kinds():
    paths = (path for package in LINE for path in modules_of(package).values())
    return [path for path in paths if not path.is_relative_to(ROOT / "study" / "kinds")]


def test_only_a_kind_branches_on_its_name_or_an_engines():
    def is_name(node):
        return isinstance(node, ast.Constant) and node.value in (*KINDS, *ENGINES)

    for path in outside_the_kinds():
        comparisons = (node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Compare))
        assert not [each.lineno for each in comparisons if any(map(is_name, ast.walk(each)))], path


def test_only_a_kind_looks_up_a_key_of_its_settings():
    """`control` is given a trial's inputs, which the kind has made from them."""
    for path in outside_the_kinds():
        if not path.is_relative_to(ROOT / "control"):
            assert not re.findall(r"""settings\.(?:data\[|data\.get\(|at\()f?["'][a-z]""", path.read_text()), path


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: set(imports_of(path)) for package in LINE for name, path in modules_of(package).items()}
    assert set(TopologicalSorter(graph).static_order()) >= set(graph)


def test_every_folder_is_installed_and_has_about_a_dozen_files():
    folders = {path.parent for package in LINE for path in modules_of(package).values()}
    installed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    assert {".".join(["mppilab", *folder.relative_to(ROOT).parts]) for folder in folders} == set(installed)
    # `cli` has a file for each command.
    assert not [each for each in folders - {ROOT / "cli"} if len(list(each.glob("[!_]*.py"))) > 14]


def test_an_agent_needs_neither_ray_nor_zarr():
    loaded = loaded_by("from mppilab.control import Agent, uav\nAgent(uav()).act([-4, -4, 0, 0])")
    assert "jax" in loaded
    assert not loaded & {"ray", "zarr", "xarray", "typer", "pandas"}


def test_reading_a_store_needs_no_jax():
    assert not loaded_by("import mppilab.analysis.tables") & {"jax", "ray", "pydantic"}


def test_help_imports_nothing_slow():
    assert not loaded_by("import mppilab.cli.app") & {"jax", "ray", "numpy", "pandas", "pydantic", "scipy"}


@pytest.mark.parametrize("package", ["control", "study", "workers", "analysis"])
def test_every_public_name_exists_and_is_documented(package):
    """The manual's reference is made from the docstrings."""
    module = __import__(f"mppilab.{package}", fromlist=["*"])
    for name in module.__all__:
        assert not isinstance(getattr(module, name), type(sys))
        assert getattr(module, name).__doc__


@pytest.mark.parametrize("estimator", BUNDLED["estimator"])
def test_only_the_papers_conditions_and_the_default_name_an_estimator(estimator):
    paths = [path for package in LINE for path in modules_of(package).values()]
    naming = {path.stem for path in paths if re.search(rf"""["'.]{estimator}["' ]""", path.read_text())}
    assert naming <= {estimator, "bundled", "paper_conditions", "certificate"}
