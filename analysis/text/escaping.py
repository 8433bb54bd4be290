"""A user's text, made to stay text in Markdown and in a spreadsheet."""

import re

from mppilab.study.text import number, one_line


def for_markdown(text: str) -> str:
    text = one_line(text).replace("&", "&amp;").replace("<", "&lt;")
    return re.sub(r"[\\`*|~$]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[])", r"\\\g<0>", text)


def for_spreadsheet(text: str) -> str:
    """Puts an apostrophe before text that looks like a formula, so that a spreadsheet does not run it."""
    return f"'{text}" if re.match(r"\s*[=+\-@]|[\t\r]", text) and number(text) is None else text
