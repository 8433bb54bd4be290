"""`protocol: episode`: a trial steers from its start until the goal, a collision or the step limit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from mppilab.study.description import Variable
from mppilab.study.kinds.base import Usual
from mppilab.study.kinds.closed_loop.kind import ClosedLoop, episode_variables
from mppilab.study.kinds.closed_loop.results import FINAL_ERROR, stored_metrics
from mppilab.study.kinds.closed_loop.settings import SECTIONS, LoopSettings
from mppilab.study.kinds.learning import LearningSettings
from mppilab.study.metrics.outcomes import times_to_goal
from mppilab.study.metrics.spec import MetricSpec

if TYPE_CHECKING:
    from mppilab.control.protocols.base import Protocol


class EpisodeSettings(LoopSettings):
    keeps_field = False

    def loop(self) -> "type[Protocol]":
        from mppilab.control.protocols import episode

        return episode.Episode

    def counting_visits(self) -> LoopSettings:
        return LearningSettings(self.data).counting_visits()


class Episode(ClosedLoop):
    name = "episode"
    record = EpisodeSettings
    sections = SECTIONS
    usual = Usual(
        table=("terminal_cost", "terminal_cost_std", "goal_rate", "collision_rate", "timeout_rate"),
        compared=("terminal_cost", "goal_rate", "collision_rate", "timeout_rate"),
        leading=("terminal_cost", "tracking_error"),  # a terminal cost says nothing if no episode ends
        figures=(("outcomes", None), ("auto", "terminal_cost"), ("auto", "goal_rate")),
    )

    def usual_at(self, settings: LoopSettings, usual: Usual) -> Usual:
        lacks, task = settings.system.lacks, {**settings.environment.keys, **settings.plant.parameters}
        if "goal" not in lacks and task.get("goal_radius") != 0:
            return usual
        crashes = () if "obstacles" in lacks else ("collision_rate",)
        names = (*crashes, "tracking_error", "mean_cost", "control_effort")
        figures = tuple(("auto", name) for name in names[:-1])
        return usual._replace(table=names, compared=names, leading=(*crashes, "tracking_error"), figures=figures)

    def variables(self, points: Sequence[LoopSettings], own_metrics: Sequence[Variable]) -> tuple[Variable, ...]:
        return (*episode_variables(points, own_metrics), FINAL_ERROR)

    def metrics(self, variables: Sequence[Variable]) -> list[MetricSpec]:
        return [*stored_metrics(variables), *times_to_goal()]
