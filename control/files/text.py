"""Decodes text and numbers, in the many forms in which people and their editors save them."""

import codecs
import math
import re
import unicodedata

# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
FULL_WIDTH = re.compile("[\uff01-\uff5e]")
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_WHOLE = re.compile(rf"[-+]?{_DIGITS}")
_DECIMAL = re.compile(rf"[-+]?(?:{_DIGITS}\.?(?:{_DIGITS})?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.?(?:nan|inf|infinity)", re.IGNORECASE)
_WORKBOOK, _NPZ = "a spreadsheet's workbook", "a NumPy .npz archive"
_SIGNATURES = {
    b"\xd0\xcf\x11\xe0": _WORKBOOK,
    b"MATLAB 5.0 MAT": "a MATLAB .mat file",
    b"MATLAB 7.3 MAT": "a MATLAB .mat file",
    b"\x1f\x8b": "a gzip file",
    b"BZh9": "a bzip2 file",
    b"\xfd7zXZ": "an xz file",
    b"\x93NUMPY": "a NumPy .npy file",
    b"\x89HDF": "an HDF5 file",
    b"PAR1": "a Parquet file",
    b"\x80\x04\x95": "a Python pickle",
    b"\x80\x05\x95": "a Python pickle",
    b"\x89PNG": "a PNG image",
    b"\xff\xd8\xff": "a JPEG image",
    b"%PDF-": "a PDF document",
}
_FIXES = {
    _WORKBOOK: "Save the sheet as CSV",
    _NPZ: "Save the one array with numpy.savetxt",
    "a MATLAB .mat file": "Save the matrix as CSV, with writematrix",
    **dict.fromkeys(("a gzip file", "a bzip2 file", "an xz file", "a zip archive"), "Unpack it first"),
}


def binary_kind(content: bytes) -> str | None:
    """What a file is, if its first bytes show that it is no text."""
    if not content.startswith(b"PK\x03\x04"):
        return next((kind for signature, kind in _SIGNATURES.items() if content.startswith(signature)), None)
    if b"xl/workbook" in content or b"opendocument.spreadsheet" in content:
        return _WORKBOOK
    return _NPZ if b".npy" in content[:300] else "a zip archive"


def decode(content: bytes, name: str, errors: str = "strict") -> str:
    """The text of a file in any Unicode encoding, with plain line ends. `errors` is as for `bytes.decode`."""
    if kind := binary_kind(content):
        raise ValueError(f"{name} is {kind}, not text. {_FIXES.get(kind, 'Save its contents as plain text')}.")
    encoding = next((encoding for mark, encoding in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding, errors)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise ValueError(
            f"{name}:{line}: byte 0x{content[error.start]:02x} is not {encoding.upper()} text, and a code "
            "page cannot be guessed. Save the file as UTF-8."
        ) from None
    text = re.sub(r"\r\r\n|\r\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a\0"))
    fenced = re.fullmatch(r"(\s*)```\w*(\n.*)```\s*", text, re.DOTALL)  # as pasted from a web page
    return fenced[1] + fenced[2] if fenced else text


def number(text: str) -> int | float | None:
    """The number that `text` spells, if it spells one."""
    text = unicodedata.normalize("NFKC", text) if FULL_WIDTH.search(text) else text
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
