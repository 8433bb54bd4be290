"""`check`: a spec's points and what they will cost, without storing any trial."""

from dataclasses import replace

import pandas as pd

from mppilab.study.costs.core_hours import add_core_hours
from mppilab.study.costs.gpu_programs import gpu_needs
from mppilab.study.errors import warn
from mppilab.study.kinds.registry import kind_of
from mppilab.study.machine.gpu_targets import find_card
from mppilab.study.spec.load import load_study
from mppilab.study.spec.overrides import Overrides
from mppilab.study.spec.source import Spec
from mppilab.study.stored_size import stored_bytes
from mppilab.study.trials.groups import sharing_groups
from mppilab.study.tuning.space import distinct_programs


def check(
    spec: Spec,
    *,
    trials: int | None = None,
    overrides: Overrides = (),
    gpu: str | None = None,
    core_hours: bool = False,
) -> pd.DataFrame:
    """Checks a spec and says what it will cost, as `mppilab check` does. It stores no trial.

    It runs any code that the spec names.

    Args:
        spec: The path of a YAML or JSON file, a bundled study's name, or a mapping with the same keys.
        trials: The number of trials at each point, in place of the spec's.
        overrides: Changes to the spec: a mapping of dotted keys to values, or a list of "KEY=VALUE" texts.
        gpu: A card to compile for, such as "a100". That needs XLA's CUDA compiler, but no GPU.
        core_hours: Also time each program on this machine.

    Returns:
        A row for each point, with its labels, its `trials`, and the `most_steps` of one trial. `core_hours=True` adds
        `step_seconds`, and the `core_hours` that hold if every trial takes its most steps.

        The frame's `attrs` hold the study's `name`, its count of `programs` to compile, its `stored_bytes` at most, and
        each point's `tuning_trials`. `files_read` says how each noise file was read, and `returns` names what a
        function returned when it was called. `core_hours=True` adds `compile_seconds`.

        With `gpu`, `attrs["gpu"]` has an entry for each program: its first `point`, its `lanes`, its `bytes` of memory
        and its `compile_seconds`. For its fullest call it gives the `lanes_used`, the `copied_bytes`, and the
        `result_bytes` among those.

    Raises:
        InputError: If the spec is wrong, with every mistake and its line, or if `gpu` cannot be used.
        MppilabError: If the trials cannot be timed here, or do not compile for the card.

    Example:
        >>> from mppilab import study
        >>> study.check({"trials": 200, "sweep": {"controller.rollouts": [32, 128]}})
           rollouts  trials  most_steps
        0        32     200         500
        1       128     200         500
    """
    card = None if gpu is None else find_card(gpu)
    study = load_study(spec, trials=trials, overrides=overrides, thorough=True)
    kind = kind_of(study)
    warn(kind.cautions(study))
    variants = (replace(point, settings=each) for point in study.points for each in distinct_programs(point.settings))
    compiled = replace(study, points=tuple(variants))
    groups = sharing_groups(enumerate(point.settings for point in compiled.points), study.files)
    frame = pd.DataFrame(
        [
            {**study.labels(point), "trials": point.trials, "most_steps": kind.clock(point.settings).most_steps}
            for point in study.points
        ]
    )
    frame.attrs.update(
        name=study.name,
        protocol=study.protocol,
        axes={axis.dim: axis.labels for axis in study.axes},
        capped=study.stops_early,
        programs=len({group.program for group in groups}),
        stored_bytes=stored_bytes(study),
        returns=[each.name for each in study.variables if each not in kind.variables([], [])]
        if kind.implied_by
        else [],
        files_read=kind.files_read(study),
        tuning_trials=[point.settings.tuning.budget if point.settings.is_tuned else 0 for point in study.points],
    )
    if core_hours:
        add_core_hours(frame, study, compiled, groups)
    if card:
        numbers = {point.index: number for number, point in enumerate(study.points)}
        needs = [
            each | {"point": numbers[compiled.points[each["point"]].index]}
            for each in gpu_needs(compiled, groups, card)
        ]
        frame.attrs.update(card=card.name, card_bytes=card.usable_bytes, gpu=needs)
    return frame
