"""Small helpers for decoding files and wording messages."""

import re
from collections.abc import Sequence

from mppilab.control.files import text as text_files
from mppilab.control.files.text import number as number
from mppilab.study.errors import InputError


def decode(content: bytes, name: str) -> str:
    try:
        return text_files.decode(content, name)
    except ValueError as error:
        raise InputError(str(error)) from None


def one_line(text: str) -> str:
    """Replaces line breaks and control characters with spaces, which also keeps a label from steering the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 point" and "1,000 points"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def some_of(names: Sequence[str], most: int = 1, separator: str = "; ") -> str:
    """Lists the first `most` names, and says how many more there are."""
    listed = separator.join(names[:most])
    return f"{listed} and {len(names) - most:,} more" if len(names) > most else listed
