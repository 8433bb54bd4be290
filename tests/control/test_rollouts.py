"""Every form of the rollouts against `vmap` over `scan`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import IN_MUJOCO

from mppilab.control import System, rollout_costs
from mppilab.control.bundled import BUNDLED, bundled_builder
from mppilab.control.clock import Moment, planning_at
from mppilab.control.controllers import rollouts
from mppilab.control.protocols.base import as_built
from mppilab.control.tuned.elementary import arctan2, remainder
from mppilab.control.tuned.lanes import tracing_for_a_gpu

RANDOM = np.random.default_rng(0)
MATRIX = np.arange(12.0, dtype=np.float32).reshape(3, 4) / 7
TABLE = np.linspace(-1, 1, 1000) ** 2
MAP = jnp.asarray(RANDOM.random((20, 30)), jnp.float32)
POINTS = RANDOM.normal(size=(101, 2)).astype(np.float32)
WEIGHTS = [RANDOM.normal(0, 0.3, shape).astype(np.float32) for shape in [(6, 40), (40, 40), (40, 3)]]


def cell(x):
    return (4 * x + 9).astype(int)


def nearest(x):
    squared = jnp.sum((POINTS - x[:2]) ** 2, axis=1)
    return (
        jnp.asarray(POINTS)[jnp.argmin(squared)] + squared.min() + jnp.argmax(POINTS @ x[2:]) + jnp.any(squared < 0.1)
    )


STYLES = {
    "products": lambda x, u: MATRIX @ x + u @ MATRIX[:2, :3] + jnp.einsum("i,ji,jk->k", x, MATRIX, MATRIX)[:3],
    "batched products": lambda x, u: jnp.einsum("bi,bij->jb", x.reshape(2, 2), MATRIX.reshape(2, 2, 3)),
    "outer and trace": lambda x, u: jnp.trace(jnp.outer(x, x) @ MATRIX.T @ MATRIX) + jnp.outer(x, u).T.reshape(-1),
    "unpacking": lambda x, u: jnp.stack([*x[::-1], *jnp.split(x, 2)[1], *jnp.unstack(u), x[-1], *x[::2], *x[:0]]),
    "moves": lambda x, u: (
        jnp.roll(x, 1) + jnp.tile(u, 2) + x[np.array([3, 0, 0, -2])] + jax.lax.pad(u, 1.0, [(1, 0, 1)])
    ),
    "reductions": lambda x, u: jnp.array([x.max(), x.min(), x.prod(), jnp.any(x > 0), (MATRIX * x).sum(0)[1]]),
    "running sums": lambda x, u: jnp.cumsum(x) * jax.lax.cumsum(x, reverse=True) + jnp.cumsum(MATRIX * x, 0)[1],
    "in-place": lambda x, u: x.at[1:3].add(u).at[0].set(2.0).at[np.array([3, 1])].multiply(u) + jnp.pad(u, 1),
    "repeated and traced writes": lambda x, u: x.at[np.array([1, 1])].add(u).at[jnp.argmax(u)].set(7.0).at[9].set(1.0),
    "branches": lambda x, u: jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, u) + jnp.clip(u, -0.2, 0.3) % 0.35,
    "loops": lambda x, u: jax.lax.fori_loop(0, 3, lambda i, y: y.at[i].add(0.1 * jnp.tanh(y[i + 1])), x),
    "scans": lambda x, u: jax.lax.scan(lambda y, each: (y * each + 1, y), u[0], x, reverse=True)[1],
    "open loops": lambda x, u: jax.lax.while_loop(lambda y: y < 3, lambda y: y + 1 + u[0] ** 2, x[0]),
    "interpolation": lambda x, u: jnp.interp(x, np.linspace(-3, 3, 1000), TABLE) + x[jnp.argmax(u)],
    "map": lambda x, u: MAP[cell(x[0]), cell(9 * x[1])] + MAP[cell(u), cell(x[2:])] + MAP[cell(x[0])][3:5],
    "map with a fill": lambda x, u: MAP.at[cell(3 * x), 2].get(mode="fill", fill_value=5.0),
    "smooth map": lambda x, u: jax.scipy.ndimage.map_coordinates(MAP, [4 * x[0] + 9, 4 * u[1] + 9], order=1),
    "nearest point": lambda x, u: nearest(x),
    "long sums": lambda x, u: jnp.exp(-((POINTS - u) ** 2)).sum(0) + jnp.concatenate([POINTS @ u, x]).max(),
    "network": lambda x, u: jnp.tanh(jax.nn.relu(jnp.append(x, u) @ WEIGHTS[0] + 0.1) @ WEIGHTS[1]) @ WEIGHTS[2],
    "network of columns": lambda x, u: jax.nn.softmax(WEIGHTS[1] @ jnp.sin(WEIGHTS[0].T @ jnp.append(x, u)))[:5],
    "linear algebra": lambda x, u: jnp.linalg.solve(jnp.eye(2) * 3 + jnp.outer(u, u), u) * jnp.linalg.norm(x),
    "sorting": lambda x, u: jnp.sort(x)[:2] + jnp.median(x),
    "library functions": lambda x, u: jax.nn.softplus(x) + jax.nn.relu(x) + jnp.arctan2(x, u[0]) + jnp.tan(x / 4),
    "inverse angles": lambda x, u: jnp.arcsin(jnp.tanh(x / 2)) + 2 * jnp.arccos(jnp.tanh(x / 2)) + jnp.arctan(9 * x),
    "gradients": lambda x, u: jax.grad(lambda y: jnp.sin(y[1:] @ y[:-1]) * y[0])(x),
    "random numbers": lambda x, u: jax.random.normal(jax.random.fold_in(jax.random.key(0), cell(x[0])), (2,)),
    "constant": lambda x, u: 3.0,
}


def by_definition(system, start, controls, t=0.0):
    """It shares no code with mppilab."""

    def at(function, *arguments, t):
        return function(*arguments, t) if function.__code__.co_argcount > len(arguments) else function(*arguments)

    def path_cost(sequence):
        def step(x, given):
            x = at(system.dynamics, x, given[0], t=given[1])
            return x, at(system.cost, x, given[0], t=given[1] + system.dt)

        last, costs = jax.lax.scan(step, start, (sequence, t + system.dt * jnp.arange(len(sequence))))
        return costs.sum() + (at(system.final_cost, last, t=t + system.dt * len(sequence)) if system.final_cost else 0)

    return jax.jit(jax.vmap(path_cost, 2))(controls)


def in_form(form, system, start, controls, t=0.0):
    def costs(start, controls, t):
        with planning_at(Moment(t, form)):
            return rollout_costs(system, start, controls)

    return jax.jit(costs)(start, controls, t)


@pytest.fixture
def never_plain(monkeypatch):
    monkeypatch.delattr(rollouts, "plain_costs")


def styled(style, **fields):
    def cost(x, u):
        values = jnp.ravel(STYLES[style](x, u))
        return values @ np.linspace(1, 2, len(values))

    return System(
        dynamics=lambda x, u: 0.5 * x + jnp.append(u, -(u[::-1] ** 2)),
        cost=cost,
        start=[0] * 4,
        control_limits=[1, 1],
        **fields,
    )


@pytest.mark.parametrize("style", STYLES)
def test_any_way_of_writing_a_cost_gives_the_same_on_separate_numbers(style, never_plain):
    system, controls = styled(style), np.random.default_rng(1).normal(0, 0.8, (2, 2, 50)).astype(np.float32)
    start = jnp.array([0.3, -0.2, 0.1, 0.4])
    expected = by_definition(system, start, controls)
    np.testing.assert_allclose(in_form("auto", system, start, controls), expected, rtol=3e-5, atol=3e-5)


@pytest.mark.parametrize("form", ["auto", "plain"])
def test_time_and_states_that_no_control_reaches(form):
    def dynamics(x, u, t):  # a robot, 60 walkers who notice each other, and a clock
        walkers = x[2:62]
        pushes = jnp.tanh(walkers[:, None] - walkers).mean(axis=1)
        return jnp.concatenate([x[:2] + 0.1 * u * jnp.cos(t), walkers + 0.1 * pushes + jnp.sin(x[62]), x[62:] + 0.1])

    system = System(
        dynamics=dynamics,
        cost=lambda x, u, t: jnp.min(jnp.abs(x[2:62] - x[0])) + (x[1] - t) ** 2 + x[62],
        final_cost=lambda x, t: t * x[0] * x[5],
        start=RANDOM.normal(size=63),
        control_limits=[1, 1],
        dt=0.25,
    )
    start, controls = jnp.asarray(system.start, jnp.float32), RANDOM.normal(size=(7, 2, 20)).astype(np.float32)
    np.testing.assert_allclose(
        in_form(form, system, start, controls, 1.5), by_definition(system, start, controls, 1.5), rtol=1e-4
    )


def operations(system, horizon, form="auto"):
    def costs(controls):
        with planning_at(Moment(0.0, form)):
            return rollout_costs(system, jnp.zeros(system.state_size), controls)

    return len(jax.jit(costs).lower(jnp.zeros((horizon, system.control_size, 32))).as_text().splitlines())


@pytest.mark.parametrize("style", ["network", "nearest point", "map", "library functions"])
def test_a_longer_horizon_makes_no_larger_program(style, never_plain):
    assert operations(styled(style), 120) <= operations(styled(style), 30)


def test_a_huge_step_is_left_to_vmap_unless_the_user_says_otherwise():
    def cost(x, u):
        return sum(jnp.sum(jnp.sin(k * jnp.outer(x, x))) for k in range(1, 40))

    system = System(dynamics=lambda x, u: x + u, cost=cost, start=[0] * 4, control_limits=[1] * 4)
    assert operations(system, 5) == operations(system, 5, "plain") < operations(system, 5, "tuned") / 5


def test_the_arctangent_and_the_remainder_are_as_accurate_as_float32():
    ends = [0.0, -0.0, 1, -1, np.inf, -np.inf, np.nan, 1e-30, 3e30]
    y, x = np.append(RANDOM.normal(size=(2, 100_000)), np.reshape(np.meshgrid(ends, ends), (2, -1)), 1).astype("f")
    np.testing.assert_allclose(jax.jit(arctan2)(y, x), np.arctan2(y.astype(float), x), rtol=3e-7, atol=1e-37)
    turn, angles = (
        np.float32(2 * np.pi),
        np.append(30 * y[:100_000], np.float32(2 * np.pi) * np.arange(-9, 9, dtype="f")),
    )
    found, exact = np.asarray(jax.jit(remainder)(angles, turn)), np.fmod(angles, turn)
    assert np.all((np.abs(found) < turn) & (found * angles >= 0))
    np.testing.assert_allclose(np.exp(1j * found), np.exp(1j * exact), atol=1e-5)
    np.testing.assert_array_equal(
        jax.jit(remainder)(np.float32([2, np.inf, 1]), np.float32([np.inf, 1, 0])), [2, np.nan, np.nan]
    )


@pytest.mark.parametrize(
    ("name", "horizon"),
    [
        *((name, 3) for name in ("uav", "ugv", "drone")),
        ("uav", 70),
        *((name, 25) for name in BUNDLED["environment"] if name not in IN_MUJOCO),
    ],
)
@pytest.mark.slow
def test_every_form_equals_the_definition_on_every_bundled_system(name, horizon):
    system = as_built(bundled_builder("environment", name), {}, 0, 0)
    spread = np.diff(system.limits, axis=1) / 8
    controls = system.nominal[:, None] + spread * np.random.default_rng(0).normal(size=(horizon, len(spread), 21))
    start = system.start_range[0] + 0.1
    expected = by_definition(system, start, controls, 0.7)
    assert np.ptp(expected) > 0
    for form in ("tuned", "plain"):
        np.testing.assert_allclose(in_form(form, system, start, controls, 0.7), expected, rtol=1e-4, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "horizon"), [("ugv", 5), ("forest", 14), ("racecar", 9)])
def test_the_gpu_form_equals_the_definition(name, horizon, never_plain):
    system = as_built(bundled_builder("environment", name), {}, 0, 0)
    controls = 0.2 * np.random.default_rng(0).normal(size=(horizon, 2, 21))
    start = system.start_range[0] + 0.1
    with tracing_for_a_gpu():
        found = in_form("auto", system, start, controls)
    np.testing.assert_allclose(found, by_definition(system, start, controls), rtol=1e-4, atol=1e-3)
