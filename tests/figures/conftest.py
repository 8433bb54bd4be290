"""Small stores of the systems in worlds.py, and a way to look at what a command drew."""

import functools
from pathlib import Path

import pytest
from helpers import ignoring_kept_paths, run_inline
from matplotlib.figure import Figure

from mppilab.analysis.scenes import trials

WORLDS = Path(__file__).with_name("worlds.py")
PLANNER = {"covariance": "fixed", "fixed_std": 1, "rollouts": 32, "horizon": 8, "lambda0": 0.1}
BLIND = {"kind": f"{WORLDS}:straight_on", "covariance": "fixed"}
SPECS = {
    "ferry": {"controller": PLANNER, "sweep": {"environment.fear": [300, 0], "environment.noise.std": [0.5, 0]}},
    "pond": {"controller": BLIND},
    "fence": {"controller": BLIND},
    "painter": {"controller": BLIND},
    "orbit": {"controller": BLIND, "sweep": {"environment.lane": [0.0, 1.0]}},
    "lottery": {"controller": BLIND, "sweep": {"environment.place": [1.0, 0.0]}},
    "chain": {"controller": BLIND, "sweep": {"environment.growth": [0.9, 20.0]}},
}


@pytest.fixture(scope="session")
def store_of(tmp_path_factory):
    @functools.cache
    def store(name):
        spec = {"name": name, "trials": 30, "environment": {"base": f"{WORLDS}:{name}"}, **SPECS[name]}
        return run_inline(spec, tmp_path_factory.mktemp(name) / "store")

    return store


@pytest.fixture
def in_this_process(monkeypatch):
    """It is set up like a worker already, and a new one takes seconds to start."""
    monkeypatch.setattr(trials, "isolated", lambda device, function, *arguments: function(*arguments))


@pytest.fixture
def nothing_kept():
    with ignoring_kept_paths():
        yield


@pytest.fixture
def drawn(in_this_process, monkeypatch, tmp_path):
    """Calls `replay` or `paths`, and gives its Dataset and the figure that it saved."""
    saved, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda figure, *a, **k: (saved.append(figure), save(figure, *a, **k)))

    def draw(command, *arguments, **options):
        return command(*arguments, out=tmp_path / "figure.png", trust_code=True, **options), saved.pop()

    return draw
