"""The parameters of the systems that differ from the planner's: the plant, and the planner's own drawn models."""

from typing import Any

import numpy as np

from mppilab.control.engines.changes import SCALES
from mppilab.control.keys import PER_TRIAL
from mppilab.study.keys.draws import check_drawable, is_draw, read_draw
from mppilab.study.keys.problems import Key, Problem
from mppilab.study.keys.validation import names_of, unknown_key, validated
from mppilab.study.kinds.closed_loop.settings import Keys
from mppilab.study.kinds.closed_loop.spec.engine_keys import checked_scales
from mppilab.study.kinds.closed_loop.spec.sections import Resolved, Resolver, own_model

MODELS_KEY: Key = ("controller", "models", "parameters")


def checked_parameters(
    written: Keys, place: Key, environment: Resolved, resolver: Resolver, whole: Resolved
) -> dict[str, Any]:
    """Each value or law at `place` in the spec, checked against the system's own keys. `whole` gains the problems."""
    if not written:
        return {}
    assert environment.build is not None
    model = own_model("environment", environment.build)
    own = {name: environment.values[name] for name in names_of(model)}
    parameters: dict[str, Any] = {}
    for name, value in written.items():
        key = (*place, name)
        with whole.collecting(key):
            if name not in own:
                whole.problems.append(Problem(key, unknown_key(name, list(own))))
            elif is_draw(value, own[name]) and own[name] is not None:
                check_drawable(environment.build, name, key)
                draw = read_draw(value, own[name], key)
                for end in draw.ends:
                    validated(model, own | {name: end}, place)
                if np.shape(draw.middle) != np.shape(own[name]):
                    whole.problems.append(Problem(key, f"must be drawn in the shape of the model's, {own[name]}."))
                parameters[name] = draw.law
            else:
                checked = validated(model, own | {name: value}, place)[name]
                is_file = own[name] in list(environment.digests)
                parameters[name] = resolver.attached(environment.build, name, checked, whole, is_file)
    # One that equals the model's is no setting, so a robustness sweep can include the stored case.
    drawn = {key.partition(".")[0] for key in environment.values.get(PER_TRIAL, ())}
    return {name: each for name, each in parameters.items() if each != own[name] or name in drawn}


def checked_models(models: Keys, environment: Resolved, resolver: Resolver, whole: Resolved) -> dict[str, Any]:
    """The settings of `controller.models`. As in the plant's, a MuJoCo system's factors stand beside `parameters`."""
    assert environment.system is not None
    if not (written := models["parameters"]):
        message = (
            "is empty, so all the models would be the same. Name what is uncertain, as in {mass: {uniform: [1, 2]}}."
        )
        whole.problems.append(Problem(MODELS_KEY, message))
    factors = {name: written[name] for name in SCALES if name in written and name not in environment.values}
    scales, problems = checked_scales(factors, MODELS_KEY, environment.system)
    whole.problems += problems
    others = {name: value for name, value in written.items() if name not in factors}
    parameters = checked_parameters(others, MODELS_KEY, environment, resolver, whole)
    for name in (name for name, value in parameters.items() if isinstance(value, str)):
        message = f"must be a number or a draw. To give the planner another one, set environment.{name}."
        whole.problems.append(Problem((*MODELS_KEY, name), message))
    return {**models, "parameters": parameters, **scales}
