"""A controller's own metrics, and the bundled variants in whole trials."""

import numpy as np
import pytest
from helpers import run_inline, simulate

from mppilab.analysis import table
from mppilab.study import InputError, load_results
from mppilab.study.spec.load import load_study

COUNTER = """
import jax.numpy as jnp
from mppilab.control import Controller, Decision

def build(system, scale=1.0):
    def step(k, x, covariance, noise):
        return Decision(jnp.zeros(2), k + 1, metrics=METRICS)
    return Controller(lambda: jnp.float32(0), step)
"""


def spec_with(metrics, folder, rest=""):
    (folder / "counter.py").write_text(COUNTER.replace("METRICS", metrics))
    (folder / "spec.yaml").write_text("trials: 3\nenvironment: {max_steps: 5}\n" + (rest or "controller: counter.py"))
    return folder / "spec.yaml"


@pytest.mark.slow
def test_metrics_are_stored_as_means_and_a_store_grows_by_them(tmp_path):
    metrics, store = "{'count': scale * k, 'is_first': k == 0}", tmp_path / "store"
    run_inline(spec_with(metrics, tmp_path, "sweep: {controller: [mppi]}"), store)
    run_inline(spec_with(metrics, tmp_path, "controller.scale: 3\nsweep: {controller: [mppi, counter.py]}"), store)
    stored = load_results(store)
    np.testing.assert_allclose(stored["count"], [[np.nan] * 3, [6] * 3])
    np.testing.assert_allclose(stored["is_first"][1], 0.2)
    assert list(table(store).query("metric == 'count'").n) == [0, 3]


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ("{'steps': k}", "cannot name a metric 'steps'"),
        ("{'a/b': k}", "cannot name a metric"),
        ("{'state_now': x}", r"counter.py:6: `state_now` must return a single number"),
        ("[k]", "must map names to numbers"),
    ],
)
def test_a_wrong_metric_is_refused_at_its_line(tmp_path, metrics, message):
    with pytest.raises(InputError, match=message):
        load_study(spec_with(metrics, tmp_path))


def test_more_knots_than_steps_are_refused():
    with pytest.raises(InputError, match="knots is 20, and must be from 1 to the horizon, 15"):
        load_study({"controller": {"kind": "dial", "knots": 20}})


@pytest.mark.slow
def test_a_variant_with_knots_and_metrics_is_alike_on_both_layouts():
    spec = {
        "environment": {"base": "pendulum", "max_steps": 4},
        "controller": {"kind": "tube_mppi", "rollouts": 16, "horizon": 4, "knots": 2, "reset_threshold": 0},
        "sweep": {"controller.covariance": ["adaptive", "fixed", "oracle"]},
    }
    narrow, wide = simulate(spec, 6), simulate(spec, 6, 1 << 20)
    assert 0.25 < narrow["tube_resets"].mean() < 1
    assert len(np.unique(narrow["control_effort"][:, 0])) == 3
    for name in ("control_effort", "tube_distance", "tube_resets"):
        np.testing.assert_allclose(narrow[name], wide[name], rtol=1e-3, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["log_mppi", "smooth_mppi", "dial", "icem"])
def test_a_variant_is_alike_on_both_layouts_with_every_covariance(kind, monkeypatch):
    if kind == "icem":
        # With the GPU's own sine, XLA's fusion pass for a CPU never ends on this program. Its pass for a GPU does.
        monkeypatch.setattr("mppilab.control.tuned.varying_elements.for_a_gpu", lambda: False)
    spec = {
        "environment": {"base": "pendulum", "max_steps": 3},
        "controller": {"kind": kind, "rollouts": 16, "horizon": 4, "fixed_std": 0.5},
        "sweep": {"controller.covariance": ["adaptive", "fixed", "oracle"]},
    }
    narrow, wide = simulate(spec, 4), simulate(spec, 4, 1 << 20)
    assert len(np.unique(narrow["control_effort"][:, 0])) == 3
    np.testing.assert_allclose(narrow["control_effort"], wide["control_effort"], rtol=1e-3, atol=1e-5)
