"""Multiple comparisons with the best, for means.

Each contender has intervals for its difference from the k − 1 others, at Bonferroni's level. Only those of
the true best need to hold: it then stays a contender, and every gap lies within the contenders' intervals.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mppilab.analysis.stats.arguments import Bounds
from mppilab.analysis.stats.means import tail


class Gaps(NamedTuple):
    """How far each mean lies below the largest. The intervals hold all at once."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    could_be_best: np.ndarray
    leader: int


def _limits(differences: np.ndarray, side: float, reach: float | None) -> np.ndarray:
    """The mean of each row and its two limits, as `bounded_mean_interval` or `mean_interval` forms them."""
    n, total = np.sum(~np.isnan(differences), axis=1), np.nansum(differences, axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = centre = total / n
        if reach is None:
            spread = np.sqrt(np.nansum((differences - mean[:, None]) ** 2, axis=1) / (n * (n - 1)))
            freedom = n - 1
            margin = np.where(freedom > 0, -special.stdtrit(freedom, side) * spread, np.inf)
        else:
            z = -special.ndtri(side)
            centre = total / (n + z**2)
            squares = np.nansum((differences - centre[:, None]) ** 2, axis=1) + z**2 * (reach**2 + centre**2)
            margin = z * np.sqrt(squares) / (n + z**2)
    centre, end = np.nan_to_num(centre), np.inf if reach is None else reach
    return np.clip([mean, np.fmin(centre - margin, mean), np.fmax(centre + margin, mean)], -end, end)


def pair_confidence(confidence: float, size: int) -> float:
    """The confidence that each pair's interval needs, in a ranking of `size` points."""
    return 1 - 2 * tail(confidence) / max(size - 1, 1)


def gaps_from_leads(leads_of: Callable[[int], np.ndarray], order: Sequence[int]) -> Gaps:
    """Finds the points that could be the best, and every point's gap to the best.

    `leads_of` gives a point's lead over each point, and its two limits, as (3, points). `order` has the points that are
    likely to be best first, and breaks a tie for the leader.
    """
    beaten, contenders = np.zeros(len(order), bool), {}
    for point in order:
        if not beaten[point]:  # skipping beaten points spares most of the k² pairs
            leads = leads_of(point)
            beaten |= leads[1] > 0
            if leads[2].min() >= 0:
                contenders[point] = leads
    if not contenders:  # pairs on different trials can beat each other in a circle, which rules nothing out
        contenders = {point: leads_of(point) for point in order}
    leader = max(contenders, key=lambda point: np.nan_to_num(contenders[point][0, list(contenders)]).min())
    _, lows, highs = np.stack(list(contenders.values()), axis=1)
    low, high = np.maximum(lows.min(axis=0), 0), np.maximum(highs.max(axis=0), 0)
    could_be_best = np.isin(np.arange(len(order)), list(contenders))
    return Gaps(np.clip(contenders[leader][0], low, high), low, high, could_be_best, leader)


def gaps_to_best(values: np.ndarray, confidence: float = 0.95, bounds: Bounds | None = None) -> Gaps:
    """Each point's gap to the largest mean.

    `values` is (points, trials), with NaN for a trial that a point has not run.
    """
    sizes, side = np.sum(~np.isnan(values), axis=1), tail(pair_confidence(confidence, len(values)))
    means = np.where(sizes > 0, np.nansum(values, axis=1) / np.maximum(sizes, 1), -np.inf)

    def leads_of(point: int) -> np.ndarray:
        leads = _limits(values[point] - values, side, bounds and bounds[1] - bounds[0])
        leads[:, point] = 0
        return leads

    gaps = gaps_from_leads(leads_of, np.argsort(-means, kind="stable").tolist())
    return gaps._replace(estimate=np.where(sizes > 0, gaps.estimate, np.nan))
