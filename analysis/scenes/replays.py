"""`replay`: one stored trial drawn, from its kept path or computed again and checked against the store."""

from collections.abc import Sequence

import xarray as xr

from mppilab.analysis.figures.style import COLOURS, PICTURES, described, point_names, save, styled
from mppilab.analysis.output_files import Out, suffix_of
from mppilab.analysis.scenes.animation import film, frame_rate
from mppilab.analysis.scenes.datasets import as_dataset
from mppilab.analysis.scenes.function_replay import called_again
from mppilab.analysis.scenes.one_trial import trial_picture
from mppilab.analysis.scenes.rendered import filming, save_film, save_rendered
from mppilab.analysis.scenes.series import find_states
from mppilab.analysis.scenes.trial_choice import chosen_trial
from mppilab.analysis.scenes.trials import Stored, Trial, Worlds, lacking_scenes, stored_trials, with_paths, with_plans
from mppilab.analysis.selection import Where, label_counts, select
from mppilab.analysis.text.progress import showing_progress
from mppilab.control.engines.pictures.video import VIDEOS, check_writable
from mppilab.study.description import Point, Study
from mppilab.study.errors import InputError
from mppilab.study.kinds.registry import kind_of
from mppilab.study.labels import for_reading, spelled
from mppilab.study.store.backends.locations import Location, open_backend
from mppilab.study.store.manifest import existing_manifest
from mppilab.study.store.reader import Store
from mppilab.study.store.results import reading
from mppilab.study.text import counted, one_line

_ENDED = {"goal": "reaches the goal", "collision": "crashes", "timeout": "times out", "diverged": "diverges"}


def _choose(study: Study, points: Sequence[Point], why: str, kept: Sequence[Point]) -> InputError:
    axes = zip(study.axes, label_counts(points), label_counts(kept), strict=True)
    fixed = [axis.dim for axis, before, after in axes if after == 1 < before]
    example = " ".join(f"--where {dim}={spelled(study.labels(kept[0])[dim])}" for dim in fixed)
    return InputError(f"{len(points)} points have that trial, and {why}. Choose fewer, as in {example}")


def _check_overlay(study: Study, points: Sequence[Point], worlds: Worlds, is_film: bool) -> None:
    if len(points) > len(COLOURS):
        raise _choose(study, points, f"at most {len(COLOURS)} can be told apart", points[:1])
    if len(alike := [point for point in points if worlds.of(point).is_like(worlds.of(points[0]))]) < len(points):
        raise _choose(study, points, "their systems differ", alike)
    if len(points) > 1 and is_film and worlds.of(points[0]).is_rendered:
        raise _choose(study, points, "a film of a MuJoCo model shows one", points[:1])


def stored_at_each(
    store: Store, worlds: Worlds, points: Sequence[Point], trial: int, episode: int | None
) -> list[Stored]:
    found = [stored_trials(store, worlds, point, [trial], episode, in_full=True) for point in points]
    for point in (point for point, each in zip(points, found, strict=True) if not each):
        place = f" at {store.study.describe(point)}" if len(points) > 1 else ""
        raise InputError(
            f"trial {trial} is not stored{place}: it is unfinished, damaged, or outside 0 to {point.trials - 1}."
        )
    for point in (each[0].point for each in found if not (each[0].kept or worlds.may_compute)):
        kept = ", ".join(map(str, worlds.kept(point, episode)))
        try:
            store.study.check_trusted(False)
        except InputError as error:
            raise InputError(f"{error} Without it, choose a kept trial: {kept}." if kept else str(error)) from None
    return [each[0] for each in found]


def story(trial: Trial) -> str:
    steps = counted(trial.path.steps[-1], "step")
    seconds = f" ({trial.times[-1]:.4g} s)" if trial.world.dt != 1 else ""
    return (
        f"{_ENDED[trial.ending]} after {steps}{seconds}"
        if trial.ending in _ENDED
        else f"runs its full {steps}{seconds}"
    )


def title_of(study: Study, trials: Sequence[Trial]) -> list[str]:
    """The lines of a replay's title. `study` has the labels to show."""
    within = f", episode {trials[0].episode}" if study.has_episodes else ""
    labels = [study.labels(trial.point) for trial in trials]
    shared = {dim: label for dim, label in labels[0].items() if all(each[dim] == label for each in labels)}
    opening = f"{described({'': study.name} | shared, 200)}: trial {trials[0].number}{within}"
    names = point_names(study, [trial.point for trial in trials], 200)
    differing = [name for name, trial in zip(names, trials, strict=True) if trial.path.differing]
    places = f" at {'; '.join(differing)}" if any(differing) else ""
    doubt = f"Not the stored trial{places}: this is another run of the same seed, and its results differ."
    title = f"{opening} {story(trials[0])}" if len(trials) == 1 else opening
    return [title, *([doubt] if differing else []), *lacking_scenes(trials)]


