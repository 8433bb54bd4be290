"""How often `explain` is wrong, on inputs whose answer is known."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from mppilab.analysis.explaining.effects import at_point, corrected
from mppilab.analysis.explaining.inputs import Cases, Input
from mppilab.analysis.stats.variance_shares import first_order_share
from mppilab.study.metrics.spec import MetricSpec

SIZES = (100, 1000)
STUDIES = 1000
METRIC = MetricSpec("y", ("y",), is_own=True)

Generator = np.random.Generator
UNRELATED: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "normal": lambda generator, n: generator.normal(size=n),
    "log-normal, σ = 2": lambda generator, n: generator.lognormal(0, 2, n),
    "a rate of 0.3": lambda generator, n: 1.0 * (generator.random(n) < 0.3),
    "a rate of 0.03": lambda generator, n: 1.0 * (generator.random(n) < 0.03),
}


def ishigami(x: np.ndarray) -> np.ndarray:
    a, b, c = 2 * np.pi * x - np.pi
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


# Of three uniform inputs, with the first one's share.
RELATED: dict[str, tuple[Callable[[np.ndarray], np.ndarray], float]] = {
    "Ishigami's first input": (ishigami, 0.3139),
    "a tenth of a normal": (lambda x: stats.norm.ppf(x[0]) + 3 * stats.norm.ppf(x[1]), 0.1),
    "a corner that holds 4%": (lambda x: 1.0 * ((x[0] > 0.8) & (x[1] > 0.8)), 1 / 6),
}


def false_findings(metric: Callable[[Generator, int], np.ndarray], n: int) -> float:
    """With ten draws, of which one is a choice of three and one is rarely other than 0."""
    generator, named = np.random.default_rng(n), 0
    for _ in range(STUDIES):
        columns = [*generator.normal(size=(8, n)), generator.integers(3, size=n), 1.0 * (np.arange(n) < n // 20)]
        cases = Cases(np.arange(n), metric(generator, n), [Input(str(i), each) for i, each in enumerate(columns)], 0)
        named += bool(corrected([at_point(None, cases, METRIC, 0.95)], 0.95)[0].named)
    return named / STUDIES


def coverage(function: Callable[[np.ndarray], np.ndarray], share: float, n: int) -> float:
    generator = np.random.default_rng(n)
    found = (first_order_share(x[0], y) for x in generator.random((STUDIES, 3, n)) if np.ptp(y := function(x)))
    return float(np.mean([each.low <= share <= each.high for each in found]))


def print_table(words: list[str]) -> None:
    rows = {f"names a draw for {name}": (false_findings, each) for name, each in UNRELATED.items()}
    rows |= {f"covers the share of {name}": (coverage, *each) for name, each in RELATED.items()}
    print("| explain |", " | ".join(f"n = {n:,}" for n in SIZES), "|\n|" + " --- |" * (len(SIZES) + 1))
    for name, (measure, *case) in rows.items():
        if any(word in f"explain: {name}" for word in words):
            print(f"| {name} |", " | ".join(f"{measure(*case, n):.1%}" for n in SIZES), "|", flush=True)
