"""Turns one section of one point, as written, into its settings with every default filled in."""

import contextlib
import inspect
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from mppilab.control.bundled import BUNDLED, DEFAULTS, bundled_builder
from mppilab.control.engines.changes import SCALES
from mppilab.control.engines.engine_choice import on_engine
from mppilab.control.files.build_context import maps_read
from mppilab.control.host.decorator import is_plain_python
from mppilab.control.keys import PER_TRIAL, UNCORRECTED, YIELDING_KEYS
from mppilab.control.parameters import annotations_of, is_path_typed, random_parameters
from mppilab.control.protocols.base import as_built
from mppilab.control.system import System
from mppilab.control.tuned.compiling import compiled_in_haste
from mppilab.study.errors import InputError, suggestion
from mppilab.study.files.attachments import Attachments
from mppilab.study.files.copies import beside_source, tidy, with_paths
from mppilab.study.keys.assigning import assigned
from mppilab.study.keys.draws import Draw, check_drawable, is_draw, read_draw, written_draws
from mppilab.study.keys.problems import Findings, Invalid, Problem
from mppilab.study.keys.section import Section, keyword
from mppilab.study.keys.validation import names_of, parameter_model, validated
from mppilab.study.kinds.base import TrialKind
from mppilab.study.kinds.closed_loop.programs.builders import find_builder
from mppilab.study.kinds.closed_loop.settings import CALIBRATION_REGIME, PLUG_INS, LoopSettings, noise_files
from mppilab.study.kinds.closed_loop.spec import schema
from mppilab.study.kinds.closed_loop.spec.consistency import environment_problems
from mppilab.study.kinds.closed_loop.spec.engine_keys import check_held, chosen_engine
from mppilab.study.kinds.closed_loop.spec.environment import (
    DRAWABLE,
    drawn_by_system,
    in_one_form,
    leave_to_system,
    over_defaults,
)
from mppilab.study.kinds.closed_loop.spec.map_checks import map_cautions
from mppilab.study.kinds.closed_loop.spec.tracing import check_system, explained

_CONTEXT = {"environment": 0, "controller": 1, "estimator": 2}  # arguments of `build` that are not settings


@dataclass
class Resolved(Findings):
    values: dict[str, Any] = field(default_factory=dict)
    known: list[str] = field(default_factory=list)  # the keys that this choice of plug-in has
    digests: dict[str, str] = field(default_factory=dict)  # of the files that it uses
    build: Callable[..., Any] | None = None
    system: System | None = None
    drawn_noise: list[str] = field(default_factory=list)  # the keys of the noise that the system draws
    cautions: list[Problem] = field(default_factory=list)


def own_model(section: str, build: Callable[..., Any]) -> type[Section]:
    """The pydantic model of a plug-in's own parameters.

    It leaves out the keys that the whole section has, except those that a plug-in may take over, such as `collisions`.
    """
    taken = (
        *(
            name
            for name in names_of(schema.SECTIONS[section])
            if name not in (*YIELDING_KEYS, "rollout", "delay", "models")
        ),
        "visit_probabilities",
        *(["seed"] if is_plain_python(build) else []),
    )
    return parameter_model(build, _CONTEXT[section], (*taken, *random_parameters(build)))


def bundled_keys(section: str) -> set[str]:
    """The keys of all the bundled choices for a section."""
    builders = [bundled_builder(section, name) for name in BUNDLED[section]]
    return {key for build in builders for key in names_of(own_model(section, build))}


def _with_cells_for(system: System, given: dict[str, Any]) -> System:
    """The MuJoCo system with as many cell coordinates as the spec's arena, grid or noise has, if it can."""
    noise = given.get("noise")
    layers = (each for key in ("regions", "bumps") for each in noise.get(key) or ()) if isinstance(noise, dict) else ()
    places = [each.get("box", each.get("centre")) for each in layers if isinstance(each, dict)]
    for each in (given.get("arena"), given.get("grid"), *places):
        if isinstance(each, list):
            return replace(system, cell_coordinates=replace(system, grid=each).fitting_its_arena().cell_coordinates)
    return system


