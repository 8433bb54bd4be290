"""Judges a study's question on its trials, as they come from the store and from the workers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mppilab.analysis.deciding.comparisons import Comparison, Step, Terms, Trials
from mppilab.analysis.deciding.levels import pair_level, requirement_side
from mppilab.analysis.deciding.requirements import Check, requirements_step
from mppilab.analysis.deciding.schedule import Rule, Schedule
from mppilab.analysis.metrics import better_direction
from mppilab.analysis.samples import Gauge, joint_rare_bounds
from mppilab.analysis.tables import name_along
from mppilab.study.description import Question, Study, Verdict
from mppilab.study.kinds.registry import kind_of
from mppilab.study.store.reader import Rows, Store


class _Entrant:
    """One point's values of each metric that the question asks about."""

    def __init__(self, study: Study, number: int, aims: Sequence[tuple[str, str | None]]) -> None:
        """`aims` has each metric's name and its better direction."""
        self.gauge, self._aims = Gauge(study, study.points[number].settings), aims
        self._table = np.zeros((len(aims), len(Trials._fields), 0))

    @property
    def variables(self) -> list[str]:
        """The names of the variables to read from the store."""
        metrics = [self.gauge.breakdown_rate, *(self.gauge.catalogue.find(name) for name, _ in self._aims)]
        return list(dict.fromkeys(name for metric in metrics for name in metric.stored))

    def add(self, rows: Rows) -> None:
        if (needed := rows.trials[-1] + 1) > (room := self._table.shape[-1]):
            self._table = np.pad(self._table, ((0, 0), (0, 0), (0, 2 * needed - room)))
        for table, (name, direction) in zip(self._table, self._aims, strict=True):
            metric = self.gauge.catalogue.find(name)
            table[:, rows.trials] = self.gauge.of_each(metric, rows), self.gauge.failed_in(metric, direction, rows)

    def first(self, count: int) -> list[Trials]:
        """The first `count` trials of each metric."""
        return [Trials(*table[:, :count]) for table in self._table]


class Referee:
    """Judges one contest, which is a group of points that are judged together.

    Its `schedule` says how many trials each point needs for now, and has their verdicts.
    """

    def __init__(self, store: Store, caps: Mapping[int, int]) -> None:
        """`caps` has the contest's points by number, each with the most trials that it can get."""
        study = self._study = store.study
        assert study.question is not None
        self._question: Question = study.question
        aims = [(each.metric, each.direction) for each in self._question.require]
        if not aims:
            self._direction = better_direction(study, self._question.metric, None, study.points)
        self._entrants = {
            number: _Entrant(study, number, aims or [(self._question.metric, self._direction)]) for number in caps
        }
        for number, entrant in self._entrants.items():
            for rows in store.rows(study.points[number], entrant.variables):
                entrant.add(rows)
        self._rule = self._new_rule()
        self.schedule = Schedule(lambda counts, caps: self._rule(counts, caps), caps)

    def add(self, number: int, rows: Rows) -> None:
        """Takes a worker's results for one point."""
        study = self._study
        # A function's result that looked like a rate may turn out to be a mean, as it then will be in the store.
        if (variables := kind_of(study).with_found(study.variables, [rows.values])) != study.variables:
            self._study = replace(study, variables=variables)
            for each, entrant in self._entrants.items():
                entrant.gauge = Gauge(self._study, study.points[each].settings)
            self._rule = self._new_rule()
        self._entrants[number].add(rows)

    def _new_rule(self) -> Rule:
        return self._requirements_rule() if self._question.require else self._comparison_rule()

    def _requirements_rule(self) -> Rule:
        ((number, entrant),) = self._entrants.items()
        side, checks = requirement_side(self._study, self._question.confidence), []
        for requirement in self._question.require:
            metric = entrant.gauge.catalogue.find(requirement.metric)
            bounds = entrant.gauge.known_bounds(metric), entrant.gauge.rare_bounds(metric)
            checks.append(Check(requirement, metric, side, True, *bounds))
        return lambda counts, caps: requirements_step(number, checks, entrant.first(counts[number]), caps[number])

    def _comparison_rule(self) -> Rule:
        study, question, positions = self._study, self._question, self._question.positions(self._study)
        gauges = [entrant.gauge for entrant in self._entrants.values()]
        metric = gauges[0].catalogue.find(question.metric)
        bounds, level = gauges[0].known_bounds(metric), pair_level(study, question.confidence)
        rare_bounds = joint_rare_bounds(metric, gauges)
        terms = Terms(question.margin, self._direction, level, bounds, rare_bounds, metric.is_conditional)
        names = {number: name_along(study, study.points[number], positions) for number in self._entrants}
        baseline = next((i for i in names if study.points[i].index[positions[0]] == question.baseline), None)
        if baseline is None and question.baseline is not None:  # growth can leave a sweep with holes
            return lambda *_: Step({}, dict.fromkeys(names, Verdict("undecided", "has no baseline")))
        comparison = Comparison(names, terms, baseline)

        def rule(counts: Mapping[int, int], caps: Mapping[int, int]) -> Step:
            trials = {number: entrant.first(counts[number])[0] for number, entrant in self._entrants.items()}
            return comparison.step(trials, counts, caps)

        return rule
