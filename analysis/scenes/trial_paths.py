"""`paths`: many stored trials drawn together: those that the store keeps, or its first ones computed again."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from mppilab.analysis.figures.style import MOST_PANELS, PICTURES, described, point_names, save, styled
from mppilab.analysis.output_files import Out, suffix_of
from mppilab.analysis.samples import PointData
from mppilab.analysis.scenes.datasets import as_dataset
from mppilab.analysis.scenes.many_trials import Sample, has_own_worlds, paths_figure, tally
from mppilab.analysis.scenes.series import find_states
from mppilab.analysis.scenes.trial_choice import outcomes
from mppilab.analysis.scenes.trials import Stored, Trial, Worlds, episode_of, lacking_scenes, stored_trials, with_paths
from mppilab.analysis.selection import Where, select
from mppilab.analysis.text.progress import showing_progress
from mppilab.study.description import OUTCOMES, Point, Study
from mppilab.study.errors import InputError, MppilabWarning, suggestion
from mppilab.study.kinds.registry import kind_of
from mppilab.study.labels import for_reading
from mppilab.study.store.backends.locations import Location
from mppilab.study.store.reader import Store
from mppilab.study.store.results import reading

USUAL_TRIALS, _MOST_TRIALS = 200, 2000
_NOT_IN_PROPORTION = "They are the first of each outcome, the best and the worst, so not in proportion to the outcomes."
_USUAL_SECONDS = 60  # of computing, where no count is asked for
_MOST_MULTIPLES = 96  # panels in all
_MOST_NUMBERS = 10**8  # of states and controls
_MOST_BANDS = 120  # panels


class Batch(NamedTuple):
    """The trials to draw of one point."""

    point: Point
    stored: list[Stored]
    has_own_worlds: bool
    among: Mapping[str, int] | None = None  # as a Sample has it


def batch_of(
    store: Store, worlds: Worlds, point: Point, count: int, multiples: int, episode: int | None, outcome: str | None
) -> Batch:
    """The point's first `count` trials, or its first `multiples` if each has its own world."""
    if outcome is None:
        numbers = PointData(store, point).finished[:count]
    else:
        ended = outcomes(store, point, episode)
        numbers = ended.trials[ended.values == OUTCOMES.index(outcome)][:count]
    own = len(numbers) > 0 and has_own_worlds(worlds.of(point), numbers.tolist())
    numbers = numbers[:multiples] if own else numbers
    return Batch(point, stored_trials(store, worlds, point, numbers.tolist(), episode, in_full=False), own)


def _kept_batch(store: Store, worlds: Worlds, point: Point, multiples: int, outcome: str | None) -> Batch | None:
    ended, kept = outcomes(store, point, None).values, worlds.kept(point)
    among = Counter({OUTCOMES[code]: int((ended == code).sum()) for code in np.unique(ended)})
    wanted = [name for name in among if outcome in (None, name)]
    groups = [[number for number, path in kept.items() if OUTCOMES[path.outcome] == name] for name in wanted]
    if wanted and not any(groups):
        return None
    # The outcomes take turns, so that a rare one is among the few that get a panel.
    numbers = [number for _, number in sorted(each for group in groups for each in enumerate(group))]
    own = len(numbers) > 0 and has_own_worlds(worlds.of(point), numbers)
    stored = stored_trials(store, worlds, point, numbers[:multiples] if own else numbers, None, in_full=False)
    is_all = len(stored) == sum(among[name] for name in wanted)
    return Batch(point, stored, own, None if is_all else {name: among[name] for name in wanted})


def kept_batches(
    store: Store, worlds: Worlds, points: Sequence[Point], multiples: int, outcome: str | None
) -> list[Batch] | None:
    """The trials that the store keeps. None if it keeps none for a point that has some to show."""
    if not any(map(worlds.kept, points)):
        return None
    batches = [_kept_batch(store, worlds, point, multiples, outcome) for point in points]
    return None if None in batches else [batch for batch in batches if batch]


