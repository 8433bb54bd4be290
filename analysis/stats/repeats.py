"""Intervals over repeats of something that all of a point's trials share, such as the search that tuned it."""

from typing import TypeVar

import numpy as np
from scipy import special

from mppilab.analysis.stats.means import Interval, notes, tail
from mppilab.analysis.stats.paired import Difference

Result = TypeVar("Result", Interval, Difference)


def _between(estimates: np.ndarray, confidence: float) -> tuple[float, float, float]:
    """The estimates' mean, the margin of its t interval, and the p-value for a mean of zero."""
    mean, freedom = float(estimates.mean()), len(estimates) - 1
    if not freedom:
        return mean, np.inf, 1.0
    error = float(estimates.std(ddof=1)) / np.sqrt(len(estimates))
    p_value = 2 * special.stdtr(freedom, -abs(mean) / error) if error else float(mean == 0)
    return mean, -special.stdtrit(freedom, tail(confidence)) * error, float(p_value)


def over_repeats(estimates: np.ndarray, of_trials: Result, confidence: float, plural: str) -> Result:
    """Student's t on each repeat's own estimate. `of_trials` is the result that takes all trials as independent.

    A few repeats can agree by chance, so the result is never surer than `of_trials`.
    """
    known = estimates[~np.isnan(estimates)]
    if np.isnan(of_trials.estimate) or not len(known):
        return of_trials
    if np.isfinite(known).all():
        estimate, margin, p_value = _between(known, confidence)
        below, above = of_trials.estimate - of_trials.low, of_trials.high - of_trials.estimate
        low, high = estimate - np.fmax(margin, below), estimate + np.fmax(margin, above)
        method = f"t over {len(known)} {plural}"
    else:  # a time that never comes has no mean, which leaves the repeats' range and their signs
        estimate, low, high = of_trials.estimate, min(of_trials.low, *known), max(of_trials.high, *known)
        p_value = 2 * 0.5 ** len(known) if (known > 0).all() or (known < 0).all() else 1.0
        method = f"range of {len(known)} {plural}"
    lacking = len(estimates) - len(known)
    note = notes(of_trials.note, f"{lacking} of {len(estimates)} {plural} have no value" if lacking else "")
    result = of_trials._replace(estimate=estimate, low=float(low), high=float(high), method=method, note=note)
    if isinstance(result, Difference):
        return result._replace(p_value=float(np.maximum(result.p_value, p_value)))
    return result
