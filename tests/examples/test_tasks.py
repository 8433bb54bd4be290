"""The bundled tasks can be solved, with their studies' own controllers."""

import numpy as np
import pytest
from helpers import simulate

from mppilab.study.kinds.closed_loop.programs.compute import compute
from mppilab.study.spec.load import load_study

THINNER = ["sweep.environment.tree_radius=[0.05, 0.4]"]


@pytest.mark.parametrize("name", ["pendulum", "cartpole", "drone"])
def test_each_bundled_system_solves_its_task(name):
    point = load_study(name).points[1]
    assert np.mean(compute([point.settings], {}, 0, 100)["outcome"] == 0) > 0.9


@pytest.mark.parametrize("name", ["forest", "racecar", "quadrotor", "crowd"])
def test_each_task_is_solved_where_the_plant_is_the_model_and_is_harder_elsewhere(name):
    results = simulate(name, 12)
    assert not results["_doubts"].any()
    if name == "quadrotor":
        assert results["tracking_error"][0].max() < 0.1 < results["tracking_error"][-1].min()
    else:
        # Enough trials that it does not matter how they fall. The study's thinnest forest is crossed in about 75%.
        points = load_study(name, overrides=THINNER if name == "forest" else []).points
        ends = compute([points[0].settings, points[-1].settings], {}, 0, 24 if name == "racecar" else 80)
        easy, hard = np.mean(ends["outcome"] == 0, axis=1)
        assert easy >= 0.75 > hard - 0.2
    if name == "racecar":
        lapped = results["outcome"] == 0
        np.testing.assert_array_equal(np.isfinite(results["lap_time"]), lapped)
        np.testing.assert_allclose(results["lap_time"][lapped], 0.04 * (results["steps"][lapped] - 0.5), atol=0.025)