def samples_of(study: Study, batches: Sequence[Batch], trials: Sequence[Trial | None]) -> list[Sample]:
    """Splits `trials`, which are those of all the batches in order, into a sample for each batch."""
    names, each = point_names(for_reading(study), [batch.point for batch in batches], 30), iter(trials)
    return [
        Sample(name, [trial for _ in batch.stored if (trial := next(each))], batch.has_own_worlds, batch.among)
        for name, batch in zip(names, batches, strict=True)
    ]


def _are_out_of_proportion(samples: Sequence[Sample]) -> bool:
    return any(len(sample.among or ()) > 1 for sample in samples)


def figure_of_paths(
    study: Study, samples: Sequence[Sample], outcome: str | None, states: Sequence[str | int], most_bands: int
) -> Figure:
    trials, counts = [trial for sample in samples for trial in sample.trials], [len(each.trials) for each in samples]
    labels = [for_reading(study).labels(sample.trials[0].point) for sample in samples]
    shared = {dim: label for dim, label in labels[0].items() if all(each[dim] == label for each in labels)}
    count = f"{max(counts):,}" if min(counts) == max(counts) else f"{min(counts):,} to {max(counts):,}"
    noun, are_kept = "trial" if count == "1" else "trials", any(sample.among for sample in samples)
    which = f"{count} kept {noun}" if are_kept else f"the first {count} {noun}".replace(" 1 ", " ")
    title = (
        f"{described({'': study.name} | shared, 200)}: {which}"
        + (" of each point" if len(samples) > 1 else "")
        + (f" to end in {outcome}" if outcome is not None else "")
        + (f", in episode {trials[0].episode}" if study.has_episodes else "")
    )
    lines = [title, *lacking_scenes(trials)]
    if _are_out_of_proportion(samples):
        lines.append(_NOT_IN_PROPORTION)
    if differing := sum(bool(trial.path.differing) for trial in trials):
        lines.append(
            f"{differing:,} of these {len(trials):,} paths are not the stored trials, but other runs of their seeds."
        )
    return paths_figure(samples, lines, states, most_bands)


def _multiples(points: int, is_asked: bool) -> int:
    """How many panels each point gets, where each trial has its own."""
    return _MOST_MULTIPLES // points if is_asked else {1: 24, 2: 12, 3: 12}.get(points, 4)


