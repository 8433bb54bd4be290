"""The `tune` section of a spec."""

import pytest

from mppilab.study import InputError, MppilabWarning, check
from mppilab.study.spec.load import load_study
from mppilab.study.store.formats.later_keys import upgraded
from mppilab.study.tuning.space import Range, first_candidate, ranges_of

TEMPERATURE = {"controller.temperature": {"log": [0.1, 10]}}


def tuning(over=TEMPERATURE, metric="goal_rate", spec=None, **more):
    return {**(spec or {}), "tune": {"metric": metric, "over": over, **more}}


def tuned_keys(study):
    return [[each.key for each in ranges_of(point.settings)] for point in study.points]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (tuning({"controller.temperature": {"log": [0, 10]}}), "both positive"),
        (tuning({"controller.temperature": {"log": [10, 1]}}), "low below high"),
        (tuning({"controller.temperature": {"linear": [0, 10]}}), "temperature: must be greater than 0"),
        (tuning({"controller.temperature": {"log": [1, 2, 3]}}), "two ends"),
        (tuning({"controller.temperature": {"log": [1, "hot"]}}), "must be a number"),
        (tuning({"controller.temperature": {"logspace": [1, 10, 5]}}), "a range is {log"),
        (tuning({"controller.temperature": {"uniform": [1, 10]}}), "a range is {log"),
        (tuning({"controller.temperature": 3}), "a range is {log"),
        (tuning({"controller.temperature": [3, 3.0]}), "at least two values"),
        (tuning({"controller.noise_correlation": {"linear": [0, 1]}}), "less than 1"),
        (tuning({"controller.interpolation": {"linear": ["hold", "cubic"]}}), "List the values"),
        (tuning({"controller.temprature": [1, 2]}), "Did you mean 'temperature'"),
        (tuning({"controller.exploration.scal": [1, 2]}), "Did you mean 'scale'"),
        (tuning({"temperature": [1, 2]}), "as in controller.temperature"),
        (tuning({"controller": ["mppi", "cem"]}), "use `rank`"),
        (tuning({"seed": [1, 2]}), "Sweep it"),
        (tuning({"plant.delay": [1, 2]}), "Sweep it"),
        (tuning({"environment.max_steps": [10, 20]}), "sets the task"),
        (tuning({"environment.dt": [0.1, 0.2]}), "changes system.dt too"),
        (tuning({"controller.knots": [3, 12], "controller.horizon": [15, 10]}), "knots is 12"),
        (tuning({"controller.rollouts": list(range(1, 10)), "controller.horizon": list(range(1, 9))}), "72 programs"),
        (tuning({}), "needs a key"),
        ({"tune": {"over": TEMPERATURE}}, "tune.metric: is missing"),
        ({"tune": "yes"}, "must be a mapping"),
        (tuning(metric="goal_rat"), "Did you mean 'goal_rate'"),
        (tuning(metric="lap_time"), "uav has no metric"),
        (tuning(metric="steps"), "direction: min"),
        (tuning(metric="steps_if_home"), "no outcome 'home'"),
        (tuning(metric="mean_cost_q0.9"), "in percent"),
        (tuning(metric="mean_cost_seconds"), "not counted in steps"),
        (tuning(metric="time_to_goal_std"), "may never get there"),
        (tuning(spec={"environment": "quadrotor"}), "has no goal"),
        (tuning(direction="up"), "direction"),
        (tuning(budget=5), "budget: must be greater than or equal to 32"),
        (tuning(spec={"sweep": {"controller.temperature": [1, 2]}}), "Either sweep it or tune it"),
        (tuning(metric="final_error", spec={"protocol": "calibration"}), "no effect under"),
        (tuning({"estimator.beta": [0, 0.1]}, "crossover", {"protocol": "calibration"}), "Use final_error"),
        (tuning({"estimator.initial_std": [1, 2]}, "reduction_factor", {"protocol": "calibration"}), "would cheat"),
    ],
)
def test_a_mistake_is_refused_with_its_fix(spec, message):
    with pytest.raises(InputError) as refused:
        load_study(spec)
    assert message in str(refused.value)


def test_mistakes_come_together_with_their_lines(tmp_path):
    (tmp_path / "a.yaml").write_text(
        "tune:\n  metric: nothing\n  over:\n    controller:\n      lambda0: [1, 2]\n      temperature: {log: [-1, 1]}\n"
    )
    with pytest.raises(InputError, match=r"(?s):2: tune\.metric.*:6: tune\.over\.controller\.temperature: log takes"):
        check(tmp_path / "a.yaml")


