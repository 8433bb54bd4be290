"""What a calibration store shows of a design: the fit of its error curve, and what it refutes."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mppilab.analysis.paper.contraction import FAILS, NO_PREDICTION, Errors, Row, verdict
from mppilab.analysis.samples import PointData
from mppilab.control.estimators import theory
from mppilab.study.kinds.closed_loop import assumptions
from mppilab.study.kinds.closed_loop.paper_conditions import Design

_LEAST_EXPLAINED = 0.1  # the share of the curve's variance that 1 / √k must explain to count as a fit


@dataclass(frozen=True)
class Evidence:
    data: PointData
    design: Design

    @property
    def errors(self) -> np.ndarray:
        return self.data.sums("estimator_error").mean

    @functools.cached_property
    def constant(self) -> float:
        return theory.fitted_rate_constant(self.data.steps, self.errors, self.design.bias_bound)

    @functools.cached_property
    def explained(self) -> float:
        return theory.explained_by_rate(self.data.steps, self.errors) if self.constant else 0.0

    @functools.cached_property
    def uncovered(self) -> list[str]:
        stored = self.data.store.rows(self.data.point, ["visits"])
        visits = sum(rows.values["visits"].sum(axis=0, dtype=float).ravel() for rows in stored)
        lost = self.data.sums("estimator_error").dropped
        route = assumptions.of_the_route(np.asarray(visits), self.design.visits)
        return [*route, f"{lost:,} of the store's trials turned non-finite"] if lost else list(route)

    @property
    def is_covered(self) -> bool:
        return not (self.uncovered or any(assumptions.of_the_plant(self.design.settings)))

    @property
    def fits(self) -> bool:
        return self.explained >= _LEAST_EXPLAINED

    @property
    def prediction(self) -> float:
        """k*: ∞ if the payoff condition fails, and NaN if there is no ground for one."""
        if not (self.fits and self.is_covered):
            return math.nan if self.design.margin > 0 else math.inf
        return theory.predicted_crossover(self.constant, self.design.margin)

    def worst_errors(self) -> Errors:
        design, worst = self.design, self.data.sums("max_error").mean
        bound = self.constant / math.sqrt(design.horizon) + design.bias_bound + design.drift_allowance
        return Errors(float(worst.max()), max(bound, float(worst[-1])))

    def against_payoff(self) -> str:
        ended, fixed = self.errors[-1], self.data.threshold()[-1]
        return f"the store's mean error ends at {ended:.4g}, above the fixed {fixed:.4g}" if ended >= fixed else ""

    def _prediction_row(self) -> Row:
        name, predicted, horizon = "predicted_crossover", self.prediction, self.design.horizon
        if self.design.margin <= 0:
            return Row(name, predicted, FAILS, "none: the payoff condition fails")
        if math.isnan(predicted):
            why = "the theorem does not apply" if self.fits else "C / sqrt(k) does not describe the error"
            return Row(name, predicted, NO_PREDICTION, f"none: {why}")
        if predicted <= horizon and predicted <= self.data.crossing().estimate - self.data.stride:
            return Row(name, predicted, FAILS, "the store's error is above the fixed mismatch after that")
        detail = f"<= T = {horizon}, from the fitted C, if dual_threshold holds"
        return Row(name, predicted, verdict(predicted <= horizon), detail)

    def rows(self, psi: float) -> Iterator[Row]:
        trials, observed = self.data.sums("estimator_error").n, self.data.crossing().estimate
        detail = f"least squares on {trials:,} trials; 1 / sqrt(k) explains {self.explained:.0%}; no guarantee"
        yield Row("fitted_C", self.constant, detail=detail)
        yield self._prediction_row()
        detail = f"> {self.design.horizon}" if math.isinf(observed) else "of the mean curve"
        yield Row("observed_crossover", observed, detail=detail)
        penalties = {"initial": self.errors[0], "final": self.errors[-1], "fixed": self.data.threshold()[-1]}
        for name, error in penalties.items():
            yield Row(f"penalty_{name}", psi * float(error), detail=f"at Psi = {psi:.4g}")
