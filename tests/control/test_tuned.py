"""Each speed trick against its plain counterpart."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

from mppilab.control.linalg import cholesky, clip_eigenvalues, least_squares, solve
from mppilab.control.tuned.elementary import sin_cos
from mppilab.control.tuned.gpu.fusion import scanned
from mppilab.control.tuned.gpu.one_pass import softmin_mean, written_once
from mppilab.control.tuned.lanes import computed_once, kth_smallest, lane_min, lane_sum, tracing_for_a_gpu
from mppilab.control.tuned.runtime import jax_environment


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


@given(st.sampled_from([1, 2, 3, 4, 5, 14]), st.integers(0, 1000))
def test_small_linear_algebra_agrees_with_numpy(size, seed):
    generator = np.random.default_rng(seed)
    tall = generator.normal(size=(size + 3, size)) / max(size / 4, 1) ** 0.5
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


def test_eigenvalues_are_clipped_alike_for_a_gpu():
    square = np.random.default_rng(0).normal(size=(4, 4))
    with tracing_for_a_gpu():
        found = jax.jit(lambda matrix: clip_eigenvalues(matrix, 0.5, 4.0))(square + square.T)
    np.testing.assert_allclose(found, reference.project(square + square.T, 0.5, 4), atol=1e-4)


def test_the_users_xla_flags_are_kept():
    flags = jax_environment("cpu", {"XLA_FLAGS": "--mine=1 --xla_backend_extra_options=theirs=2"})["XLA_FLAGS"]
    assert flags.startswith("--mine=1 ")
    assert flags.endswith(",theirs=2")
    assert flags.count("--xla_backend_extra_options") == 1


@pytest.mark.parametrize("spoilt", [0, 5, 37])
def test_the_one_pass_mean_is_the_softmax_mean(spoilt):
    random = np.random.default_rng(spoilt)
    costs, samples = 1e4 + 3 * random.normal(size=37).astype("f4"), random.normal(size=(4, 2, 37)).astype("f4")
    costs[:spoilt] = np.resize([np.nan, np.inf, -np.inf], spoilt)
    mean, effective, nonfinite = jax.jit(softmin_mean)(costs, 0.7, written_once([samples[:, 0], samples[:, 1]]))
    assert nonfinite == spoilt
    if spoilt == len(costs):
        assert np.isnan(mean).all()
        return
    weights = scipy.special.softmax(-costs[spoilt:].astype(float) / 0.7)
    np.testing.assert_allclose(mean, samples[..., spoilt:] @ weights, atol=1e-5)
    np.testing.assert_allclose(effective, 1 / np.sum(weights**2), rtol=1e-5)


def test_a_gpu_loop_body_computes_what_its_function_does():
    def function(fixed, x, flags):
        joined = jnp.concatenate([x, jnp.cos(fixed)[None] * x[:1], 2 * x], axis=0)
        stacked = jnp.stack([joined.max(axis=0), joined.sum(axis=0), fixed + 1], axis=1)
        return {"stacked": stacked, "any": flags.any(), "count": flags.sum(), "fixed": fixed.prod(), "constant": 1.5}

    fixed, x, flags = jnp.array([0.3, -2.0]), jnp.array([[1.0, np.inf], [-3.0, 4.0]]), jnp.array([True, False, True])

    def step(fixed, carry, row):
        found = function(fixed, carry["stacked"][:, :2] + row, flags ^ carry["any"])
        return {**found, "ramp": carry["ramp"] + jnp.arange(40) * fixed[0] + (jnp.arange(40) + 0.5) / 40}, None

    start, rows = {**function(fixed, x, flags), "ramp": jnp.zeros(40)}, jnp.arange(5.0)
    found = jax.jit(lambda fixed: scanned(functools.partial(step, fixed), start, rows, 5))(fixed)[0]
    expected = functools.reduce(lambda carry, row: step(fixed, carry, row)[0], rows, start)
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-5), found, expected)
