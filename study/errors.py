"""Failures that a user can act on. Each message names the cause and the fix."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from typing import Any


class MppilabError(Exception):
    """The work could not be finished."""

    exit_status = 1


class InputError(MppilabError, ValueError):
    """A spec, path or option is wrong. Nothing was changed."""

    exit_status = 2


class MppilabWarning(UserWarning):
    """The work goes on, but the user should know."""


class DamageWarning(MppilabWarning):
    """Some stored trials failed their checksums, and were left out."""


def suggestion(word: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown word."""
    choices = {choice.lower(): choice for choice in known}
    if close := difflib.get_close_matches(str(word).lower(), choices):
        swapped = [each for each in close if sorted(each) == sorted(str(word).lower())]
        return f"Did you mean {choices[(swapped or close)[0]]!r}?"
    return f"Use one of: {', '.join(choices.values())}." if choices else "There are none to choose from."


def warn(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        warnings.warn(sentence, MppilabWarning, stacklevel=3)


def show_warnings_plainly() -> set[type[Warning]]:
    """For a command: one line each, without a file name. The set gains each kind that is shown."""
    kinds: set[type[Warning]] = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        kinds.add(category)
        print(f"warning: {message}", file=sys.stderr, flush=True)

    warnings.showwarning = show
    warnings.simplefilter("default", MppilabWarning)
    return kinds
