"""How often `decide` gives a false verdict, and how many trials it takes, on simulated trials of known means.

The rule is the run's own: its levels, looks, intervals and guards. Only the store and the workers are left out.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mppilab.analysis.deciding.comparisons import Comparison, Terms, Trials
from mppilab.analysis.deciding.levels import pair_level, requirement_side
from mppilab.analysis.deciding.requirements import Check, requirements_step
from mppilab.analysis.deciding.schedule import Rule, Schedule
from mppilab.study.description import Axis, Point, Question, Requirement, Settings, Study, Verdict
from mppilab.study.metrics.spec import SHARE, Bounds, MetricSpec

Draw = Callable[[np.random.Generator, int], np.ndarray]  # (points, trials), with NaN for a trial that failed

RATE = MetricSpec("rate", (), scale="rate", bounds=SHARE)
MEAN = MetricSpec("mean", ())
IF_GOAL = MetricSpec("mean_if_goal", (), given="goal")
SIX_RATES = (0.3, 0.4, 0.5, 0.6, 0.75, 0.8)


class Ending(NamedTuple):
    """Of one study, by point."""

    counts: dict[int, int]
    verdicts: dict[int, Verdict]

    @property
    def words(self) -> list[str]:
        return [self.verdicts[point].word for point in sorted(self.verdicts)]


def _study(size: int, question: Question) -> Study:
    points = tuple(Point((i,), Settings({}), 1) for i in range(size))
    return Study("", "", (Axis("label", "label", tuple(range(size)), ()),), points, (), question=question)


def _ended(rule: Rule, size: int, cap: int) -> Ending:
    schedule = Schedule(rule, dict.fromkeys(range(size), cap))
    while len(schedule.verdicts) < size:
        schedule.advance(dict(schedule.counts))
    return Ending(schedule.counts, schedule.verdicts)


def compared(
    values: np.ndarray, metric: MetricSpec, margin: float, baseline: int | None, rare_bounds: Bounds | None = None
) -> Ending:
    """`values` is (points, cap), and higher is better."""
    size, cap = values.shape
    level = pair_level(_study(size, Question(("label",), metric.name, margin, baseline)), 0.95)
    terms = Terms(
        margin, "max", level, metric.bounds if metric.is_bounded else None, rare_bounds, metric.is_conditional
    )
    trials = {point: Trials(row, np.isnan(row).astype(float)) for point, row in enumerate(values)}
    comparison = Comparison({point: str(point) for point in trials}, terms, baseline)
    return _ended(functools.partial(comparison.step, trials), size, cap)


def required(values: np.ndarray, metric: MetricSpec, limit: float) -> Ending:
    """One point's `values`, against metric <= limit."""
    requirement, bounds = Requirement(metric.name, "<=", limit), metric.bounds if metric.is_bounded else None
    check = Check(
        requirement, metric, requirement_side(_study(1, Question(require=(requirement,))), 0.95), True, bounds
    )

    def rule(counts, caps):
        return requirements_step(0, [check], [Trials(values[: counts[0]], np.zeros(counts[0]))], caps[0])

    return _ended(rule, 1, len(values))


def rates(*shares: float) -> Draw:
    return lambda rng, cap: (rng.random((len(shares), cap)) < np.array(shares)[:, None]).astype(float)


def normal(*means: float) -> Draw:
    """The difference of two has a standard deviation of 1."""
    return lambda rng, cap: rng.normal(np.array(means)[:, None], 0.5**0.5, (len(means), cap))


def _skewed_twin(rng: np.random.Generator, cap: int) -> np.ndarray:
    return np.array([rng.normal(1, 0.1, cap), rng.exponential(1, cap)])


def _rare_timeouts(rng: np.random.Generator, cap: int) -> np.ndarray:
    """Equal means: the second is 4.6 steps quicker, but times out in 1% of its trials."""
    return np.round([rng.normal(44.6, 5, cap), np.where(rng.random(cap) < 0.01, 500, rng.normal(40, 5, cap))])


def _quick_but_failing(rng: np.random.Generator, cap: int) -> np.ndarray:
    values = normal(0, 1)(rng, cap)
    values[1, rng.random(cap) < 0.1] = np.nan
    return values


def _quitter(share: float) -> Draw:
    """The second is as good as the first, but has no value in its worst trials."""

    def draw(rng: np.random.Generator, cap: int) -> np.ndarray:
        values = rng.normal(size=(2, cap))
        values[1, values[1] < special.ndtri(share)] = np.nan
        return values

    return draw


def _repeats(draw: Draw, cap: int, count: int, run: Callable[[np.ndarray], Ending]) -> list[Ending]:
    rng = np.random.default_rng(0)
    return [run(draw(rng, cap)) for _ in range(count)]


def _row(name: str, endings: Sequence[Ending], is_false: Callable[[list[str]], bool]) -> str:
    false = [each for each in endings if is_false(each.words)]
    warns = ", all with a warning" if false and all(any(v.warning for v in e.verdicts.values()) for e in false) else ""
    trials = np.mean([sum(each.counts.values()) for each in endings])
    return f"| {name} | {len(endings):,} | {len(false) / len(endings):.1%}{warns} | {trials:,.0f} |"


def _any_of(*false: str) -> Callable[[list[str]], bool]:
    return lambda words: bool(set(words) & set(false))


