"""Turns one combination of a sweep's choices into a point's settings, and checks them as a whole."""

import contextlib
import json
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

from mppilab.control.bundled import bundled_builder
from mppilab.control.engines.engine_choice import in_order_of, on_engine
from mppilab.control.engines.library import QUICK_ENGINE
from mppilab.control.host.decorator import is_plain_python
from mppilab.control.host.loop import passing_on
from mppilab.control.keys import YIELDING_KEYS
from mppilab.control.parameters import build_from
from mppilab.control.protocols.base import as_built, system_keys
from mppilab.control.system import System
from mppilab.control.tuned.compiling import compiled_in_haste
from mppilab.control.tuned.operands import split
from mppilab.study.description import flatten
from mppilab.study.errors import InputError
from mppilab.study.files.attachments import Attachments
from mppilab.study.files.copies import with_paths
from mppilab.study.keys.draws import is_draw
from mppilab.study.keys.problems import Problem
from mppilab.study.keys.section import Seed
from mppilab.study.keys.validation import validated
from mppilab.study.kinds.base import Candidate, TrialKind
from mppilab.study.kinds.closed_loop.programs.builders import builders_of, has_own_key
from mppilab.study.kinds.closed_loop.programs.inputs import prepared, prepared_environment
from mppilab.study.kinds.closed_loop.settings import PLUG_INS, EngineFacts, Keys, LoopSettings, SystemFacts
from mppilab.study.kinds.closed_loop.spec import schema
from mppilab.study.kinds.closed_loop.spec.consistency import point_cautions, point_problems
from mppilab.study.kinds.closed_loop.spec.engine_keys import checked_scales, friction_cautions
from mppilab.study.kinds.closed_loop.spec.other_systems import MODELS_KEY, checked_models, checked_parameters
from mppilab.study.kinds.closed_loop.spec.sections import Resolved, Resolver, bundled_keys
from mppilab.study.kinds.closed_loop.spec.start import check_start
from mppilab.study.kinds.closed_loop.spec.tracing import (
    Traced,
    controller_metrics,
    explained,
    first_step,
    lacking,
    trace_point,
)
from mppilab.study.kinds.closed_loop.spec.tunable import TunableKeys
from mppilab.study.machine.cpu_only import on_the_cpu
from mppilab.study.machine.fresh_process import isolated
from mppilab.study.variables import scalar

_MOST_HELD = 200
_LEFT_TO_THE_RUN = contextlib.suppress(TimeoutError)  # code that never returns costs only its own points there


class _Started(NamedTuple):
    problems: list[Problem]
    cautions: list[Problem]


def _facts(environment: Resolved) -> SystemFacts:
    system = environment.system
    assert system is not None
    facts = {
        "disturbance_size": system.disturbance_size,
        "control_size": system.control_size,
        "cell_coordinates": list(system.cell_coordinates),
        "dt": float(system.dt),
    }
    if environment.drawn_noise:
        facts["drawn_noise"] = environment.drawn_noise
    if engine := system.engine:
        facts["engine"] = EngineFacts(engine.name, engine.substeps, engine.model.compiled.nv)._asdict()
    return SystemFacts.of(facts)


def _on_quick_engine(environment: Keys, system: SystemFacts) -> Keys:
    """The environment on the engine that compiles fastest.

    The checks give the same verdict on either, and MJX would take minutes over them.
    """
    return {**environment, "engine": QUICK_ENGINE} if system.engine else environment


