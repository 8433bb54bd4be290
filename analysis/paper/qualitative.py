"""The paper's claims of direction, each tested on our set-up."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from mppilab.analysis.paper.certificate import certify
from mppilab.analysis.stats.means import Interval
from mppilab.analysis.stats.paired import Difference, paired_means, paired_rates
from mppilab.analysis.tables import table
from mppilab.study.description import OUTCOMES
from mppilab.study.kinds.registry import clock_of
from mppilab.study.store.results import load_results, reading

SUPPORTED, CONTRADICTED, UNDECIDED = "supported", "contradicted", "undecided"

CONFIDENCE = 0.999  # so that up to 50 verdicts hold together at 95%

Stores = Mapping[str, Path]


class Finding(NamedTuple):
    """One claim of direction, which says that the `measure` is above zero, and our interval for that."""

    claim: str
    measure: str
    ours: Interval | Difference

    @property
    def verdict(self) -> str:
        return SUPPORTED if self.ours.low > 0 else CONTRADICTED if self.ours.high < 0 else UNDECIDED


def _excess(first: xr.DataArray, second: xr.DataArray) -> Difference:
    return paired_means(first, second, CONFIDENCE)


def _more_often(outcomes: xr.DataArray, outcome: str, dim: str, first: Any, second: Any) -> Difference:
    pair = outcomes.sel({dim: [first, second]}).transpose(dim, "trial").values
    a, b = pair[:, (pair >= 0).all(axis=0)] == OUTCOMES.index(outcome)
    return paired_rates(a, b, CONFIDENCE)


def _convergence(stores: Stores) -> Iterator[Finding]:
    errors = load_results(stores["convergence"], ["estimator_error"]).estimator_error
    constants = certify(store=stores["convergence"]).set_index(["environment", "quantity"])["value"]
    for vehicle in ("uav", "ugv"):
        first, last = (errors.sel(environment=vehicle).isel(step=i, drop=True) for i in (0, -1))
        yield Finding(f"{vehicle}: the error falls", "initial minus final error", _excess(first, last))
        gap = _excess(xr.full_like(last, constants[vehicle, "fixed_mismatch"]), last)
        yield Finding(f"{vehicle}: the error crosses the fixed mismatch", "mismatch minus final error", gap)
    row = table(stores["convergence"], metrics=["crossover"], where={"environment": "uav"}, confidence=CONFIDENCE)
    observed = constants["uav", "predicted_crossover"] - row[["estimate", "high", "low"]].to_numpy()[0]
    margin = Interval(*observed, row["n"][0], row["method"][0])  # type: ignore[call-arg]
    yield Finding("uav: the predicted crossover is conservative", "predicted minus observed step", margin)


def _kernels(stores: Stores) -> Iterator[Finding]:
    errors = load_results(stores["kernels"], ["final_error"]).final_error
    for vehicle in ("uav", "ugv"):
        for other, matched in (("uniform", "beta"), ("uniform x4", "strength")):
            gap = _excess(*(errors.sel(environment=vehicle, kernel=each, drop=True) for each in (other, "metropolis")))
            claim = f"{vehicle}: the reversible kernel beats uniform at equal {matched}"
            yield Finding(claim, f"final error, {other} minus metropolis", gap)


def _controllers(stores: Stores) -> Iterator[Finding]:
    outcomes = load_results(stores["terminal-cost"], ["outcome"]).outcome
    for vehicle, better, worse in (
        ("uav", "oracle", "adaptive"),
        ("uav", "adaptive", "fixed"),
        ("ugv", "adaptive", "oracle"),
        ("ugv", "adaptive", "fixed"),
    ):
        gain = _more_often(outcomes.sel(environment=vehicle), "goal", "covariance", better, worse)
        yield Finding(f"{vehicle}: {better} beats {worse}", "gain in goal rate", gain)


def _scenarios(stores: Stores) -> Iterator[Finding]:
    rewards = load_results(stores["scenario-a"], ["reward"]).reward
    first, last = (
        {each: rewards.sel(covariance=each).isel(episode=i) for each in rewards.covariance.values} for i in (0, -1)
    )
    yield Finding(
        "scenario A: adaptive improves", "last minus first reward", _excess(last["adaptive"], first["adaptive"])
    )
    for better, worse in (("adaptive", "fixed"), ("oracle", "adaptive")):
        yield Finding(
            f"scenario A: {better} ends above {worse}", "gain in last reward", _excess(last[better], last[worse])
        )

    results = load_results(stores["scenario-b"], ["reward", "estimator_error"])
    clock = reading(stores["scenario-b"], lambda store: clock_of(store.study.points[0].settings))
    start, end = (step // clock.episode_steps for step in clock.drift or ())
    for claim, covariance, variable, sign in (
        ("adaptive improves", "adaptive", "reward", 1),
        ("the error falls", "adaptive", "estimator_error", -1),
        ("fixed degrades", "fixed", "reward", -1),
    ):
        before, after = (sign * results[variable].sel(covariance=covariance, episode=each) for each in (start - 1, end))
        measure = f"{'rise' if sign > 0 else 'fall'} in {variable.replace('_', ' ')}"
        yield Finding(f"scenario B: {claim} through the ramp", measure, _excess(after, before))


def _wider_samplers(stores: Stores) -> Iterator[Finding]:
    errors = load_results(stores["sampling-std"], ["tracking_error"]).tracking_error
    for rollouts in errors.rollouts.values:
        gain = _excess(*(errors.sel(rollouts=rollouts, fixed_std=std) for std in (0.1, 1.5)))
        yield Finding(f"std 1.5 tracks better than the true 0.1 at M = {rollouts}", "fall in tracking error", gain)
    outcomes = load_results(stores["obstacle-dense"], ["outcome"]).outcome
    for std in (0.5, 0.8):
        gain = _more_often(outcomes, "collision", "fixed_std", 0.1, std)
        yield Finding(f"std {std} collides less than the true 0.1", "fall in collision rate", gain)


def all_findings(stores: Stores) -> list[Finding]:
    parts = (_convergence, _kernels, _controllers, _scenarios, _wider_samplers)
    return [finding for part in parts for finding in part(stores)]
