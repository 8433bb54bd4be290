"""A report's figure of paths, and its picture of one typical failure."""

import itertools
import shlex
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mppilab.analysis.figures.style import point_names
from mppilab.analysis.reporting.pictures import Picture, picture
from mppilab.analysis.reporting.wording import listed, sentence, setting, subject
from mppilab.analysis.scenes.many_trials import tally
from mppilab.analysis.scenes.one_trial import trial_picture
from mppilab.analysis.scenes.replays import stored_at_each, story, title_of
from mppilab.analysis.scenes.trial_choice import chosen_trial, outcomes
from mppilab.analysis.scenes.trial_paths import USUAL_TRIALS, batch_of, figure_of_paths, kept_batches, samples_of
from mppilab.analysis.scenes.trials import Trial, Worlds, episode_of, with_paths
from mppilab.analysis.text.progress import showing_progress
from mppilab.study.description import OUTCOMES, Point, Study
from mppilab.study.errors import MppilabError, MppilabWarning
from mppilab.study.kinds.registry import kind_of
from mppilab.study.labels import spelled
from mppilab.study.store.reader import Store

_MOST_POINTS = 6  # each may take its own compiling
_SECONDS = 10  # the time allowed for computing paths
_MULTIPLES = 4  # panels for each point, where each trial has its own world
_MOST_BANDS = 30  # panels
_GOAL = OUTCOMES.index("goal")


class Scenes(NamedTuple):
    paths: Picture
    paths_note: str = ""
    heading: str = ""
    failure: Picture | None = None
    story: str = ""
    command: str = ""


class _Failure(NamedTuple):
    points: list[Point]  # the one that fails, and perhaps one that does not
    trial: int
    alike: int  # how many of the first point's trials end so; 0 if none fails
    total: int
    why: str = ""


