"""Failures that a user can act on. Each message names the cause and the fix."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from typing import Any


class MppilabError(Exception):
    """The work could not be finished. The message names the cause and the fix, and a command exits with 1."""

    exit_status = 1


class InputError(MppilabError, ValueError):
    """A spec, path or option is wrong, and nothing was changed. It is also a ValueError, and a command exits with 2."""

    exit_status = 2


class MppilabWarning(UserWarning):
    """The category of every warning from mppilab: the work goes on, but you should know of something."""


class DamageWarning(MppilabWarning):
    """Some stored trials failed their checksums, and were left out."""


def suggestion(word: object, known: Iterable[str]) -> str:
    """A "Did you mean ...?" or a list of the choices, for the end of a message about an unknown word."""
    choices = {choice.lower(): choice for choice in known}
    if close := difflib.get_close_matches(str(word).lower(), choices):
        swapped = [each for each in close if sorted(each) == sorted(str(word).lower())]
        return f"Did you mean {choices[(swapped or close)[0]]!r}?"
    return f"Use one of: {', '.join(choices.values())}." if choices else "There are none to choose from."


def warn(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        warnings.warn(sentence, MppilabWarning, stacklevel=3)


def show_warnings_plainly() -> set[type[Warning]]:
    """Makes warnings print as one line each, without a file name. Returns a set that collects the categories shown."""
    kinds: set[type[Warning]] = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        kinds.add(category)
        print(f"warning: {message}", file=sys.stderr, flush=True)

    warnings.showwarning = show
    warnings.simplefilter("default", MppilabWarning)
    return kinds