class LoopReader(TunableKeys):
    def __init__(self, kind: TrialKind[LoopSettings], attachments: Attachments, thorough: bool) -> None:
        super().__init__(kind)
        self.resolver, self._thorough = Resolver(kind, attachments), thorough
        self._earlier = Resolver(kind, attachments, uncorrected=True)
        self._traced: dict[Hashable, Traced] = {}
        self._bundled_metrics: dict[Hashable, list[str]] = {}
        self._started: dict[int, _Started] = {}
        self._noise_shapes: dict[Hashable, tuple[int, ...]] = {}

    @on_the_cpu()
    def takes(self, section: str, written: Any) -> bool:
        return not self.resolver.resolve(section, written).problems

    def keys_of_others(self, section: str) -> set[str]:
        return set() if section == "environment" else bundled_keys(section)

    @on_the_cpu()
    def resolve(self, written: dict[str, Any]) -> Candidate:
        """Checks one point and gives its settings. Every section is checked, whether or not the protocol uses it."""
        sections = {name: self.resolver.resolve(name, written.get(name, {})) for name in schema.SECTIONS}
        whole, environment = Resolved(), sections["environment"]
        with whole.collecting(("seed",)):
            whole.values = validated(Seed, {"seed": written.get("seed", 0)}, ())
        known = {name: sections[name].known for name in PLUG_INS}
        candidate = Candidate(known, [each for part in (*sections.values(), whole) for each in part.problems])
        if candidate.problems:
            if not environment.problems and not environment.digests:
                candidate.problems += self._check_start(environment).problems
            return candidate
        assert environment.build is not None and environment.system is not None
        system = world = environment.system
        plant = sections["plant"].values
        plant = plant | {
            "parameters": checked_parameters(
                plant["parameters"], ("plant", "parameters"), environment, self.resolver, whole
            )
        }
        with whole.collecting(("plant", "parameters")):
            world = system if whole.problems else self._world(plant, environment)
        scales, problems = checked_scales(written.get("plant", {}), ("plant",), world)
        whole.problems += problems
        controller, models = sections["controller"], {}
        if "models" in controller.values and not has_own_key(controller.build, "models"):
            models = checked_models(controller.values["models"], environment, self.resolver, whole)
        data = {
            "protocol": self.kind.name,
            **whole.values,
            **{name: sections[name].values for name in self.kind.sections},
            "plant": plant | scales if scales else plant,
            "files": {name: digest for part in (*sections.values(), whole) for name, digest in part.digests.items()},
            "system": _facts(environment).keys,
        }
        settings = self.kind.record(data | {"controller": controller.values | {"models": models}} if models else data)
        if settings.is_steered and is_plain_python(sections["controller"].build):
            settings = settings.with_values({"system.plain_python": True})
        whole.problems = whole.problems or list(point_problems(settings, system, (1, 1)))
        if not whole.problems and settings.has_files:  # a failure is best explained by the trace
            whole.problems += self._trace(settings, system).problems
        traced = Traced()
        if not whole.problems:
            started = self._check_start(environment)
            whole.problems += started.problems
            candidate.cautions = [*environment.cautions, *started.cautions, *point_cautions(settings)]
            candidate.cautions += friction_cautions(scales, ("plant",), world)
            candidate.cautions += friction_cautions(models, MODELS_KEY, system)
            with whole.collecting(("controller",)), explained(self.resolver.attachments.files):
                whole.problems += point_problems(settings, system, self._noise_shape(sections["controller"], system))
                traced = traced if whole.problems else self._trace(settings, system)
        if traced.controller_metrics:
            settings = settings.with_values({"system.controller_metrics": traced.controller_metrics})
        if traced.lacks:
            settings = settings.with_values({"system.lacks": traced.lacks})
        candidate.problems = whole.problems + traced.problems
        candidate.settings = None if candidate.problems else settings
        units = {name: each.units for name, each in system.named_metrics.items()} | traced.plant_metrics
        candidate.own_metrics = tuple(scalar(name, each, name) for name, each in units.items())
        candidate.has_goal, candidate.subject = "goal" not in traced.lacks, settings.environment.base
        # A system with a parameter of its own named `collisions` has its own default for it.
        own = {f"environment.{name}" for name in set(YIELDING_KEYS).difference(system_keys(environment.build))}
        changed = (each.key for each in self.kind.later_keys if each.default_changed and each.key not in own)
        candidate.defaulted = tuple(key for key in changed if key not in flatten(written))
        if system.engine:
            candidate.earlier = self._earlier_defaults(written.get("environment", {}), environment)
        return candidate

    def _earlier_defaults(self, written: Any, environment: Resolved) -> dict[str, Any]:
        """The settings that formats 1 and 2 took from a model, where they differ."""
        earlier = self._earlier.resolve("environment", written)
        if earlier.problems or earlier.system is None or environment.system is None:
            return {}
        values = {f"environment.{key}": each for key, each in earlier.values.items() if each != environment.values[key]}
        return values | {"system.cell_coordinates": list(earlier.system.cell_coordinates)}

    def _world(self, plant: dict[str, Any], environment: Resolved) -> System:
        """The plant's system, against whose names its factors are checked.

        `plant.parameters` may give it another model than the planner's.
        """
        assert environment.build is not None and environment.system is not None
        system, fixed = environment.system, {k: v for k, v in plant["parameters"].items() if not is_draw(v)}
        if not system.engine or not fixed:
            return system
        with self.resolver.hinted(), explained(files := self.resolver.attachments.files):
            world = in_order_of(
                as_built(environment.build, with_paths(environment.values | fixed, files), 0, 0), system
            )
        if not math.isclose(world.dt, system.dt, rel_tol=1e-6):
            raise InputError(
                f"the plant's control step would be {world.dt:g} s, and the planner's is {system.dt:g} s. To "
                "integrate the plant more finely, use plant.substeps"
            )
        return world

    def _trace(self, settings: LoopSettings, system: System) -> Traced:
        """Traces the point's code, to find its mistakes and its metrics.

        A run skips that for a bundled system that is its own plant, which is known to be sound.
        """
        has_models = "models" in settings.controller.keys
        if not (self._thorough or settings.has_files or settings.plant.parameters or has_models):
            return Traced(lacks=lacking(system), controller_metrics=self._bundled(settings, system))
        files = self.resolver.attachments.files
        environment = _on_quick_engine(settings.environment.keys, settings.system)
        outline, operands = split(prepared(settings.with_values({"environment": environment}), files))
        if outline not in self._traced:
            self._traced[outline] = traced = Traced()
            own = [name for name, key in PLUG_INS.items() if ":" in settings.at(f"{name}.{key}")]
            with traced.collecting((own[0],) if len(own) == 1 else ()), explained(files), _LEFT_TO_THE_RUN:
                with_step = self._thorough or has_models or not settings.is_steered
                builders = builders_of(settings, files)
                if is_plain_python(builders.controller):
                    builders = builders._replace(controller=passing_on)
                trace_point(builders, outline, operands, with_step, traced)
                if self._thorough and settings.system.plain_python:
                    isolated("cpu", first_step, settings, files)
        return self._traced[outline]

    def _bundled(self, settings: LoopSettings, system: System) -> list[str]:
        """The names of a bundled controller's own metrics, which none of its keys changes."""
        if not settings.is_steered:
            return []
        if (identity := (settings.controller.kind, bool(system.engine))) not in self._bundled_metrics:
            build = bundled_builder("controller", settings.controller.kind)
            system = on_engine(system, QUICK_ENGINE) if system.engine else system
            self._bundled_metrics[identity] = controller_metrics(build, settings.controller.keys, system)
        return self._bundled_metrics[identity]

    def _check_start(self, environment: Resolved) -> _Started:
        if id(environment) not in self._started:
            assert environment.build is not None and environment.system is not None
            files, checked, cautions = self.resolver.attachments.files, Resolved(), []
            facts = _facts(environment)
            values = prepared_environment(_on_quick_engine(environment.values, facts), facts, files)
            lasting = not environment.digests and not facts.engine
            # Looking for a control that holds the start takes milliseconds, which a large sweep cannot spare for all.
            controlled = self.kind.record.is_steered and len(self._started) < _MOST_HELD
            with checked.collecting(("environment",)), explained(files), _LEFT_TO_THE_RUN, compiled_in_haste():
                cautions = check_start(environment.build, environment.system, values, lasting, controlled)
            self._started[id(environment)] = _Started(checked.problems, cautions)
        return self._started[id(environment)]

    def _noise_shape(self, controller: Resolved, system: System) -> tuple[int, ...]:
        assert controller.build is not None
        if is_plain_python(controller.build):
            return 1, 1
        shaping = {key: value for key, value in controller.values.items() if not isinstance(value, float | dict)}
        identity = json.dumps(shaping), system.state_size, system.control_size
        if identity not in self._noise_shapes:
            values = with_paths(controller.values, self.resolver.attachments.files)
            self._noise_shapes[identity] = build_from(controller.build, values, system).noise_shape
        return self._noise_shapes[identity]
