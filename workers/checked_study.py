"""The one way from a spec, or a store, to the study that a run computes."""

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import TYPE_CHECKING

from mppilab.study import limits
from mppilab.study.description import Study
from mppilab.study.errors import InputError, warn
from mppilab.study.store.backends.locations import Location, open_backend
from mppilab.workers.endless_code import endless_code_stopped

if TYPE_CHECKING:
    from mppilab.study.spec.overrides import Overrides
    from mppilab.study.spec.source import Spec

_TRACED_SECONDS, _BUILD_SECONDS = 20.0, 600.0


def while_checking(timeout: float | None = None) -> AbstractContextManager[None]:
    return endless_code_stopped(timeout or _TRACED_SECONDS, timeout or _BUILD_SECONDS)


def checked_study(
    spec: "Spec", trials: int | None = None, overrides: "Overrides" = (), timeout: float | None = None
) -> Study:
    from mppilab.study.kinds.registry import kind_of
    from mppilab.study.spec.load import load_study

    with while_checking(timeout):
        study = load_study(spec, trials=trials, overrides=overrides)
        warn(kind_of(study).cautions(study))
    return study


def stored_study(store: Location, trials: int | None, trust_code: bool) -> Study:
    from mppilab.study.kinds.registry import kind_of
    from mppilab.study.store.manifest import existing_manifest

    study = existing_manifest(open_backend(store)).study
    study.check_trusted(trust_code)
    if not (kind := kind_of(study)).is_computed:
        mending = kind.resume_command(study, str(store))
        raise InputError(f"{store} holds imported runs, which mppilab cannot compute. To mend it, run: {mending}")
    if trials is None:
        return study
    if not 1 <= trials <= limits.TRIALS:
        raise InputError(f"--trials must lie between 1 and {limits.TRIALS:,}, not {trials}.")
    return replace(study, points=tuple(replace(point, trials=trials) for point in study.points))
