"""Iterative LQR against the Riccati equation and SciPy's optimisers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import run_inline, simulate
from scipy import linalg, optimize
from scipy.spatial.transform import Rotation

from mppilab.analysis import table
from mppilab.control import Agent, System, Track, crowd, ilqr, step_penalty
from mppilab.control.clock import Moment, Smoothing, planning_at
from mppilab.control.controllers.gradients.box_qp import box_qp
from mppilab.control.controllers.gradients.expansion import convex, steered_coordinates
from mppilab.control.draws import Random
from mppilab.study import MppilabWarning

A = np.array([[1.05, 0.1, 0], [0, 0.95, 0.2], [0.1, 0, 1]])
B = np.array([[0, 0.02], [0.3, 0], [0.1, 0.2]])
Q = np.array([[2, 0.9, 0], [0.9, 0.5, 0], [0, 0, 1]])  # convex, but not diagonally dominant
R = np.diag([0.1, 0.3])
X = np.array([1, -2, 0.5])


def linear(limits, **more):
    def cost(x, u):
        return x @ Q @ x + u @ R @ u

    return System(dynamics=lambda x, u: A @ x + B @ u, cost=cost, start=X, control_limits=limits, **more)


def first_control(system, x, **keys):
    controller = ilqr(system, **keys)
    return np.asarray(jax.jit(controller.step)(controller.init(), jnp.asarray(x, jnp.float32), None, None).control)


def least_cost_plan(cost, horizon, limits):
    options = {"ftol": 1e-15, "gtol": 1e-10}
    start = np.zeros(horizon * len(limits))
    return optimize.minimize(cost, start, method="L-BFGS-B", bounds=limits * horizon, options=options).x


def test_on_a_linear_system_it_is_the_riccati_solution_at_every_step():
    value = linalg.solve_discrete_are(A, B, Q, R)
    gain = np.linalg.solve(R + B.T @ value @ B, B.T @ value @ A)
    system = linear([50, np.inf], final_cost=lambda x: x @ (value - Q) @ x)
    agent, x, gusts = Agent(system, ilqr(system, horizon=5)), X, np.random.default_rng(0)
    for _ in range(20):
        np.testing.assert_allclose(u := agent.act(x), -gain @ x, atol=2e-4)
        x = A @ x + B @ u + gusts.normal(0, 0.3, 3)


@pytest.mark.slow
def test_within_limits_it_is_the_constrained_optimum_and_not_the_clipped_one():
    def cost(plan):
        x, total = X, 0
        for u in plan.reshape(-1, 2):
            x = A @ x + B @ u
            total += x @ Q @ x + u @ R @ u
        return total

    limits = [(-0.4, 0.2), (-5, 5)]
    best, free = least_cost_plan(cost, 8, limits)[:2], least_cost_plan(cost, 8, [(-50, 50)] * 2)[:2]
    assert np.abs(best - np.clip(free, *np.transpose(limits))).max() > 0.05
    np.testing.assert_allclose(first_control(linear(limits), X, horizon=8, iterations=10), best, atol=2e-3)


def test_the_box_qp_agrees_with_bounded_least_squares():
    random, solved = np.random.default_rng(1), jax.jit(box_qp)
    for _ in range(100):
        root, target = random.normal(size=(6, 4)), 3 * random.normal(size=6)
        low, high = -random.uniform(0, 1, 4) * (random.random(4) < 0.8), random.uniform(0.01, 1, 4)
        best = optimize.lsq_linear(root, target, (low, high), "bvls").x
        np.testing.assert_allclose(solved(root.T @ root, -root.T @ target, low, high)[0], best, atol=2e-3)


def test_only_a_hessian_with_a_negative_eigenvalue_is_changed():
    roots = np.random.default_rng(2).normal(size=(40, 5, 5))
    singular, indefinite = roots[:, :, :3] @ roots[:, :, :3].swapaxes(1, 2), roots + roots.swapaxes(1, 2)
    kept, raised = (np.moveaxis(convex(jnp.moveaxis(each, 0, 2)), 2, 0) for each in (singular, indefinite))
    np.testing.assert_allclose(kept, singular, atol=1e-2)
    assert np.linalg.eigvalsh(raised).min() > -1e-4


@pytest.mark.slow
def test_an_angle_that_the_dynamics_wrap_is_planned_as_if_it_were_not():
    def rotor(wrap):
        return System(
            dynamics=lambda x, u: jnp.array([wrap(x[0] + 0.1 * x[1]), x[1] + 0.1 * u[0]]),
            cost=lambda x, u: 1 - jnp.cos(x[0] + 2.6) + 0.02 * x[1] ** 2 + 0.01 * u[0] ** 2,
            start=[2.9, 0],
            control_limits=[5],
            angles=[0],
        )

    wrapped, plain = rotor(lambda a: (a + np.pi) % (2 * np.pi) - np.pi), rotor(lambda a: a)
    controls = [first_control(each, [2.9, 0], iterations=6) for each in (wrapped, plain)]
    assert controls[0] > 1  # the short way, across π
    np.testing.assert_allclose(*controls, rtol=1e-3)


@pytest.mark.slow
def test_a_quaternion_is_turned_as_scipy_would_turn_it():
    start = Rotation.from_rotvec([1.2, -0.6, 0.9])

    def turn(x, u):
        angle = jnp.sqrt(u @ u + 1e-12)
        w, v = jnp.cos(0.1 * angle), u * jnp.sin(0.1 * angle) / angle
        return jnp.append(x[0] * w - x[1:] @ v, x[0] * v + w * x[1:] + jnp.cross(x[1:], v))

    def cost(plan):
        attitude, total = start, 0
        for u in plan.reshape(-1, 3):
            attitude *= Rotation.from_rotvec(0.2 * u)
            total += [1, 3, 2] @ attitude.as_quat()[:3] ** 2 + 0.1 * u @ u
        return total

    x = -np.roll(start.as_quat(), 1)  # −q is the same attitude
    system = System(
        dynamics=turn,
        cost=lambda x, u: jnp.array([1, 3, 2]) @ x[1:] ** 2 + 0.1 * u @ u,
        start=x,
        control_limits=[9] * 3,
        quaternions=[0],
    )
    best = least_cost_plan(cost, 4, [(-9, 9)] * 3)[:3]
    np.testing.assert_allclose(first_control(system, x, horizon=4, iterations=20), best, atol=0.02)


@pytest.mark.slow
def test_people_whom_no_control_moves_are_left_out_of_the_expansion():
    assert list(steered_coordinates(crowd(Random()))) == [0, 1, 2, 3]


def test_a_track_has_the_slopes_of_its_circle_also_across_the_start():
    turn = np.linspace(0, 2 * np.pi, 300, endpoint=False)
    track = Track.around(5 * np.stack([np.cos(turn), np.sin(turn)], axis=1))
    for angle in (0.0, 0.002, 1.0, 4.0):
        outward, onward = np.array([np.cos(angle), np.sin(angle)]), np.array([-np.sin(angle), np.cos(angle)])
        with planning_at(Moment(smoothing=Smoothing(0.1, 1.0))):
            slopes = jax.jacfwd(lambda p, a=angle: [track.clearance(p), track.progress(p, 5 * a)])(5.3 * outward)
        np.testing.assert_allclose(slopes, [-outward, onward * 5 / 5.3], atol=0.15)


WALL = """
import jax.numpy as jnp
from mppilab.control import System, step_penalty

