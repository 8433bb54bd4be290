"""Random numbers for code that has generators of its own. It does not import JAX."""

import importlib.abc
import importlib.machinery
import math
import os
import random
import sys
import zlib
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from mppilab.control.stream_core import Purpose, log_uniform, seed_words, threefry, truncated_normal

_SEED_MASK = (1 << 31) - 1  # every library takes a seed of 31 bits

# Sums would round differently with another count of threads, and a worker has one core.
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "NUMEXPR_NUM_THREADS"), "1"
)


def _key(seed: int, trials: np.ndarray, purpose: Purpose, episode: int = 0) -> tuple[np.ndarray, np.ndarray]:
    low, high = seed_words(seed)[:, None]
    return threefry((low, high), (trials.astype(np.uint32), np.array([purpose << 24 | episode], np.uint32)))


def trial_seeds(seed: int, trials: Sequence[int], episode: int = 0) -> list[int]:
    """A seed for each trial. They are a shuffle of all 31-bit numbers, so no two trials of a study share one.

    Consecutive seeds would not do: with `default_rng(seed + 1)` for a second generator, trials would share streams.
    """
    values = np.array(trials, np.uint64) & _SEED_MASK
    for offset, factor in zip(*_key(seed, np.arange(3), Purpose.SEED, episode), strict=True):
        values = (values + offset) * (factor | 1) & _SEED_MASK  # each of these steps can be undone
        values ^= values >> 15
    return values.tolist()


def drawn(law: Mapping[str, Any], name: str, seed: int, trials: Sequence[int]) -> list[Any]:
    """Each trial's value of the parameter `name`: a number, nested lists, or one of a choice's options."""
    ((kind, given),) = law.items()
    shape = () if kind == "choice" else np.shape(given[0])
    counters = np.array([zlib.crc32(name.encode())], np.uint32), np.arange(math.prod(shape), dtype=np.uint32)
    words = threefry(_key(seed, np.array(trials)[:, None], Purpose.PARAMETER), counters)
    share, turn = (((each + 0.5) / 2**32).reshape(len(trials), *shape) for each in words)
    if kind == "choice":
        return [given[int(each * len(given))] for each in share]
    first, second, *limits = map(np.asarray, given)
    if kind == "truncated_normal":
        from scipy import special  # it is slow to import

        return truncated_normal((first, second, *limits), share, 1 - share, np, special).tolist()
    if kind == "log_uniform":
        return log_uniform(first, second, share, np).tolist()
    if kind == "uniform":
        return (first + (second - first) * share).tolist()
    return (first + second * np.sqrt(-2 * np.log(share)) * np.cos(2 * np.pi * turn)).tolist()


def _seed_torch(torch: Any, seed: int) -> None:
    # Seeding every device takes ten times as long.
    (torch.default_generator if os.environ.get("CUDA_VISIBLE_DEVICES") == "" else torch).manual_seed(seed)


class _SeedsTorchOnImport(importlib.abc.MetaPathFinder):
    """An import hook that seeds PyTorch as soon as it is imported.

    Without it, the first trial to import PyTorch would differ from the same trial on a worker that had it already.
    """

    seed = 0

    def find_spec(self, name: str, path: Any, target: Any = None) -> importlib.machinery.ModuleSpec | None:
        if name != "torch" or not (spec := importlib.machinery.PathFinder.find_spec(name, path)):
            return None
        loader: Any = spec.loader
        execute = loader.exec_module

        def execute_and_seed(module: ModuleType) -> None:
            execute(module)
            _seed_torch(module, self.seed)

        loader.exec_module = execute_and_seed
        return spec


_ON_IMPORT = _SeedsTorchOnImport()


def seed_globals(seed: int) -> None:
    """Seeds `random`, `numpy.random` and PyTorch. If PyTorch is not imported yet, it is seeded when it is."""
    random.seed(seed)
    np.random.seed(seed)
    if "torch" in sys.modules:
        _seed_torch(sys.modules["torch"], seed)
        return
    _ON_IMPORT.seed = seed
    if _ON_IMPORT not in sys.meta_path:
        sys.meta_path.insert(0, _ON_IMPORT)
