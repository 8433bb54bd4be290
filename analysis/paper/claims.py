"""Each value that the paper publishes, beside ours."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mppilab.analysis.bands import curves
from mppilab.analysis.exports import trials
from mppilab.analysis.paper.certificate import PAPER_PSI, certify
from mppilab.analysis.paper.qualitative import Stores, all_findings
from mppilab.analysis.stats.curves import resampling_weights
from mppilab.analysis.stats.means import notes
from mppilab.analysis.stats.resampling import paired_statistic
from mppilab.analysis.tables import table
from mppilab.analysis.text.rounding import plain_number, with_interval

AGREES, DIFFERS, INCOMPARABLE = "agrees", "differs", "cannot be compared"
DIRECTION, CONSTANT, MEASURED = "direction", "constant", "measured"

_NO_ROUTE = "the paper omits the route"
_NO_MAP = "the paper omits the map and the cost"
_NO_TASK = "the paper omits the task and the episode length"
_TERMINAL = {  # mean terminal cost, its standard deviation, and goals in 20
    ("uav", "adaptive"): ("40.0", "91.7", 6),
    ("uav", "fixed"): ("60.0", "80.0", 4),
    ("uav", "oracle"): ("-30.0", "95.4", 13),
    ("ugv", "adaptive"): ("-60.0", "80.0", 16),
    ("ugv", "fixed"): ("-50.0", "86.6", 15),
    ("ugv", "oracle"): ("-10.0", "99.5", 11),
}


class Ours(NamedTuple):
    estimate: float
    low: float
    high: float
    censored_at: float = np.nan


class Claim(NamedTuple):
    """A published value beside ours. `omitted` says what the paper leaves out, and without it the two should agree."""

    claim: str
    published: str
    ours: Ours
    omitted: str = ""

    @property
    def verdict(self) -> str:
        if self.omitted:
            return INCOMPARABLE
        digits, _, exponent = self.published.replace(",", "").partition("e")
        rounding = 0.5 * 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        return (
            AGREES
            if self.ours.low - rounding <= float(self.published.replace(",", "")) <= self.ours.high + rounding
            else DIFFERS
        )

    @property
    def kind(self) -> str:
        """CONSTANT or MEASURED.

        A constant follows from the definitions with no trial, so it checks our reading and not the method.
        """
        return CONSTANT if self.ours.low == self.ours.high and not self.omitted else MEASURED

    @property
    def shown(self) -> str:
        return (
            plain_number(self.ours.estimate) if self.ours.low == self.ours.high < np.inf else with_interval(*self.ours)
        )


def _row(frame: pd.DataFrame, **labels: Any) -> pd.Series:
    for column, label in labels.items():
        frame = frame[frame[column] == label]
    return frame.iloc[0]


def _estimate(frame: pd.DataFrame, **labels: Any) -> Ours:
    row = _row(frame, **labels)
    return Ours(row["estimate"], row["low"], row["high"], row.get("censored_at", np.nan))


def _exact(value: float) -> Ours:
    return Ours(value, value, value)


def _calibration(stores: Stores) -> Iterator[Claim]:
    certificate = certify(store=stores["convergence"])
    measured, mean = table(stores["convergence"]), curves(stores["convergence"])

    def certified(vehicle: str, quantity: str) -> Ours:
        return _exact(_row(certificate, environment=vehicle, quantity=quantity)["value"])

    def first_error(vehicle: str, scale: float = 1.0) -> Ours:
        at = mean.sel(environment=vehicle, step=1)
        return Ours(*(scale * float(at[name]) for name in ("mean", "low", "high")))

    published = {
        "uav": ("0.778", "4", "0.311", "0.817", "0.62", "5.25", "0.457", "11.5", "4,198"),
        "ugv": ("0.495", "4", "0.198", "0.421", "0.53", "5.56", "0.227", "24.5", "6,018"),
    }
    for vehicle, values in published.items():
        for quantity, value in zip(
            ("L_sigma", "d_kappa", "bias_bound", "fixed_mismatch", "payoff_margin"), values, strict=False
        ):
            yield Claim(f"{vehicle}: {quantity}", value, certified(vehicle, quantity))
        yield Claim(f"{vehicle}: error after one update", values[5], first_error(vehicle))
        for metric, value in zip(("final_error", "reduction_factor", "crossover"), values[6:], strict=True):
            yield Claim(
                f"{vehicle}: {metric}", value, _estimate(measured, environment=vehicle, metric=metric), _NO_ROUTE
            )
    yield Claim("q, calibration regime", "240", certified("uav", "q"))
    yield Claim("q, deployment regime", "0.48", _exact(_row(certify("terminal-cost"), quantity="q")["value"]))
    no_psi = f"the paper omits Psi; {PAPER_PSI} is inferred from these values"
    yield Claim("uav: first adaptive penalty", "11.86", first_error("uav", PAPER_PSI), no_psi)
    yield Claim("uav: fixed penalty", "1.84", certified("uav", "penalty_fixed"), no_psi)
    yield Claim(
        "uav: predicted crossover",
        "12,856",
        certified("uav", "predicted_crossover"),
        f"{_NO_ROUTE} and how C is fitted",
    )
    failing = certify("strong-diffusion")
    bias, mismatch = (_row(failing, beta=0.05, quantity=name)["value"] for name in ("bias_bound", "fixed_mismatch"))
    yield Claim("uav, beta = 0.05: bias_bound", "15.6", _exact(bias))
    yield Claim("uav, beta = 0.05: bias over tolerance", "19", _exact(bias / mismatch))


def _kernels(stores: Stores) -> Iterator[Claim]:
    errors = (
        trials(stores["kernels"]).pivot(index="trial", columns=["environment", "kernel"], values="final_error").dropna()
    )
    for vehicle, published in (("uav", "1.1"), ("ugv", "1.3")):
        for kernel in ("uniform", "uniform x4"):
            pair = errors[vehicle, kernel], errors[vehicle, "metropolis"]
            logs = paired_statistic(*pair, lambda values: np.log(values.mean(axis=-1)))
            yield Claim(f"{vehicle}: error of {kernel} over metropolis", published, Ours(*np.exp(logs[:3])), _NO_ROUTE)


def _terminal(stores: Stores) -> Iterator[Claim]:
    measured = table(stores["terminal-cost"])
    for (vehicle, covariance), (mean, std, goals) in _TERMINAL.items():
        for metric, value in (("terminal_cost", mean), ("terminal_cost_std", std), ("goal_rate", f"{goals / 20:.2f}")):
            ours = _estimate(measured, environment=vehicle, covariance=covariance, metric=metric)
            yield Claim(f"{vehicle}, {covariance}: {metric}", value, ours, _NO_MAP)


def _scenarios(stores: Stores) -> Iterator[Claim]:
    measured = table(stores["scenario-a"], metrics=["reward", "first_reward", "final_reward"])
    published = (
        ("oracle", "reward", "-6"),
        ("fixed", "reward", "-63"),
        ("adaptive", "first_reward", "-30"),
        ("adaptive", "final_reward", "-9"),
    )
    for covariance, metric, value in published:
        yield Claim(
            f"scenario A, {covariance}: {metric}",
            value,
            _estimate(measured, covariance=covariance, metric=metric),
            _NO_TASK,
        )
    rate = _row(certify("scenario-b"), quantity="drift_rate")["value"]
    yield Claim(
        "scenario B: drift_rate", "2.2e-4", _exact(rate), "the paper omits the new field; our ramp is set to this rate"
    )
    measured = table(stores["scenario-b"], metrics=["first_reward", "final_reward"])
    for metric, value in (("first_reward", "flat"), ("final_reward", "degrades")):
        yield Claim(
            f"scenario B, fixed: {metric}", value, _estimate(measured, covariance="fixed", metric=metric), _NO_TASK
        )


def _discussion(stores: Stores) -> Iterator[Claim]:
    for rollouts, rows in trials(stores["sampling-std"]).groupby("rollouts"):
        errors = rows.pivot(index="trial", columns="fixed_std", values="tracking_error").dropna()
        weights = resampling_weights(len(errors))
        stds, best = errors.columns.to_numpy(float), np.argmin(weights @ errors.to_numpy(), axis=1)
        # The true best may lie between grid values, or beyond the last, so the interval reaches one further.
        low, high = np.quantile(best, [0.025, 0.975], method="nearest")
        edges = np.concatenate([[0], stds, [np.inf]])
        ours = Ours(stds[np.argmin(errors.mean().to_numpy())], edges[low], edges[high + 2], stds[-1])
        yield Claim(f"best sampling std at M = {rollouts}", "1.5", ours, _NO_TASK)
    measured = table(stores["obstacle-dense"], metrics=["collision_rate"])
    for std, published in ((0.1, "1.00"), (0.5, "0.87"), (0.8, "0.87")):
        yield Claim(
            f"obstacle-dense, std {std}: collision_rate", published, _estimate(measured, fixed_std=std), _NO_MAP
        )


def all_claims(stores: Stores) -> pd.DataFrame:
    claims = [claim for part in (_calibration, _kernels, _terminal, _scenarios, _discussion) for claim in part(stores)]
    rows = [
        (each.claim, each.published, each.shown, each.verdict, each.omitted, *each.ours[:3], each.kind)
        for each in claims
    ]
    for finding in all_findings(stores):
        ours, why = finding.ours[:3], notes(finding.measure, finding.ours.note)
        rows.append((finding.claim, "above 0", with_interval(*ours), finding.verdict, why, *ours, DIRECTION))
    columns = ["claim", "published", "ours", "verdict", "why", "estimate", "low", "high", "kind"]
    return pd.DataFrame(rows, columns=columns)
