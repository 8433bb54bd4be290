import jax
import numpy as np
import pandas as pd
import pytest
from helpers import SMALL, files_of, run_inline

from mppilab.analysis import render, table, timing
from mppilab.analysis.figures.speed import speed_figure
from mppilab.study import InputError
from mppilab.study.kinds.closed_loop.programs import stopwatch


@pytest.mark.slow
def test_timing_adds_times_to_the_table_and_leaves_the_store_alone(tmp_path):
    before = files_of(store := run_inline(SMALL, tmp_path / "store"))
    frame = timing(store, "goal_rate", tmp_path / "timing.svg")
    pd.testing.assert_frame_equal(frame.iloc[:, :-3], table(store, metrics=["goal_rate"]))
    assert (
        (frame.step_low > 0) & (frame.step_low <= frame.step_seconds) & (frame.step_seconds <= frame.step_high)
    ).all()
    assert "µs a step" in render(frame) and "adaptive" in (tmp_path / "timing.svg").read_text()
    assert files_of(store) == before
    marks = speed_figure(frame, []).axes[0].lines
    np.testing.assert_allclose([each.get_xydata()[0] for each in marks], frame[["step_seconds", "estimate"]] * [1e6, 1])
    with pytest.raises(InputError, match="one metric"):
        timing(store, "goal_rate,steps")


def test_a_batch_grows_until_its_time_is_long_enough_and_is_divided_by_its_steps(monkeypatch):
    clock = [0.0]

    def code(operands, count):  # 1 ms a call, and 30 µs a step
        clock[0] += 1e-3 + 30e-6 * int(count)
        return jax.numpy.int32(count), 0

    monkeypatch.setattr(stopwatch.time, "process_time", lambda: clock[0])
    batch = stopwatch._warmed(lambda count: stopwatch._seconds_a_step((code, []), None, count))
    assert batch() == pytest.approx(30e-6 + 1e-3 / 1024)


def test_a_calibration_has_nothing_to_time(calibration_store):
    with pytest.raises(InputError, match="no controller"):
        timing(calibration_store)