def _dataset(study: Study, trials: Sequence[Trial], why: str) -> xr.Dataset:
    dataset = as_dataset(study, [trial.point for trial in trials], trials, with_measurements=True).isel(trial=0)
    lines = [
        f"trial {trial.number}{f', episode {trial.episode}' if study.has_episodes else ''} at "
        f"{one_line(study.describe(trial.point))}: {trial.ending} after {trial.path.steps[-1]} steps"
        + (", in another run of the same seed" if trial.path.differing else "")
        for trial in trials
    ]
    differing = sorted({name for trial in trials for name in trial.path.differing})
    about = {"summary": "\n".join(lines), "matches": not differing, "differing": differing, "chosen": why}
    about["kept"] = all(trial.path.is_kept for trial in trials)
    dataset = dataset.drop_vars(["matches", "kept"]).assign_attrs(about)
    if len(trials) > 1:
        return dataset
    return dataset.isel(point=0).drop_vars("outcome").assign_attrs(outcome=trials[0].path.outcome)


def replay(
    store: Location,
    trial: int | str,
    out: Out | None = None,
    *,
    where: Where = (),
    episode: int | None = None,
    trust_code: bool = False,
    metric: str | None = None,
    states: Sequence[str | int] = (),
    camera: str | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Gives every step of one stored trial, and can draw it, as `mppilab replay` does.

    The path is the one that the store kept. Otherwise the trial is computed again, and checked against the store.

    Args:
        store: The store's folder, or s3://bucket/prefix.
        trial: A trial's number, "worst", "median", an outcome's name, "failed", or "disagree" for one in which one
            point arrives and another does not.
        out: A .png, .pdf or .svg file for a figure, or a .gif or .mp4 for a film.
        where: Only the points with these labels: a mapping of axes to a label or a list of labels, or a list of
            "AXIS=LABEL" texts.
        episode: The episode of a learning trial, from 0. The default is the last.
        trust_code: Allow the Python code that the store holds to run. Give it only for a store that you trust.
        metric: The rate or mean by which "worst" and "median" go.
        states: The states to draw, by name or by index. The default is all.
        camera: The name of one of a MuJoCo model's cameras.
        progress: Show progress on stderr.

    Returns:
        A Dataset of the `state`, `control`, `time`, `cost`, `effective_samples`, `clearance` and `distance` at each
        `step`. Several points add the dimension `point`. Its `attrs` say whether it `matches` the store and whether its
        path was `kept` there, and give a single point's `outcome`.

        For a `function` study it holds what the function returns, and its `attrs` give the `seed` and any `traceback`.

    Raises:
        InputError: If there is no such trial, the points cannot be drawn together, the store's code is needed and not
            trusted, or the runs were imported.
        MppilabError: If the trial cannot be computed or filmed on this machine.
    """
    suffix = "" if out is None else suffix_of(out, (*PICTURES, *VIDEOS))
    with filming():
        check_writable(suffix)

    def call(opened: Store) -> xr.Dataset:
        points = select(opened.study, where)
        opened.study.check_trusted(trust_code)
        if not kind_of(opened.study).is_computed:
            raise InputError("mppilab cannot compute imported runs again. `mppilab export` lists their results.")
        if out is not None or states or camera or episode is not None:
            raise InputError("these trials have no states to draw. Leave out --out, --state, --camera and --episode.")
        if len(points) > 1:
            raise _choose(opened.study, points, "one is called at a time", points[:1])
        return called_again(opened, points[0], *chosen_trial(opened, points, trial, None, metric))

    if not kind_of(existing_manifest(open_backend(store)).study).has_paths:
        return reading(store, call, warn=False)

    def find(opened: Store) -> tuple[Study, Worlds, list[Stored], str]:
        points, worlds = select(opened.study, where), Worlds(opened, trust_code)
        _check_overlay(opened.study, points, worlds, suffix in VIDEOS)
        number, why = chosen_trial(opened, points, trial, episode, metric)
        return opened.study, worlds, stored_at_each(opened, worlds, points, number, episode), why

    study, worlds, stored, why = reading(store, find, warn=False)
    world = worlds.of(stored[0].point)
    shown = find_states(world, states) if states != () else None
    if camera is not None and not world.is_rendered:
        raise InputError("--camera names a camera of a MuJoCo model, and this system is none. Leave it out.")
    with showing_progress("replay", progress) as tell, styled():
        trials = [
            each for each in (with_plans if suffix in VIDEOS else with_paths)(study, worlds, stored, tell) if each
        ]
        if out is not None:
            tell("drawing", 0, 0)
            readable = for_reading(study)
            names, title = point_names(readable, [each.point for each in trials], 30), title_of(readable, trials)
            if suffix in VIDEOS and world.is_rendered:
                save_rendered(trials[0], out, ". ".join(title), camera)
            elif suffix in VIDEOS:
                save_film(film(trial_picture(trials, names, title, shown, True), trials, tell), frame_rate(trials), out)
            else:
                save(trial_picture(trials, names, title, shown, camera=camera).figure, out)
    return _dataset(study, trials, why)
