"""Numbers with as many digits as their interval supports."""

import math


def plain_number(value: float, censored_at: float = math.nan, decimals: int | None = None) -> str:
    if math.isnan(value):
        return "n/a"
    if math.isinf(value):
        return f"> {censored_at:.10g}" if value > 0 and math.isfinite(censored_at) else str(value)
    if decimals is None:
        return f"{value:.0f}" if value == round(value) and abs(value) < 1e10 else f"{value:.4g}"
    if value and not (decimals <= 7 and abs(value) < 1e10):
        return f"{value:.{max(decimals + math.floor(math.log10(abs(value))), 0)}e}"
    return f"{round(value, decimals) + 0.0:.{min(max(decimals, 0), 7)}f}"


def rounded(estimate: float, low: float, high: float, censored_at: float = math.nan) -> list[str]:
    """The estimate and its limits as text, to the place at which the half-width has two significant digits."""
    half_width, decimals = (high - low) / 2, None
    if math.isfinite(half_width) and half_width > 1e-7 * abs(estimate if math.isfinite(estimate) else 0):
        decimals = 1 - math.floor(math.log10(half_width))
        if all(each == round(each) for each in (estimate, low, high) if math.isfinite(each)):
            decimals = 0  # counts of steps
    return [plain_number(each, censored_at, decimals) for each in (estimate, low, high)]


def with_interval(estimate: float, low: float, high: float, censored_at: float = math.nan) -> str:
    if math.isnan(estimate) and math.isnan(low):
        return "n/a"
    shown = rounded(estimate, low, high, censored_at)
    return shown[0] if low == math.inf else f"{shown[0]} [{shown[1]}, {shown[2]}]"


def p_text(p: float) -> str:
    return "n/a" if math.isnan(p) else "<0.0001" if p < 1e-4 else f"{p:.2g}"
