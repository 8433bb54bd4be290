"""Text as people and their editors save it."""

import re

from mppilab.control.files import text as text_files
from mppilab.control.files.text import number as number
from mppilab.study.errors import InputError


def decode(content: bytes, name: str) -> str:
    try:
        return text_files.decode(content, name)
    except ValueError as error:
        raise InputError(str(error)) from None


def one_line(text: str) -> str:
    """Also keeps a label from steering the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)
