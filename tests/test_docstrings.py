"""Every public name is described in full, and the examples in its docstring run."""

import doctest
import functools
import importlib
import inspect
import re

import pytest

from mppilab import study

PACKAGES = ("control", "study", "workers", "analysis")


def members_of(name, owner):
    for member_name, member in vars(owner).items():
        is_own = isinstance(member, (property, functools.cached_property, classmethod)) or inspect.isfunction(member)
        if is_own and not member_name.startswith("_"):
            yield f"{name}.{member_name}", getattr(owner, member_name)


def public_objects():
    """The functions and classes that the packages export, and those classes' methods and properties."""
    for package in PACKAGES:
        module = importlib.import_module(f"mppilab.{package}")
        for name in module.__all__:
            found = getattr(module, name)
            if inspect.isfunction(found) or inspect.isclass(found):
                yield f"{package}.{name}", found
            if inspect.isclass(found):
                yield from members_of(f"{package}.{name}", found)


PUBLIC = dict(public_objects())
WITH_EXAMPLES = [name for name, each in PUBLIC.items() if ">>>" in (each.__doc__ or "")]


def parameters_of(found):
    if not callable(found) or (inspect.isclass(found) and issubclass(found, BaseException)):
        return []
    return [name for name in inspect.signature(found).parameters if name != "self" and not name.startswith("_")]


def described_in(docstring):
    """The names that have an entry under Args or Attributes."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?:    .*\n?)+)", inspect.cleandoc(docstring), re.MULTILINE)
    return re.findall(r"^    \**(\w+): \S", "".join(sections), re.MULTILINE)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_describes_each_parameter_and_no_other(name):
    found = PUBLIC[name]
    # A dataclass or a named tuple without a docstring gets its signature as one.
    assert found.__doc__ and not found.__doc__.startswith(f"{name.rpartition('.')[2]}(")
    assert described_in(found.__doc__) == parameters_of(found)


@pytest.mark.parametrize("name", [name for name, each in PUBLIC.items() if inspect.isroutine(each)])
def test_a_public_function_says_what_it_returns(name):
    found = PUBLIC[name]
    if inspect.signature(found).return_annotation is not None:
        assert "Returns:" in found.__doc__ or found.__doc__.startswith("Returns ")


def run_example(name, found):
    example = doctest.DocTestParser().get_doctest(found.__doc__, {}, name, None, None)
    report = []
    failed, attempted = doctest.DocTestRunner().run(example, out=report.append)
    assert attempted and not failed, "".join(report)


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_gives_the_output_that_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "With the store from the example of" in PUBLIC[name].__doc__:
        run_example("import_results", study.import_results)
    run_example(name, PUBLIC[name])
