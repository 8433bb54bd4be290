"""The conditions that the paper's guarantees rest on, evaluated for a point."""

import functools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mppilab.control.estimators import theory
from mppilab.control.estimators.kernels import kernel_weights
from mppilab.study.description import Settings, Study
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.closed_loop.settings import LoopSettings, closed_loop
from mppilab.study.kinds.closed_loop.true_noise import Truth, truth_of
from mppilab.study.text import some_of

_MOST_CHECKED = 200  # distinct designs, spread over the sweep; more would delay the start of a run
_ROUNDING = 1e-6  # the field is float32


class Condition(NamedTuple):
    """One of the paper's conditions, `value relation limit`, and the consequence if it fails."""

    name: str
    formula: str
    value: float
    relation: str
    limit: float
    holds: bool
    consequence: str

    @property
    def requirement(self) -> str:
        return f"{self.formula} {self.relation} {self.limit:.4g}"

    def __str__(self) -> str:
        needed = f"{self.formula} = {self.value:.4g}, and should be {self.relation} {self.limit:.4g}"
        return f"the {self.name.replace('_', ' ')} condition fails: {needed}. {self.consequence}"


def uses_diffusion(settings: Settings) -> bool:
    return isinstance(settings, LoopSettings) and settings.adapts and settings.estimator.rule == "diffusion"


def has_burn_in(settings: Settings) -> bool:
    return closed_loop(settings).estimator.visits == "burn_in"


@dataclass(frozen=True)
class Design:
    """A point that uses the paper's estimator, over a horizon of T steps."""

    settings: LoopSettings
    truth: Truth
    visits: np.ndarray

    @classmethod
    def of(cls, settings: Settings, files: HeldFiles, visits: np.ndarray | None = None) -> "Design":
        truth = truth_of(settings, files)
        even = np.full(truth.grid.size, 1 / truth.grid.size)
        return cls(closed_loop(settings), truth, even if visits is None else visits)

    @property
    def horizon(self) -> int:
        return self.settings.most_steps

    @functools.cached_property
    def diffusion(self) -> theory.Diffusion:
        estimator, grid = self.settings.estimator.keys, self.truth.grid
        kappa = kernel_weights(
            estimator["kernel"], grid, self.visits, estimator["edge_weight"], estimator["length_scale"], np
        )
        return theory.Diffusion(grid, kappa, self.visits, estimator["beta"])

    @functools.cached_property
    def lipschitz(self) -> float:
        """L_σ of the true field. A drifting field is steepest at one end of the horizon, so both ends are tried."""
        return max(theory.lipschitz_constant(self.truth.grid, self.truth.at(k)) for k in (0, self.horizon))

    @property
    def bias_bound(self) -> float:
        return self.diffusion.bias_bound(self.lipschitz)

    @property
    def drift_allowance(self) -> float:
        """C_v ε_v T: the error that the theorem allows for the field's drift."""
        rate, estimator = self.truth.drift_rate(self.horizon), self.settings.estimator.keys
        return rate and self.diffusion.drift_constant(estimator["alpha0"], estimator["k0"]) * rate * self.horizon

    @functools.cached_property
    def fixed_mismatches(self) -> np.ndarray:
        """The fixed controller's largest error over cells, at steps that span the horizon and its drift."""
        drift = self.truth.drift or {"start": 0, "end": 0}
        steps = np.clip([0, *np.linspace(drift["start"], drift["end"], 257).round(), self.horizon], 0, self.horizon)
        return self.truth.mismatch(self.settings.controller.fixed_std, steps)[1]

    @property
    def margin(self) -> float:
        """Δ_fix − B_sm − C_v ε_v T: the fixed covariance's error, less the bias and the drift allowance."""
        return float(self.fixed_mismatches.min()) - self.bias_bound - self.drift_allowance

    def conditions(self) -> Iterator[Condition]:
        diffusion, alpha0, k0 = (
            self.diffusion,
            self.settings.estimator.keys["alpha0"],
            self.settings.estimator.keys["k0"],
        )
        step, floor, q = (diffusion.largest_step(alpha0, k0), diffusion.chung_robbins_floor(), diffusion.q(alpha0))
        fix = "Projection keeps the estimate admissible, but an update is no longer an average. Raise estimator.k0."
        yield Condition("step_size", "alpha0 / k0 (1 + beta d_kappa)", step, "<=", 1, step <= 1 + _ROUNDING, fix)
        fix = "The error need not fall as 1/sqrt(k). Raise estimator.alpha0, and k0 with it."
        yield Condition("chung_robbins", "alpha0", alpha0, ">", floor, alpha0 > floor, fix)
        fix = "The theorem then bounds no drift. Lower estimator.alpha0 or beta."
        yield Condition("q", "2 alpha0 beta d_kappa", q, "<", 1, q < 1, fix)
        imbalance, fix = diffusion.imbalance(), "Diffusion need not be dissipative. Use another kernel."
        yield Condition(
            "detailed_balance", "relative imbalance", imbalance, "<=", _ROUNDING, imbalance <= _ROUNDING, fix
        )
        fields = np.linalg.eigvalsh([self.truth.at(0), self.truth.at(self.horizon)])
        low, high = self.settings.estimator.bounds
        outside = max(low - fields.min(), fields.max() - high, 0.0)
        fix = "The estimate cannot reach the true field. Widen estimator.bounds."
        yield Condition("admissible_field", "excess over the bounds", outside, "<=", 0, outside <= _ROUNDING * low, fix)
        cost, mismatch = self.bias_bound + self.drift_allowance, float(self.fixed_mismatches.min())
        fix = "Adapting is not certified to beat the fixed covariance. Lower estimator.beta."
        yield Condition("payoff", "bias bound + drift allowance", cost, "<", mismatch, cost < mismatch, fix)


def _identity(settings: Settings) -> tuple[int, str]:
    loop = closed_loop(settings)
    return id(loop.environment.keys), json.dumps([loop.estimator.keys, loop.controller.fixed_std])


def failed_conditions(study: Study) -> list[str]:
    """A warning for each condition that fails at some point.

    A point with a burn-in is judged as if its visits were even.
    """
    designs = {_identity(point.settings): point for point in reversed(study.points) if uses_diffusion(point.settings)}
    points = sorted(designs.values(), key=lambda point: point.index)
    failures: dict[str, list[tuple[str, Condition]]] = {}
    for point in points[:: -(-len(points) // _MOST_CHECKED) or 1]:
        design = Design.of(point.settings, study.files)
        for condition in design.conditions():
            # q only bounds the drift term, which a still field does not have.
            if not condition.holds and (condition.name != "q" or design.drift_allowance):
                failures.setdefault(condition.name, []).append((study.describe(point), condition))
    return [f"at {some_of([where for where, _ in found])}, {found[0][1]}" for found in failures.values()]
