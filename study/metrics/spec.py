"""One metric: where its values come from, which trials count, and how they are summed up."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mppilab.study.description import CRASHES, OUTCOMES
from mppilab.study.errors import InputError
from mppilab.study.held_files import HeldFiles

Bounds = tuple[float, float]
ANY, SIZE, SHARE = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)


class Sample(NamedTuple):
    trials: np.ndarray
    values: np.ndarray


def per_trial(values: np.ndarray) -> np.ndarray:
    """One value for each trial.

    A variable that has a value for each episode gives its mean over the trial's episodes.
    """
    return values.mean(axis=1, dtype=float) if values.ndim > 1 else values


@dataclass(frozen=True)
class MetricSpec:
    """Says what one metric is. Tables, rankings, tuning and stopping all work from it."""

    name: str
    variables: tuple[str, ...]
    value: Callable[..., np.ndarray] = per_trial  # from an array of each variable, a number for each trial
    units: str = "1"  # "step" lets it take _seconds
    scale: str = "real"  # or rate (0 or 1), bounded, score (its bounds or 0), time (∞ if never)
    bounds: Bounds = ANY
    better: str | None = None  # min or max, unless that depends on the task
    better_at_goal: str | None = None  # among the trials that arrive, where that differs
    is_own: bool = False  # the user's

    # How it relates to an episode's outcome.
    of_episodes: bool = False  # each episode has a value, so it can take _if_goal and the like
    follows_outcome: bool = False  # it is taken over an episode, however soon that ends
    grows: bool = False  # it grows with the episode, so an early crash flatters it
    counts_crashes: bool = False  # a crash makes it worse
    needs_goal: bool = False
    counts_breakdowns: bool = False  # a trial that broke down gets the worst value, so it cannot flatter
    yardstick: tuple[str, ...] = ()  # the keys that set what it is measured against, which tuning must leave alone

    # Of a point's settings: the bounds at which a mean's rare values lie, as the step limit is for a length.
    rare_bounds: Callable[[Any], Bounds] | None = None
    # Of a point's settings, its files and its recorded steps. With one, `value` is given the step from which the
    # variable's curve stays below it.
    threshold: Callable[[Any, HeldFiles, np.ndarray], np.ndarray] | None = None

    # What a name's suffixes choose.
    statistic: str = "mean"  # or std, median, q, cvar; or, with no suffix, inverse_mean or crossing (of a mean curve)
    level: float = 0.5
    given: str = ""  # the outcome of the trials that count
    in_seconds: bool = False

    @property
    def is_bounded(self) -> bool:
        return self.scale in ("rate", "bounded", "score")

    @property
    def is_mean(self) -> bool:
        """Whether its estimate is a mean or a rate. That of a time which may be ∞ is a median."""
        return self.statistic == "mean" and self.scale != "time"

    @property
    def is_conditional(self) -> bool:
        """Whether its name says that it keeps only the trials with one outcome."""
        return bool(self.given) or self.name.startswith("time_to_goal_if_reached")

    @property
    def is_of_crashes(self) -> bool:
        """Whether it keeps the trials that went wrong, as `impact_if_collision` does."""
        return bool(self.given) and OUTCOMES.index(self.given) in CRASHES

    def shuns_crashes(self, direction: str | None) -> bool:
        """Whether it is measured over crashes, and having none is best.

        A search for the worst crash wants crashes instead.
        """
        return self.is_of_crashes and direction in (None, self.better or "min")

    def failures(self, values: np.ndarray, crashed: np.ndarray, direction: str | None) -> np.ndarray:
        """Which trials failed in a way that the metric does not count, so that more of them could flatter it.

        `values` has NaN for each trial that it leaves out.
        """
        if self.scale == "time" and not self.given:  # never arriving counts, as the slowest
            return np.zeros(values.shape, bool)
        if self.is_of_crashes:
            return np.isfinite(values) & self.shuns_crashes(direction)
        if self.given == "timeout":  # reaching the goal is no failure
            return crashed & ~np.isfinite(values)
        return ~np.isfinite(values)

    def check_margin(self, margin: float, clocks: Iterable[tuple[int, float]], other_fix: str = "") -> None:
        """Raises InputError for a margin that spans the metric's whole range.

        `clocks` has each point's most steps, and the seconds of one step.
        """
        reach = self.bounds[1] - self.bounds[0]
        if (self.units == "step" or self.in_seconds) and not self.is_own:
            reach = max(steps * (seconds if self.in_seconds else 1) for steps, seconds in clocks)
        if margin >= reach:
            is_percent = reach == 1 and margin < 100
            fix = f"For {margin:g} percentage points, write {margin / 100:g}" if is_percent else "Give a smaller one"
            raise InputError(
                f"{self.name} cannot differ by more than {reach:g}, so a margin of {margin:g} would call anything "
                f"equivalent. {fix}{other_fix}."
            )

    @property
    def stored(self) -> list[str]:
        """The variables to read for it."""
        return list(dict.fromkeys((*self.variables, "outcome") if self.given else self.variables))

    def of(self, trials: np.ndarray, stored: Mapping[str, np.ndarray]) -> Sample:
        """The trials that count, and their values. A time is still in steps."""
        arrays = [stored[name] for name in self.variables]
        if not self.given:
            return Sample(trials, self.value(*arrays))
        matches = stored["outcome"] == OUTCOMES.index(self.given)
        if matches.ndim == 1:
            return Sample(trials[matches], self.value(*arrays)[matches])
        # Each episode counts as a trial, and a trial's value is the mean over those that match.
        episodes = self.value(*(each.ravel() for each in arrays)).reshape(matches.shape)
        kept = matches.any(axis=1)
        return Sample(trials[kept], np.mean(episodes[kept], axis=1, dtype=float, where=matches[kept]))