def false_verdicts() -> Iterator[str]:
    """Unless a case has a margin of its own, it is too small to stop a study before its cap."""
    differs, bind = _any_of("better", "worse", "beaten"), functools.partial

    def case(name, draw, metric, repeats, is_false=differs, cap=4000, margin=1e-6, baseline=0, rare_bounds=None):
        run = bind(compared, metric=metric, margin=margin, baseline=baseline, rare_bounds=rare_bounds)
        return _row(name, _repeats(draw, cap, repeats, run), is_false)

    def requirement(name, draw, metric, limit):
        endings = _repeats(draw, 4000, 1000, lambda values: required(values[0], metric, limit))
        return _row(name, endings, _any_of("met"))

    def drops_the_last(words):
        return words[-1] == "beaten"

    yield "| under `decide` | studies | false verdicts | trials in all |\n| --- | --- | --- | --- |"
    yield case("two equal rates of 0.5", rates(0.5, 0.5), RATE, 1000)
    yield case("five rates of 0.05 against an equal baseline", rates(*[0.05] * 6), RATE, 300)
    yield case("two equal means, normal", normal(0, 0), MEAN, 1000)
    yield case("two equal means, one exponential", _skewed_twin, MEAN, 1000)
    yield case("equal `steps`, one with 1% of timeouts", _rare_timeouts, MEAN, 500, rare_bounds=(0, 500))
    yield case("the same as your own metric, with no known bounds", _rare_timeouts, MEAN, 500)
    bounded = MetricSpec("mean", (), scale="bounded", bounds=(0, 500))
    yield case("the same with `bounds`", _rare_timeouts, bounded, 200)
    yield case("a rival 1σ ahead by an `_if_goal` metric, that fails in 10%", _quick_but_failing, IF_GOAL, 300)
    yield case("the same by your own metric, which is NaN in those", _quick_but_failing, MEAN, 300)
    yield case("an equal rival that gives up its worst 30%", _quitter(0.3), MEAN, 300)
    yield case("an equal rival that gives up its worst 2%", _quitter(0.02), MEAN, 300)
    yield case(
        "rates a margin of 0.1 apart, called equivalent", rates(0.5, 0.6), RATE, 1000, _any_of("equivalent"), margin=0.1
    )
    yield case("a race of four equal rates drops any", rates(*[0.5] * 4), RATE, 200, baseline=None)
    close = normal(0, 0, 0, 0.01)
    yield case("a race of four means drops the best, 0.01σ ahead", close, MEAN, 300, drops_the_last, baseline=None)
    six = "a race of rates 0.3, 0.4, 0.5, 0.6, 0.75 and 0.8, margin 0.02"
    yield case(six, rates(*SIX_RATES), RATE, 300, drops_the_last, cap=30_000, margin=0.02, baseline=None)
    yield requirement("a rate at its limit of 0.01 is `met`", rates(0.01), RATE, 0.01)
    exponential: Draw = lambda rng, cap: rng.exponential(size=(1, cap))  # noqa: E731
    yield requirement("an exponential mean at its limit is `met`", exponential, MEAN, 1.0)
    quantile = MetricSpec("q90", (), statistic="q", level=0.9)
    yield requirement("its 90% quantile at its limit is `met`", exponential, quantile, np.log(10))


def fixed_trials(variance: float, margin: float) -> float:
    """The pairs that a two-sided test at 5% needs for 80% power at the margin, for differences of this variance."""
    return (special.ndtri(0.975) + special.ndtri(0.8)) ** 2 * variance / margin**2


def savings(repeats: int = 100) -> Iterator[str]:
    """The trials of two independent points, as a share of the fixed design's."""
    gaps = (0, 1, 2, 3)

    def of_rates(base: float, margin: float) -> tuple[str, MetricSpec, float, float, list[Draw]]:
        variance = base * (1 - base) + (base + margin) * (1 - base - margin)
        draws = [rates(base, base + gap * margin) for gap in gaps]
        return f"rates from {base:g}, margin {margin:g}", RATE, margin, variance, draws

    def of_means(margin: float) -> tuple[str, MetricSpec, float, float, list[Draw]]:
        return f"normal means, margin {margin:g}σ", MEAN, margin, 1.0, [normal(0, gap * margin) for gap in gaps]

    yield "| trials, as a share of a fixed design's | its trials a point | no gap | 1 margin | 2 margins | 3 margins |"
    yield "|" + " --- |" * 6
    cases = [of_rates(0.5, 0.02), of_rates(0.5, 0.1), of_rates(0.02, 0.01), *map(of_means, (0.05, 0.2, 0.4))]
    for name, metric, margin, variance, draws in cases:
        fixed, run = (
            fixed_trials(variance, margin),
            functools.partial(compared, metric=metric, margin=margin, baseline=0),
        )
        taken = (np.mean([each.counts[1] for each in _repeats(draw, int(8 * fixed), repeats, run)]) for draw in draws)
        yield f"| {name} | {fixed:,.0f} | {' | '.join(f'{count / fixed:.2f}' for count in taken)} |"


def print_table(words: Sequence[str]) -> None:
    for part in (false_verdicts, savings):
        if any(word in f"decide: {part.__name__}" for word in words):
            print()
            for line in part():
                print(line, flush=True)