def build(form: str = "step"):
    costs = {
        "step": lambda x: (x[0] - 3) ** 2 + jnp.where(x[0] > 1, 100, 0),
        "smooth": lambda x: (x[0] - 3) ** 2 + step_penalty(1 - x[0], 100),
        "sparse": lambda x: jnp.where(x[0] > 2.9, 0, 1),
    }
    return System(
        dynamics=lambda x, u: x + 0.1 * u, cost=lambda x, u: costs[form](x) + 0.01 * u[0] ** 2,
        clearance=lambda x: 1 - x[0], start=[0], control_limits=[1], max_steps=30, noise={"std": 0.1},
    )
"""


@pytest.mark.slow
def test_a_cost_without_a_useful_gradient_is_reported_by_the_run_and_by_every_reader(tmp_path):
    (tmp_path / "wall.py").write_text(WALL)
    spec = {"trials": 4, "environment": f"{tmp_path}/wall.py", "controller": {"kind": "ilqr", "penalty_scale": 1}}
    with pytest.warns(MppilabWarning, match="the cost jumps"):
        store = run_inline(spec | {"sweep": {"environment.form": ["step", "smooth", "sparse"]}}, tmp_path / "store")
    with pytest.warns(MppilabWarning) as caught:
        rows = table(store, metrics=["collision_rate"]).set_index("form")
    said = sorted(str(each.message).partition(" cost ")[0::2] for each in caught if "ilqr" in str(each.message))
    assert [(where, what.split()[0]) for where, what in said] == [
        ("at form=sparse, the", "has"),
        ("at form=step, the", "jumps,"),
    ]
    assert rows.estimate["smooth"] == 0


def test_an_agent_warns_of_a_jump_and_stops_short_of_a_step_penalty():
    def reached(system):
        agent, x = Agent(system, ilqr(system, horizon=8, smoothing=0.1, penalty_scale=1)), np.zeros(1)
        for _ in range(20):
            x = x + 0.1 * agent.act(x)
        return x[0]

    def smooth(x, u):
        return (x[0] - 3) ** 2 + step_penalty(1 - x[0], 100)

    system = System(dynamics=lambda x, u: x + 0.1 * u, cost=smooth, start=[0], control_limits=[1])
    rounded = optimize.minimize_scalar(lambda x: (x - 3) ** 2 + 100 * np.logaddexp(0, (x - 1) / 0.1) ** 2, (0, 1))
    assert reached(system) == pytest.approx(rounded.x, abs=0.01)
    assert (system.cost(np.array([0.99]), 0), system.cost(np.array([2]), 0)) == pytest.approx((2.01**2, 101))
    with pytest.warns(UserWarning, match="the cost jumps"):
        reached(dataclasses.replace(system, cost=lambda x, u: (x[0] - 3) ** 2 + 100 * (x[0] > 1)))


@pytest.mark.slow
def test_it_laps_the_bundled_track_and_finds_no_jump():
    results = simulate({"environment": "racecar", "controller": {"kind": "ilqr", "horizon": 30, "smoothing": 0.1}}, 6)
    assert (results["outcome"] == 0).sum() >= 4
    assert not results["_doubts"].any()
