"""A search that is under way, in the store: its candidates so far, and each one's finished trials.

The search repeats exactly, so a lost journal costs only time. It goes once the root holds the choice.
"""

import io
import json
import warnings
import zipfile
import zlib
from dataclasses import dataclass, field

import numpy as np

from mppilab.study.description import Point
from mppilab.study.errors import MppilabWarning
from mppilab.study.held_files import PRIVATE
from mppilab.study.store.backends.base import Backend
from mppilab.study.tuning.space import Values

FOLDER = f"{PRIVATE}/tuning"

TRIAL = np.dtype([("done", "?"), ("value", "<f8"), ("crashed", "?")])


@dataclass
class Journal:
    generations: list[list[Values]] = field(default_factory=list)  # the candidates, as they were proposed
    trials: list[np.ndarray] = field(default_factory=list)  # an array of TRIAL records for each candidate

    def encoded(self) -> bytes:
        content, about = io.BytesIO(), json.dumps([self.generations, list(map(len, self.trials))])
        np.savez_compressed(content, about=np.frombuffer(about.encode(), np.uint8), trials=np.concatenate(self.trials))
        return content.getvalue()


def key_of(point: Point) -> str:
    return f"{FOLDER}/{point.settings.digest}.npz"


def read_journal(backend: Backend, point: Point) -> Journal:
    if (content := backend.get(key := key_of(point))) is None:
        return Journal()
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:  # whole members, so that each one's checksum is tested
            about, trials = (np.load(io.BytesIO(archive.read(f"{name}.npy"))) for name in ("about", "trials"))
        generations, counts = json.loads(about.tobytes())
        return Journal(generations, np.split(trials, np.cumsum(counts)[:-1]))
    except (zipfile.BadZipFile, zlib.error, ValueError, KeyError, EOFError, NotImplementedError, RuntimeError):
        warnings.warn(f"{key} is damaged, so that point's tuning starts again.", MppilabWarning, stacklevel=2)
        return Journal()
