"""Turns a spec's `function` section into a point's settings. The user's code runs only in a process of its own."""

import inspect
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mppilab.control.keys import PER_TRIAL
from mppilab.control.parameters import is_path_typed
from mppilab.study.description import Variable
from mppilab.study.errors import InputError, warn
from mppilab.study.files.attachments import Attachments
from mppilab.study.files.copies import tidy
from mppilab.study.keys.draws import check_drawable, is_draw, read_draw
from mppilab.study.keys.problems import Findings
from mppilab.study.keys.section import Section, Seed
from mppilab.study.keys.validation import names_of, parameter_model, validated
from mppilab.study.kinds.base import Candidate, TrialKind
from mppilab.study.kinds.plain.process import CodeError, FunctionProcess
from mppilab.study.kinds.plain.results import Result, as_arrays, variables_in
from mppilab.study.kinds.plain.runner import calls_of
from mppilab.study.kinds.plain.settings import FIRST_TRIAL_SECONDS, SECTION, SELECTOR, FunctionSettings
from mppilab.study.metrics.catalogue import Catalogue
from mppilab.study.metrics.requirements import metric_named_in

_MOST_TRIED = 30  # trials, in search of one that returns the metric to tune for or to stop on
_HINTS = {
    "ModuleNotFoundError": "Install it, or put it beside the script.",
    "FileNotFoundError": "Take the file as a parameter, typed Path, so that it travels with the study.",
    "SystemExit": 'Put what the script does by itself under `if __name__ == "__main__":`.',
}


@dataclass
class _Function:
    """What is known of one function of the spec."""

    process: FunctionProcess
    digests: dict[str, str]
    stand_in: Any  # an empty function with the same signature
    model: type[Section]
    takes_any: bool
    results: list[Result] = field(default_factory=list)  # of its first trials, at the first point that asked for them


def _explained(traceback: str) -> str:
    """A traceback on one line: its innermost place, its error, and a hint if there is one."""
    lines = traceback.splitlines()
    place = next((line.strip() for line in reversed(lines) if line.startswith("  File")), "")
    error = (
        next((line for line in lines[lines.index(f"  {place}") :] if line[:1].strip()), lines[-1])
        if place
        else lines[-1]
    )
    return f"{place}: {error.rstrip('.')}. {_HINTS.get(error.partition(':')[0], '')}".strip(": ")


def _decided_metrics(section: Any) -> list[str]:
    """The metrics that a `decide` section names, as it is written."""
    if not isinstance(section, dict):
        return []
    texts = section.get("require")
    names = [section.get("metric"), *map(metric_named_in, texts if isinstance(texts, list) else [texts])]
    return [str(name).strip() for name in names if name]


def _has_only_nan(results: list[Result], catalogue: Catalogue, names: list[str]) -> bool:
    """Whether one of these metrics is a result of the function's own that has been NaN in every trial."""
    arrays, bases = as_arrays(results), (catalogue.base_of(name) for name in names)
    return any(base.is_own and np.isnan(arrays[base.name]).all() for base in bases)


def _stand_in(parameters: list[inspect.Parameter]) -> Any:
    """An empty function with these parameters, to check a spec against.

    A spec cannot hold ∞ or NaN, so null stands for such a default.
    """

    def function() -> None: ...

    for i, each in enumerate(parameters):
        if isinstance(each.default, float) and not math.isfinite(each.default):
            parameters[i] = each.replace(default=None, annotation=float | None)
        elif "Infinity" in (text := json.dumps(each.default, default=str)) or "NaN" in text:
            parameters[i] = each.replace(default=object())  # a parameter with such a default is no key of the spec
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    function.__annotations__ = {each.name: each.annotation for each in parameters if each.annotation is not each.empty}
    return function


def _differing(first: Result, second: Result) -> list[str]:
    if first.traceback or second.traceback:
        return [] if first.traceback and second.traceback else ["its failing"]
    names = first.values | second.values
    return [
        name
        for name in names
        if not np.array_equal(first.values.get(name, np.nan), second.values.get(name, np.nan), equal_nan=True)
    ]


