"""How often each nominal 95% interval holds the true value. Prints the table in docs/statistics.md.

A cell is the worst of its cases, over the intervals that carry no warning. Discrete cases are enumerated
exactly, and the rest simulated. Words on the command line choose the rows whose names hold one of them,
and `verdicts` the table of `verdict_coverage.py`.
"""

import functools
import itertools
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import decision_coverage
import explaining
import numpy as np
import verdict_coverage
from scipy import special, stats

from mppilab.analysis.precision import StoppingRule
from mppilab.analysis.stats import distribution, paired
from mppilab.analysis.stats.best import gaps_to_best
from mppilab.analysis.stats.crossovers import Crossing, crossover_interval, crossover_steps, paired_crossovers
from mppilab.analysis.stats.curves import CurveSums, curve_band
from mppilab.analysis.stats.means import (
    bounded_mean_interval,
    cluster_values,
    mean_interval,
    pooled_mean_interval,
    rate_interval,
    unseen_shift,
)
from mppilab.analysis.stats.method_choice import methods_for
from mppilab.study import MppilabWarning
from mppilab.study.description import TERMINAL_COST_RANGE, Precision
from mppilab.study.kinds.episode import Episode
from mppilab.study.kinds.registry import catalogue
from mppilab.study.store.stops import looks

SIZES = (20, 100, 1000)
RATES = np.arange(1, 51) / 100
# P(goal), P(collision); the rest time out.
MIXES = [
    (a, b) for a, b in itertools.product((0.01, 0.05, 0.2, 0.5, 0.73, 0.99), (0, 0.01, 0.1, 0.27, 0.5)) if a + b <= 1
]
# P(only the first succeeds), P(only the second does)
DISCORDS = list(itertools.combinations_with_replacement((0, 0.01, 0.05, 0.15, 0.3, 0.5), 2))
DISCORDS += [(rate, 0) for rate in RATES]
COSTS = np.array([-100.0, 100.0, 0.0])

STEPS = np.arange(0, 400, 10)
TRUE_CURVE = 0.3 + 2 * np.exp(-STEPS / 80)

FEWEST_UNWARNED = 30

Generator = np.random.Generator


class Coverage(NamedTuple):
    covered: float  # of the intervals without a warning; NaN if they are too few to tell
    warned: float = 0.0
    overall: float = np.nan  # warned or not


def holds(interval: Any, truth: Any) -> bool:
    return bool(np.all((interval.low - 1e-9 <= truth) & (truth <= interval.high + 1e-9)))


def rate_coverage(n: int, rates: Iterable[float] = RATES) -> Iterator[Coverage]:
    intervals = [rate_interval(count, n) for count in range(n + 1)]
    for p in rates:
        yield Coverage(stats.binom.pmf(range(n + 1), n, p) @ [holds(each, p) for each in intervals])


def trinomial(
    n: int, mixes: Iterable[tuple[float, float]], interval: Callable[..., Any], truth: Callable[..., float]
) -> Iterator[Coverage]:
    """`interval` takes each trial's category, 0 to 2."""
    cached = functools.cache(lambda a, b: interval(np.repeat([0, 1, 2], [a, b, n - a - b])))
    first, second = np.mgrid[: n + 1, : n + 1]
    for p, q in mixes:
        chance = stats.binom.pmf(first, n, p) * np.nan_to_num(stats.binom.pmf(second, n - first, min(q / (1 - p), 1)))
        true = truth(np.array([p, q, 1 - p - q]))
        yield Coverage(sum(chance[a, b] for a, b in np.argwhere(chance > 1e-7) if holds(cached(a, b), true)))


def cost_coverage(n: int) -> Iterator[Coverage]:
    mixes = MIXES + [(rate, 1 - rate) for rate in RATES]
    return trinomial(
        n, mixes, lambda kinds: bounded_mean_interval(COSTS[kinds], TERMINAL_COST_RANGE), lambda p: p @ COSTS
    )


