"""What a spec's code declares reaches the store and the tables whole, or is refused before any trial runs."""

import pathlib
import typing

import pytest
from helpers import execute_inline, run_inline

from mppilab.analysis import compare, rank, table, trials
from mppilab.control.parameters import type_names
from mppilab.study import InputError, MppilabWarning, check, status
from mppilab.study.spec.load import load_study
from mppilab.workers.runner import stored_study

TOYS = """

from typing import Annotated, Literal
import jax.numpy as jnp
from mppilab.control import Controller, Decision, Metric, Random, System

def line(**more):
    usual = dict(dynamics=lambda x, u: x + 0.2 * u, cost=lambda x, u: x[0] ** 2, disturbance=[[0.2]])
    return System(**usual | more, start=[1.0], control_limits=[3.0], noise={"std": 0.5}, max_steps=3)

def always(value, units="1"):
    return Metric(lambda x, u: value + 0 * x[0], "last", units)

def named(name="final_reward", units="1"):
    return line(metrics={name: always(7.0, units)})

def real_one(part="nothing"):
    return line(**{
        "nothing": {},
        "metric": {"metrics": {"slip": always(2.0, "m")}},
        "reserved": {"metrics": {"steps": always(2.0)}},
        "dynamics": {"dynamics": lambda x, u: x + jnp.tanhh(u)},
        "shape": {"dynamics": lambda x, u: jnp.zeros(2)},
        "collides": {"collides": lambda x: x.nothing},
        "goal": {"at_goal": lambda x: x[0] < 0.5},
        "steer": {"steer": lambda x, offset, speed: offset.nothing},
    }[part])

def worded(
    mode: Literal["PathFollowing", "Hover"] = "Hover",
    remark: Annotated[str, "a Path to nowhere"] = "none",
    flag: Literal[True, False] = True,
):
    return line()

def risky(world: Random):
    luck = world.uniform("luck")
    return System(
        dynamics=lambda x, u: u, cost=lambda x, u: x[0] ** 2, disturbance=[[1e-6]], start=[0.0], control_limits=[5.0],
        max_steps=1, collides=lambda x: luck < x[0], at_goal=lambda x: x[0] > 0,
    )

def constant(system, a=0.2):
    return Controller(lambda: (), lambda memory, x, covariance, noise: Decision(jnp.ones(1) * a, memory))
"""


@pytest.fixture(autouse=True)
def toys(tmp_path, monkeypatch):
    (tmp_path / "toys.py").write_text(TOYS)
    monkeypatch.chdir(tmp_path)


def toy(name, **keys):
    return {
        "trials": 4,
        "environment": f"toys.py:{name}",
        "controller": {"kind": "toys.py:constant", "covariance": "fixed"},
    } | keys


def test_a_users_metric_hides_the_bundled_one_of_its_name():
    spec = toy("named", protocol="learning", learning={"episodes": 3}, sweep={"controller.a": [0.1, 0.2]})
    store = run_inline(spec, "store")
    assert list(table(store, metrics=["final_reward"]).estimate) == [7, 7]
    assert list(compare(store, "a", 0.1, metrics=["final_reward"]).estimate) == [0]
    assert set(trials(store).final_reward) == {7}
    with pytest.raises(InputError, match="lower or a higher final_reward"):  # the bundled one's direction is gone too
        rank(store, "a", "final_reward")


def test_one_name_with_two_units_gets_a_warning():
    with pytest.warns(MppilabWarning, match="final_reward has different units"):
        load_study(toy("named", sweep={"environment.units": ["m", "cm"]}))


def test_a_metric_that_only_the_plant_has_is_stored():
    found = table(run_inline(toy("real_one", plant={"parameters": {"part": "metric"}}), "store"), metrics=["slip"])
    assert (found.estimate[0], found.attrs["units"]) == (2, {"slip": "m"})


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ("dynamics", r"toys.py:\d+: .*tanhh"),
        ("shape", r"toys.py:\d+: `dynamics` must return shape \(1,\)"),
        ("collides", r"toys.py:\d+: .*nothing"),
        ("reserved", "cannot name a metric 'steps'"),
    ],
)
@pytest.mark.parametrize("read", [check, load_study])
def test_a_mistake_in_the_plant_of_any_point_is_refused(read, part, message):
    with pytest.raises(InputError, match=message):
        read(toy("real_one", sweep={"plant.parameters.part": ["nothing", part]}))


def test_a_mistake_in_the_routes_steering_is_refused():
    with pytest.raises(InputError, match=r"toys.py:\d+: .*nothing"):
        load_study(toy("real_one", protocol="calibration", route="patrol", **{"environment.part": "steer"}))


def test_the_plants_goal_is_the_one_that_can_be_tuned_for():
    tune = {"metric": "goal_rate", "over": {"controller.a": [-1, 1]}}
    assert load_study(toy("real_one", plant={"parameters": {"part": "goal"}}, tune=tune)).points[0].awaits_tuning
    with pytest.raises(InputError, match="has no goal"):
        load_study(
            toy("real_one", plant={"parameters": {"part": "nothing"}}, tune=tune, **{"environment.part": "goal"})
        )


def test_a_word_in_an_annotation_names_no_type():
    environment = load_study(toy("worded", **{"environment.flag": False})).points[0].settings.environment
    assert [environment.keys[key] for key in ("mode", "remark", "flag")] == ["Hover", "none", False]
    assert "Path" in type_names(pathlib.Path | None)
    assert "Path" in type_names("Optional[pathlib.Path]")
    assert "Path" not in type_names("Literal['Path']")
    assert type_names(typing.Literal["PhasedArray"]) == ["str"]


PRECISE = {"precision": {"metric": "goal_rate", "half_width": 0.1}}


def risks(values, trials, **keys):
    return toy("risky", trials=trials, sweep={"controller.a": values}, **keys)


@pytest.mark.parametrize(
    ("first", "second", "done"),
    [
        (risks([0.2, 0.4], 1000), risks([0.2, 0.4, 0.6], 800, **PRECISE), [1000, 1000, 128]),
        (risks([0.2], 800, **PRECISE), risks([0.6], 1000), [128, 1000]),
        (
            risks([0.2], 900, precision={"metric": "goal_rate", "half_width": 1e-3}),
            risks([0.6], 800, **PRECISE),
            [900, 128],
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:1 point reached the cap")
def test_each_point_of_a_grown_store_keeps_the_precision_that_it_was_asked_with(first, second, done):
    store = run_inline(second, run_inline(first, "store"))
    assert (list(status(store).done), status(store).missing.sum()) == (done, 0)
    assert execute_inline(stored_study(store, None, True), store) == 0
