"""How often `run`, `compare` and `rank` name a false winner, on a toy whose answers are known.

Each seed of a study is one repeat. `differences` and `ranked` are `compare` and `rank` on a store that stays open.
"""

import contextlib
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mppilab.analysis import candidates
from mppilab.analysis.ranking import ranked
from mppilab.analysis.selection import find_axis, find_label, select
from mppilab.analysis.tables import differences
from mppilab.study import MppilabWarning
from mppilab.study.store.reader import Store
from mppilab.study.store.results import reading
from mppilab.workers import run

TOY = Path(__file__).with_name("toy_course.py")
RACE = {"environment": f"{TOY}:course", "controller": {"kind": f"{TOY}:driver", "covariance": "fixed"}}
GAINS = {"controller.gain": np.linspace(0, 3, 16).round(1).tolist()}

Row = tuple[str, float, float]  # the situation, its false verdicts, and how often the true best is kept


@contextlib.contextmanager
def _raced(**spec: Any) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore", category=MppilabWarning):
        run(RACE | spec, store := Path(folder) / "store", workers=1)
        yield store


def _judged(
    store: Store, good: str, rival: str, metric: str, where: dict[str, Any], pool: Sequence[str] = ()
) -> tuple[str, bool]:
    """The verdict on the rival, and whether the good driver could be the best."""
    points, position = select(store.study, where | {"driver": [good, rival]}), find_axis(store.study, "driver")
    base = find_label(store.study.axes[position], good)
    compared = differences(store, points, position, base, [metric], 0.95, pool, margin=1e-9, direction="min")
    ranking = ranked(store, points, "driver", metric, "min", 0.95, pool).set_index("driver")
    return compared["verdict"].item(), ranking["could_be_best"][good]


def _row(name: str, judged: Sequence[tuple[str, bool]], false: Sequence[str]) -> Row:
    verdicts, kept = zip(*judged, strict=True)
    return name, float(np.isin(verdicts, false).mean()), float(np.mean(kept))


def twins(seeds: int = 100, repeats: int = 500) -> list[Row]:
    """Four drivers that differ only in their luck. A repeat draws two of them, and its seeds."""
    drivers = {name: {"controller.luck": float(luck)} for luck, name in enumerate("abcd")}
    tune = {"metric": "time", "direction": "min", "budget": 256, "over": GAINS}
    generator = np.random.default_rng(1)

    def row(store: Store, searches: int) -> Row:
        judged = []
        for _ in range(repeats):
            good, rival = generator.choice(list(drivers), 2, replace=False)
            where = {"seed": generator.choice(seeds, searches, replace=False).tolist()}
            judged.append(_judged(store, good, rival, "time", where, ["seed"]))
        return _row(f"equal controllers, each tuned {searches} times", judged, ["better", "worse"])

    with _raced(trials=2000, tune=tune, sweep={"driver": drivers, "seed": list(range(seeds))}) as path:
        return reading(path, lambda store: [row(store, searches) for searches in (3, 5)])


def survivors(seeds: int = 300) -> list[Row]:
    drivers = {
        "good": {},
        "slow": {"controller": {"delay": 0.5, "reach": 0.25, "luck": 1.0}},
        "quitter": {"controller": {"gives_up": 0.3, "luck": 1.0}},
        "rare quitter": {"controller": {"gives_up": 0.02, "luck": 1.0}},
        "unlucky": {"controller.unlucky": 0.05},
        "unlucky twin": {"controller": {"unlucky": 0.05, "luck": 1.0}},
    }
    tasks = {"long": {"environment.length": 80.0}, "short": {"environment.hardness": 0.0}}
    situations = {
        "a slower rival that crashes on the hardest 75%": ("good", "slow", ["better"], []),
        "the same, pooled with an easy task": ("good", "slow", ["better"], ["task"]),
        "an equal rival that gives up its slowest 30%": ("good", "quitter", ["better"], []),
        "an equal rival that gives up its slowest 2%": ("good", "rare quitter", ["better"], []),
        "equal controllers that lose 5% by chance": ("unlucky", "unlucky twin", ["better", "worse"], []),
    }

    def rows(store: Store) -> Iterator[Row]:
        for name, (good, rival, false, pool) in situations.items():
            places = ({"seed": seed} | ({} if pool else {"task": "long"}) for seed in range(seeds))
            yield _row(name, [_judged(store, good, rival, "time_if_goal", where, pool) for where in places], false)

    with _raced(trials=200, sweep={"driver": drivers, "task": tasks, "seed": list(range(seeds))}) as path:
        return reading(path, lambda store: list(rows(store)))


def searches(seeds: int = 300) -> list[Row]:
    """A search has kept the best if its choice is within a tenth of the noise's deviation of the best time."""
    cases = {
        "tuning where 5% are lost by chance": {
            "controller.unlucky": 0.05,
            "tune": {"metric": "time_if_goal", "over": GAINS},
        },
        "tuning where a short reach skips the hard courses": {
            "tune": {"metric": "time_if_goal", "over": GAINS | {"controller.reach": [0.5, 0.9, 1.0]}}
        },
        "tuning the time of a crash, which a long reach makes rare": {
            "tune": {"metric": "time_if_collision", "over": GAINS | {"controller.reach": [0.1, 0.5]}},
        },
    }
    best_reach = dict(zip(cases, (np.nan, 1.0, 0.5), strict=True))
    sweep = {"case": cases, "seed": list(range(seeds))}
    with _raced(trials=1, tune={"direction": "min", "budget": 3000}, sweep=sweep) as path:
        chosen = candidates(path).query("chosen")
    is_best = ((chosen["controller.gain"] - 1) ** 2 < 0.1) & np.isclose(
        chosen["controller.reach"], chosen["case"].map(best_reach), equal_nan=True
    )
    return [(name, np.nan, is_best[chosen["case"] == name].mean()) for name in cases]


def print_table(words: Sequence[str]) -> None:
    parts = [
        part for part in (twins, survivors, searches) if any(word in f"verdicts: {part.__name__}" for word in words)
    ]
    if parts:
        print("| situation | false verdicts | the true best is kept |\n| --- | --- | --- |")
    for name, false, kept in (row for part in parts for row in part()):
        print(f"| {name} | {'' if np.isnan(false) else f'{false:.1%}'} | {kept:.1%} |", flush=True)
