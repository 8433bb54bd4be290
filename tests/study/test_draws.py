"""The laws of draws, and each trial's draws as data."""

import jax
import numpy as np
import pytest
import xarray as xr
from helpers import run_inline
from plain_studies import run_here, written
from scipy import stats

from mppilab.analysis import trials
from mppilab.control.draws import with_draws
from mppilab.control.host.seeding import drawn
from mppilab.control.keys import PER_TRIAL
from mppilab.control.stream_core import Purpose, seed_words
from mppilab.study import InputError, load_results, verify
from mppilab.study.spec.load import load_study

ECHO = """
    def episode(seed, a=0.0, at=(0.0, 0.0), solver="lu", count=1, many=[0.0] * 17):
        return {"a": a, "second": at[1], "is_qr": solver == "qr", "tens": 10 * count}
"""
SYSTEM = """
import jax
import jax.numpy as jnp
from mppilab.control import Controller, Decision, Metric, Random, System

def build(random: Random, load=1.0, goal=(0.0, 0.0)):
    wind, trees = random.normal("side/wind", 3, 2), random.uniform("trees", shape=(9, 2))
    inner = jax.vmap(lambda low: random.uniform("inner", low, 9))(jnp.arange(2.0))
    met = {"met_load": load, "met_goal": goal[1], "met_wind": wind, "rest": trees.sum() + inner.sum()}
    metrics = {name: Metric(lambda x, u, value=value: value, "last") for name, value in met.items()}
    return System(
        dynamics=lambda x, u: x + u, cost=lambda x, u: x[0], dt=1, start=(0, 0), start_spread=(1, 0),
        control_limits=(1, 1), cell_coordinates=(0, 1), arena=[[-2, 2]] * 2, noise={"std": 0}, max_steps=1,
        metrics=metrics,
    )

def idle(system):
    return Controller(lambda: jnp.zeros(2), lambda memory, *_: Decision(memory, memory))
"""


def compiled_draws(law, count, usual=0.0):
    section = {"x": usual, PER_TRIAL: {"x": law}}
    each = jax.jit(jax.vmap(lambda trial: with_draws(section, seed_words(0), trial, Purpose.ENVIRONMENT)["x"]))
    return np.transpose(each(np.arange(count, dtype=np.uint32)))


@pytest.mark.parametrize("draws", [compiled_draws, lambda law, count: np.array(drawn(law, "x", 0, range(count)))])
def test_each_law_is_the_one_that_it_names(draws):
    laws = [
        ({"truncated_normal": [1.0, 2.0, 0.0, 6.0]}, stats.truncnorm(-0.5, 2.5, 1, 2)),
        ({"truncated_normal": [0.0, 1.0, 8.0, 50.0]}, stats.truncnorm(8, 50)),
        ({"log_uniform": [0.01, 100.0]}, stats.loguniform(0.01, 100)),
    ]
    for law, known in laws:
        values = draws(law, 5000)
        assert stats.kstest(values, known.cdf).pvalue > 0.001 and (known.pdf(values) > 0).all()
    options, counts = np.unique(draws({"choice": [5.0, -1.0, 2.0]}, 5000), return_counts=True)
    assert list(options) == [-1, 2, 5] and stats.chisquare(counts).pvalue > 0.001


def test_a_choice_of_lists_takes_one_whole_and_of_numbers_one_for_each_component():
    whole, parts = (compiled_draws({"choice": each}, 99, [0.0, 0.0]) for each in ([[1.0, 2.0], [3.0, 4.0]], [1.0, 2.0]))
    assert set(map(tuple, whole)) == {(1, 2), (3, 4)}
    assert set(map(tuple, parts)) == {(1, 1), (1, 2), (2, 1), (2, 2)}


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ({"log_uniform": [0, 1]}, "low above 0"),
        ({"truncated_normal": [0.1, 1]}, "four numbers"),
        ({"truncated_normal": [0.1, 0, 0, 1]}, "std above 0"),
        ({"truncated_normal": [0.1, 1, 2, 1]}, "low below high"),
        ({"truncated_normal": [0, 0.01, 1, 2]}, "within 10 std"),
        ({"choice": [0.1]}, "two options"),
        ({"choice": ["a", "b"]}, "must list numbers"),
        ({"choice": [0.1, -1]}, "body_radius"),
    ],
)
def test_a_wrong_law_is_named(law, message):
    with pytest.raises(InputError, match=message):
        load_study({"environment": {"body_radius": law}})


def test_a_functions_draws_are_those_that_it_was_given(tmp_path):
    laws = {"a": {"log_uniform": [1, 9]}, "at": {"normal": [0, 1]}, "many": {"uniform": [0, 1]}}
    laws |= {"solver": {"choice": ["lu", "qr"]}, "count": {"choice": [1, 2, 4]}}
    store = run_here(written(tmp_path, ECHO, trials=40, function=laws))
    rows, stored = trials(store), xr.open_zarr(store)
    assert (rows.a == rows.a_result).all() and rows.a.nunique() == 40
    assert (rows["at[1]"] == rows.second).all() and (stored["at"][:, 1] == stored.second).all()
    assert list(rows.solver == "qr") == list(rows.is_qr) and set(rows.tens / rows["count"]) == {10}
    assert "many" not in stored

    swept = {"function.a": [2.0, laws.pop("a")]}
    run_here(written(tmp_path, ECHO, trials=40, function=laws, sweep=swept))
    grown = load_results(store)
    assert grown.a_drawn[0].isnull().all() and (grown.a_drawn[1] == rows.a).all() and verify(store).empty


def test_a_closed_loops_draws_are_those_that_its_trials_met(tmp_path):
    (tmp_path / "own.py").write_text(SYSTEM)
    spec = {
        "trials": 300,
        "environment": {"base": f"{tmp_path}/own.py:build", "goal": {"truncated_normal": [0, 1, -1, 3]}},
        "controller": {"kind": f"{tmp_path}/own.py:idle", "covariance": "fixed"},
        "plant": {"parameters": {"load": {"choice": [2, 3]}}},
    }
    rows = trials(run_inline(spec, tmp_path / "store"))
    pairs = {"load": "met_load", "goal[1]": "met_goal", "side_wind": "met_wind", "start[0]": "mean_cost"}
    assert set(rows.columns[-6:]) == {*pairs, "goal[0]", "start[1]"}
    for draw, met in pairs.items():
        np.testing.assert_allclose(rows[draw], rows[met], rtol=1e-5, atol=1e-6)
        assert rows[draw].std() > 0.4
