import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from mppilab.control import Course, Grid, Random, System
from mppilab.control.draws import with_draws
from mppilab.control.keys import PER_TRIAL
from mppilab.control.noise_field import NoiseField
from mppilab.control.plant import Plant
from mppilab.control.protocols.contact import first_contact
from mppilab.control.stream_core import Purpose, seed_words

COVARIANCE = np.array([[0.5, 0.2], [0.2, 0.3]], np.float32)
SEED, TRIALS = seed_words(0), jnp.arange(100_000, dtype=jnp.uint32)
CALM = {"actuator_lag": 0.0, "observation_std": 0.0, "disturbance_correlation": 0.0, "disturbance_dof": None}
CALM |= {"delay": 0, "commands_kept": 1}


def three_steps(covariance=COVARIANCE, u=(0.0, 0.0), spread=0.0, **settings):
    """Of x' = u + w: the plant's states before and after each step, as (4, trials, 2)."""
    system = System(
        dynamics=lambda x, u: u, cost=None, start=[1, 2], control_limits=[9, 9], dt=0.1, start_spread=spread
    )
    plant = Plant(system, CALM | settings, system)

    def run(trial):
        states = [plant.begin(SEED, trial, 0)]
        for step in range(3):
            states.append(
                plant.step(states[-1], jnp.array(u), covariance, plant.draw(plant.keys(SEED, trial, 0), step))
            )
        return jax.tree.map(lambda *values: jnp.stack(values), *states)

    return jax.tree.map(np.asarray, jax.jit(jax.vmap(run, out_axes=1))(TRIALS))


@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_disturbances_have_their_covariance_from_the_first_step(correlation):
    w = three_steps(disturbance_correlation=correlation).x[1:]
    lags = np.abs(np.subtract.outer(range(3), range(3)))
    np.testing.assert_allclose(np.cov(np.hstack(w).T), np.kron(correlation**lags, COVARIANCE), atol=0.01)
    assert abs(w.mean()) < 0.007


def test_heavy_tails_are_students_t_with_the_same_variance():
    w = three_steps(np.eye(2), disturbance_dof=6.0).x[1]
    np.testing.assert_allclose(np.cov(w.T), np.eye(2), atol=0.03)
    for component in w.T:
        assert stats.kstest(component, stats.t(6, scale=np.sqrt(4 / 6)).cdf).pvalue > 1e-3
        assert stats.kstest(component, "norm").pvalue < 1e-9


def test_observation_noise_and_a_random_start():
    states = three_steps(observation_std=[0.3, 0.0], spread=[0.0, 0.5])
    np.testing.assert_allclose((states.seen - states.x).std(axis=1), [[0.3, 0]] * 4, atol=0.004)
    assert abs(np.corrcoef((states.seen - states.x)[1, :, 0], states.x[1, :, 0])[0, 1]) < 0.013
    assert np.all(states.x[0, :, 0] == 1)
    assert stats.kstest(states.x[0, :, 1], stats.uniform(1.5, 1).cdf).pvalue > 1e-3


def test_actuators_lag_with_their_time_constant():
    x = three_steps(np.zeros((2, 2)), u=(1.0, -2.0), actuator_lag=0.2).x[1:, 0]
    np.testing.assert_allclose(x, np.outer(1 - np.exp(-np.arange(1, 4) * 0.1 / 0.2), [1, -2]), rtol=1e-5)


def test_plant_parameters_are_drawn_independently_for_each_trial():
    wanted = {
        "mass": 0.0,
        "drag": 0.0,
        "dt": 0.2,
        PER_TRIAL: {"mass": {"uniform": [1.0, 3.0]}, "drag": {"normal": [0.5, 0.1]}},
    }
    drawn = jax.vmap(lambda trial: with_draws(wanted, SEED, trial, Purpose.PLANT))(TRIALS)
    assert stats.kstest(drawn["mass"], stats.uniform(1, 2).cdf).pvalue > 1e-3
    assert stats.kstest(drawn["drag"], stats.norm(0.5, 0.1).cdf).pvalue > 1e-3
    assert abs(np.corrcoef(drawn["mass"], drawn["drag"])[0, 1]) < 0.013
    np.testing.assert_allclose(drawn["dt"], 0.2)


