"""`mppilab import`: a trial is a run that was made elsewhere, so nothing can compute it."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn, Self

from mppilab.study.description import Settings, Study, Variable
from mppilab.study.errors import InputError
from mppilab.study.kinds.base import Given
from mppilab.study.kinds.plain.kind import PlainResults


class Origin(NamedTuple):
    """The file, and how it was read."""

    file: str
    sha256: str
    axes: list[str]
    trial: str  # the column that pairs the runs, if one does


class ImportedSettings(Settings):
    @classmethod
    def of(cls, origin: Origin, runs: int, lacking: int) -> Self:
        own = {"origin": origin._asdict(), "runs": runs, "lacking": lacking}
        return cls({"protocol": Imported.name, "seed": 0, "files": {}, **own})

    @property
    def origin(self) -> Origin:
        return Origin(**self.data["origin"])


class Imported(PlainResults[ImportedSettings]):
    name = "imported"
    record = ImportedSettings
    sections = ()
    selectors: Mapping[str, str] = {}
    is_computed = False

    def variables(self, points: Sequence[ImportedSettings], own_metrics: Sequence[Variable]) -> tuple[Variable, ...]:
        return tuple(own_metrics)

    def given(self, settings: ImportedSettings) -> Given:
        return Given(settings.data["runs"], settings.data["lacking"], bool(settings.origin.trial))

    def resume_command(self, study: Study, location: str) -> str:
        origin = ImportedSettings(study.points[0].settings.data).origin
        flags = [word for name in origin.axes for word in ("--axis", name)]
        flags += ["--trial", origin.trial] if origin.trial else []
        return shlex.join(["mppilab", "import", origin.file, "--store", location, *flags])

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError("imported runs were made elsewhere, so mppilab cannot compute or time them.")

    reader = workload = group_key = compile = call_again = pace = step_times = _refuse
