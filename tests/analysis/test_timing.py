import itertools
import sys
import time

import numpy as np
import pandas as pd
import pytest
from helpers import SMALL, files_of, run_inline

from mppilab.analysis import render, table, timing
from mppilab.analysis.figures.speed import speed_figure
from mppilab.analysis.speed.episodes import time_episodes
from mppilab.study import InputError
from mppilab.study.kinds.closed_loop.programs import stopwatch
from mppilab.study.machine.timed import timed
from mppilab.study.spec.load import load_study


@pytest.mark.slow
def test_timing_adds_times_to_the_table_and_leaves_the_store_alone(tmp_path):
    before = files_of(store := run_inline(SMALL, tmp_path / "store"))
    frame = timing(store, "goal_rate", tmp_path / "timing.svg")
    pd.testing.assert_frame_equal(frame.iloc[:, :-6], table(store, metrics=["goal_rate"]))
    assert (
        (frame.step_low > 0) & (frame.step_low <= frame.step_seconds) & (frame.step_seconds <= frame.step_high)
    ).all()
    assert ((frame.step_q99 <= frame.step_max) & (frame.step_high <= frame.step_max)).all()
    assert "µs a step" in render(frame) and "adaptive" in (tmp_path / "timing.svg").read_text()
    assert files_of(store) == before
    marks = speed_figure(frame, []).axes[0].lines
    np.testing.assert_allclose([each.get_xydata()[0] for each in marks], frame[["step_seconds", "estimate"]] * [1e6, 1])
    with pytest.raises(InputError, match="one metric"):
        timing(store, "goal_rate,steps")


def test_a_cold_start_counts_once_in_each_episode_and_a_hiccup_not_at_all():
    calls = itertools.count()

    def warm_started(trial):
        return np.array([2.0] + [0.01] * 199) + 50 * (np.arange(200) == next(calls))

    warm, steady = time_episodes([warm_started, lambda trial: np.full(200, 0.1)])
    assert (warm.step_seconds, warm.step_q99, warm.step_max) == pytest.approx((0.01995, 0.01, 2))
    assert steady[:5] == pytest.approx([0.1] * 5)


def test_quick_trials_of_one_step_are_timed_in_numbers():
    (times,) = time_episodes([lambda trial: np.array([1e-6 * (trial + 1)])])
    assert (times.steps_timed, times.step_max, times.step_q99) == pytest.approx((200, 200e-6, 198.01e-6))


ON_THE_HOST = """
import jax, jax.numpy as jnp, numpy as np, sys
from mppilab.control import Controller, Decision, System

def build():
    return System(dynamics=lambda x, u: u, cost=lambda x, u: x[0], start=[1.0], control_limits=[1], max_steps=4)

def solver(system):
    def solve(k):
        sys.made_up_clock.append(7.0 if k == 0 else 1.0)
        return np.zeros(1, np.float32)

    def step(k, x, covariance, noise):
        return Decision(jax.pure_callback(solve, jnp.zeros(1), k), k + 1)

    return Controller(init=lambda: jnp.int32(0), step=step, noise_shape=(1, 1, 1))
"""


def test_each_step_of_an_episode_is_timed_once_and_in_order(tmp_path, monkeypatch):
    (tmp_path / "toy.py").write_text(ON_THE_HOST)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "made_up_clock", spent := [], raising=False)

    def timed_by_it(call, may_wait):
        spent[:] = [0.25]  # the cost of any call
        return call(), sum(spent) if may_wait else 0

    monkeypatch.setattr(stopwatch, "timed", timed_by_it)
    study = load_study({"environment": "toy.py:build", "controller": {"kind": "toy.py:solver", "covariance": "fixed"}})
    assert stopwatch.step_times(study.points[0].settings, study.files)(0) == pytest.approx([7, 1, 1, 1])


def test_the_clock_counts_a_wait():
    assert max(timed(lambda: time.sleep(0.02))[1] for _ in range(3)) > 0.015


def test_a_calibration_has_nothing_to_time(calibration_store):
    with pytest.raises(InputError, match="no controller"):
        timing(calibration_store)