def cost_std_coverage(n: int) -> Iterator[Coverage]:
    def truth(p: np.ndarray) -> float:
        return np.sqrt(p @ COSTS**2 - (p @ COSTS) ** 2)

    return trinomial(n, MIXES[::4], lambda kinds: distribution.three_valued_std_interval(COSTS[kinds], 100), truth)


def cost_tail_coverage(n: int) -> Iterator[Coverage]:
    def truth(p: np.ndarray) -> float:
        return -100 + 100 * (min(p[1] / 0.1, 1) + min((p[1] + p[2]) / 0.1, 1))

    return trinomial(
        n,
        MIXES[::2],
        lambda kinds: distribution.tail_mean_interval(COSTS[kinds], 0.9, 0.95, TERMINAL_COST_RANGE),
        truth,
    )


def paired_rate_coverage(n: int) -> Iterator[Coverage]:
    return trinomial(n, DISCORDS, lambda kinds: paired.paired_rates(kinds == 0, kinds == 1), lambda p: p[0] - p[1])


def simulated(repeats: int, truth: Any, interval: Callable[[Generator], Any]) -> Coverage:
    generator = np.random.default_rng(1)
    with warnings.catch_warnings(action="ignore", category=MppilabWarning):
        intervals = [interval(generator) for _ in range(repeats)]
    held = np.array([holds(each, truth) for each in intervals])
    warned = np.array(["too few" in each.note or "ruled out" in each.note for each in intervals])
    return Coverage(held[~warned].mean() if np.sum(~warned) >= FEWEST_UNWARNED else np.nan, warned.mean(), held.mean())


