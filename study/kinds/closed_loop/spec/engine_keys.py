"""The keys that only a MuJoCo system has: `environment.engine`, and the plant's factors."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from mppilab.control.engines.changes import EVERY, SCALES, has_plain_gain, names_for
from mppilab.control.engines.library import ENGINES
from mppilab.control.system import System
from mppilab.study.errors import InputError, suggestion
from mppilab.study.files.copies import is_copy
from mppilab.study.keys.draws import is_draw, read_draw
from mppilab.study.keys.problems import Invalid, Key, Problem
from mppilab.study.keys.section import Section
from mppilab.study.keys.validation import validated
from mppilab.study.text import some_of

_NOUNS = dict(zip(SCALES, ("body", "geom or body", "actuator"), strict=True))
_MOST_LISTED = 30


class Choice(Section):
    engine: Literal[tuple(ENGINES)]  # type: ignore[valid-type]


class _Factor(Section):
    value: float


def chosen_engine(written: Mapping[str, Any], system: System) -> dict[str, str]:
    assert system.engine
    return validated(Choice, {"engine": written.get("engine", system.engine.name)}, ("environment",))


def check_held(system: System) -> None:
    """Raises InputError unless the system's model is one of the study's files, or a bundled one.

    A model that the system finds by itself would be missing from the store, and edits to it would go unnoticed.
    """
    assert system.engine
    path = system.engine.model.path
    if not is_copy(path) and not path.is_relative_to(Path(__file__).absolute().parents[4] / "control"):
        raise InputError(
            f"the study would not hold {path.name}. Take it as a parameter, as in build(model: Path), and name it in "
            "the spec's environment.model or as that parameter's default"
        )


def _by_name(written: Any, key: Key, name: str = "") -> Iterator[tuple[str, Any, Key]]:
    """Yields the name, the value and the key of each factor.

    A name with dots in it was split like a dotted key, and is joined again.
    """
    if isinstance(written, dict) and not is_draw(written):
        for part, value in written.items():
            yield from _by_name(value, (*key, part), f"{name}.{part}" if name else str(part))
    else:
        yield name or EVERY, written, key


def _factor(scale: str, written: Any, key: Key) -> Any:
    """Checks one factor, and returns it as a number or as the law of a draw."""
    if is_draw(written):
        law, middle, ends = read_draw(written, 1.0, key)
        lowest = min(ends)
    else:
        try:
            law = middle = lowest = validated(_Factor, {"value": written}, key)["value"]
        except Invalid:
            middle = None
    if not isinstance(middle, float):
        raise Invalid(Problem(key, "must be a factor such as 1.2, or a draw such as {uniform: [0.8, 1.2]}."))
    if lowest < 0 or (lowest == 0 and scale == "mass_scale"):
        raise Invalid(Problem(key, f"is a factor, and must be {'above 0' if scale == 'mass_scale' else '0 or more'}."))
    return law


def _reached(model: Any, scale: str, name: str) -> np.ndarray:
    return np.array([name in names for names in names_for(model, scale)], bool)


def _check_name(model: Any, scale: str, name: str, key: Key) -> None:
    if not (reached := _reached(model, scale, name)).any():
        known = list(dict.fromkeys(each for names in names_for(model, scale) for each in names if each))
        hint = suggestion(name, known)
        hint = "" if hint.startswith("Use") and len(known) > _MOST_LISTED else f" {hint}"
        raise Invalid(Problem(key, f"{model.path.name} has no {_NOUNS[scale]} {name!r}.{hint}"))
    moves = (model.compiled.body_mass > 0) & (model.compiled.body_weldid > 0)
    if scale == "mass_scale" and not moves[reached].any():
        raise Invalid(Problem(key, "has no effect: that body has no mass, or cannot move. Name another."))
    if scale == "gain_scale" and not has_plain_gain(model.compiled)[reached].all():
        raise Invalid(Problem(key, "can scale only motors, position and velocity servos, and muscles. Name those."))


def checked_scales(written: Mapping[str, Any], place: Key, system: System) -> tuple[dict[str, Any], list[Problem]]:
    """The checked factors by scale and name, and the problems found in them.

    A factor of 1 is left out, so that a robustness sweep can include a point that is already stored.
    """
    scales: dict[str, Any] = {}
    problems: list[Problem] = []
    for scale in (each for each in SCALES if written.get(each) is not None):
        if not system.engine:
            problems.append(
                Problem((*place, scale), "is for a MuJoCo system. For this one, name its own `parameters`.")
            )
            continue
        for name, value, key in _by_name(written[scale], (*place, scale)):
            try:
                _check_name(system.engine.model, scale, name, key)
                if (factor := _factor(scale, value, key)) != 1:
                    scales.setdefault(scale, {})[name] = factor
            except Invalid as invalid:
                problems += invalid.problems
    return scales, problems


def _lowest(law: Any) -> float:
    if not isinstance(law, dict):
        return law
    return law["normal"][0] - law["normal"][1] if "normal" in law else min(read_draw(law, None, ()).ends)


def _listed(model: Any, geoms: np.ndarray) -> str:
    names = [names[0] or names[1] or f"geom {i}" for i, names in enumerate(names_for(model, "friction_scale"))]
    return some_of([repr(name) for name in dict.fromkeys(names[i] for i in np.flatnonzero(geoms))], 4, ", ")


def friction_cautions(scales: Mapping[str, Any], place: Key, system: System) -> Iterator[Problem]:
    """Yields a warning for each friction factor that has little or no effect.

    A contact takes the larger friction of its two geoms, so a slippery floor alone usually changes nothing.
    """
    if not system.engine or not (factors := scales.get("friction_scale")):
        return
    from mppilab.control.engines.anatomy.contacts import possible_contacts  # it imports MuJoCo

    model, compiled = system.engine.model, system.engine.model.compiled
    reached = {name: _reached(model, "friction_scale", name) for name in factors}
    lowest = np.prod([np.where(reached[name], _lowest(law), 1) for name, law in factors.items()], axis=0)
    friction, priority = compiled.geom_friction[:, 0] * lowest, compiled.geom_priority
    # Rows are the scaled geoms, and columns what they may touch.
    possible, is_rougher = possible_contacts(compiled), friction > friction[:, None]
    hides = possible & np.where(priority == priority[:, None], is_rougher, priority > priority[:, None])
    for name, geoms in reached.items():
        key = (*place, "friction_scale", *([] if name == EVERY else [name]))
        is_scaled_alike = np.any([reached[other] for other in factors if factors[other] == factors[name]], axis=0)
        if (hiders := hides[geoms].any(axis=0) & ~is_scaled_alike).any():
            yield Problem(
                key,
                f"the factor for {name!r} is lost, wholly or at its low end, in contacts with "
                f"{_listed(model, hiders)}: a contact takes the larger friction of its two geoms, or that of the one "
                "with `priority`. Scale those too, or change the priorities in the model.",
            )
        elif not (possible[geoms].any() or geoms[compiled.pair_geom1].any() or geoms[compiled.pair_geom2].any()):
            yield Problem(key, f"the factor for {name!r} changes nothing, since nothing can touch it.")
