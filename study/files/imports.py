"""The installed packages that a user's code is sure to import, found by reading it."""

import ast
import posixpath
import sys
from collections.abc import Iterable, Iterator

from mppilab.study.files.user_code import source_name
from mppilab.study.held_files import HeldFiles

_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
_MAY_NOT_RUN = (ast.If, ast.Try, ast.Match, *_FUNCTIONS)


def _certain(statements: Iterable[ast.AST]) -> Iterator[ast.AST]:
    """Yields the nodes that are sure to run.

    They are these statements and all within them, except inside conditions, `try` blocks and functions.
    """
    for node in statements:
        yield node
        suppresses = isinstance(node, ast.With) and "suppress" in ast.unparse(node.items[0])
        if not isinstance(node, _MAY_NOT_RUN) and not suppresses:
            yield from _certain(ast.iter_child_nodes(node))


def _imported(node: ast.AST) -> list[str]:
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    return [node.module] if isinstance(node, ast.ImportFrom) and node.module and not node.level else []


def needed_packages(reference: str, files: HeldFiles) -> set[str]:
    """The top-level packages that a reference such as `robot.py:build` is sure to import.

    It follows the held files that are imported, and the functions that are named.
    """
    first, held = source_name(reference), {name for name in files if name.endswith(".py")}
    if any(b"sys.path" in files[name] for name in held):
        return set()  # only running it can tell where it looks
    packages, seen = set[str](), set[str]()
    named, uncalled = {reference.rpartition(":")[2]}, list[ast.FunctionDef | ast.AsyncFunctionDef]()
    waiting: list[ast.stmt] = []

    def read(name: str) -> None:
        if name not in seen:
            seen.add(name)
            waiting.extend(ast.parse(files[name]).body)

    read(first)
    while waiting:
        for node in _certain([waiting.pop()]):
            if isinstance(node, _FUNCTIONS):
                uncalled.append(node)
            elif isinstance(node, ast.Name):
                named.add(node.id)
            elif isinstance(node, ast.Attribute):
                named.add(node.attr)
            for module in _imported(node):
                top = posixpath.join(posixpath.dirname(first), module.partition(".")[0])
                own = [name for name in held if name == f"{top}.py" or name.startswith(f"{top}/")]
                path = posixpath.join(posixpath.dirname(first), *module.split("."))
                for name in {f"{path}.py", f"{path}/__init__.py", f"{top}/__init__.py"}.intersection(own):
                    read(name)
                if not own:
                    packages.add(module.partition(".")[0])
        waiting += [statement for each in uncalled if each.name in named for statement in each.body]
        uncalled = [each for each in uncalled if each.name not in named]
    return packages - sys.stdlib_module_names