def paired_cost_coverage(n: int, repeats: int = 3000) -> Iterator[Coverage]:
    for (first, second), shared in itertools.product(itertools.combinations(MIXES[3::6], 2), (False, True)):

        def interval(generator: Generator, mixes: Any = (first, second), shared: bool = shared) -> Any:
            luck = generator.random((1 if shared else 2, n)).repeat(2 if shared else 1, axis=0)
            a, b = (COSTS[np.searchsorted(np.cumsum(mix), each)] for mix, each in zip(mixes, luck, strict=True))
            return paired.paired_scores(a, b, 100)

        yield simulated(repeats // 2, 100 * (first[1] - first[0] - second[1] + second[0]), interval)


def of_samples(law: Any, interval: Callable[[np.ndarray], Any], truth: float, n: int) -> Iterator[Coverage]:
    yield simulated(3000, truth, lambda generator: interval(law.rvs(size=n, random_state=generator)))


def of_pairs(test: Callable[..., Any], truth: float, repeats: int, n: int) -> Iterator[Coverage]:
    def interval(generator: Generator) -> Any:
        shared, own = generator.normal(size=(2, n))
        return test(1 + 2 * (0.6 * shared + 0.8 * own), shared, confidence=0.95)

    yield simulated(repeats, truth, interval)


def noisy_curves(generator: Generator, n: int, spread: float = 0.3) -> np.ndarray:
    """Skewed, and correlated along the curve, as error curves are."""
    walk = np.cumsum(generator.normal(size=(n, len(STEPS))), axis=1) / np.sqrt(np.arange(1, len(STEPS) + 1))
    return TRUE_CURVE * np.exp(spread * walk - spread**2 / 2)


def episode_lengths(generator: Generator, size: Any, timeouts: float = 0.015) -> np.ndarray:
    """Like the ugv's: most arrive near step 45, and a few time out at 500."""
    return np.where(generator.random(size) < timeouts, 500, generator.normal(45, 5, size))


def paired_tail_coverage(n: int, repeats: int = 400) -> Iterator[Coverage]:
    test = methods_for("cvar", 0.99)[1]
    # The top hundredth is all timeouts on one side, and half timeouts on the other.
    share = 0.005 / 0.995
    truth = 500 - (500 + 45 + 5 * stats.norm.pdf(stats.norm.isf(share)) / share) / 2
    yield simulated(
        repeats, truth, lambda g: test(episode_lengths(g, n), episode_lengths(g, n, 0.005), confidence=0.95)
    )


def equal_tails_kept(n: int, repeats: int = 400) -> Iterator[Coverage]:
    """How often the test does not reject two equal laws."""
    generator, test = np.random.default_rng(1), methods_for("cvar", 0.99)[1]
    for draw in (generator.exponential, functools.partial(episode_lengths, generator)):
        yield Coverage(
            float(np.mean([test(*draw(size=(2, n)), confidence=0.95).p_value > 0.05 for _ in range(repeats)]))
        )


def band_coverage(n: int, repeats: int = 1000, spread: float = 0.3) -> Iterator[Coverage]:
    yield simulated(repeats, TRUE_CURVE, lambda generator: curve_band(noisy_curves(generator, n, spread)))


def rare_band_coverage(n: int, size: float = 1, repeats: int = 500) -> Iterator[Coverage]:
    """Events that come and go from step to step, and events that last once they have come."""
    for rates, steps in ((np.full(len(STEPS), 0.02), len(STEPS)), (np.linspace(0.001, 0.1, len(STEPS)), 1)):
        yield simulated(
            repeats, size * rates, lambda g, rates=rates, steps=steps: curve_band(size * (g.random((n, steps)) < rates))
        )


def crossover_coverage(n: int, repeats: int = 400) -> Iterator[Coverage]:
    for threshold in (1.0, 0.34, 0.31):  # steep, nearly flat, and never
        truth = float(crossover_steps(TRUE_CURVE, STEPS, threshold))
        yield simulated(
            repeats, truth, lambda generator, t=threshold: crossover_interval(noisy_curves(generator, n), STEPS, t)
        )  # type: ignore[misc]


def paired_crossover_coverage(n: int) -> Iterator[Coverage]:
    def interval(generator: Generator) -> Any:
        first, second = noisy_curves(generator, n), noisy_curves(generator, n)
        return paired_crossovers(
            [Crossing(CurveSums.of(each), STEPS, 0.5) for each in (0.6 * (first + second), second)], 0.95
        )

    truth = crossover_steps(1.2 * TRUE_CURVE, STEPS, 0.5) - crossover_steps(TRUE_CURVE, STEPS, 0.5)
    yield simulated(400, float(truth), interval)


def ranked_samples(generator: Generator, kind: str, leads: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Points that share their noise to differing degrees, and their true means."""
    shared = np.linspace(0, 0.9, len(leads))[:, None]
    luck = shared * generator.normal(size=n) + np.sqrt(1 - shared**2) * generator.normal(size=(len(leads), n))
    if kind == "normal":
        return leads[:, None] + luck * (1 + shared), leads
    if kind == "exponential":
        return (1 + leads[:, None]) * -np.log(special.ndtr(luck)), 1 + leads
    edge = {"rate": 0.0, "high rate": 1.9, "terminal cost": 0.5}[kind] + leads
    if kind == "terminal cost":
        values = 100.0 * (luck < edge[:, None]) - 100.0 * (luck > edge[:, None] + 0.5)
        return values, 100 * (special.ndtr(edge) - special.ndtr(-edge - 0.5))
    return 1.0 * (luck < edge[:, None]), special.ndtr(edge)


@functools.cache
def rank_coverages(points: int, n: int, repeats: int = 1000) -> list[tuple[float, float]]:
    """How often one true best is kept, and every gap is held, among equal points and close ones. Warned or not."""
    found = []
    kinds = {
        "rate": (0, 1),
        "high rate": (0, 1),
        "terminal cost": TERMINAL_COST_RANGE,
        "normal": None,
        "exponential": None,
    }
    for (kind, bounds), spread in itertools.product(kinds.items(), (0, 3 / np.sqrt(n))):
        generator, held = np.random.default_rng(1), []
        for _ in range(repeats):
            values, means = ranked_samples(generator, kind, np.linspace(spread, 0, points), n)
            gaps = gaps_to_best(values, 0.95, bounds)
            held.append((gaps.could_be_best[0], holds(gaps, means[0] - means)))
        found.append(tuple(np.mean(held, axis=0)))
    return found


def rank_coverage(points: int, of_gaps: bool, n: int) -> Iterator[Coverage]:
    return (Coverage(each[of_gaps]) for each in rank_coverages(points, n, 1000 if points < 50 else 400))


def pooled_coverage(n: int, repeats: int = 3000) -> Iterator[Coverage]:
    """A rate over ten points that share their noise."""
    for kind in ("rate", "high rate"):
        leads, draws = np.linspace(0.5, 0, 10), np.tile(np.arange(n), 10)

        def interval(generator: Generator, kind: str = kind, leads: Any = leads, draws: Any = draws) -> Any:
            values = ranked_samples(generator, kind, leads, n)[0]
            return pooled_mean_interval(cluster_values(draws, values.ravel(), np.repeat(np.arange(10), n)), (0, 1))

        yield simulated(repeats, ranked_samples(np.random.default_rng(0), kind, leads, 1)[1].mean(), interval)


def stopping_rule(metric: str, half_width: float, bounds: tuple[float, float] | None = None) -> StoppingRule:
    spec = catalogue(Episode.name, Episode().variables([], [])).find(metric)
    return StoppingRule(Precision(metric, half_width), spec, bounds)


def stopped_rate_coverage(half_width: float, rates: Iterable[float] = RATES) -> Iterator[Coverage]:
    """Carries the distribution of the count from look to look, taking out the runs that stop."""
    rule = stopping_rule("goal_rate", half_width)
    stops = functools.cache(lambda count, n: rule.is_precise(np.arange(n) < count))
    for p in rates:
        alive, seen, covered = np.ones(1), 0, 0.0
        for n in looks(10**6):
            alive, seen = np.convolve(alive, stats.binom.pmf(range(n - seen + 1), n - seen, p)), n
            for count in np.flatnonzero(alive > 1e-9):
                if stops(count, n):
                    covered += alive[count] * holds(rate_interval(count, n), p)
                    alive[count] = 0
            if alive.sum() < 1e-6:
                break
        yield Coverage(covered)


def stopped_coverage(
    metric: str,
    half_width: float,
    truth: float,
    draw: Callable[[Generator], np.ndarray],
    bounds: tuple[float, float] | None = None,
    repeats: int = 2000,
) -> Coverage:
    rule = stopping_rule(metric, half_width, bounds)

    def interval(generator: Generator) -> Any:
        values = draw(generator)
        values = values[: rule.trials_wanted(len(values), values)[0]]
        result = rule.interval(values)
        is_open = bounds and unseen_shift(values, bounds, 0.95) > result.half_width
        return result._replace(note="a rare value cannot be ruled out") if is_open else result

    return simulated(repeats, truth, interval)


def stopped_cost_coverage(half_width: float) -> Iterator[Coverage]:
    for a, b in MIXES[1::5]:
        yield stopped_coverage(
            "terminal_cost",
            200 * half_width,
            100 * (b - a),
            lambda g, p=(a, b): COSTS[np.searchsorted(np.cumsum(p), g.random(13_000))],
        )  # type: ignore[misc]


def stopped_mean_coverage(half_width: float) -> Iterator[Coverage]:
    yield stopped_coverage("steps", 4 * half_width, 0, lambda generator: generator.normal(size=5000))
    yield stopped_coverage("steps", 4 * half_width, 1, lambda generator: generator.exponential(size=5000))


def stopped_rare_coverage(half_width: float, repeats: int = 2000) -> Iterator[Coverage]:
    """With the step limit known, as for `steps`, and without, as for a metric of the user's own."""
    for timeouts, bounds in ((0.015, (0, 500)), (0.003, (0, 500)), (0.015, None)):
        draw = functools.partial(episode_lengths, size=30_000, timeouts=timeouts)
        yield stopped_coverage("steps", 200 * half_width, 45 + 455 * timeouts, draw, bounds, repeats)


def rows() -> dict[str, Callable[[int], Iterator[Coverage]]]:
    bind, normal, skewed = functools.partial, stats.norm(), stats.expon()
    upper_tenth = normal.pdf(normal.ppf(0.9)) / 0.1
    return {
        "rate, 0.01 to 0.5 (exact)": rate_coverage,
        "terminal cost (exact)": cost_coverage,
        "its standard deviation (exact)": cost_std_coverage,
        "its CVaR 90 (exact)": cost_tail_coverage,
        "mean, normal": bind(of_samples, normal, mean_interval, 0),
        "mean, exponential": bind(of_samples, skewed, mean_interval, 1),
        "standard deviation, normal": bind(of_samples, normal, distribution.std_interval, 1),
        "standard deviation, exponential": bind(of_samples, skewed, distribution.std_interval, 1),
        "median, exponential": bind(of_samples, skewed, distribution.quantile_interval, np.log(2)),
        "90% quantile, exponential": bind(
            of_samples, skewed, bind(distribution.quantile_interval, level=0.9), np.log(10)
        ),
        "CVaR 90, normal": bind(of_samples, normal, distribution.tail_mean_interval, upper_tenth),
        "CVaR 90, exponential": bind(of_samples, skewed, distribution.tail_mean_interval, 1 + np.log(10)),
        "paired rates (exact)": paired_rate_coverage,
        "paired terminal costs": paired_cost_coverage,
        "paired means": bind(of_pairs, paired.paired_means, 1, 3000),
        "paired medians": bind(of_pairs, methods_for("median", 0.5)[1], 1, 400),
        "paired standard deviations": bind(of_pairs, methods_for("std", 0.5)[1], 1, 1000),
        "paired CVaR 90, normal": bind(of_pairs, methods_for("cvar", 0.9)[1], 1 + upper_tenth, 1000),
        "paired CVaR 99, rare timeouts": paired_tail_coverage,
        "equal CVaR 99, not rejected at 5%": equal_tails_kept,
        "curve band, simultaneous": band_coverage,
        "curve band, very skewed": bind(band_coverage, spread=1.0),
        "curve band, rare events as 0 or 1": rare_band_coverage,
        "curve band, rare events of another size": bind(rare_band_coverage, size=100),
        "crossover": crossover_coverage,
        "paired crossovers": paired_crossover_coverage,
        "rate pooled over shared noise": pooled_coverage,
        **{f"`rank` keeps the best of {k}": bind(rank_coverage, k, False) for k in (2, 10, 50)},
        **{f"`rank` holds all {k} gaps": bind(rank_coverage, k, True) for k in (2, 10, 50)},
    }


def cell(cases: Iterable[Coverage]) -> str:
    cases = list(cases)
    if not (judged := [case for case in cases if not np.isnan(case.covered)]):
        worst = min(cases, key=lambda case: case.overall)
        return f"warns in {worst.warned:.0%} ({worst.overall:.1%})"
    worst = min(judged)
    return f"{worst.covered:.1%}" + (f", warns in {worst.warned:.0%}" if worst.warned >= 0.005 else "")


def print_table(title: str, columns: dict[str, Any], table: dict[str, Callable[[Any], Iterator[Coverage]]]) -> None:
    print(f"| {title} |", " | ".join(columns), "|\n|" + " --- |" * (len(columns) + 1))
    for name, coverage in table.items():
        if any(word in f"{title}: {name}" for word in sys.argv[1:] or [""]):
            print(f"| {name} |", " | ".join(cell(coverage(each)) for each in columns.values()), "|", flush=True)
    print()


def main() -> None:
    print_table("interval", {f"n = {n:,}": n for n in SIZES}, rows())
    stopped = {
        "rate, 0.01 to 0.5 (exact)": stopped_rate_coverage,
        "terminal cost": stopped_cost_coverage,
        "mean, normal and exponential (range 4σ)": stopped_mean_coverage,
        "mean with 0.3% or 1.5% of timeouts (±10, 4 and 2 steps)": stopped_rare_coverage,
    }
    print_table("under the stopping rule", {f"±{each:.0%} of the range": each for each in (0.05, 0.02, 0.01)}, stopped)
    verdict_coverage.print_table(sys.argv[1:] or [""])
    decision_coverage.print_table(sys.argv[1:] or [""])
    explaining.print_table(sys.argv[1:] or [""])


if __name__ == "__main__":
    main()
