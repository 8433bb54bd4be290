"""Text as people and their editors save it."""

import codecs
import math
import re
import unicodedata

from mppilab.study.errors import InputError

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FULL_WIDTH = re.compile("[\uff01-\uff5e]")
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_WHOLE = re.compile(rf"[-+]?{_DIGITS}")
_DECIMAL = re.compile(rf"[-+]?(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.?(?:nan|inf|infinity)", re.IGNORECASE)


def decode(content: bytes, name: str) -> str:
    """The text of a file in any Unicode encoding, with plain line ends."""
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(
            f"{name}:{line}: byte 0x{content[error.start]:02x} is not {encoding.upper()} text, and a code "
            "page cannot be guessed. Save the file as UTF-8."
        ) from None
    text = re.sub(r"\r\r\n|\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a\0"))
    fenced = re.fullmatch(r"(\s*)```\w*(\n.*)```\s*", text, re.DOTALL)  # as pasted from a web page
    return fenced[1] + fenced[2] if fenced else text


def number(text: str) -> int | float | None:
    """The number that `text` spells, if it spells one."""
    text = unicodedata.normalize("NFKC", text) if _FULL_WIDTH.search(text) else text
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    if len(text) > 400:
        return None
    if _WHOLE.fullmatch(text):
        return int(text)
    if _DECIMAL.fullmatch(text):
        return float(text)
    if _NOT_FINITE.fullmatch(text):
        return math.nan
    return None


def one_line(text: str) -> str:
    """Also keeps a label from steering the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)
