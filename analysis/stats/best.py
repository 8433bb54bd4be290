"""Multiple comparisons with the best, for means.

Each contender has intervals for its difference from the k − 1 others, at Bonferroni's level. Only those of
the true best need to hold: it then stays a contender, and every gap lies within the contenders' intervals.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from mppilab.analysis.stats.arguments import Bounds
from mppilab.analysis.stats.means import mean_interval, tail
from mppilab.analysis.stats.unpaired import unpaired_means, unpaired_rates


class Gaps(NamedTuple):
    """How far each mean lies below the largest. The intervals hold all at once."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    could_be_best: np.ndarray
    leader: int
    method: str
    notes: list[str]


def _limits(differences: np.ndarray, side: float, reach: float | None, most: np.ndarray) -> np.ndarray:
    """The mean of each row and its two limits, as `bounded_mean_interval` or `mean_interval` forms them."""
    n, total = np.sum(~np.isnan(differences), axis=1), np.nansum(differences, axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = centre = total / n
        if reach is None:
            spread = np.sqrt(np.nansum((differences - mean[:, None]) ** 2, axis=1) / (n * (n - 1)))
            freedom = np.minimum(n, most) - 1
            margin = np.where(freedom > 0, -special.stdtrit(freedom, side) * spread, np.inf)
        else:
            z = -special.ndtri(side)
            centre = total / (n + z**2)
            squares = np.nansum((differences - centre[:, None]) ** 2, axis=1) + z**2 * (reach**2 + centre**2)
            margin = z * np.sqrt(squares) / (n + z**2)
    centre, end = np.nan_to_num(centre), np.inf if reach is None else reach
    return np.clip([mean, np.fmin(centre - margin, mean), np.fmax(centre + margin, mean)], -end, end)


def _unpaired_leads(values: np.ndarray, point: int, side: float, is_rate: bool) -> np.ndarray:
    """What `_limits` gives, where the points share no trials."""
    test, samples = unpaired_rates if is_rate else unpaired_means, [row[~np.isnan(row)] for row in values]
    shift = min(np.nanmin(values), 0) if is_rate else 0  # a rate of which less is better comes negated
    return np.transpose([test(samples[point] - shift, other - shift, 1 - 2 * side)[:3] for other in samples])


def gaps_to_best(
    values: np.ndarray,
    confidence: float = 0.95,
    bounds: Bounds | None = None,
    counts: np.ndarray | None = None,
    is_paired: bool = True,
) -> Gaps:
    """`values` is (points, trials), with NaN for a trial that a point lacks, and larger is better.

    `counts` are the values behind each point's mean, where they are fewer than its trials.
    """
    size, sizes = len(values), np.sum(~np.isnan(values), axis=1)
    side, reach = tail(confidence) / max(size - 1, 1), bounds and bounds[1] - bounds[0]
    counts = sizes if counts is None else counts
    means = np.where(sizes > 0, np.nansum(values, axis=1) / np.maximum(sizes, 1), -np.inf)
    beaten, contenders = np.zeros(size, bool), {}
    order = np.argsort(-means, kind="stable").tolist()
    for point in order:
        if not beaten[point]:  # which spares most of the k² pairs
            if is_paired:
                leads = _limits(values[point] - values, side, reach, np.minimum(counts, counts[point]))
            else:
                leads = _unpaired_leads(values, point, side, bool(bounds))
            leads[:, point] = 0
            beaten |= leads[1] > 0
            if leads[2].min() >= 0:
                contenders[point] = leads
    if not contenders:  # pairs on different trials can beat each other in a circle, which rules nothing out
        contenders = {point: _limits(values[point] - values, side, reach, counts) for point in order}
    leader, (_, lows, highs) = next(iter(contenders)), np.stack(list(contenders.values()), axis=1)
    low, high = np.maximum(lows.min(axis=0), 0), np.maximum(highs.max(axis=0), 0)
    differences = (values[leader] - each for each in values)
    notes = [
        "" if bounds or point == leader or not is_paired else mean_interval(each[~np.isnan(each)]).note
        for point, each in enumerate(differences)
    ]
    estimate = np.where(sizes > 0, np.clip(contenders[leader][0], low, high), np.nan)
    for_rates, for_means = ("paired Agresti-Coull", "paired t") if is_paired else ("unpaired Newcombe", "unpaired t")
    method = for_rates if bounds else for_means
    return Gaps(estimate, low, high, np.isin(np.arange(size), list(contenders)), leader, method, notes)