@dataclass
class Resolver:
    """Resolves sections, and remembers its answers, since the points of a sweep share most of their sections."""

    kind: TrialKind[LoopSettings]
    attachments: Attachments
    uncorrected: bool = False  # it gives the defaults that formats 1 and 2 had
    _answers: dict[tuple[str, str], Resolved] = field(default_factory=dict)

    def resolve(self, section: str, written: Any) -> Resolved:
        identity = section, json.dumps(written, sort_keys=True)
        if identity not in self._answers:
            self._answers[identity] = resolved = Resolved()
            with resolved.collecting((section, PLUG_INS[section]) if section in BUNDLED else (section,)):
                if not isinstance(written, dict):
                    raise InputError("must be a mapping of keys to values")
                if section in BUNDLED:
                    self._plug_in(section, written, resolved)
                else:
                    shared = {key: value for key, value in written.items() if section != "plant" or key not in SCALES}
                    resolved.values = validated(schema.SECTIONS[section], shared, (section,))
        return self._answers[identity]

    def _plug_in(self, section: str, written: dict[str, Any], resolved: Resolved) -> None:
        selector, shared, files = PLUG_INS[section], schema.SECTIONS[section], self.attachments.files
        reference = self._reference(section, written.get(selector, DEFAULTS[section]), resolved)
        with explained(files):
            resolved.build = build = find_builder(section, reference, files)
            model = own_model(section, build)
        resolved.known = names_of(shared) + names_of(model)
        if section == "estimator" and self.kind.record.keeps_field:
            written = CALIBRATION_REGIME | written
        draws: dict[str, Draw] = {}
        if section == "environment":
            written = self._without_draws(written, model, resolved, draws)
        given = {key: written[key] for key in names_of(shared) if key in written and key not in names_of(model)}
        own: dict[str, Any] = {}
        with resolved.collecting((section,)):
            own = validated(model, {key: written[key] for key in names_of(model) if key in written}, (section,))
            for key, draw in draws.items():
                for end in draw.ends if key in own else ():
                    validated(model, own | {key: end}, (section,))
            for key in own:
                with resolved.collecting((section, key)):
                    own[key] = self.attached(build, key, own[key], resolved, bool(resolved.digests))
        if section == "environment":
            resolved.known.append("engine")  # until the system shows that it has none
            engine = {key: written[key] for key in written.keys() & {"engine"}}
            # A user's system may compute its start or limits, whose bits the settings keep. No bundled one does.
            with contextlib.nullcontext() if ":" in reference else compiled_in_haste():
                self._environment(reference, given, own, engine, draws, resolved)
        else:
            resolved.values = validated(shared, given | {selector: reference}, (section,))
            if resolved.values.get("models", ...) is None:  # no setting, so that older stores' points are the same
                del resolved.values["models"]
            resolved.values |= own

    def _without_draws(
        self, written: dict[str, Any], model: type[Section], resolved: Resolved, draws: dict[str, Draw]
    ) -> dict[str, Any]:
        """The section with each draw's middle in its place. `draws` gains them by dotted key."""
        assert resolved.build is not None
        defaults = {each.alias: each.default for each in model.model_fields.values()}
        for path, value in list(written_draws(written)):
            key, usual = ("environment", *path), defaults.get(path[0])
            for part in path[1:]:
                usual = usual.get(part) if isinstance(usual, dict) else None
            if path[0] not in resolved.known or not is_draw(value, usual):
                continue
            if (
                path[0] not in (*defaults, *DRAWABLE)
                or path[0] in ("dt", "collisions")
                or path == ("noise",)
                or "drift" in path
            ):
                hint = "Draw noise.std, noise.scale or noise.mean" if path[0] == "noise" else "Sweep it instead"
                raise Invalid(Problem(key, f"cannot be drawn for each trial. {hint}."))
            check_drawable(resolved.build, path[0], key)
            draws[".".join(path)] = draw = read_draw(value, usual, key)
            written = assigned(written, path, draw.middle)
        return written

    def _reference(self, section: str, written: Any, resolved: Resolved) -> str:
        bundled = BUNDLED[section]
        if not isinstance(written, str):
            hint = " To compare several, list them under `sweep`." if isinstance(written, list) else ""
            raise InputError(f"must be a name such as {DEFAULTS[section]}, or robot.py:build.{hint}")
        if written.endswith(".py"):
            written += ":build"
        place, colon, name = written.rpartition(":")
        if not colon:
            if keyword(written) not in bundled:
                raise InputError(f"there is no {section} {written!r}. {suggestion(written, bundled)}")
            return keyword(written)
        reference = f"{tidy(place.strip())}:{name.strip()}"
        resolved.digests |= self.attachments.code(reference)
        return reference

    def attached(self, build: Callable[..., Any], key: str, value: Any, resolved: Resolved, guess: bool) -> Any:
        """The study's name for the file or folder that a parameter names, or else the value as it is."""
        parameter = inspect.signature(build).parameters[key]
        if not isinstance(value, str) or not (
            is_path_typed(parameter, annotations_of(build))
            or (guess and "." in value and self.attachments.locate(tidy(value)))
        ):
            return value
        held = self.attachments.data(tidy(beside_source(value, self.attachments.files) or value))
        resolved.digests |= held
        return next(iter(held))

    @contextlib.contextmanager
    def hinted(self) -> Iterator[None]:
        """Adds a hint about a missing file to any InputError in the block.

        MuJoCo sees only the study's copies, and so cannot tell which files lie beside the missing one.
        """
        try:
            yield
        except InputError as error:
            raise InputError(f"{error}{self.attachments.about_missing(str(error))}") from None

    def _environment(
        self,
        reference: str,
        given: dict[str, Any],
        own: dict[str, Any],
        engine: dict[str, Any],
        draws: dict[str, Draw],
        resolved: Resolved,
    ) -> None:
        build, files, laws = resolved.build, self.attachments.files, {key: draw.law for key, draw in draws.items()}
        assert build is not None
        # With a wrong parameter the defaults stand in, so that the other keys still get checked.
        with self.hinted(), explained(files, silent=bool(resolved.problems)):
            parameters = {} if resolved.problems else with_paths(own, files)
            with maps_read() as maps:
                system = as_built(build, parameters | ({UNCORRECTED: True} if self.uncorrected else {}), 0, 0)
            check_system(system, build)
            resolved.cautions += [] if resolved.problems else map_cautions(system, maps)
            if system.engine:
                check_held(system)
                own = own if "engine" in own else own | chosen_engine(engine, system)
                system = _with_cells_for(on_engine(system, own["engine"]), given)
            else:
                resolved.known.remove("engine")
            merged, resolved.system = over_defaults(system, build, given), system
        if resolved.system is None:
            return
        resolved.values = values = validated(schema.Environment, merged | {"base": reference}, ("environment",)) | own
        if resolved.problems:
            return
        in_one_form(values, system, build)
        for key, name in noise_files(values["noise"]).items():
            with resolved.collecting(key):
                resolved.digests |= self.attachments.data(name)
        if not resolved.problems:
            resolved.problems += environment_problems(values, system, build, files)
        values |= {PER_TRIAL: laws} if laws else {}
        if not self.kind.record.is_steered and "collisions" not in own:
            values["collisions"] = "at_steps"  # a route has no collisions, so the key must not tell points apart
        own_laws = {key: law for key, law in laws.items() if key.partition(".")[0] in own}
        if own_laws or random_parameters(build):
            with explained(files):
                resolved.drawn_noise = leave_to_system(
                    values, drawn_by_system(build, parameters, own_laws), given, system
                )
        of_field = {*laws, *(f"noise.{key}" for key in resolved.drawn_noise)} - {"noise.mean"}
        if self.kind.record.keeps_field and any(key.startswith("noise.") for key in of_field):
            message = (
                f"differs between trials, and `protocol: {self.kind.name}` scores against one field. Give a fixed one."
            )
            raise Invalid(Problem(("environment", "noise"), message))
