"""A figure inside the page, laid out once for a desk and once for a phone."""

import base64
import io
from collections.abc import Callable
from typing import NamedTuple

from matplotlib.figure import Figure

from mppilab.analysis.figures.style import narrow, styled

_TYPES = {"svg": "image/svg+xml", "png": "image/png"}


class Picture(NamedTuple):
    description: str
    wide: str = ""  # empty if the description says why there is none
    narrow: str = ""
    inches: float = 0.0  # the wide one's width


def _address(figure: Figure, format: str, dpi: int) -> str:
    content = io.BytesIO()
    figure.savefig(content, format=format, dpi=dpi, metadata={"Date": None} if format == "svg" else None)
    return f"data:{_TYPES[format]};base64,{base64.b64encode(content.getvalue()).decode()}"


def picture(description: str, draw: Callable[[], Figure], format: str = "svg", has_narrow: bool = True) -> Picture:
    with styled():
        wide = _address(figure := draw(), format, 150)
        with narrow():
            small = _address(draw(), format, 180) if has_narrow else ""
    return Picture(description, wide, small, figure.get_figwidth())
