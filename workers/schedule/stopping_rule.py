"""Running to a precision: each point is looked at after fixed counts of trials, and stops at the first
look whose interval is narrow enough. Only a point's own first n trials decide, never the timing."""

import numpy as np

from mppilab.analysis.stats.arguments import Bounds
from mppilab.analysis.stats.stopping import is_precise
from mppilab.study.description import Precision
from mppilab.study.store.stops import looks_of


def trials_wanted(
    precision: Precision, cap: int, first_values: np.ndarray, bounds: Bounds | None = None
) -> tuple[int, bool]:
    """How many trials the point needs for now, given its first ones, and whether that count is final."""
    for look in looks_of(precision, cap):
        if look > len(first_values):
            return look, look == cap
        if is_precise(precision, first_values[:look], bounds):
            return look, True
    return cap, True