def _failure(store: Store, worlds: Worlds, contests: Sequence[Sequence[Point]]) -> _Failure:
    """Picks a typical trial of the commonest failure, if possible beside a rival that survives the same noise."""
    ended = {point.index: outcomes(store, point, None) for contest in contests for point in contest}

    def failures(point: Point, rivals: Sequence[Point]) -> np.ndarray:
        """The point's count of failures, by outcome.

        Where nothing arrives, a timeout is none, since lasting may be the task.
        """
        counts, arrives = (
            np.bincount(ended[point.index].values, minlength=len(OUTCOMES)),
            any(_GOAL in ended[each.index].values for each in rivals),
        )
        return counts * [name != "goal" and (name != "timeout" or arrives) for name in OUTCOMES]

    def share(point: Point, rivals: Sequence[Point]) -> float:
        return failures(point, rivals).sum() / len(ended[point.index].values)

    def interest(contest: Sequence[Point]) -> tuple[float, float]:
        shares = [share(point, contest) for point in contest]
        return max(shares) - min(shares), max(shares)

    contest = max(contests, key=interest)
    point = max(reversed(contest), key=lambda each: share(each, contest))
    (trials, codes), counts = ended[point.index], failures(point, contest)
    if not counts.any() and worlds.of(point).has_goal:  # there is a goal, and no trial reaches it
        counts = np.bincount(codes[codes != _GOAL], minlength=len(OUTCOMES))
    if not counts.any():
        number, why = chosen_trial(store, [point], "worst")
        return _Failure([point], number, 0, len(trials), why)
    failed, shown = trials[codes == counts.argmax()], [point]
    failed = kept if len(kept := np.intersect1d(failed, list(worlds.kept(point)))) else failed
    rival = min(contest, key=lambda each: share(each, contest))
    is_better = share(rival, contest) < share(point, contest)
    spared = ended[rival.index].trials[failures(rival, contest)[ended[rival.index].values] == 0]
    spared = np.intersect1d(spared, list(worlds.kept(rival))) if len(kept) else spared
    if is_better and worlds.of(rival).is_like(worlds.of(point)) and len(both := np.intersect1d(failed, spared)):
        failed, shown = both, [point, rival]
    stored = store.read(point, ["steps"])
    failed, _, rows = np.intersect1d(failed.astype(int), stored.trials, return_indices=True)
    steps = stored.values["steps"].reshape(len(stored.trials), -1)[rows, episode_of(point, None)]
    return _Failure(
        shown, int(failed[np.argsort(steps, kind="stable")[len(steps) // 2]]), int(counts.max()), len(trials)
    )


def _told(study: Study, failure: _Failure, trials: Sequence[Trial]) -> str:
    labels = [study.labels(trial.point) for trial in trials]
    varied = [dim for dim in labels[0] if labels[0][dim] != labels[-1][dim]]
    opening = setting(study, labels[0], [dim for dim in labels[0] if dim not in varied])
    number = ("the last episode of " if study.has_episodes else "") + f"trial {failure.trial}"
    if len(trials) == 1:
        text = sentence(opening, f"{number if opening else number.capitalize()} {story(trials[0])}")
    else:
        first, second = (f"{subject(each, varied)} {story(trial)}" for each, trial in zip(labels, trials, strict=True))
        text = sentence(f"in {number} {opening}".strip(), f"{first}, and {second}")
    if not failure.alike:
        return f"No {'last episode' if study.has_episodes else 'trial'} fails. {text} It is {failure.why}."
    whose = f" of {subject(labels[0], varied)}" if varied else ""
    end = "ends" if failure.alike == 1 else "end"
    return f"{text} Of the {failure.total:,} trials{whose}, {failure.alike:,} {end} that way."


def _command(study: Study, failure: _Failure) -> str:
    labels = dict.fromkeys(
        f"{dim}={spelled(label)}" for each in failure.points for dim, label in study.labels(each).items()
    )
    wheres = [word for label in labels for word in ("--where", label)] + (
        ["--trust-code"] if study.has_user_code else []
    )
    return shlex.join(["mppilab", "replay", "STORE", "--trial", str(failure.trial), *wheres, "--out", "trial.gif"])


def _scenes(store: Store, worlds: Worlds, contests: Sequence[Sequence[Point]], progress: bool) -> Scenes:
    study = store.study
    failure, every = _failure(store, worlds, contests), [point for contest in contests for point in contest]
    ends = [point for contest in contests for point in (contest[0], contest[-1])]
    wanted = {point.index: point for point in itertools.chain(failure.points, ends, every)}
    points = sorted(list(wanted.values())[:_MOST_POINTS], key=lambda point: point.index)
    multiples = 3 * _MULTIPLES if len(points) == 1 else _MULTIPLES
    batches = kept_batches(store, worlds, points, multiples, None) or [
        batch_of(store, worlds, each, USUAL_TRIALS, multiples, None, None) for each in points
    ]
    batches = [batch for batch in batches if batch.stored]
    in_full = stored_at_each(store, worlds, failure.points, failure.trial, None)
    with showing_progress("report", progress) as tell:
        stored = [*in_full, *(each for batch in batches for each in batch.stored)]
        computed = with_paths(study, worlds, stored, tell, _SECONDS)
        trials, samples = (
            [each for each in computed[: len(in_full)] if each],
            samples_of(study, batches, computed[len(in_full) :]),
        )
        tell("drawing", 0, 0)
        counts = "; ".join(f"{' '.join(each.name.split())}: {tally(each)}".removeprefix(": ") for each in samples)
        paths = picture(f"Paths. {counts}", lambda: figure_of_paths(study, samples, None, (), _MOST_BANDS), "png")
        # The one that gets through comes first, for the colour of an arrival.
        names, title = point_names(study, failure.points[::-1], 30), title_of(study, trials)
        one = picture(" ".join(title), lambda: trial_picture(trials[::-1], names, title).figure, "png")
    notes = (
        [f"These are {len(points)} of the {len(every):,} points; mppilab paths draws any others."]
        if len(points) < len(every)
        else []
    )
    if differing := sum(bool(each and each.path.differing) for each in computed):
        notes.append(f"They were computed again, and {differing:,} differ from the stored trials.")
    elif all(each and each.path.is_kept for each in computed):
        notes.append("The store kept them from the very trials that are counted.")
    else:
        notes.append("They were computed again, and each matches its stored trial bit for bit.")
    heading = "One failure" if failure.alike else "The worst trial"
    return Scenes(paths, " ".join(notes), heading, one, _told(study, failure, trials), _command(study, failure))


def scenes(store: Store, contests: Sequence[Sequence[Point]], trust_code: bool, progress: bool) -> Scenes | None:
    """The report's paths and its failure, or None for a study without paths.

    Where they are not kept and cannot be computed again, it says why instead.
    """
    study = store.study
    if not (study.has_outcomes and kind_of(study).has_paths):
        return None
    finished = [[point for point in contest if len(outcomes(store, point, None).trials)] for contest in contests]
    if not (finished := list(filter(None, finished))):
        return None
    worlds = Worlds(store, trust_code)
    if not worlds.may_compute and not any(worlds.kept(point) for contest in finished for point in contest):
        code = listed([name for name in study.files if name.endswith(".py")])
        why = f"drawing them would run Python code that the store holds ({code}). If you trust it, add --trust-code."
    else:
        try:
            return _scenes(store, worlds, finished, progress)
        except MppilabError as error:
            why = str(error)
    warnings.warn(f"the report has no paths: {why}", MppilabWarning, stacklevel=2)
    return Scenes(Picture(f"There are no paths: {why}"))