def test_each_point_tunes_only_what_it_has_and_uses():
    keys = ["controller.elite_fraction", "controller.fixed_std", "controller.temperature", "estimator.beta"]
    cases = {
        "adaptive": {},
        "fixed": {"controller.covariance": "fixed"},
        "cem": {"controller": {"kind": "cem", "covariance": "oracle"}},
        "lqr": {"controller": {"kind": "lqr", "covariance": "oracle"}},
        "untuned": {"tune": None},
        "cold": {"tune.over.controller.temperature": None},
    }
    study = load_study(tuning(dict.fromkeys(keys, (0.1, 0.2)), spec={"sweep": {"case": cases}}))
    assert tuned_keys(study) == [keys[2:], keys[1:3], keys[:1], [], [], keys[3:]]
    with pytest.warns(MppilabWarning, match="controller.fixed_std has no effect at any point"):
        assert tuned_keys(load_study(tuning({"controller.fixed_std": [1, 2]}))) == [[]]


def test_every_way_to_write_a_range_means_the_same():
    plain = load_study(tuning()).points
    assert load_study(tuning({"controller": {"temperature": {"log": ["1e-1", 10.0]}}}, direction="MAX")).points == plain
    other = tuning({"controller.temperature": [1, 2]})
    for change in (
        "tune.over.controller.temperature={log: [0.1, 10]}",
        "tune.over.controller.temperature.log=[0.1, 10]",
    ):
        assert load_study(other, overrides=[change]).points == plain
    assert load_study(other, overrides=["tune=null"]).points == load_study({}).points
    assert not any(tuned_keys(load_study("leaderboard", overrides=["task=forest", "planner=mppi", "tune=null"]))[0])
    with pytest.raises(InputError, match="--set would not hold it"):
        load_study(other, overrides=["controller.temperature=3"])


def test_check_counts_the_budgets_and_a_program_for_each_whole_number():
    over = {**TEMPERATURE, "controller.horizon": {"linear": [10, 12]}}
    about = check(tuning(over, spec={"sweep": {"controller.covariance": ["fixed", "oracle"]}}, budget=500)).attrs
    assert (about["programs"], about["tuning_trials"]) == (3, [500, 500])


def test_the_plant_keeps_its_own_value_of_a_tuned_key():
    spec = tuning({"environment.body_radius": {"linear": [0, 0.5]}}, spec={"plant.parameters.body_radius": 0})
    assert load_study(spec).points[0].settings.data["plant"]["parameters"] == {"body_radius": 0}


def test_the_plant_keeps_the_specs_value_of_a_tuned_key_except_in_an_older_store():
    study = load_study(tuning({"environment.q_p": {"log": [1, 100]}}, spec={"environment.q_p": 3}))
    assert study.points[0].settings.with_values({"environment.q_p": 50.0}).plant.parameters == {"q_p": 3}
    with pytest.warns(MppilabWarning, match="plant.held stays"):
        assert upgraded(study, 2).points[0].settings.plant.parameters == {}


def test_the_first_candidate_is_the_specs_own():
    over = {**TEMPERATURE, "controller.lambda0": {"log": [4, 100]}, "controller.horizon": [25, 15, 10]}
    settings = load_study(tuning(over, spec={"controller.temperature": 3})).points[0].settings
    assert first_candidate(settings) == {
        "controller.horizon": 15,
        "controller.lambda0": 20,
        "controller.temperature": 3,
    }


def test_an_end_is_an_edge_only_if_the_key_can_go_beyond_it():
    over = {"controller.noise_correlation": {"linear": [0, 0.9]}, "controller.horizon": [1, 5, 10], **TEMPERATURE}
    horizon, correlation, temperature = ranges_of(load_study(tuning(over)).points[0].settings)
    assert [horizon.edge_at(each) for each in (1, 5, 10)] == ["", "", "high"]
    assert [correlation.edge_at(each) for each in (0, 0.5, 0.85)] == ["", "", "high"]
    assert [temperature.edge_at(each) for each in (0.12, 0.3, 10)] == ["low", "", "high"]


@pytest.mark.parametrize("each", [Range("", "log", (3e-7, 12345.6)), Range("", "linear", (-1.0004, -1.0001))])
def test_rounding_keeps_a_value_in_its_range_and_near_its_place(each):
    for place in (step / 100 for step in range(101)):
        assert each.holds(each.at(place))
        assert each.place(each.at(place)) == pytest.approx(place, abs=1 / 500)
