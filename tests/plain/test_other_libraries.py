"""Code that others wrote: PyTorch, pytorch_mppi, Gymnasium and CasADi. They are in the `test-peers` extra."""

import ast

import numpy as np
import pytest
from helpers import ROOT
from plain_studies import results_of, run_here, seeds_of

from mppilab import analysis
from mppilab.study import load_results

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mppilab.study.MppilabWarning")]

EXAMPLES = ROOT / "examples"


def test_tensors_are_results_and_torch_is_seeded_though_a_trial_imports_it(tmp_path):
    import torch

    code = """
    def episode(seed):
        import casadi, torch

        x = torch.rand(3, requires_grad=True)
        result = {"curve": x, "total": x.sum(), "above": x[0] > 0.5, "listed": list(x)}
        result["half"] = torch.ones(2).bfloat16()
        return result | {"matrix": casadi.DM([1, 2]), "threads": torch.get_num_threads()}
    """
    results = results_of(tmp_path, code, trials=4)
    expected = np.array([torch.rand(3, generator=torch.Generator().manual_seed(int(s))) for s in seeds_of(results)])
    np.testing.assert_array_equal(results.curve, expected)
    np.testing.assert_array_equal(results.listed, expected)
    np.testing.assert_allclose(results.total, expected.sum(axis=1), rtol=1e-6)
    np.testing.assert_array_equal(results.above, expected[:, 0] > 0.5)
    assert (results.half[0].values.tolist(), results.matrix[0].values.tolist()) == ([1, 1], [1, 2])
    assert (results.threads == 1).all()


def test_pytorch_mppi_swings_gymnasiums_pendulum_up_in_fifteen_lines(tmp_path):
    source = (EXAMPLES / "gym_function/gym_pendulum.py").read_text()
    assert sum(isinstance(node, ast.stmt) for node in ast.walk(ast.parse(source))) - 1 <= 15  # less its docstring
    store = run_here(EXAMPLES / "gym_function/gym_pendulum.yaml", tmp_path / "store", trials=12)
    results = load_results(store)
    assert not results.failed.any()
    assert results.upright.sel(horizon=15).mean() > 0.7
    assert analysis.compare(store, "horizon", 3, metrics=["total_reward"]).low.item() > 0
    assert analysis.replay(store, 7, where={"horizon": 15}, trust_code=True).matches


def test_pytorch_mppi_and_our_mppi_agree(tmp_path):
    store = run_here(EXAMPLES / "torch_controller/torch_controller.yaml", tmp_path / "store", trials=60)
    metrics = ["goal_rate", "steps", "mean_cost", "control_effort", "control_smoothness"]
    gaps = analysis.compare(store, "library", "mppilab", metrics=metrics, confidence=0.999).set_index("metric")
    assert ((gaps.low <= 0) & (gaps.high >= 0)).all(), gaps
    # Intervals too wide to tell anything would also hold 0.
    ours = analysis.table(store, metrics=metrics, where={"library": "mppilab"}).set_index("metric").estimate
    assert ours["goal_rate"] > 0.8
    assert ((gaps.high - gaps.low) / 2 < 0.3 * ours).all(), gaps


def test_a_casadi_controller_finds_the_control_that_algebra_does(tmp_path):
    code = """
    from mppilab.control import plain_python

    @plain_python
    def solver(system):
        import casadi

        u, x = casadi.SX.sym("u", 2), casadi.SX.sym("x", 4)
        miss = x[:2] + x[2:] + u - system.target[:2]
        problem = {"x": u, "p": x, "f": casadi.sumsqr(miss) + casadi.sumsqr(u)}
        solve = casadi.qpsol("plan", "qrqp", problem, {"print_iter": False, "print_header": False, "print_info": False})
        return lambda x, t: solve(p=x, lbx=system.limits[:, 0], ubx=system.limits[:, 1])["x"]

    @plain_python
    def algebra(system):
        return lambda x, t: (system.target[:2] - x[:2] - x[2:]) / 2
    """
    sweep = {"controller.kind": ["sim.py:solver", "sim.py:algebra"]}
    results = results_of(tmp_path, code, controller={}, sweep=sweep, trials=3)
    for name in ("steps", "path_length", "control_effort"):
        np.testing.assert_allclose(*results[name], rtol=1e-4)
    assert results.path_length.min() > 1
