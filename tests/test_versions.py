"""The versions that are allowed, and the names that Ray, JAX and MuJoCo may change between them."""

import ast
import re
import sys
import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT
from packaging.requirements import Requirement
from packaging.version import Version

from mppilab.control.tuned.compiling import as_one_kernel, filled_on_host
from mppilab.study.machine.stored_programs import compiled_once

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
SOURCES = [path for top in PROJECT["tool"]["setuptools"]["package-dir"].values() for path in (ROOT / top).rglob("*.py")]
HOMES = {"ray": "ray_internals.py", "jax": "compiling.py", "mujoco": "mjx_engine.py"}
UNSTABLE = re.compile(r"(ray|jax|mujoco|mjx)(?:lib)?(?:\.\w+)*?\.(?:_[a-z]|experimental|generated|interpreters|lib\b)")


def pins(name):
    lines = (ROOT / "tests" / "installed" / name).read_text().splitlines()[1:]
    return {package: Version(version) for package, version in (line.split("==") for line in lines)}


def bounds(operator):
    extras = PROJECT["project"]["optional-dependencies"]
    wanted = map(Requirement, [*PROJECT["project"]["dependencies"], *extras["mujoco"], *extras["cuda"]])
    return {
        (each.name.replace(".", "-"), Version(bound.version))
        for each in wanted
        for bound in each.specifier
        if bound.operator == operator
    }


def test_the_floors_and_ceilings_are_the_versions_that_are_installed_and_tried():
    assert len(bounds(">=")) > 25
    assert bounds(">=") <= pins("oldest.lock").items()
    newest = {name: pins("newest.lock")[name] for name in ("ray", "jax", "mujoco", "mujoco-mjx")}
    assert bounds("<") == {(name, Version(f"{each.major}.{each.minor + 1}")) for name, each in newest.items()}


def dotted_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield ast.unparse(node)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


def test_each_librarys_private_names_are_in_one_file():
    trees = {path: ast.parse(path.read_text()) for path in SOURCES}
    named = {
        (found[1].replace("mjx", "mujoco"), path.name)
        for path, tree in trees.items()
        for found in filter(None, map(UNSTABLE.match, dotted_names(tree)))
    }
    assert {("ray", HOMES["ray"]), ("jax", HOMES["jax"])} <= named <= set(HOMES.items())

    # An object does not say whose it is, so no other file may use a private attribute that we do not define.
    nodes = [(path, node) for path, tree in trees.items() if path.name not in HOMES.values() for node in ast.walk(tree)]
    ours = {"_replace", "_asdict", "_fields", "_make", "_exit"}  # of NamedTuple and os
    ours |= {node.name for _, node in nodes if isinstance(node, ast.FunctionDef)}
    private = [
        (path, node) for path, node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)
    ]
    ours |= {node.attr for _, node in private if ast.unparse(node.value) in ("self", "cls")}
    assert not [f"{path}:{node.lineno}: {node.attr}" for path, node in private if node.attr not in ours]


@pytest.fixture(params=["experimental", "public"])
def way(request, monkeypatch):
    if request.param == "public":
        for name in ("buffer_callback", "serialize_executable", "xla_metadata"):
            monkeypatch.setitem(sys.modules, f"jax.experimental.{name}", None)
    return request.param


def test_the_host_fills_results_under_vmap(way):
    def fill(outputs, x, weights):
        np.asarray(outputs[0])[...] = np.asarray(x) * np.asarray(weights["scale"])[..., None]

    def scaled(x, scale):
        return filled_on_host(fill, [jax.ShapeDtypeStruct((2,), jnp.float32)], x, {"scale": scale})[0]

    every_pair = jax.jit(jax.vmap(jax.vmap(scaled, (0, None)), (None, 0)))
    x, scales = jnp.arange(6.0).reshape(3, 2), jnp.array([2.0, -1])
    np.testing.assert_array_equal(every_pair(x, scales), [2 * x, -x])
    assert ("pure_callback" in str(jax.make_jaxpr(every_pair)(x, scales))) == (way == "public")


def test_a_step_compiles(way):
    x = jnp.arange(3.0)
    step = as_one_kernel(lambda x: 2 * x, x)
    assert step(x).tolist() == [0, 2, 4]
    assert ("xla_cpu_small_call" in step.lower(x).as_text()) == (way == "experimental")


def test_a_program_is_kept_or_made_again(way, tmp_path, monkeypatch):
    monkeypatch.setenv("MPPILAB_CACHE", str(tmp_path))
    x, made = jnp.arange(3.0), []

    def make():
        made.append(jax.jit(lambda x: 3 * x).lower(x).compile())
        return made[-1], "notes"

    for _ in range(2):
        code, notes = compiled_once("triple", make)
        assert (code(x).tolist(), notes) == ([0, 3, 6], "notes")
    assert len(made) == (1 if way == "experimental" else 2)
