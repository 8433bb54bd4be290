"""The entry point of a submitted job. It runs on the cluster's head, in the folder that `submit` shipped."""

import importlib.metadata
import json
import platform
import sys
import warnings
from pathlib import Path

from mppilab.study.as_json import from_data
from mppilab.study.errors import InputError, MppilabError, MppilabWarning, show_warnings_plainly
from mppilab.study.store.backends.local import folder_of
from mppilab.study.store.backends.locations import is_s3
from mppilab.workers.options import Options
from mppilab.workers.submitted.file_upload import collect_files

REQUEST = "request.json"


def versions() -> dict[str, str]:
    return {"python": ".".join(platform.python_version_tuple()[:2]), "jax": importlib.metadata.version("jax")}


def check_lasting(store: str) -> None:
    """Raises InputError for a store inside Ray's session folder, which goes when the job or the cluster does."""
    here = Path.cwd().resolve()
    session = next((folder for folder in here.parents if folder.name.startswith("session_")), here)
    if not is_s3(store) and folder_of(store).resolve().is_relative_to(session):
        raise InputError(f"{store} is in Ray's temporary folder, and would vanish. Use s3:// or a lasting folder.")


def _run(request: dict) -> None:
    try:
        import mppilab.workers.fill_store  # noqa: F401
        from mppilab.workers.runner import execute, stored_study

        own = versions()
    except ImportError as error:
        raise InputError(f"the cluster's head lacks {error.name}. Install mppilab on every node.") from None
    for name, version in request["versions"].items():
        if version != own[name]:
            message = f"the cluster has {name} {own[name]} and the submitter {version}, so last bits may differ."
            warnings.warn(message, MppilabWarning, stacklevel=1)
    store = request["store"]
    check_lasting(store)
    study = (
        from_data(request["study"], collect_files(request["files"]).__getitem__)
        if request["study"]
        else stored_study(store, request["trials"], request["trust_code"])
    )
    execute(study, store, Options(**request["options"], address="auto"))


def main() -> None:
    show_warnings_plainly()
    try:
        _run(json.loads(Path(REQUEST).read_bytes()))
    except (MppilabError, KeyboardInterrupt) as error:
        print(f"error: {error}", file=sys.stderr, flush=True)
        sys.exit(getattr(error, "exit_status", 1))


if __name__ == "__main__":
    main()
