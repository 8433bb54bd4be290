"""One section of one point, as written, to its settings with every default filled in."""

import contextlib
import inspect
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from mppilab.control.parameters import build_from, is_path_typed
from mppilab.control.protocols.base import SYSTEM_KEYS
from mppilab.control.system import System
from mppilab.study.description import SELECTORS
from mppilab.study.errors import InputError
from mppilab.study.held_files import HeldFiles
from mppilab.study.spec import schema
from mppilab.study.spec.checks.consistency import environment_problems, noise_files
from mppilab.study.spec.checks.tracing import check_system, explained
from mppilab.study.spec.files.attachments import Attachments, tidy
from mppilab.study.spec.problems import Invalid, Key, Problem, suggestion
from mppilab.study.spec.validation import names_of, parameter_model, plain, validated
from mppilab.study.trials.plugins import BUNDLED, beside_source, find_builder, with_paths

_DEFAULT_CHOICE = {"environment": "uav", "controller": "mppi", "estimator": "diffusion"}
_PASSED_ON = ("start", "start_spread", "arena", "max_steps")  # the others change their form when resolved
_CONTEXT = {"environment": 0, "controller": 1, "estimator": 2}  # arguments of `build` that are not settings
_SHARED: dict[str, type[schema.Section]] = {
    "environment": schema.Environment,
    "controller": schema.Controller,
    "estimator": schema.Estimator,
    "plant": schema.Plant,
    "route": schema.Route,
    "record": schema.Record,
    "learning": schema.Learning,
}


@dataclass
class Resolved:
    values: dict[str, Any] = field(default_factory=dict)
    known: list[str] = field(default_factory=list)  # the keys that this choice of plug-in has
    digests: dict[str, str] = field(default_factory=dict)  # of the files that it uses
    problems: list[Problem] = field(default_factory=list)
    build: Callable[..., Any] | None = None
    system: System | None = None

    @contextlib.contextmanager
    def collecting(self, key: Key) -> Iterator[None]:
        try:
            yield
        except Invalid as invalid:
            self.problems += invalid.problems
        except InputError as error:
            self.problems.append(Problem(key, str(error).rstrip(".") + ("" if str(error).endswith("?") else ".")))


def own_model(section: str, build: Callable[..., Any]) -> type[schema.Section]:
    taken = (*names_of(_SHARED[section]), "visit_probabilities")
    return parameter_model(build, _CONTEXT[section], taken)


def bundled_keys(section: str) -> set[str]:
    """The keys of all the bundled choices for a section."""
    builders = [find_builder(section, name, HeldFiles()) for name in BUNDLED[section][1]]
    return {key for build in builders for key in names_of(own_model(section, build))}


def _noise_over(default: dict[str, Any], written: Any) -> Any:
    """A field that gives its own level stands alone. Otherwise it changes the default."""
    if type(written) in (int, float):
        return {"std": written}
    if not isinstance(written, dict):
        return written
    noise = written if written.keys() & {"std", "covariance", "file"} else {**default, **written}
    if isinstance(noise.get("file"), str):
        noise = {**noise, "file": tidy(noise["file"])}
    if isinstance(drift := noise.get("drift"), dict) and "to" in drift:
        still = {key: value for key, value in noise.items() if key != "drift"}
        noise = {**noise, "drift": {**drift, "to": _noise_over(still, drift["to"])}}
    return noise


def _check_shared_parameters(build: Callable[..., Any], defaults: dict[str, Any]) -> None:
    """A parameter named like a key of every environment gets that key's value, so it must mean the same."""
    for name, parameter in inspect.signature(build).parameters.items():
        if name in defaults and (name not in _PASSED_ON or plain(parameter.default) != defaults[name]):
            raise InputError(f"`{name}` is a key of every environment, so rename that parameter of {build.__name__}")


