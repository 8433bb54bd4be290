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


def bundled() -> pd.DataFrame:
    """The bundled studies, systems, controllers and estimators, by `kind` and `name`."""
    from mppilab.control.bundled import BUNDLED, bundled_builder

    yaml = YAML(typ="safe", pure=True)
    rows = [("study", name, yaml.load(BUNDLED_STUDIES / f"{name}.yaml")["description"]) for name in bundled_names()]
    for section, names in BUNDLED.items():
        rows += [(section, name, (bundled_builder(section, name).__doc__ or "").splitlines()[0]) for name in names]
    return pd.DataFrame(rows, columns=["kind", "name", "description"])


def new(
    name: str | os.PathLike[str], *, system: bool = False, like: str | None = None, function: bool = False
) -> list[Path]:
    """Writes NAME.yaml. `system` or `function` adds one of your own in NAME.py, and `like` copies a bundled study."""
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
    files = {spec: read_source(like).text if like else starter}
    if system or function:
        files[code] = (_TEMPLATES / ("system.py.txt" if system else "function.py.txt")).read_text()
    if taken := [path for path in files if path.exists()]:
        raise InputError(f"{taken[0]} exists already, and is left alone. Choose another name.")
    try:
        spec.parent.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write {spec}: {error.strerror}. Choose another folder.") from None
    return list(files)
