"""What the certificate must not vouch for."""

import numpy as np
import pytest
from helpers import run_inline

from mppilab.analysis import certify
from mppilab.analysis.paper.qualitative import Finding
from mppilab.analysis.stats.means import Interval
from mppilab.control.estimators import theory
from mppilab.study import load_results
from mppilab.study.kinds.closed_loop import assumptions
from mppilab.study.kinds.closed_loop.true_noise import truth_of
from mppilab.study.spec.load import load_study

THRESHOLD = {"c_j": 0, "z_min": 0.5, "delta": 0.1, "delta_star": 35, "sample_constant": 1}
SENSITIVITY = np.sqrt(np.pi / 2) / np.sqrt(0.001)
FROM_NEAR = {"protocol": "calibration", "trials": 30, "estimator": {"initial_std": 0.25}}


def certificate(*arguments, **options):
    return certify(*arguments, **options).set_index("quantity")


@pytest.mark.parametrize(
    "plant",
    [
        {"observation_std": 0.1},
        {"observation_std": [0, 0, 0.1, 0.1]},
        {"actuator_lag": 0.3},
        {"disturbance_dof": 3},
        {"disturbance_correlation": 0.8},
        {"parameters": {"dt": 0.12}},
        {"parameters": {"dt": {"uniform": [0.08, 0.12]}}},
    ],
)
def test_a_plant_outside_the_papers_assumptions_is_not_covered(plant):
    rows = certificate({"plant": plant}, constants=THRESHOLD)
    assert set(rows.verdict[["assumptions", "bias_bound", "payoff", "R2", "dual_threshold"]]) == {"not covered"}
    assert "holds" not in set(rows.verdict)
    assert f"plant.{next(iter(plant))}" in rows.detail["assumptions"]


def test_a_delay_substeps_and_a_mean_are_not_covered_and_an_exact_plant_is():
    settings = load_study({"plant": {"parameters": {"dt": 0.1}}}).points[0].settings
    assert not list(assumptions.of_the_plant(settings))
    settings = settings.with_values({"plant.delay": 2, "plant.substeps": 4, "environment.noise.mean": [0, 0.5]})
    keys = [reason.rpartition("(")[2] for reason in assumptions.of_the_plant(settings)]
    assert keys == ["plant.delay)", "plant.substeps)", "environment.noise.mean)"]


def test_the_stability_rows_are_only_for_the_papers_controller():
    for controller in ({"kind": "cem"}, {"exploration": {"scale": 2}}):
        rows = certificate({"controller": controller}, constants=THRESHOLD | {"delta_star": 1000})
        assert list(rows.verdict[["payoff", "dual_threshold", "R3"]]) == ["holds", "not covered", "not covered"]


def test_the_dual_threshold_takes_the_largest_error_over_time(tmp_path):
    store = run_inline(FROM_NEAR, tmp_path / "store")
    rows, peak = certificate(store=store, constants=THRESHOLD), load_results(store).max_error.mean("trial").max()
    assert rows.value["dual_threshold"] == pytest.approx(0.1 + SENSITIVITY * float(peak), rel=1e-5)
    assert rows.value["dual_threshold"] == pytest.approx(93.7, abs=0.1)
    assert list(rows.verdict[["dual_threshold", "R3", "predicted_crossover"]]) == ["fails", "fails", "no prediction"]
    assert np.isnan(rows.value["predicted_crossover"])
    # Unseen, an estimate may go anywhere within its bounds: up to 10 in a cell whose variance is 0.01.
    ceiling = 0.1 + SENSITIVITY * np.sqrt(2) * 9.99
    found = [
        certificate(FROM_NEAR, constants=THRESHOLD | {"delta_star": each})
        for each in (30, 35, ceiling - 1, ceiling + 1)
    ]
    assert [rows.verdict["dual_threshold"] for rows in found] == ["fails", "needs a store", "needs a store", "holds"]


def test_a_store_refutes_what_its_trials_do_not_bear_out(tmp_path):
    cases = {
        "noisy": {"plant.observation_std": 0.1},
        "slow": {"route.dwell": 86, "route.passes": 1},
        "partial": {"route.kind": "patrol", "route.steps": 300},
    }
    store = run_inline({"protocol": "calibration", "trials": 5, "sweep": {"case": cases}}, tmp_path / "store")
    noisy, slow, partial = (certificate(store=store, where={"case": case}) for case in cases)
    assert "holds" not in {*noisy.verdict, *partial.verdict}
    assert "never visit" in partial.detail["assumptions"]
    assert set(slow.verdict[["payoff", "R2"]]) == {"fails"}
    assert "the store's mean error ends at" in slow.detail["payoff"]


def test_only_a_falling_curve_is_explained_by_the_rate():
    steps = np.arange(1000)
    curves = (3 / np.sqrt(np.maximum(steps, 1)) + 1, np.ones(1000), np.sqrt(steps))
    assert [theory.explained_by_rate(steps, each) for each in curves] == pytest.approx([1, 0, 0])


def test_a_fixed_std_for_each_control_is_a_diagonal():
    study = load_study({"environment": {"noise": {"std": 0.5}}})
    mean, largest = truth_of(study.points[0].settings, study.files).mismatch([0.5, 1.0], np.array([0]))
    assert (mean[0], largest[0]) == pytest.approx((0.75, 0.75))


def test_a_claim_of_direction_has_three_verdicts():
    found = [Finding("", "", Interval(0, *ends, 9, "")).verdict for ends in ((1, 2), (-2, -1), (-1, 1), (np.nan,) * 2)]
    assert found == ["supported", "contradicted", "undecided", "undecided"]