@dataclass
class Resolver:
    """Remembers its answers, since the points of a sweep share most of their sections."""

    protocol: str
    attachments: Attachments
    _answers: dict[tuple[str, str], Resolved] = field(default_factory=dict)

    def resolve(self, section: str, written: Any) -> Resolved:
        identity = section, json.dumps(written, sort_keys=True)
        if identity not in self._answers:
            self._answers[identity] = resolved = Resolved()
            with resolved.collecting((section, SELECTORS[section]) if section in BUNDLED else (section,)):
                if not isinstance(written, dict):
                    raise InputError("must be a mapping of keys to values")
                if section in BUNDLED:
                    self._plug_in(section, written, resolved)
                else:
                    resolved.values = validated(_SHARED[section], written, (section,))
        return self._answers[identity]

    def _plug_in(self, section: str, written: dict[str, Any], resolved: Resolved) -> None:
        selector, shared, files = SELECTORS[section], _SHARED[section], self.attachments.files
        reference = self._reference(section, written.get(selector, _DEFAULT_CHOICE[section]), resolved)
        with explained(files):
            resolved.build = build = find_builder(section, reference, files)
            model = own_model(section, build)
        resolved.known = names_of(shared) + names_of(model)
        if section == "estimator" and self.protocol != "episode":
            written = schema.CALIBRATION_REGIME | written
        given = {key: written[key] for key in names_of(shared) if key in written} | {selector: reference}
        own: dict[str, Any] = {}
        with resolved.collecting((section,)):
            own = validated(model, {key: written[key] for key in names_of(model) if key in written}, (section,))
            self._attach_data(section, build, own, resolved)
        if section == "environment":
            # With a wrong parameter the defaults stand in, so that the other keys still get checked.
            with explained(files, silent=bool(resolved.problems)):
                given = self._with_system_defaults(build, given, {} if resolved.problems else own, resolved)
            if resolved.system is None:
                return
        resolved.values = validated(shared, given, (section,)) | own
        if section == "environment" and not resolved.problems:
            self._finish_environment(resolved)

    def _reference(self, section: str, written: Any, resolved: Resolved) -> str:
        bundled = BUNDLED[section][1]
        if not isinstance(written, str):
            hint = " To compare several, list them under `sweep`." if isinstance(written, list) else ""
            raise InputError(f"must be a name such as {bundled[0]}, or robot.py:build.{hint}")
        if written.endswith(".py"):
            written += ":build"
        place, colon, name = written.rpartition(":")
        if not colon:
            if schema.keyword(written) not in bundled:
                raise InputError(f"there is no {section} {written!r}. {suggestion(written, bundled)}")
            return schema.keyword(written)
        reference = f"{tidy(place.strip())}:{name.strip()}"
        resolved.digests |= self.attachments.code(reference)
        return reference

    def _attach_data(self, section: str, build: Callable[..., Any], own: dict[str, Any], resolved: Resolved) -> None:
        parameters = inspect.signature(build).parameters
        for key, value in own.items():
            if isinstance(value, str) and resolved.digests:
                typed = is_path_typed(parameters[key].default, parameters[key].annotation)
                if typed or ("." in value and self.attachments.locate(tidy(value))):
                    with resolved.collecting((section, key)):
                        own[key] = beside_source(value, self.attachments.files) or tidy(value)
                        resolved.digests |= self.attachments.data(own[key])

    def _with_system_defaults(
        self, build: Callable[..., Any], given: dict[str, Any], own: dict[str, Any], resolved: Resolved
    ) -> dict[str, Any]:
        system = build_from(build, with_paths(own, self.attachments.files))
        check_system(system, build)
        resolved.system = system
        defaults = {key: plain(getattr(system, key)) for key in SYSTEM_KEYS} | {"arena": plain(system.cells.arena)}
        _check_shared_parameters(build, defaults)
        merged = defaults | given
        merged["noise"] = _noise_over(defaults["noise"], given.get("noise", {}))
        if isinstance(start := merged["start"], dict) and set(start) == {"low", "high"}:
            if "start_spread" in given:
                raise Invalid(
                    Problem(("environment", "start_spread"), "cannot go with a `start` of low and high. Keep one.")
                )
            corners = validated(schema.StartBox, start, ("environment", "start"))
            pairs = list(zip(corners["low"], corners["high"], strict=True))
            merged["start"] = [(low + high) / 2 for low, high in pairs]
            merged["start_spread"] = [(high - low) / 2 for low, high in pairs]
        return merged

    def _finish_environment(self, resolved: Resolved) -> None:
        assert resolved.system is not None
        values, system = resolved.values, resolved.system
        if isinstance(values["grid"], int):
            values["grid"] = [values["grid"]] * len(system.cell_coordinates)
        values["control_limits"] = [
            each if isinstance(each, list) else [-each, each] for each in values["control_limits"]
        ]
        for key, name in noise_files(values["noise"]):
            with resolved.collecting(key):
                resolved.digests |= self.attachments.data(name)
        if not resolved.problems:
            resolved.problems += environment_problems(values, system, self.attachments.files)
