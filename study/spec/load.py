"""Turns a spec into a study, with every point resolved and checked, and every mistake reported at once."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from mppilab.study import limits
from mppilab.study.description import Axis, Point, Precision, Study, flatten
from mppilab.study.errors import MppilabWarning, warn
from mppilab.study.files.attachments import Attachments
from mppilab.study.keys.assigning import assigned
from mppilab.study.keys.problems import Findings, Invalid, Key, Problem, Report, dotted
from mppilab.study.keys.validation import unknown_key, validated
from mppilab.study.kinds.base import Candidate, SpecReader, TrialKind
from mppilab.study.kinds.registry import KINDS, SECTIONS, SELECTORS, catalogue, implied_kind
from mppilab.study.labels import as_labels, is_usable_name, named, spelled, with_named_draws
from mppilab.study.spec import schema
from mppilab.study.spec.decide import read_question
from mppilab.study.spec.document import Document
from mppilab.study.spec.overrides import Overrides, narrow_axes, read_changes, with_axes_set
from mppilab.study.spec.source import Spec, read_source
from mppilab.study.spec.sweep import Assignment, WrittenAxis, assignments, canonical_key, read_axes
from mppilab.study.spec.tune import TuneReader
from mppilab.study.stored_size import check_size
from mppilab.study.text import some_of

_TOP_KEYS = [*schema.Header.model_fields, *schema.SWEEPABLE, "sweep"]


def load_study(spec: Spec, *, trials: int | None = None, overrides: Overrides = (), thorough: bool = False) -> Study:
    """Reads and checks a spec: a file, a bundled study's name or a mapping. It runs any code the spec names.

    `overrides` maps dotted keys to values, or lists them as "KEY=VALUE" text. `thorough` adds slower checks.
    """
    source = read_source(spec)
    document = Document(Report(source.shown_as))
    data = document.parse(source.text)
    if not isinstance(data, dict):
        document.complain((), "a spec is a mapping of keys to values. `mppilab new NAME` writes one to start from.")
        document.report.raise_any()
    if isinstance(spec, Mapping):
        document.lines.clear()
    changes = read_changes(overrides, trials, document)
    axes = read_axes(with_axes_set(data.pop("sweep", None), changes), document)
    base = _in_order([each for name in data for each in assignments(name, data[name], (name,))], document)
    base += narrow_axes(axes, changes, document)
    if (count := math.prod(len(axis.values) for axis in axes)) > limits.POINTS:
        document.complain(("sweep",), f"has {count:,} points, and the limit is {limits.POINTS:,}. Split the study.")
        document.report.raise_any()

    written: dict[str, Any] = {"name": source.default_name}
    for key, value, place in base:
        if key[0] in _TOP_KEYS and key[0] != "sweep":
            written = assigned(written, key, value)
        else:
            document.complain(place, unknown_key(key[0], _TOP_KEYS))
    return _Loader(document, written, base, axes).study(Attachments(source.folder), thorough)


def _in_order(base: list[Assignment], document: Document) -> list[Assignment]:
    """Sorts the assignments so that a section comes before its keys, and reports repeats.

    The order of a spec's keys then means nothing.
    """
    first: dict[tuple[str, ...], Assignment] = {}
    for each in base:
        if first.setdefault(each.key, each) is not each:
            line = document.line_of(first[each.key].written)
            where = f" from line {line}" if line else ""
            document.complain(each.written, f"is repeated{where}. Keep one of them.")
    return sorted(base, key=lambda each: len(each.key))


def _warn_of_cautions(study: Study, candidates: list[Candidate]) -> None:
    """Gives one warning for each key that has a caution, and names the first point that it concerns."""
    found: dict[Key, list[tuple[Point, str]]] = {}
    for point, candidate in zip(study.points, candidates, strict=True):
        for key, message in candidate.cautions:
            found.setdefault(key, []).append((point, message))
    for key, cautions in found.items():
        where = f"at {some_of([study.describe(point) for point, _ in cautions])}, " if study.axes else ""
        warn([f"{where}{dotted(key)}: {cautions[0][1]}"])


class _Loader:
    def __init__(self, document: Document, written: dict[str, Any], base: list[Assignment], axes: list[WrittenAxis]):
        self.document, self.written, self.base, self.axes = document, written, base, axes

    @property
    def _assignments(self) -> list[Assignment]:
        return [*self.base, *(each for axis in self.axes for choice in axis.choices for each in choice)]

    def study(self, attachments: Attachments, thorough: bool) -> Study:
        header = self._header()
        kind = KINDS[header["protocol"]]
        reader = kind.reader(attachments, thorough)
        tune = TuneReader(reader)
        is_switched_off = Assignment(("tune",), None, ("--set", "tune")) in self.base  # also where a case sets it
        candidates: dict[tuple[int, ...], Candidate] = {}
        for index in itertools.product(*(range(len(axis.values)) for axis in self.axes)):
            chosen = [each for axis, i in zip(self.axes, index, strict=True) for each in axis.choices[i]]
            written = self.written
            for key, value, _ in sorted(chosen, key=lambda each: len(each.key)):
                written = assigned(written, key, value)
            candidates[index] = reader.resolve(written)
            if not is_switched_off:
                tune.add_to(candidates[index], written)
            self._report(candidates[index].problems, chosen)
        self._check_keys(kind, reader, candidates)
        self._check_tuned_keys(tune, list(candidates.values()))
        labels = [self._labels(position, candidates) for position in range(len(self.axes))]
        sound = [each for each in candidates.values() if each.settings]
        own_metrics = list(dict.fromkeys(metric for each in sound for metric in each.own_metrics))
        units = {metric.name: metric.units for metric in own_metrics}
        if unlike := [metric.name for metric in own_metrics if metric.units != units[metric.name]]:
            warn([f"the metric {unlike[0]} has different units at different points, and tables show only one."])
        variables = kind.variables([each.settings for each in sound], own_metrics)
        taken = {*kind.reserved, *units, *(each.name for each in variables)}
        precision = Precision(**header["precision"]) if header["precision"] else None
        if precision and sound:
            found = Findings()
            with found.collecting(("precision", "metric")):
                catalogue(kind.name, variables).of_trials(precision.metric)
            self._report(found.problems, [])
        if header["keep"]["paths"] and not (kind.has_paths and any(each.name == "outcome" for each in variables)):
            self._report([Problem(("keep", "paths"), f"a {kind.name} study keeps no paths. Remove it.")], [])
        for axis in self.axes:
            if axis.cases and (axis.key in taken):
                message = (
                    "is reserved for a result or a table's column, so it cannot name an axis. Choose another word."
                )
                self.document.complain(axis.written[0][:2], message)
            elif axis.cases and not is_usable_name(axis.key):
                self.document.complain(axis.written[0][:2], "cannot name an axis. Choose another plain word.")
        self.document.report.raise_any()

        axes = [
            Axis(axis.key, "", each, self._sets(axis), axis.cases) for axis, each in zip(self.axes, labels, strict=True)
        ]
        study = Study(
            name=header["name"],
            description=header["description"],
            protocol=kind.name,
            axes=named(axes, taken),
            points=tuple(
                Point(index, each.settings, header["trials"], each.defaulted, precision=precision, earlier=each.earlier)
                for index, each in candidates.items()
                if each.settings
            ),
            variables=variables,
            kept_paths=header["keep"]["paths"],
            files=attachments.files,
            written=tuple(sorted(flatten({key: self.written[key] for key in self.written.keys() & schema.SWEEPABLE}))),
        )
        draws = (draw for point in study.points for draw in kind.draws(point.settings, study.files))
        study = with_named_draws(study, dict.fromkeys(draws))
        if header["decide"]:
            study = self._with_question(study, header["decide"])
        check_size(study)
        _warn_of_cautions(study, list(candidates.values()))
        return study

    def _with_question(self, study: Study, section: Mapping[str, Any]) -> Study:
        found = Findings()
        if any(study.precisions):
            found.problems.append(Problem(("decide",), "and `precision` would both stop the points. Keep one of them."))
        question = read_question(section, study, found)
        self._report(found.problems, [])
        self.document.report.raise_any()
        return replace(study, question=question)

    def _header(self) -> dict[str, Any]:
        given = {key: self.written[key] for key in schema.Header.model_fields if key in self.written}
        given.setdefault("protocol", implied_kind({each.key[0] for each in self._assignments}).name)
        try:
            return validated(schema.Header, given, ())
        except Invalid as invalid:
            self._report(invalid.problems, [])
            sound = {key: value for key, value in given.items() if all(key != each.key[0] for each in invalid.problems)}
            return validated(schema.Header, {"name": "", **sound}, ())

    def _report(self, problems: Sequence[Problem], chosen: list[Assignment]) -> None:
        for key, message in problems:
            place = self._written_at(key, [*self.base, *chosen])
            shown = key[:1] if len(key) == 2 and SELECTORS.get(str(key[0])) == key[1] else key
            self.document.report.add(self.document.line_of(place), shown, message)

    @staticmethod
    def _written_at(key: Key, candidates: list[Assignment]) -> Key:
        """Where the spec last sets the key, or else the nearest thing to it."""
        best, place = 0, key
        for each in candidates:
            shared = len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], zip(each.key, key, strict=False))))
            if shared >= max(best, 1):
                best, place = (shared, (*each.written, *key[shared:]) if shared == len(each.key) else each.written)
        return place

    def _check_keys(self, kind: TrialKind, reader: SpecReader, candidates: dict[tuple[int, ...], Candidate]) -> None:
        """Reports each plug-in's key that none of the points it is set for knows.

        If some do, the others pass it over.
        """
        groups = [(self.base, list(candidates.values()), False)]
        for position, axis in enumerate(self.axes):
            if axis.cases:
                for i, choice in enumerate(axis.choices):
                    groups.append((choice, [each for index, each in candidates.items() if index[position] == i], True))
            else:
                distinct = {each.key[:2]: each for choice in reversed(axis.choices) for each in choice}
                groups.append((list(distinct.values()), list(candidates.values()), True))
        for written, affected, swept in groups:
            for key, _, place in written:
                section = key[0]
                # A closed loop may keep the sections of its other protocols, so that --set protocol=... switches.
                is_foreign = kind.implied_by or section == implied_kind([section]).implied_by
                if (swept or is_foreign) and section in SECTIONS and section not in kind.sections:
                    self.document.complain(place[:2], f"has no effect under `protocol: {kind.name}`. Remove it.")
                if section not in affected[0].known:
                    continue
                choices = {id(each.known[section]): each.known[section] for each in affected}.values()
                known = list(dict.fromkeys(name for names in choices for name in names))
                if key[1] in known or not all(choices):
                    continue
                if not swept and key[1] in reader.keys_of_others(section):
                    message = f"{section}.{key[1]} has no effect: the {section} chosen has no such key."
                    warnings.warn(message, MppilabWarning, stacklevel=2)
                else:
                    self.document.report.add(self.document.line_of(place), key[:2], unknown_key(key[1], known))

    def _check_tuned_keys(self, tune: TuneReader, candidates: list[Candidate]) -> None:
        choices = [each for axis in self.axes for choice in axis.choices for each in choice]
        for problem, is_mistake in tune.unused():
            if is_mistake:
                self._report([problem], choices)
            else:
                warnings.warn(f"{problem.key[-1]} {problem.message}", MppilabWarning, stacklevel=2)
        tuned = [each.settings.tuning for each in candidates if each.settings and each.settings.is_tuned]
        if len(tuned) > limits.TUNED_POINTS:
            message = f"would tune {len(tuned):,} points, and the limit is {limits.TUNED_POINTS:,}. Split the study."
            self.document.complain(("tune",), message)
        swept = {key for axis in self.axes if not axis.cases for key in self._sets(axis)}
        forced = {".".join(each.key) for each in self.base if each.written[0] == "--set"}
        for key in sorted({key for each in tuned for key in each.over} & (swept | forced)):
            fix = "is swept too. Either sweep it or tune it."
            if key in forced:
                fix = f"is tuned, so --set would not hold it. Add --set tune.over.{key}=null."
            self._report([Problem(("tune", "over", key), fix)], choices)

    def _labels(self, position: int, candidates: dict[tuple[int, ...], Candidate]) -> tuple[Any, ...]:
        """The labels of one axis. A value is labelled as it was understood, so that `UAV` and `uav` are one label."""
        axis = self.axes[position]
        values = list(axis.values)
        waiting = {i for i, value in enumerate(values) if not axis.cases and not isinstance(value, dict | list)}
        for index, candidate in candidates.items():
            if (i := index[position]) in waiting and candidate.settings and axis.choices[i]:
                understood: Any = candidate.settings.data
                for part in axis.choices[i][0].key:
                    understood = understood.get(part, {}) if isinstance(understood, Mapping) else {}
                if not isinstance(understood, dict | list) and (understood is not None or values[i] is None):
                    values[i] = understood
                    waiting.remove(i)
        labels, seen = as_labels(values), set()
        for label, place in zip(labels, axis.written, strict=True):
            if label in seen:
                self.document.report.add(
                    self.document.line_of(place), place[:2], f"repeats the value {spelled(label)}. List it once."
                )
            seen.add(label)
        return labels

    @staticmethod
    def _sets(axis: WrittenAxis) -> tuple[str, ...]:
        keys = (canonical_key(".".join(each.key)) for choice in axis.choices for each in choice)
        return tuple(sorted(set(keys)))
