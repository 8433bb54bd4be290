"""Set-ups that papers really use: each is right, or says that it is not."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import reference
from helpers import replayed_both_ways, run_inline, simulate
from scipy import stats

from mppilab.analysis import table
from mppilab.control import Random
from mppilab.study import InputError, MppilabWarning, check, load_results
from mppilab.study.description import OUTCOMES
from mppilab.study.files.user_code import describe_failure
from mppilab.study.kinds.closed_loop.programs.compute import compute, program_for
from mppilab.study.spec.load import load_study

ROBOTS = Path(__file__).with_name("robots.py")
QUICK = {"rollouts": 64, "horizon": 8}


def robot(name, **keys):
    return {"base": f"{ROBOTS}:{name}", **keys}


def cautions(spec):
    with warnings.catch_warnings(record=True, action="always") as caught:
        load_study(spec)
    return [str(each.message) for each in caught]


@pytest.mark.parametrize(
    ("environment", "message"),
    [
        (robot("lift"), "falls away under the nominal control [0], and [9.81] would hold it"),
        (robot("lift", mass=1.5, nominal_control=9.81), "set nominal_control: [14.7"),
        (robot("four_rotors", spin=0.5), "[500, 500, 500, 500] would hold it"),
        (robot("lift", nominal_control=30), "outside the limits of thrust [N]"),
        (robot("lift", nominal_control=[9.81]), None),
        (robot("lift", mass=3), None),  # nothing can hold it
        ({"base": "drone", "start": [-4, -4, -2, 1, 1, 0]}, None),
        ({"base": "cartpole", "start": [0, 0.2, 0, 0]}, None),
        (
            {"start": [499996, 4999996, 0, 0], "walls": False},
            "x [m] starts at 499996, where float32 moves only in steps of 0.031. Recentre",
        ),
        ({"start": [900, 900, 0, 0], "walls": False}, None),
    ],
)
def test_check_warns_of_a_start_that_falls_or_is_beyond_float32(environment, message):
    found = cautions({"environment": environment})
    assert len(found) == bool(message)
    assert not message or message in found[0]


@pytest.mark.parametrize("controller", [QUICK, "lqr"], ids=["mppi", "lqr"])
def test_thrust_in_newtons_flies_like_thrust_about_hover(controller):
    cases = {
        "newtons": {"environment.nominal_control": [9.81]},
        "about hover": {"environment.offset": 9.81, "environment.control_limits": [9.81]},
    }
    fixed = {"controller.covariance": "fixed", "controller.fixed_std": 1}
    results = simulate(
        {"environment": robot("lift"), "controller": controller, **fixed, "sweep": {"thrust": cases}}, 20
    )
    assert set(results["outcome"].flat) == {OUTCOMES.index("timeout")}
    assert results["tracking_error"].max() < 0.3
    np.testing.assert_allclose(*results["tracking_error"], rtol=0.01)


def test_a_vehicle_cannot_jump_a_thin_wall():
    walls = [[{"box": [[0, thickness], [-6, 6]]}] for thickness in (0.05, 0.0005)]
    spec = {"sweep": {"environment.obstacles": walls, "controller.covariance": ["adaptive", "fixed"]}}
    results = simulate(spec, 30)
    assert not (results["outcome"] == OUTCOMES.index("goal")).any()
    crashed = results["outcome"] == OUTCOMES.index("collision")
    assert crashed.mean() > 0.9
    assert results["state"][..., 0].max() <= 0.05
    assert results["min_clearance"][crashed].max() < 0


def test_a_swept_trial_ends_where_its_path_first_touches_a_corner():
    study = load_study({"environment": {"base": "ugv", "max_steps": 50}, "controller": {"covariance": "fixed"}})
    programs = (program_for([study.points[0].settings], {}, halt=steps) for steps in range(51))
    halted = [program.run(operands, 0, 60) for program, operands in programs]
    known = np.flatnonzero(reference.off_the_edge(reference.Ugv, halted[-1]["state"][0]))[:40]
    halted = [{name: values[:, known] for name, values in each.items()} for each in halted]
    states, crashed = np.stack([each["state"][0] for each in halted]), halted[-1]["outcome"][0] == 1
    assert 0 < crashed.sum() < len(known) == 40
    np.testing.assert_array_equal(reference.Ugv.collides(states[-1]), crashed)
    moves = states[:-1] + np.linspace(0, 1, 400)[:, None, None, None] * np.diff(states, axis=0)
    touches = reference.Ugv.collides(moves).any(axis=0)  # (steps, trials)
    np.testing.assert_array_equal(
        np.where(touches.any(axis=0), touches.argmax(axis=0) + 1, 0), crashed * halted[-1]["steps"][0]
    )


def test_a_declared_angle_gives_the_same_heading_east_and_west():
    sweep = {"environment.heading": [0, 3.14159]}
    spec = {"environment": robot("compass"), "controller": QUICK, "plant": {"observation_std": 0.002}, "sweep": sweep}
    results = simulate(spec, 20)
    assert not results["_doubts"].any()
    for name in ("final_error", "path_length", "tracking_error"):
        np.testing.assert_allclose(*results[name].mean(axis=1), rtol=0.1, err_msg=name)


def test_an_undeclared_angle_is_reported_by_the_run_and_by_every_reader(tmp_path):
    spec = {"trials": 5, "environment": robot("compass", declared=False), "controller": QUICK}
    message = r"at heading=3.14159, x\[0\] jumps by about 2π.*angles=\[0\]"
    with pytest.warns(MppilabWarning, match=message):
        store = run_inline({**spec, "sweep": {"environment.heading": [0, 3.14159]}}, tmp_path)
    with pytest.warns(MppilabWarning, match=message):
        run_inline({**spec, "sweep": {"environment.heading": [-1, 0]}}, store)
    for read in (table, load_results):
        with pytest.warns(MppilabWarning, match=message):
            read(store)


def test_a_default_disturbance_that_vanishes_or_turns_nan_is_reported(tmp_path):
    cases = {
        "free": {"environment.most": 100},
        "limited": {},
        "kinked": {"environment.most": 100, "environment.kink": 0.3},
    }
    spec = {
        "trials": 5,
        "environment": robot("throttle", kink=9),
        "controller": {**QUICK, "covariance": "fixed", "lambda0": 0},
    }
    with pytest.warns(MppilabWarning) as warned:
        run_inline({**spec, "sweep": {"case": cases}}, tmp_path)
    vanished, undefined = (str(each.message) for each in warned)
    assert vanished.startswith("at case=limited, the disturbance vanished")
    assert undefined.startswith("at case=kinked, the default G, ∂dynamics/∂u, turned NaN")
    with pytest.raises(InputError, match=r"the default G.* is NaN"):
        check({"environment": robot("throttle", kink=0)})


def scripted(**keys):
    return {"environment": robot("leak"), "controller": f"{ROBOTS}:script", **keys}


def test_time_a_delay_and_a_steady_wind():
    results = simulate(scripted(sweep={"plant.delay": [0, 2], "environment.noise.mean": [0, 0.5]}), 1)
    pushes = np.array([1 + 2 + 3 + 4, 1 + 2])[:, None] + [0, 4 * 0.5]
    np.testing.assert_allclose(results["state"][:, 0, 0], 1 + 0.25 * pushes.ravel())
    np.testing.assert_allclose(results["state"][..., 1], 0.25 * (0 + 0.25 + 0.5 + 0.75))
    expected = {"steps": 4, "clock": 1, "torque": 4, "mean_cost": 0.625, "tracking_error": 1.25, "min_clearance": 4}
    assert {name: results[name][0, 0] for name in expected} == expected


def test_a_coordinate_that_grows_beyond_float32_is_reported(tmp_path):
    spec = scripted(trials=1, sweep={"environment.start": [[1, 0], [1, 9999.9]]})
    with pytest.warns(MppilabWarning, match=r"at start=\[1, 9999.9\], x\[1\] is too large for float32.*Recentre"):
        run_inline(spec, tmp_path)


def test_substeps_integrate_the_plant_more_finely():
    spec = scripted(sweep={"plant.substeps": [2, 1000]}, **{"environment.rate": 2, "controller.push": 0})
    results = simulate(spec, 1)
    np.testing.assert_allclose(results["state"][:, 0], [[0.75**8, 0.4375], [np.exp(-2), 0.5]], rtol=2e-3)
    with pytest.raises(InputError, match="a parameter `dt`"):
        check({"environment": robot("compass"), "plant": {"substeps": 2}})
    (caution,) = cautions({"sweep": {"plant.parameters.dt": [0.1, 0.01]}})
    assert caution.startswith("at dt=0.01, plant.parameters.dt: ")
    assert "plant.substeps" in caution


def test_each_trial_has_its_own_world_alike_for_planner_plant_and_points():
    spec = {
        "seed": 3,
        "environment": robot("lottery", goal={"uniform": [[0, 10], [1, 20]]}, mass={"normal": [2, 0.1]}),
        "controller": {"kind": f"{ROBOTS}:planner", "covariance": "oracle"},
        "sweep": {"environment.noise.scale": [1, 2]},
    }
    both = simulate(spec, 3000)
    found = {name: values[0] for name, values in both.items()}
    for name in ("goal_x", "mass", "mean_cost"):
        np.testing.assert_array_equal(*both[name])
    np.testing.assert_allclose(found["effective_samples"], found["mean_cost"], atol=1e-6)
    np.testing.assert_allclose(found["state"][:, 0] + found["goal_x"], found["mean_cost"], atol=1e-6)
    np.testing.assert_allclose(found["applied"], found["mass"], rtol=1e-6)
    np.testing.assert_allclose(found["state"][7, :2], Random(3, 7).uniform("place", -4, 4, shape=2), atol=1e-6)
    laws = [stats.uniform(0, 1), stats.uniform(10, 10), stats.norm(2, 0.1), stats.uniform(-4, 8), stats.norm(0, 2)]
    drawn = [
        found["goal_x"],
        found["goal_y"],
        found["mass"],
        found["state"][:, 1],
        both["state"][1, :, 2] / found["gust"],
    ]
    assert min(stats.kstest(values, law.cdf).pvalue for values, law in zip(drawn, laws, strict=True)) > 1e-3
    np.testing.assert_allclose(np.corrcoef(drawn), np.eye(5), atol=0.07)


def test_the_plant_can_differ_from_a_drawn_model_and_the_spec_can_fix_a_drawn_start():
    environment = robot("lottery", mass={"uniform": [1, 3]}, start=[5, 6, 0], noise={"std": 0})
    plant = {"parameters": {"mass": 2, "goal": {"normal": [[7, 8], 0.5]}}}
    found = simulate({"environment": environment, "plant": plant, "controller": f"{ROBOTS}:planner"}, 2000)
    assert set(found["mass"].flat) == {2}
    assert stats.kstest(found["applied"][0], stats.uniform(1, 2).cdf).pvalue > 1e-3
    assert stats.kstest(found["goal_y"][0], stats.norm(8, 0.5).cdf).pvalue > 1e-3
    np.testing.assert_array_equal(np.unique(found["state"][0], axis=0), [[5, 6, 0]])


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"environment": {"goal": {"uniform": [2, 1]}}}, "environment.goal.uniform: must be .* low below high"),
        ({"environment": {"goal": {"uniform": [[0, 0, 0], [1, 1, 1]]}}}, "environment.goal: must have at most 2"),
        ({"environment": {"goal": {"normal": [1, "wide"]}}}, r"must be \[mean, std\]: two numbers"),
        ({"environment": {"q_p": {"uniform": [-1, 3]}}}, "q_p: must be greater than or equal to 0"),
        ({"environment": {"max_steps": {"uniform": [5, 9]}}}, "cannot be drawn"),
        ({"environment": {"base": "forest", "trees": {"uniform": [10, 30]}}}, "shapes the compiled trial"),
        ({"environment": robot("lottery"), "protocol": "calibration"}, "environment.noise: differs between trials"),
        ({"environment": {"nominal_control": [1]}}, "nominal_control: needs 2 entries"),
        ({"environment": {"noise": {"mean": [1, 2, 3]}}}, "mean: needs 2 entries"),
        ({"environment": {"control_limits": [[1, 0], 1]}}, "low below high"),
        ({"controller": {"fixed_std": [1, 2, 3]}}, "fixed_std: needs 2 entries"),
        ({"plant": {"delay": 0.2}}, "delay: must be a whole number"),
        ({"sweep": {"steps": {"a": {"seed": 1}}}}, "sweep.steps: is reserved"),
    ],
)
def test_a_mistake_in_a_world_is_named(spec, message):
    with pytest.raises(InputError, match=message):
        check(spec)


def test_a_systems_start_may_be_a_box_and_its_parameters_keep_their_names():
    def start(**keys):
        environment = load_study({"environment": robot("boxed", **keys)}).points[0].settings.data["environment"]
        return environment["start"], environment["start_spread"]

    assert start() == ([2, 2], [1, 0])
    assert start(start=[0, 1]) == ([0, 1], 0)
    environment = load_study({"environment": robot("namesakes", collisions=5)}).points[0].settings.data["environment"]
    assert (environment["collisions"], environment["nominal_control"]) == (5, "none")


@pytest.mark.filterwarnings("ignore::mppilab.study.errors.MppilabWarning")
def test_sweeping_a_number_through_its_nominal_value_compiles_once():
    sweep = {
        "plant.parameters.mass": [1, 2],
        "plant.delay": [0, 3],
        "environment.noise.mean": [0, [1, 0, 0]],
        "environment.nominal_control": [0, 0.5],
    }
    assert check({"environment": "drone", "sweep": sweep}).attrs["programs"] == 1


def test_a_failure_at_run_time_shows_the_users_message_and_line():
    study = load_study({"environment": robot("asks_a_table", limit=2), "controller": "lqr"})
    with pytest.raises(Exception, match="no row") as raised:
        compute([study.points[0].settings], study.files, 0, 1)
    line = ROBOTS.read_text().splitlines().index('        raise KeyError(f"no row for {value:g}")') + 1
    assert describe_failure(raised.value, study.files).startswith(f"{ROBOTS}:{line}: `raise KeyError(")
    assert describe_failure(raised.value, study.files).endswith("KeyError: 'no row for 2'")


def test_a_replay_draws_its_own_trials_world(tmp_path):
    (tmp_path / "scene.py").write_text(
        "from mppilab.control import Random, System\n"
        "def build(random: Random):\n"
        "    goal = random.uniform('goal', 1, 2, shape=(2,))\n"
        "    def draw(ax, x):\n"
        f"        open({str(tmp_path / 'drawn')!r}, 'w').write(' '.join(map(str, [*goal.tolist(), *x.tolist()])))\n"
        "    return System(dynamics=lambda x, u: x + 0.1 * u, cost=lambda x, u: 100 * (x - goal) @ (x - goal),\n"
        "        start=[0, 0], control_limits=[3, 3], noise={'std': 0.01}, max_steps=60, draw=draw)\n"
    )
    spec = {
        "trials": 2,
        "environment": {"base": f"{tmp_path / 'scene.py'}:build"},
        "controller": {"covariance": "fixed", **QUICK},
    }
    store, goals = run_inline(spec, tmp_path / "store"), []
    for trial in range(2):
        assert replayed_both_ways(store, trial, tmp_path / "path.png", trust_code=True).matches
        goal, reached = np.loadtxt(tmp_path / "drawn").reshape(2, 2)
        np.testing.assert_allclose(reached, goal, atol=0.1)
        goals.append(goal)
    assert np.abs(goals[0] - goals[1]).max() > 0.2
