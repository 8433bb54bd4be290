"""What `tune` finds on the uav with its default budget, against the best of a grid with three times the trials."""

import tempfile
import warnings

from mppilab.analysis import table
from mppilab.study import MppilabWarning
from mppilab.workers import run

_SEEDS = 10
_ENDS = {"controller.fixed_std": [0.1, 4], "controller.temperature": [0.05, 50]}
_BASE = {"trials": 1000, "controller": {"covariance": "fixed"}}

GRID = {**_BASE, "sweep": {key: {"logspace": [*ends, n]} for (key, ends), n in zip(_ENDS.items(), (8, 4), strict=True)}}
TUNED = {**_BASE, "tune": {"metric": "goal_rate", "over": {key: {"log": ends} for key, ends in _ENDS.items()}}}


def main() -> None:
    warnings.simplefilter("ignore", MppilabWarning)
    with tempfile.TemporaryDirectory() as folder:
        run(GRID, f"{folder}/grid")
        run({**TUNED, "sweep": {"seed": list(range(_SEEDS))}}, f"{folder}/tuned")
        grid, tuned = (table(f"{folder}/{name}", metrics=["goal_rate"])["estimate"] for name in ("grid", "tuned"))
    print(f"the grid's goal rate: best {grid.max():.3f}, median {grid.median():.3f}")
    print(f"tuned, over {_SEEDS} seeds: worst {tuned.min():.3f}, median {tuned.median():.3f}")


if __name__ == "__main__":
    main()