def _within_memory(worlds: Worlds, batches: Sequence[Batch]) -> list[Batch]:
    """Cuts the batches down, with a warning, until their paths fit in memory when padded to the longest."""
    every = [each.wanted for batch in batches for each in batch.stored]
    longest = max(
        np.max(each.stored["steps"]) if "steps" in each.stored else each.settings.most_steps for each in every
    )
    widest = max(
        len(world.state_names) + len(world.control_names) for world in (worlds.of(each.point) for each in batches)
    )
    most = max(_MOST_NUMBERS // (len(batches) * (int(longest) + 1) * widest), 1)
    if any(len(batch.stored) > most for batch in batches):
        warnings.warn(
            f"these trials are long, so only {most:,} of each point fit in memory.", MppilabWarning, stacklevel=3
        )
    return [batch._replace(stored=batch.stored[:most]) for batch in batches]


def _check(count: int | None, outcome: str | None) -> None:
    if count is not None and (not isinstance(count, int | np.integer) or not 1 <= count <= _MOST_TRIALS):
        raise InputError(f"--trials must be a whole number from 1 to {_MOST_TRIALS:,}, not {count}.")
    if outcome is not None and outcome not in OUTCOMES:
        raise InputError(f"there is no outcome {outcome!r}. {suggestion(outcome, OUTCOMES)}")


def paths(
    store: Location,
    out: Out | None = None,
    *,
    where: Where = (),
    trials: int | None = None,
    outcome: str | None = None,
    states: Sequence[str | int] = (),
    episode: int | None = None,
    trust_code: bool = False,
    progress: bool = False,
) -> xr.Dataset:
    """Gives the paths of many trials of each point, and can draw them, as `mppilab paths` does.

    Args:
        store: The store's folder, or s3://bucket/prefix.
        out: A .png, .pdf or .svg file to draw it in.
        where: Only the points with these labels: a mapping of axes to a label or a list of labels, or a list of
            "AXIS=LABEL" texts.
        trials: How many of each point's first trials to take, up to 2,000. The default is those that the store keeps,
            which are not in proportion to the outcomes. If it keeps none, the default is 200, or as many as a minute
            computes.
        outcome: Only trials that end so: "goal", "collision", "timeout" or "diverged".
        states: States to draw as bands over time in place of a map, by name or by index.
        episode: The episode of a learning trial, from 0. The default is the last.
        trust_code: Allow the Python code that the store holds to run. Give it only for a store that you trust.
        progress: Show progress on stderr.

    Returns:
        A Dataset of the `state` and the `control` over `point`, `trial` and `step`, padded with NaN. Each trial has its
        `outcome`, whether it `matches` the store, and whether it was `kept` there.

    Raises:
        InputError: If the study has no paths or no such trial, the points are too many for `out`, or the store's code
            is needed and not trusted.
        MppilabError: If the trials cannot be computed on this machine.
    """
    if out is not None:
        suffix_of(out, PICTURES)
    _check(trials, outcome)

    def find(opened: Store) -> tuple[Study, Worlds, list[Batch]]:
        study, points, worlds = opened.study, select(opened.study, where), Worlds(opened, trust_code)
        if not kind_of(study).has_paths:
            raise InputError(f"the trials of this {study.protocol} study have no states to draw. Try `mppilab plot`.")
        if out is not None and len(points) > MOST_PANELS:
            raise InputError(f"{len(points)} points do not fit one figure. Choose at most {MOST_PANELS} with --where.")
        for point in points if states else ():
            find_states(worlds.of(point), states)
        count = trials or USUAL_TRIALS
        multiples = count if out is None or states else _multiples(len(points), is_asked=trials is not None)
        is_last = all(episode_of(point, episode) == episode_of(point, None) for point in points)
        if trials is None and is_last and (kept := kept_batches(opened, worlds, points, multiples, outcome)):
            return study, worlds, kept
        return study, worlds, [batch_of(opened, worlds, point, count, multiples, episode, outcome) for point in points]

    study, worlds, every = reading(store, find)
    wanted = "finished trial" if outcome is None else f"trial that ends in {outcome}"
    if not (batches := [batch for batch in every if batch.stored]):
        raise InputError(f"there is no {wanted} to draw. `mppilab table` shows what there is.")
    if empty := [study.describe(batch.point) for batch in every if not batch.stored]:
        warnings.warn(f"left out, with no {wanted}: {'; '.join(empty)}.", MppilabWarning, stacklevel=2)
    batches = _within_memory(worlds, batches)
    with showing_progress("paths", progress) as tell, styled():
        stored = [each for batch in batches for each in batch.stored]
        computed = with_paths(study, worlds, stored, tell, math.inf if trials else _USUAL_SECONDS)
        samples = samples_of(study, batches, computed)
        if out is not None:
            tell("drawing", 0, 0)
            save(figure_of_paths(study, samples, outcome, states, _MOST_BANDS), out)
    most = max(len(sample.trials) for sample in samples)
    if None in computed:
        message = f"these trials are slow, so only {most:,} of each point were computed. --trials asks for more."
        warnings.warn(message, MppilabWarning, stacklevel=2)
    elif trials and most < trials and most == _MOST_MULTIPLES // len(every) and any(b.has_own_worlds for b in batches):
        message = f"each trial has its own world, and so its own panel: {most} of each point fit."
        warnings.warn(message, MppilabWarning, stacklevel=2)
    if _are_out_of_proportion(samples):
        message = (
            "these are the kept trials, which are not in proportion to the outcomes. --trials N takes the first N."
        )
        warnings.warn(message, MppilabWarning, stacklevel=2)
    drawn, points = [trial for trial in computed if trial], [batch.point for batch in batches]
    lines = [f"{study.describe(point)}: {tally(sample)}" for point, sample in zip(points, samples, strict=True)]
    about = {"summary": "\n".join(lines), "paths": len(drawn), "differing": sum(bool(t.path.differing) for t in drawn)}
    return as_dataset(study, points, drawn, with_measurements=False).assign_attrs(about)
