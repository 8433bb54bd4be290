"""Writing a result file, so that a failure leaves any earlier one as it was."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from mppilab.study.errors import InputError

Out = str | os.PathLike[str]


def suffix_of(out: Out, allowed: Sequence[str]) -> str:
    if (suffix := Path(out).suffix.lower().lstrip(".")) not in allowed:
        raise InputError(
            f"cannot tell what to write to {out}. End its name in {' or '.join(f'.{each}' for each in allowed)}."
        )
    return suffix


@contextlib.contextmanager
def replacing(out: Out) -> Iterator[Path]:
    path = Path(out).expanduser()
    unfinished = path.with_name(f".{os.getpid()}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield unfinished
        unfinished.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror or error}. Choose another --out.") from None
    finally:
        with contextlib.suppress(OSError):
            unfinished.unlink()
