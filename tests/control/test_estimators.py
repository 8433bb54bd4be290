import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st

from mppilab.control import Grid, diffusion, running_mean
from mppilab.control.estimators import theory
from mppilab.control.estimators.base import estimated_field
from mppilab.control.estimators.kernels import kernel_weights, visit_probabilities

GRID = Grid((0, 1), ((0, 4), (0, 1.5)), (4, 3))
REVERSIBLE = st.sampled_from(["metropolis", "constant", "gaussian"])
SEEDS = st.integers(0, 10_000)


def fields_along(estimator, cells, residuals):
    """(steps, cells, d, d)."""

    def step(state, sample):
        state = estimator.update(state, *sample)
        return state, jnp.moveaxis(estimated_field(estimator, state, GRID.size), -1, 0)

    samples = cells, np.asarray(residuals, np.float32), np.arange(len(cells))
    return np.asarray(jax.jit(lambda samples: jax.lax.scan(step, estimator.init(), samples)[1])(samples), float)


def random_design(seed, kernel, beta=0.01):
    generator = np.random.default_rng(seed)
    visits = visit_probabilities(generator.exponential(size=GRID.size) * 100, 0.3)
    field = reference.project((factor := generator.normal(size=(GRID.size, 2, 2))) @ factor.swapaxes(1, 2), 0.2, 3)
    return theory.Diffusion(GRID, kernel_weights(kernel, GRID, visits, 1.0, 1.0, np), visits, beta), field


@pytest.mark.parametrize(("size", "beta"), [(2, 0.001), (2, 0.05), (2, 0.6), (3, 0.05), (1, 0.6)])
def test_the_update_is_the_papers_even_when_the_step_is_too_long(size, beta):
    generator = np.random.default_rng(0)
    cells, residuals = generator.integers(GRID.size, size=12), generator.normal(0, 1.5, (12, size))
    field = np.tile(0.0625 * np.eye(size), (*GRID.shape, 1, 1))
    for k, found in enumerate(fields_along(diffusion(GRID, size, beta=beta), cells, residuals)):
        field = reference.estimator_step(field, divmod(cells[k], 3), residuals[k], 60 / (k + 62), beta)
        np.testing.assert_allclose(found, field.reshape(found.shape), atol=2e-3)


@pytest.mark.parametrize("build", [diffusion, running_mean])
@pytest.mark.parametrize("size", [2, 3])
def test_the_estimate_stays_symmetric_and_inside_its_bounds(build, size):
    generator = np.random.default_rng(1)
    residuals = generator.normal(size=(400, size)) * generator.choice([0, 1e-4, 1, 100], (400, 1))
    fields = fields_along(build(GRID, size), generator.integers(GRID.size, size=400), residuals)
    np.testing.assert_allclose(fields, fields.swapaxes(-1, -2), atol=1e-6)
    eigenvalues = np.linalg.eigvalsh(fields)
    assert eigenvalues.min() > 0.001 - 1e-5
    assert 9.9 < eigenvalues.max() < 10 + 1e-4


@given(SEEDS, REVERSIBLE)
def test_kernels_are_in_detailed_balance_and_dissipative(seed, kernel):
    design, field = random_design(seed, kernel)
    flows = design.visits[:, None] * design.laplacian().toarray()
    np.testing.assert_allclose(flows, flows.T, atol=1e-12)
    assert design.imbalance() < 1e-12
    errors = (field - field.mean(axis=0)).reshape(GRID.size, -1)
    assert np.sum(errors * (flows @ errors)) > 0
    assert kernel != "metropolis" or design.degree <= 4 + 1e-12


def test_the_uniform_kernel_is_not_reversible():
    design = random_design(0, "uniform")[0]
    np.testing.assert_allclose(design.kappa.sum(axis=0), 1)
    assert design.imbalance() > 0.1


def test_the_gaussian_kernel_decays_with_distance():
    kappa = kernel_weights("gaussian", GRID, np.full(12, 1 / 12), 2.0, 0.8, np)
    np.testing.assert_allclose(kappa[:, 4], 2 * np.exp(-((np.array([1, 1, 0.5, 0.5]) / 0.8) ** 2)))


@given(SEEDS, REVERSIBLE, st.floats(1e-4, 1))
def test_the_fixed_point_is_admissible_and_within_the_bias_bound(seed, kernel, beta):
    design, field = random_design(seed, kernel, beta)
    settled = design.fixed_point(field)
    assert 0.2 - 1e-9 <= np.linalg.eigvalsh(settled).min() <= np.linalg.eigvalsh(settled).max() <= 3 + 1e-9
    assert 0 < theory.norms(settled - field).max() <= design.bias_bound(theory.lipschitz_constant(GRID, field))


@settings(max_examples=4)
@given(SEEDS, REVERSIBLE)
def test_a_long_run_converges_to_the_fixed_point(seed, kernel):
    (design, field), generator, steps = (random_design(seed, kernel, 0.03), np.random.default_rng(seed), 400_000)
    cells = generator.choice(GRID.size, steps, p=design.visits)
    residuals = np.einsum("kij,kj->ki", np.linalg.cholesky(field)[cells], generator.normal(size=(steps, 2)))
    estimator = diffusion(GRID, 2, alpha0=40.0, k0=100.0, beta=0.03, kernel=kernel, visit_probabilities=design.visits)
    last, settled = fields_along(estimator, cells, residuals)[-1], design.fixed_point(field)
    assert theory.norms(last - settled).mean() < min(0.05, theory.norms(last - field).mean() / 5)


def test_the_running_mean_is_well_conditioned_at_once_and_tends_to_the_sample_mean():
    residuals = np.random.default_rng(0).normal(0, (1, 0.3), (3000, 2))
    fields = fields_along(running_mean(GRID, 2), np.full(3000, 4), residuals)
    assert np.linalg.cond(fields[0, 4]) < 5
    np.testing.assert_allclose(fields[-1, 4], residuals.T @ residuals / 3000, atol=1e-3)
    np.testing.assert_allclose(fields[-1, 5], fields[-1, 4], atol=1e-2)  # a neighbour borrows
    np.testing.assert_allclose(fields[-1, 11], 0.0625 * np.eye(2), atol=1e-6)  # a distant cell does not


def test_forgetting_follows_a_change():
    residuals = np.random.default_rng(0).normal(size=(2000, 1)) * np.repeat([2, 0.5], 1000)[:, None]
    last = [
        fields_along(running_mean(GRID, 1, forgetting=rate), np.zeros(2000, int), residuals)[-1, 0, 0, 0]
        for rate in (0.0, 0.01)
    ]
    np.testing.assert_allclose(last, [2.125, 0.25], rtol=0.25)
