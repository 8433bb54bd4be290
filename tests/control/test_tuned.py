"""Each speed trick against its plain counterpart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st

from mppilab.control import System, cartpole, drone, pendulum, rollout_costs, uav, ugv
from mppilab.control.linalg import cholesky, clip_eigenvalues, least_squares, solve
from mppilab.control.tuned.elementary import sin_cos
from mppilab.control.tuned.lanes import computed_once, kth_smallest, lane_min, lane_sum
from mppilab.control.tuned.runtime import jax_environment
from mppilab.control.tuned.scalars import on_scalars

MATRIX = np.arange(12.0).reshape(3, 4) / 7
TABLE = np.linspace(-1, 1, 1000) ** 2
STYLES = {
    "products": lambda x, u: MATRIX @ x + u @ MATRIX[:2, :3] + jnp.einsum("i,ji,jk->k", x, MATRIX, MATRIX)[:3],
    "outer and trace": lambda x, u: jnp.trace(jnp.outer(x, x) @ MATRIX.T @ MATRIX) + jnp.outer(x, u).T.reshape(-1),
    "unpacking": lambda x, u: jnp.stack([*x[::-1], *jnp.split(x, 2)[1], *jnp.unstack(u), x[-1]]),
    "reductions": lambda x, u: jnp.array([x.max(), x.min(), x.prod(), jnp.any(x > 0), (MATRIX * x).sum(0)[1]]),
    "in-place": lambda x, u: x.at[1:3].add(u).at[0].set(2.0) + jnp.pad(u, 1),
    "branches": lambda x, u: jax.lax.cond(x[0] > 0, jnp.sin, jnp.cos, u) + jnp.clip(u, -0.2, 0.3) % 0.25,
    "loops": lambda x, u: jax.lax.fori_loop(0, 3, lambda _, y: y + 0.1 * jnp.tanh(y), x),
    "look-ups": lambda x, u: jnp.interp(x, np.linspace(-3, 3, 1000), TABLE) + x[jnp.argmax(u)],
    "linear algebra": lambda x, u: jnp.linalg.solve(jnp.eye(2) * 3 + jnp.outer(u, u), u) * jnp.linalg.norm(x),
    "library functions": lambda x, u: jax.nn.softplus(x) + jax.nn.relu(x) + jnp.arctan2(x, u[0]) + jnp.tan(x / 4),
    "constant": lambda x, u: 3.0,
}


@pytest.mark.parametrize("style", STYLES)
def test_a_function_gives_the_same_on_separate_numbers(style):
    x, u = (np.random.default_rng(size).normal(size=(size, 50)).astype(np.float32) for size in (4, 2))
    found = jax.jit(jax.vmap(lambda x, u: on_scalars(STYLES[style], x, u)[0]))(list(x), list(u))
    expected = jax.jit(jax.vmap(lambda x, u: jnp.ravel(STYLES[style](x, u)), 1, 1))(x, u)
    np.testing.assert_allclose(found, expected, rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize(("build", "horizon"), [(uav, 1), (ugv, 5), (pendulum, 37), (cartpole, 17), (drone, 3)])
def test_rollout_costs_are_the_sum_along_each_rollout(build, horizon):
    system: System = build()
    controls = np.random.default_rng(0).normal(0, 0.3, (horizon, system.control_size, 21)).astype(np.float32)
    start = jnp.asarray(system.start, jnp.float32) + 0.3

    def plain(sequence):
        def step(x, u):
            x = system.dynamics(x, u)
            return x, system.cost(x, u)

        return jax.lax.scan(step, start, sequence)[1].sum()

    found = jax.jit(lambda controls: rollout_costs(system, start, controls))(controls)
    np.testing.assert_allclose(found, jax.jit(jax.vmap(plain, 2))(controls), rtol=1e-4)


def test_sine_and_cosine_are_as_accurate_as_float32():
    angles = np.concatenate([np.linspace(-7, 7, 100_001), np.linspace(-1e4, 1e4, 100_001)]).astype(np.float32)
    np.testing.assert_allclose(
        jax.jit(sin_cos)(angles), [np.sin(angles.astype(float)), np.cos(angles.astype(float))], atol=2e-7
    )
    sine, cosine = jax.jit(sin_cos)(np.array([1e9, -3e38, np.inf, np.nan], np.float32))
    np.testing.assert_allclose(sine**2 + cosine**2, [1, 1, np.nan, np.nan], rtol=1e-5)


@pytest.mark.parametrize("count", [1, 31, 43, 128, 1000])
def test_reductions_over_rollouts(count):
    values = np.random.default_rng(count).normal(size=count).astype(np.float32)
    total, least = jax.jit(lambda values: (lane_sum(values), lane_min(values)))(values)
    assert total == pytest.approx(values.sum(dtype=float), abs=1e-4)
    assert least == values.min()
    values[0] = np.inf
    ranks = np.array([1, (count + 1) // 2, count])
    np.testing.assert_array_equal(jax.jit(jax.vmap(kth_smallest, (None, 0)))(values, ranks), np.sort(values)[ranks - 1])


def test_computed_once_changes_nothing():
    values = np.array([0, -1.5, 1e30, np.inf, -np.inf, np.nan], np.float32)
    np.testing.assert_array_equal(jax.jit(computed_once)(values), values)


@given(st.integers(1, 4), st.integers(0, 1000))
def test_small_linear_algebra_agrees_with_numpy(size, seed):
    generator = np.random.default_rng(seed)
    tall = generator.normal(size=(size + 3, size))
    definite, right = tall.T @ tall + 0.1 * np.eye(size), generator.normal(size=(size + 3, 2))
    symmetric = definite - 2 * np.eye(size) if seed % 5 else 3 * np.eye(size)
    np.testing.assert_allclose(jax.jit(cholesky)(definite), np.linalg.cholesky(definite), atol=1e-4)
    np.testing.assert_allclose(
        jax.jit(solve)(definite, right[:size]), np.linalg.solve(definite, right[:size]), atol=1e-3
    )
    np.testing.assert_allclose(jax.jit(least_squares)(tall, right), np.linalg.pinv(tall) @ right, atol=1e-3)
    np.testing.assert_allclose(
        jax.jit(clip_eigenvalues)(symmetric, 0.5, 4.0), reference.project(symmetric, 0.5, 4), atol=1e-4
    )


def test_the_users_xla_flags_are_kept():
    flags = jax_environment("cpu", {"XLA_FLAGS": "--mine=1 --xla_backend_extra_options=theirs=2"})["XLA_FLAGS"]
    assert flags.startswith("--mine=1 ")
    assert flags.endswith(",theirs=2")
    assert flags.count("--xla_backend_extra_options") == 1
