"""`list` and `new`: studies to start from."""

import json
import os
from pathlib import Path

import jinja2
import pandas as pd
from ruamel.yaml import YAML

from mppilab.study.errors import InputError
from mppilab.study.spec.source import BUNDLED_STUDIES, bundled_names, read_source

_TEMPLATES = Path(__file__).parent / "templates"

SCHEMA_FILE = "mppilab.schema.json"
_SCHEMA_LINK = f"# yaml-language-server: $schema={SCHEMA_FILE}\n"


def bundled() -> pd.DataFrame:
    """Lists the bundled studies, systems, controllers and estimators, as `mppilab list` does.

    Returns:
        A row for each, with the columns `kind`, `name` and `description`.
    """
    from mppilab.control.bundled import BUNDLED, bundled_builder

    yaml = YAML(typ="safe", pure=True)
    rows = [("study", name, yaml.load(BUNDLED_STUDIES / f"{name}.yaml")["description"]) for name in bundled_names()]
    for section, names in BUNDLED.items():
        rows += [(section, name, (bundled_builder(section, name).__doc__ or "").splitlines()[0]) for name in names]
    return pd.DataFrame(rows, columns=["kind", "name", "description"])


def _write_schema(path: Path) -> None:
    """Writes the spec's JSON Schema. It replaces one from another version, but never a file of the user's own."""
    from mppilab.study.reference.json_schema import TITLE, spec_schema  # it imports JAX

    if not path.exists() or f'"title": "{TITLE}"'.encode() in path.read_bytes():
        path.write_text(json.dumps(spec_schema(), indent=1) + "\n", encoding="utf-8")


def new(
    name: str | os.PathLike[str], *, system: bool = False, like: str | None = None, function: bool = False
) -> list[Path]:
    """Writes a starter spec, as `mppilab new` does.

    It also writes `mppilab.schema.json` beside the spec. The spec's first line links that JSON Schema, so an editor
    with the YAML language server completes and explains the keys.

    Args:
        name: The spec is written to NAME.yaml. The name may include a folder.
        system: Also write a system in JAX, to NAME.py.
        like: The name of a bundled study to copy.
        function: Also write a trial in plain Python, to NAME.py.

    Returns:
        The path of the spec, and then that of the Python file if there is one.

    Raises:
        InputError: If the spec or the Python file exists already, if the folder cannot be written, or if more than
            one of `system`, `like` and `function` is given.
    """
    spec = Path(name).expanduser()
    if not spec.stem.strip(" ."):
        raise InputError("give the study a name, as in `mppilab new my-study`.")
    if sum(map(bool, (system, function, like))) > 1:
        raise InputError("give only one of --system, --function and --like.")
    spec = spec if spec.suffix in (".yaml", ".yml") else spec.with_name(f"{spec.name}.yaml")
    code = spec.with_suffix(".py")
    quoted = {"name": spec.stem, "function": f"{code.name}:episode"} | (
        {"system": f"{code.name}:build"} if system else {}
    )
    text = (_TEMPLATES / ("function.yaml.jinja" if function else "starter.yaml.jinja")).read_text()
    template = jinja2.Template(text, keep_trailing_newline=True)
    starter = template.render({key: json.dumps(text, ensure_ascii=False) for key, text in quoted.items()})
    files = {spec: _SCHEMA_LINK + (read_source(like).text.removeprefix(_SCHEMA_LINK) if like else starter)}
    if system or function:
        files[code] = (_TEMPLATES / ("system.py.txt" if system else "function.py.txt")).read_text()
    if taken := [path for path in files if path.exists()]:
        raise InputError(f"{taken[0]} exists already, and is left alone. Choose another name.")
    try:
        spec.parent.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            path.write_text(text, encoding="utf-8")
        _write_schema(spec.with_name(SCHEMA_FILE))
    except OSError as error:
        raise InputError(f"cannot write {spec}: {error.strerror}. Choose another folder.") from None
    return list(files)
