"""The values that the method's definitions fix, and those of a separate float64 implementation."""

import shutil

import numpy as np
import pytest
from helpers import run_inline

from mppilab.analysis import cell_errors, certify, curves, fixed_point, table
from mppilab.analysis.paper import qualitative
from mppilab.analysis.paper.claims import Claim, Ours
from mppilab.control.estimators import theory
from mppilab.study import InputError, MppilabWarning, check

CONSTANTS = {
    "mu": 1,
    "mu_bar": 4,
    "contraction_rate": 0.5,
    "c_j": 0,
    "z_min": 0.5,
    "delta": 0.1,
    "delta_star": 100,
    "sample_constant": 1e5,
}


def certificate(spec, **options):
    return certify(spec, **options).set_index("quantity")


@pytest.mark.parametrize(
    ("vehicle", "expected"), [("uav", (0.778, 0.311, 0.817, 0.0986)), ("ugv", (0.495, 0.198, 0.421, 0.0747))]
)
def test_the_constants_of_each_vehicle(vehicle, expected):
    rows = certificate({"environment": vehicle})
    found = rows.value[["L_sigma", "bias_bound", "fixed_mismatch", "fixed_point_bias"]]
    assert tuple(float(f"{each:.3g}") for each in found) == expected
    assert list(rows.value[["d_kappa", "p_min", "q"]]) == pytest.approx([4, 0.01, 0.48])
    assert set(rows.verdict[["step_size", "chung_robbins", "q", "payoff", "R1", "R2"]]) == {"holds"}
    assert set(rows.verdict[["L_w", "Psi", "dual_threshold", "R3"]]) == {"needs a constant"}
    assert float(fixed_point({"environment": vehicle}).bias.max()) == found["fixed_point_bias"]


def test_failing_conditions_are_reported_and_warned_of():
    spec = {"protocol": "calibration", "estimator": {"beta": 0.05}}
    rows = certificate(spec)
    assert round(rows.value["bias_bound"], 1) == 15.6
    assert set(rows.verdict[["step_size", "q", "payoff", "R2"]]) == {"fails"}
    assert certificate({"protocol": "calibration"}).value["q"] == pytest.approx(240)
    assert certificate({"estimator": {"kernel": "uniform"}}).verdict["R1"] == "fails"
    with pytest.warns(MppilabWarning) as warned:
        check(spec)
    assert ["step size" in str(warned[0].message), "payoff" in str(warned[1].message), len(warned)] == [True, True, 2]


def test_the_drift_allowance():
    rows = certificate(
        {"environment": {"noise": {"std": 0.1, "drift": {"start": 0, "end": 10**9, "to": {"std": 0.2}}}}}
    )
    rate = np.sqrt(2) * 0.03 / 1e9
    assert rows.value["drift_rate"] == pytest.approx(rate, rel=1e-5)
    assert rows.value["drift_allowance"] == pytest.approx(63 * (1 / 62 + 1 / 0.52) / 0.1 * rate * 500, rel=1e-5)


@pytest.mark.slow
def test_a_burn_in_gives_uneven_visits():
    rows = certificate("kernels", where={"environment": "uav", "kernel": "constant"})
    assert 0.0009 < rows.value["p_min"] < 0.001
    assert rows.value["d_kappa"] == pytest.approx(4 * 0.01 / rows.value["p_min"])


def test_contraction_constants_give_the_rest():
    rows = certificate({}, constants=CONSTANTS)
    sensitivity = np.sqrt(np.pi / 2) / (2 * np.sqrt(0.001)) / 0.5
    psi = 4 * np.sqrt(2) / (2 * np.sqrt(0.001)) + 4 * sensitivity
    scaling = np.log(4 / 0.05) / (100 - sensitivity * 0.31113) ** 2
    expected = {
        "gamma": 4,
        "L_w": sensitivity,
        "Psi": psi,
        "stability_oracle": 4 * np.sqrt(1.28),
        "stability_fixed": 4 * np.sqrt(1.28) + psi * 0.81671,
        "stability_adaptive": 4 * np.sqrt(1.28) + psi * 0.31113,
        "dual_threshold": 0.1 + sensitivity * 0.81671,
        "sample_scaling": scaling,
        "R3": 1e5 * scaling,
    }
    assert rows.value[list(expected)].to_dict() == pytest.approx(expected, rel=1e-4)
    assert list(rows.verdict[["dual_threshold", "R3"]]) == ["needs a store", "holds"]
    assert set(certificate({}, constants=CONSTANTS | {"c_j": 1}).verdict[["dual_threshold", "R3"]]) == {"fails"}
    with pytest.raises(InputError, match="Did you mean 'delta_star'"):
        certify({}, constants=["delta_str=1"])


