"""`replay` of a trial that is one call of a function."""

import numpy as np
import xarray as xr

from mppilab.study.description import OUTCOMES, Point
from mppilab.study.errors import InputError
from mppilab.study.kinds.registry import kind_of
from mppilab.study.labels import spelled
from mppilab.study.store.reader import Store


def _is_same(stored: np.ndarray, again: object) -> bool:
    """Whether a result equals the stored one.

    The store pads a short curve, and holds NaN for a result that a trial did not give.
    """
    first, second = np.ravel(stored).astype(float), np.ravel(np.array(again, float))
    padded = np.pad(second, (0, max(len(first) - len(second), 0)), constant_values=np.nan)
    return np.array_equal(first, padded, equal_nan=True)


def _shown(name: str, value: np.ndarray) -> str:
    if name == "outcome":
        return OUTCOMES[value]
    if np.ndim(value):
        return f"{len(value):,} values"
    return spelled(bool(value) if value.dtype == np.float32 and np.isfinite(value) else value.item())


def called_again(store: Store, point: Point, trial: int, why: str) -> xr.Dataset:
    names = [each.name for each in store.study.variables if each.name != "traceback"]  # that may hold a memory address
    rows = (each for each in store.rows(point, names) if trial in each.trials)
    if (found := next(rows, None)) is None:
        raise InputError(f"trial {trial} is not stored: it is unfinished, damaged, or outside 0 to {point.trials - 1}.")
    stored = {name: values[np.argmax(found.trials == trial)] for name, values in found.values.items()}
    results, for_a_debugger = kind_of(store.study).call_again(point.settings, store.study.files, trial)
    differing = [name for name in names if not _is_same(stored[name], results.get(name, np.nan))]
    traceback, seed = results.pop("traceback"), int(results.pop("trial_seed"))
    returned = {
        name: value
        for name, value in results.items()
        if name not in ("failed", "_doubts") and (name != "outcome" or value >= 0)
    }
    heading = f"trial {trial} (seed {seed}) at {store.study.describe(point)} {'fails' if traceback else 'returns'}:"
    lines = traceback.splitlines() or [f"{name}: {_shown(name, value)}" for name, value in returned.items()]
    about = {"summary": "\n  ".join([heading, *lines]), "matches": not differing, "differing": differing}
    about |= {"chosen": why, "seed": seed, "traceback": traceback, "for_a_debugger": for_a_debugger}
    data = {name: ((f"{name}.index",) if np.ndim(value) else (), value) for name, value in returned.items()}
    return xr.Dataset(data, {"trial": trial}, about)
