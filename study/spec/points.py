"""One combination of a sweep's choices to a point's settings, checked as a whole."""

import json
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from mppilab.control.parameters import build_from
from mppilab.control.system import System
from mppilab.control.tuned.operands import split
from mppilab.study.description import SELECTORS, Settings
from mppilab.study.spec import schema
from mppilab.study.spec.checks.consistency import point_problems
from mppilab.study.spec.checks.tracing import check_start, explained, trace_plugins
from mppilab.study.spec.files.attachments import tidy
from mppilab.study.spec.problems import Problem
from mppilab.study.spec.sections import Resolved, Resolver, own_model
from mppilab.study.spec.validation import names_of, unknown_key, validated
from mppilab.study.trials.compute import prepared, prepared_environment
from mppilab.study.trials.plugins import BUNDLED, builders_of, with_paths


@dataclass
class Candidate:
    """A point's sections, whether or not its protocol uses them. Without problems it has settings."""

    sections: dict[str, Resolved]
    problems: list[Problem]
    settings: Settings | None = None

    @property
    def system(self) -> System:
        system = self.sections["environment"].system
        assert system is not None
        return system


@dataclass
class PointMaker:
    resolver: Resolver
    _traced: dict[Hashable, list[Problem]] = field(default_factory=dict)
    _started: dict[int, list[Problem]] = field(default_factory=dict)
    _noise_shapes: dict[Hashable, tuple[int, ...]] = field(default_factory=dict)

    def make(self, written: dict[str, Any]) -> Candidate:
        sections = {name: self.resolver.resolve(name, written.get(name, {})) for name in schema.SECTIONS}
        whole = Resolved()
        with whole.collecting(("seed",)):
            whole.values = validated(schema.Seed, {"seed": written.get("seed", 0)}, ())
        environment = sections["environment"]
        candidate = Candidate(sections, [each for part in (*sections.values(), whole) for each in part.problems])
        if candidate.problems:
            if not environment.problems and not environment.digests:
                candidate.problems += self._check_start(environment)
            return candidate
        protocol, system = self.resolver.protocol, candidate.system
        settings = {
            "protocol": protocol,
            **whole.values,
            **{name: sections[name].values for name in schema.SECTIONS_OF[protocol]},
            "plant": self._plant(sections["plant"].values, environment, whole),
            "files": {name: digest for part in (*sections.values(), whole) for name, digest in part.digests.items()},
            # Facts that readers of the store need, and could otherwise learn only by running the user's code.
            "system": {
                "disturbance_size": system.disturbance_size,
                "control_size": system.control_size,
                "cell_coordinates": list(system.cell_coordinates),
                "dt": float(system.dt),
            },
        }
        whole.problems = whole.problems or list(point_problems(settings, system, (1, 1)))
        if not whole.problems and settings["files"]:
            whole.problems += self._trace(settings, sections)
        if not whole.problems:
            whole.problems += self._check_start(environment)
            with whole.collecting(("controller",)), explained(self.resolver.attachments.files):
                whole.problems += point_problems(settings, system, self._noise_shape(sections["controller"], system))
        candidate.problems, candidate.settings = whole.problems, None if whole.problems else settings
        return candidate

    def _plant(self, plant: dict[str, Any], environment: Resolved, whole: Resolved) -> dict[str, Any]:
        """The plant section, with its parameters checked against the system's."""
        if not plant["parameters"]:
            return plant
        assert environment.build is not None
        model = own_model("environment", environment.build)
        own = {name: environment.values[name] for name in names_of(model)}
        parameters: dict[str, Any] = {}
        for name, value in plant["parameters"].items():
            key = ("plant", "parameters", name)
            with whole.collecting(key):
                if name not in own:
                    whole.problems.append(Problem(key, unknown_key(name, list(own))))
                elif isinstance(value, dict) and type(own[name]) in (int, float):
                    draws = {kind: each for kind, each in validated(schema.Draw, value, key).items() if each}
                    if len(draws) != 1:
                        whole.problems.append(Problem(key, "needs one of uniform: [low, high], normal: [mean, std]."))
                    for end in draws.get("uniform", draws.get("normal", [])[:1]):
                        validated(model, own | {name: end}, key[:2])
                    parameters[name] = draws
                else:
                    parameters[name] = validated(model, own | {name: value}, key[:2])[name]
                    if isinstance(value, str) and own[name] in list(environment.digests):
                        parameters[name] = tidy(parameters[name])
                        whole.digests |= self.resolver.attachments.data(parameters[name])
        # One that equals the model's is no setting, so a robustness sweep can include the stored case.
        return {**plant, "parameters": {name: value for name, value in parameters.items() if value != own[name]}}

    def _trace(self, settings: Settings, sections: dict[str, Resolved]) -> list[Problem]:
        files = self.resolver.attachments.files
        outline, operands = split(prepared(settings, files))
        if outline not in self._traced:
            checked = Resolved()
            own = [name for name in BUNDLED if ":" in settings[name][SELECTORS[name]]]
            with checked.collecting((own[0],) if len(own) == 1 else ()), explained(files):
                trace_plugins(builders_of(settings, files), outline, operands)
            self._traced[outline] = checked.problems
        return self._traced[outline]

    def _check_start(self, environment: Resolved) -> list[Problem]:
        if id(environment) not in self._started:
            assert environment.build is not None and environment.system is not None
            files, system, checked = self.resolver.attachments.files, environment.system, Resolved()
            values = prepared_environment(environment.values, system.disturbance_size, files)
            with checked.collecting(("environment",)), explained(files):
                check_start(environment.build, system, *split(values))
            self._started[id(environment)] = checked.problems
        return self._started[id(environment)]

    def _noise_shape(self, controller: Resolved, system: System) -> tuple[int, ...]:
        assert controller.build is not None
        shaping = {key: value for key, value in controller.values.items() if not isinstance(value, float | dict)}
        identity = json.dumps(shaping), system.state_size, system.control_size
        if identity not in self._noise_shapes:
            values = with_paths(controller.values, self.resolver.attachments.files)
            self._noise_shapes[identity] = build_from(controller.build, values, system).noise_shape
        return self._noise_shapes[identity]
