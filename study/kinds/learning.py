"""`protocol: learning`: a trial is several episodes, and its estimate is carried from each to the next."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mppilab.study.description import Variable
from mppilab.study.kinds.base import Usual
from mppilab.study.kinds.closed_loop.kind import ClosedLoop, cell_axes, episode_variables
from mppilab.study.kinds.closed_loop.results import CURVES, REWARD, stored_metrics, with_field
from mppilab.study.kinds.closed_loop.settings import SECTIONS, LoopSettings
from mppilab.study.metrics.spec import MetricSpec, per_trial

if TYPE_CHECKING:
    from mppilab.control.protocols.base import Protocol


class LearningSettings(LoopSettings):
    length_key = "learning"

    @property
    def episodes(self) -> int:
        return self.at("learning.episodes")

    def badness(self, results: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(len(results["reward"])), np.nan_to_num(-per_trial(results["reward"]), nan=np.inf)

    def own_inputs(self) -> dict[str, Any]:
        return {"learning": self.at("learning")}

    def loop(self) -> "type[Protocol]":
        from mppilab.control.protocols import learning

        return learning.Learning

    def counting_visits(self) -> LoopSettings:
        one_episode = {"episodes": 1, "penalty_weight": 0.0, "psi": 0.0}
        return self.with_values({"protocol": Learning.name, "learning": one_episode})


class Learning(ClosedLoop):
    name = "learning"
    record = LearningSettings
    sections = (*SECTIONS, "learning")
    usual = Usual(
        table=("reward", "final_reward", "final_error"),
        compared=("reward", "final_reward", "final_error"),
        leading=("reward",),
        figures=(("auto", "reward"), ("auto", "estimator_error")),
        exported=("reward", "first_reward", "final_reward", "goal_rate", "collision_rate", "timeout_rate"),
    )

    def variables(self, points: Sequence[LoopSettings], own_metrics: Sequence[Variable]) -> tuple[Variable, ...]:
        return with_field((REWARD, *CURVES, *episode_variables(points, own_metrics)), "episode", cell_axes(points))

    def metrics(self, variables: Sequence[Variable]) -> list[MetricSpec]:
        return [
            *stored_metrics(variables),
            MetricSpec("first_reward", ("reward",), lambda reward: reward[:, 0], better="max"),
            MetricSpec("final_reward", ("reward",), lambda reward: reward[:, -1], better="max"),
        ]