def test_a_noise_field_layers_its_parts_and_drifts():
    grid = Grid((0, 1), ((0, 4), (0, 2)), (4, 2))
    layers = {
        "measured": np.array([1.0, 2.0]).reshape(2, 1, 1, 1) * np.eye(2),
        "regions": [{"box": [[3, 4], [0, 1]], "covariance": COVARIANCE}],
        "bumps": [{"centre": [0.5, 0.5], "width": 0.25, "std": [1.0, 2.0]}],
        "drift": {"kind": "ramp", "start": 10, "end": 20, "to": {"std": 1.5, "scale": 2.0}},
    }
    field = NoiseField(layers, grid, 2)

    def at(x, k=0):
        return field.at(grid.position(jnp.array(x)), k)

    np.testing.assert_allclose(at([0.5, 0.75]), np.eye(2) + np.exp(-0.5) * np.diag([1, 4]), rtol=1e-6)
    np.testing.assert_allclose([at([3.0, 0.0]), at([99.0, -99.0])], [COVARIANCE] * 2, atol=1e-6)
    np.testing.assert_allclose([at([3.0, 1.0], k)[0, 0] for k in (10, 15, 20, 99)], [2, 5.5, 9, 9], rtol=1e-6)
    layers["drift"]["kind"] = "step"
    np.testing.assert_allclose([at([3.0, 1.0], k)[0, 0] for k in (9, 10)], [2, 9], rtol=1e-6)
    assert [int(grid.cell(jnp.array(x))) for x in ([0.0, 0.0], [1.0, 1.0], [4.0, 2.0], [-7.0, 9.0])] == [0, 3, 7, 1]


def test_a_collision_is_a_negative_clearance():
    course = Course([{"disc": [1, 1, 0.5]}, {"box": [[-3, -1], [0, 1]]}], [[-4, 4], [-2, 3]], 0.25)
    positions = np.random.default_rng(0).uniform(-5, 5, (5000, 2))
    np.testing.assert_array_equal(jax.vmap(course.collides)(positions), jax.vmap(course.clearance)(positions) < 0)
    known = np.array([[1, 0], [-2, 0.5], [-0.7, 1.4], [3.9, 0]])
    np.testing.assert_allclose(jax.vmap(course.clearance)(known), [0.25, -0.75, 0.25, -0.15], atol=1e-6)


def test_a_named_draw_depends_on_no_other_and_keeps_its_first_rows():
    alone, among = Random(5, 9), Random(5, 9)
    among.normal("first")
    np.testing.assert_array_equal(alone.uniform("trees", shape=(3, 2)), among.uniform("trees", shape=(40, 2))[:3])
    assert len({float(Random(*each).uniform("trees")) for each in ((5, 9), (5, 10), (6, 9), (5 + 2**32, 9))}) == 4
    assert stats.kstest(alone.normal("many", 1, 2, 100_000), stats.norm(1, 2).cdf).pvalue > 1e-3
    values, counts = np.unique(alone.choice("side", [[1, 2], [3, 4], [5, 6]], 30_000), axis=0, return_counts=True)
    assert values.tolist() == [[1, 2], [3, 4], [5, 6]]
    assert stats.chisquare(counts).pvalue > 1e-3
    with pytest.raises(ValueError, match="'trees' is drawn twice"):
        alone.normal("trees")


@pytest.mark.parametrize("field", ["clearance", "collides"])
def test_a_swept_move_hits_a_moving_disc_exactly_when_its_line_does(field):
    def clearance(x, t):
        return jnp.linalg.norm(x - jnp.array([0.3 * t, 0])) - 0.02

    test = clearance if field == "clearance" else lambda x, t: clearance(x, t) < 0
    system = System(dynamics=None, cost=None, start=[0, 0], control_limits=[1], **{field: test})
    before, after = np.random.default_rng(0).uniform(-1, 1, (2, 20_000, 2)).astype("f")
    shares = jax.jit(jax.vmap(lambda a, b: first_contact(system, a, b, 0.0, 1.0)))(before, after)
    move = after - before - [0.3, 0]
    nearest = np.sum(-before * move, axis=1) / np.sum(move**2, axis=1)
    miss = np.linalg.norm(before + nearest.clip(0, 1)[:, None] * move, axis=1)
    clear = (
        (np.abs(miss - 0.02) > 1e-3)
        & (np.linalg.norm(before, axis=1) > 0.03)
        & (np.linalg.norm(before + move, axis=1) > 0.03)
    )
    assert np.sum(miss < 0.02) > 200
    np.testing.assert_array_equal((shares < 1)[clear], (miss < 0.02)[clear])
