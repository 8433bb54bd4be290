"""The part of the certificate that needs constants from the user's own contraction analysis."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from mppilab.control.estimators import theory
from mppilab.control.parameters import NonNegative, Positive
from mppilab.study.errors import InputError
from mppilab.study.keys.problems import Invalid, Report
from mppilab.study.keys.section import Section
from mppilab.study.keys.validation import validated
from mppilab.study.kinds.closed_loop.paper_conditions import Design

HOLDS, FAILS, NEEDS = "holds", "fails", "needs a constant"
NEEDS_A_STORE, NOT_COVERED, NO_PREDICTION = "needs a store", "not covered", "no prediction"

# By name, or "NAME=VALUE" as the command line takes them.
Constants = Mapping[str, float] | Sequence[str]

_Share = Annotated[float, Field(gt=0, lt=1)]
_FOR_GAMMA, _FOR_SENSITIVITY = ("mu", "mu_bar", "contraction_rate"), ("c_j", "z_min")


class Row(NamedTuple):
    quantity: str
    value: float
    verdict: str = ""
    detail: str = ""


class Errors(NamedTuple):
    """A store's error in the worst cell: its peak over time, and Φ or its final value if that is larger."""

    largest: float
    final: float


class Given(Section):
    mu: Positive | None = None
    mu_bar: Positive | None = None
    contraction_rate: _Share | None = None
    c_j: NonNegative | None = None
    z_min: Annotated[float, Field(gt=0, le=1)] | None = None
    delta: NonNegative | None = None
    delta_star: Positive | None = None
    eta: _Share = 0.05
    sample_constant: Positive | None = None
    psi: Positive | None = None


def read_constants(constants: Constants) -> dict[str, float]:
    pairs = constants.items() if isinstance(constants, Mapping) else [text.partition("=")[::2] for text in constants]
    report = Report("--constant")
    try:
        given = validated(Given, {name.strip(): value for name, value in pairs}, ())
    except Invalid as invalid:
        for problem in invalid.problems:
            report.add(0, *problem)
    report.raise_any()
    given = {name: value for name, value in given.items() if value is not None}
    if given.get("mu", 0) > given.get("mu_bar", math.inf):
        raise InputError("--constant: mu is the metric's lower bound, and cannot exceed mu_bar.")
    return given


def verdict(holds: bool) -> str:
    return HOLDS if holds else FAILS


def _dual_threshold(design: Design, stored: Errors | None, delta: float, sensitivity: float, limit: float) -> Row:
    """The row for the theorem's threshold on both controllers' errors.

    It takes each one's largest error over the horizon, and the adaptive one's may rise before it falls.
    """
    estimator, truth = design.settings.estimator, design.truth
    initial = float(truth.mismatch(estimator.initial_std, np.array([0]))[1][0])
    error = stored.largest if stored else max(initial, design.bias_bound + design.drift_allowance)
    adaptive, fixed = (delta + sensitivity * each for each in (error, float(design.fixed_mismatches.max())))
    at = "its largest in the store" if stored else "its initial error or its floor"
    detail, value = f"adaptive {adaptive:.4g} (at {at}) and fixed {fixed:.4g} < {limit:.4g}", max(adaptive, fixed)
    if stored or value >= limit:
        return Row("dual_threshold", value, verdict(value < limit), detail)
    farthest = max(theory.largest_admissible_error(truth.at(k), *estimator.bounds) for k in (0, design.horizon))
    ceiling = delta + sensitivity * farthest
    detail += f"; estimator.bounds allow up to {ceiling:.4g}"
    return Row("dual_threshold", value, HOLDS if ceiling < limit else NEEDS_A_STORE, detail)


def contraction_rows(design: Design, given: Mapping[str, float], stored: Errors | None) -> Iterator[Row]:
    settings, nan = design.settings, math.nan
    controller, lowest, system = settings.controller.keys, settings.estimator.bounds[0], settings.system

    def row(quantity: str, value: float, needs: Sequence[str], detail: str, holds: bool | None = None) -> Row:
        if lacking := [name for name in needs if name not in given]:
            return Row(quantity, nan, NEEDS, f"give {', '.join(lacking)}")
        return Row(quantity, value, "" if holds is None else verdict(holds), detail)

    mu, mu_bar, rate, c_j, z_min, delta, delta_star, scale = (
        given.get(name, nan) for name in (*_FOR_GAMMA, *_FOR_SENSITIVITY, "delta", "delta_star", "sample_constant")
    )
    u_max = float(np.linalg.norm(np.abs(settings.environment.control_limits).max(axis=1)))
    gamma = theory.noise_gain(mu, mu_bar, rate)
    weights = controller.get("lambda0", 1.0), controller.get("temperature", 1.0)
    sensitivity = theory.control_sensitivity(system.control_size, lowest, *weights, u_max, c_j, z_min)
    psi = given.get("psi", theory.penalty_gain(gamma, sensitivity, system.disturbance_size, lowest))
    for_psi = () if "psi" in given else (*_FOR_GAMMA, *_FOR_SENSITIVITY)
    yield row("gamma", gamma, _FOR_GAMMA, "gain from noise to state")
    yield row("L_w", sensitivity, _FOR_SENSITIVITY, f"with U_max = {u_max:.4g}")
    yield row("Psi", psi, for_psi, "as given" if "psi" in given else "gain from error to penalty")

    trace = max(float(np.trace(design.truth.at(k), axis1=1, axis2=2).max()) for k in (0, design.horizon))
    worst_fixed, settled = float(design.fixed_mismatches.max()), design.bias_bound + design.drift_allowance
    decay = f"+ {math.sqrt(mu_bar / mu):.4g} * {rate:g}^k |x0 - x*|"
    needs = tuple(dict.fromkeys((*_FOR_GAMMA, *for_psi)))
    yield row("stability_oracle", theory.stability_floor(gamma, trace, 0, 0), _FOR_GAMMA, decay)
    yield row("stability_fixed", theory.stability_floor(gamma, trace, psi, worst_fixed), needs, decay)
    yield row(
        "stability_adaptive", theory.stability_floor(gamma, trace, psi, settled), needs, f"{decay} + Psi C / sqrt(k)"
    )

    needs = (*_FOR_SENSITIVITY, "delta", "delta_star")
    lacking = row("dual_threshold", nan, needs, "")
    yield lacking if lacking.verdict else _dual_threshold(design, stored, delta, sensitivity, delta_star)

    error = stored.final if stored else settled
    scaling = theory.sample_scaling(system.control_size, given["eta"], delta_star, sensitivity, error)
    needs = (*_FOR_SENSITIVITY, "delta_star")
    yield row("sample_scaling", scaling, needs, f"log(2m/eta) / (delta* - L_w Phi)^2 at the final Phi = {error:.4g}")
    rollouts = controller.get("rollouts", 0)
    yield row(
        "R3", scale * scaling, (*needs, "sample_constant"), f"<= the {rollouts} rollouts", scale * scaling <= rollouts
    )