class FunctionReader:
    def __init__(self, kind: TrialKind[FunctionSettings], attachments: Attachments, thorough: bool) -> None:
        self._kind, self._attachments, self._thorough = kind, attachments, thorough
        self._functions: dict[str, _Function | InputError] = {}
        self._processes: dict[str, FunctionProcess] = {}

    def _function(self, reference: str) -> _Function:
        if reference not in self._functions:
            try:
                self._functions[reference] = self._described(reference)
            except CodeError as error:
                self._functions[reference] = InputError(_explained(str(error)))
            except InputError as error:
                self._functions[reference] = error
        if isinstance(function := self._functions[reference], InputError):
            raise function
        return function

    def _described(self, reference: str) -> _Function:
        place, _, name = reference.rpartition(":")
        digests = self._attachments.code(reference, with_packages=True)
        if place not in self._processes:
            self._processes[place] = FunctionProcess(place, self._attachments.files)
        parameters = self._processes[place].parameters(name)
        for each in parameters:
            if each.kind == each.POSITIONAL_ONLY or (each.name == SELECTOR and each.default is each.empty):
                raise InputError(f"its parameter `{each.name}` cannot be set by name. Wrap the function in another")
        stand_in, takes_any = _stand_in(parameters), any(each.kind == each.VAR_KEYWORD for each in parameters)
        model = parameter_model(stand_in, 0, ("seed", SELECTOR))
        return _Function(self._processes[place], digests, stand_in, model, takes_any)

    def _section(self, written: Any, found: Findings) -> tuple[dict[str, Any], dict[str, str], list[str]]:
        """Checks the section. Returns its settings, the digests of its files, and the keys that it has."""
        reference = written.get(SELECTOR) if isinstance(written, dict) else None
        if not isinstance(reference, str) or not all(reference.rpartition(":")):
            raise InputError("must name a file and a function in it, as in sim.py:episode")
        place, _, name = reference.rpartition(":")
        function = self._function(reference := f"{tidy(place.strip())}:{name.strip()}")
        names, draws = names_of(function.model), {}
        others = {
            key: value for key, value in written.items() if key not in (*names, SELECTOR, "seed") and function.takes_any
        }
        given = {key: written[key] for key in names if key in written} | others
        defaults = {each.alias: each.default for each in function.model.model_fields.values()}
        for key, value in given.items():
            if is_draw(value, defaults.get(key)):
                if "choice" not in value:
                    check_drawable(function.stand_in, key, (SECTION, key))
                draws[key] = read_draw(value, defaults.get(key), (SECTION, key), takes_anything=True)
        given |= {key: draw.middle for key, draw in draws.items()}
        values = given | validated(function.model, {key: given[key] for key in names if key in given}, (SECTION,))
        digests = dict(function.digests)
        for key in names:
            with found.collecting((SECTION, key)):
                for end in draws[key].ends if key in draws else ():
                    validated(function.model, {each: values[each] for each in names} | {key: end}, (SECTION,))
                    if self._names_a_file(function, key, end, True):
                        raise InputError("cannot be a choice of files. Give their folder, and draw a position in it")
                if self._names_a_file(function, key, values[key], key in written):
                    digests |= (held := self._attachments.data(tidy(values[key])))
                    values[key] = next(iter(held))
        laws = {PER_TRIAL: {key: draw.law for key, draw in draws.items()}} if draws else {}
        return {SELECTOR: reference, **values, **laws}, digests, [SELECTOR, *names, *others]

    def _names_a_file(self, function: _Function, key: str, value: Any, is_written: bool) -> bool:
        """Whether the value names a file for the study to hold.

        A default path that does not exist is left alone, since the function may write there.
        """
        if not isinstance(value, str):
            return False
        if is_path_typed(inspect.signature(function.stand_in).parameters[key], {}):
            return is_written or self._attachments.locate(tidy(value)) is not None
        return is_written and "." in value and self._attachments.locate(tidy(value)) is not None

    def resolve(self, written: dict[str, Any]) -> Candidate:
        found, data, known = Findings(), {"protocol": self._kind.name}, list[str]()
        with found.collecting(("seed",)):
            data |= validated(Seed, {"seed": written.get("seed", 0)}, ())
        with found.collecting((SECTION, SELECTOR)):
            section, digests, known = self._section(written.get(SECTION), found)
            data |= {SECTION: section, "files": digests}  # type: ignore[dict-item]
        candidate = Candidate({SECTION: known}, found.problems)
        if not found.problems:
            settings = FunctionSettings(data)
            with found.collecting((SECTION, SELECTOR)):
                candidate.own_metrics = self._tried(settings, written)
                candidate.settings, candidate.subject = settings, settings.function
        return candidate

    def _call(self, function: _Function, settings: FunctionSettings, trial: int) -> Result:
        (call,) = calls_of(settings, self._attachments.files, [trial])
        try:
            return function.process.call(call, FIRST_TRIAL_SECONDS)
        except CodeError as error:
            raise InputError(_explained(str(error))) from None

    def _tried(self, settings: FunctionSettings, written: Mapping[str, Any]) -> tuple[Variable, ...]:
        """Runs a few trials to learn the function's variables, if `check` or the spec needs them early."""
        asking = (written.get(key) for key in ("tune", "precision"))
        wanted = [str(each["metric"]).strip() for each in asking if isinstance(each, dict) and "metric" in each]
        wanted += (decided := _decided_metrics(written.get("decide")))
        function = self._function(settings.at(f"{SECTION}.{SELECTOR}"))
        results = function.results

        def variables() -> tuple[Variable, ...]:
            return tuple(variables_in(as_arrays(results)))

        def lacks_a_metric() -> bool:
            catalogue = Catalogue(self._kind.metrics(variables()))
            return any(not catalogue.has_base_of(name) for name in wanted)

        if self._thorough and not results:
            results.append(self._call(function, settings, 0))
            self._report_on(settings, results[0], self._call(function, settings, 0))
        while len(results) < _MOST_TRIED and (
            lacks_a_metric() or (results and all(each.traceback for each in results))
        ):
            results.append(self._call(function, settings, len(results)))
        # NaN does not tell a rate from a mean, which a margin or a limit is checked against.
        for _ in range(_MOST_TRIED):
            if lacks_a_metric() or not _has_only_nan(results, Catalogue(self._kind.metrics(variables())), decided):
                break
            results.append(self._call(function, settings, len(results)))
        if results and all(each.traceback for each in results):
            raise InputError(f"its first {len(results)} trials all fail. {_explained(results[0].traceback)}")
        return variables() if wanted or self._thorough else ()

    @staticmethod
    def _report_on(settings: FunctionSettings, first: Result, again: Result) -> None:
        if differing := _differing(first, again):
            fix = "Seed each generator and environment from `seed`, and keep no state between calls"
            warn([f"{settings.function} does not repeat: with one seed, {', '.join(differing)} differed. {fix}."])
        if first.unstored:
            rule = "Only numbers, vectors and `outcome` are"
            warn([f"{settings.function} returns {', '.join(first.unstored)}, which will not be stored. {rule}."])
        if first.traceback:
            warn([f"trial 0 of {settings.function} fails. {_explained(first.traceback)}"])

    def takes(self, section: str, written: Any) -> bool:
        found = Findings()
        with found.collecting((SECTION,)):
            self._section(written, found)
        return not found.problems

    def keys_of_others(self, section: str) -> set[str]:
        return set()

    def check_tunable(self, key: str) -> None:
        section, _, name = key.partition(".")
        if section != SECTION or name in ("", SELECTOR):
            raise InputError(f"only the function's parameters can be tuned, as in {SECTION}.gain.")

    def is_tuned_here(self, key: str, settings: FunctionSettings, over: Mapping[str, Any]) -> bool:
        return True

    def held_while_tuning(self, settings: FunctionSettings, variant: FunctionSettings) -> dict[str, Any]:
        return {}