def test_the_fitted_constant_and_the_papers_prediction(calibration_store, tmp_path):
    steps = np.arange(1000)
    assert theory.fitted_rate_constant(steps, 57.3 / np.sqrt(np.maximum(steps, 1)) + 0.3, 0.3) == pytest.approx(57.3)
    fits = [theory.fitted_rate_constant(steps[::stride], 5 - steps[::stride] / 300, 0.3) for stride in (1, 111)]
    assert fits[0] == pytest.approx(fits[1])
    rows = certificate("convergence", store=calibration_store, where=["environment=uav"], out=tmp_path / "payoff.svg")
    margin = rows.value["fixed_mismatch"] - rows.value["bias_bound"]
    assert theory.predicted_crossover(57.3, margin) == pytest.approx(12_856, rel=2e-3)
    assert rows.value["predicted_crossover"] == np.ceil((rows.value["fitted_C"] / margin) ** 2)
    assert rows.value["penalty_fixed"] == pytest.approx(1.84, abs=0.01)
    assert b"<svg" in (tmp_path / "payoff.svg").read_bytes()


@pytest.mark.slow
def test_goal_rates_agree_with_the_separate_implementation(demo_store, tmp_path):
    """Within what 1,000 trials allow. Ours are 3,000, so that it does not matter how a processor makes them fall."""
    store = run_inline("terminal-cost", shutil.copytree(demo_store, tmp_path / "store"), trials=3000)
    expected = np.array([0.727, 0.197, 0.728, 0.568, 0.870, 0.326])  # of 4,000 trials each
    error = np.sqrt(expected * (1 - expected) * (1 / 1000 + 1 / 4000))
    assert np.all(np.abs(table(store, metrics=["goal_rate"]).estimate - expected) < 3 * error)


def test_the_lawnmower_agrees_with_the_separate_implementation(calibration_store):
    rows = table(calibration_store).set_index(["metric", "environment"])
    np.testing.assert_allclose(curves(calibration_store)["mean"].sel(step=1), [5.25, 5.56], atol=0.005)
    np.testing.assert_allclose(rows.estimate["final_error"], [0.288, 0.214], atol=0.005)
    np.testing.assert_allclose(rows.estimate["crossover"], [5160, 7225], atol=60)
    np.testing.assert_allclose(rows.estimate["reduction_factor"], [5.307 / 0.288, 5.613 / 0.214], rtol=0.02)
    np.testing.assert_allclose(
        cell_errors(calibration_store)["mean"].mean(["cell_x", "cell_y"]), rows.estimate["final_error"], rtol=1e-5
    )
    assert rows.estimate["crossover_mean", "ugv"] == np.inf


def test_the_route_decides_the_crossover(tmp_path):
    routes = {"quick": {"route.dwell": 1, "route.passes": 86}, "slow": {"route.dwell": 86, "route.passes": 1}}
    spec = {"protocol": "calibration", "trials": 50, "record": {"every": 1}, "sweep": {"order": routes}}
    quick, slow = table(run_inline(spec, tmp_path / "store"), metrics=["crossover"]).estimate
    assert (quick, slow) == (pytest.approx(91, abs=3), np.inf)


@pytest.mark.slow
def test_the_running_mean_beats_the_papers_rule(tmp_path):
    spec = {
        "protocol": "calibration",
        "trials": 50,
        "estimator": "running_mean",
        "sweep": {"environment": ["uav", "ugv"]},
    }
    assert np.all(table(run_inline(spec, tmp_path / "store"), metrics=["final_error"]).high <= [0.07, 0.02])


def test_a_claim_agrees_only_within_the_interval_and_the_printed_digits():
    cases = [("0.778", 0.7776, 0.7776), ("0.778", 0.7774, 0.7774), ("4,198", 4100, 4300), ("4,198", 4200, 4300)]
    assert [Claim("", printed, Ours(low, low, high)).verdict for printed, low, high in cases] == [
        "agrees",
        "differs",
    ] * 2
    assert Claim("", "1", Ours(1, 1, 1), "no map").verdict == "cannot be compared"


def test_the_papers_claims_of_direction_are_judged_on_our_trials(demo_store, close_store, calibration_store):
    stores = {"terminal-cost": demo_store, "convergence": calibration_store}
    verdicts = {each.claim: each.verdict for each in qualitative._controllers(stores)}
    # As the separate implementation's goal rates have it. Its two equal rates can fall either way in our trials.
    del verdicts["uav: oracle beats adaptive"]
    assert verdicts == {
        "uav: adaptive beats fixed": "supported",
        "ugv: adaptive beats oracle": "supported",
        "ugv: adaptive beats fixed": "contradicted",
    }
    tied = next(qualitative._controllers({"terminal-cost": close_store}))
    assert (tied.claim, tied.verdict) == ("uav: oracle beats adaptive", "undecided")
    assert [each.verdict for each in qualitative._convergence(stores)] == ["supported"] * 5
    assert [Claim("", "1", Ours(1, *ends)).kind for ends in ((1, 1), (0, 2))] == ["constant", "measured"]
