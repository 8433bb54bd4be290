"""A store's progress, integrity and data, for `status`, `verify` and Python."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from mppilab.study import errors, ranges
from mppilab.study.description import Verdict
from mppilab.study.errors import DamageWarning, InputError, MppilabWarning, suggestion
from mppilab.study.kinds.registry import kind_of
from mppilab.study.store.backends.locations import Location, open_backend
from mppilab.study.store.manifest import existing_manifest
from mppilab.study.store.paths.upkeep import damaged_paths
from mppilab.study.store.reader import Store
from mppilab.study.store.stops import wanted
from mppilab.study.store.stored_files import damaged_copies
from mppilab.study.store.survey import survey, wrong_descriptions
from mppilab.study.trial_warnings import doubt_sentences

if TYPE_CHECKING:
    import xarray as xr

Result = TypeVar("Result")

_OPEN = Verdict("", "has not stopped")


def resume_command(store: Store) -> str:
    return kind_of(store.study).resume_command(store.study, store.backend.location)


def reading(location: Location, work: Callable[[Store], Result], warn: bool = True) -> Result:
    """Returns `work(store)`, and repeats it if the store was laid out anew meanwhile.

    With `warn`, it warns of unfinished trials, doubts and damage.
    """
    backend = open_backend(location)
    manifest = existing_manifest(backend)
    while True:
        store = Store(backend, manifest)
        result = work(store)
        shortfall = _shortfall(store) if warn else ""
        manifest = existing_manifest(backend)
        if manifest.generation == store.manifest.generation:
            break
    if shortfall:
        warnings.warn(f"partial results: {shortfall}.", MppilabWarning, stacklevel=3)
    if warn:
        errors.warn(doubt_sentences(store.study, store.manifest.doubts))
    if warn and store.damage and manifest.platforms:
        message = f"{len(store.damage)} damaged file(s), such as {min(store.damage)}: their trials are left out."
        warnings.warn(f"{message} `{resume_command(store)}` computes them again.", DamageWarning, stacklevel=3)
    return result


def _shortfall(store: Store) -> str:
    missing = progress(store)["missing"].sum()
    return f"{missing:,} trials are not finished" if missing else ""


def progress(store: Store) -> pd.DataFrame:
    study, rows = store.study, []
    for number, (point, done) in enumerate(zip(study.points, survey(store).done, strict=True)):
        count = wanted(store, number, done)
        given = kind_of(study).given(point.settings)
        missing = given.trials - ranges.count(done) if given else ranges.count(ranges.gaps(done, 0, count))
        rows.append({**study.labels(point), "done": ranges.count(done), "missing": missing})
        if study.question:
            word, reason, _ = store.manifest.verdicts.get(number, _OPEN) if not missing else _OPEN
            rows[-1].update(verdict=word, note=reason)
    frame = pd.DataFrame(rows)
    frame.attrs.update(name=study.name, protocol=study.protocol, resume=resume_command(store))
    frame.attrs.update(platforms=list(store.manifest.platforms), points=len(rows))
    frame.attrs.update(being_tuned=sum(point.awaits_tuning for point in study.points))
    return frame


def status(store: Location) -> pd.DataFrame:
    """Counts a store's finished trials, as `mppilab status` does.

    It works during a run. It reads only the marks of which trials are done, so use `verify` to check their data.

    Args:
        store: The store's folder, or s3://bucket/prefix.

    Returns:
        A row for each point, with its labels and its counts of `done` and `missing` trials. Under `decide`, a point
        that has stopped also has its `verdict`, and a `note` that says why. The frame's `attrs` hold the study's `name`
        and `protocol`, the `platforms` that computed it, and the command to `resume` it.

    Raises:
        InputError: If there is no study at `store`.
    """
    return reading(store, progress, warn=False)


def verify(store: Location) -> pd.DataFrame:
    """Reads and checks every file of a store, as `mppilab verify` does. It changes nothing.

    Args:
        store: The store's folder, or s3://bucket/prefix.

    Returns:
        A row for each damaged `file` and `point`, with the `problem` and the `trials` that are lost. It is empty for a
        sound store. Its `attrs` hold the count of `sound` trials, and under `resume` the command that mends it.

    Raises:
        InputError: If there is no study at `store`.
    """

    def check(opened: Store) -> pd.DataFrame:
        study, found = opened.study, survey(opened, check_data=True)
        rows = [
            {
                "file": key,
                "problem": opened.damage[key],
                "point": study.describe(study.points[number]),
                "trials": ranges.spelled(trials),
            }
            for key, number, trials in found.losses
        ]
        wrong = [*wrong_descriptions(opened), *damaged_copies(opened.backend, opened.manifest.separate_files)]
        harmless = dict.fromkeys(wrong, "missing or altered") | damaged_paths(opened.backend) | opened.damage
        costly = {loss.key for loss in found.losses}
        rows += [
            {"file": key, "problem": problem, "point": "", "trials": ""}
            for key, problem in harmless.items()
            if key not in costly
        ]
        frame = pd.DataFrame(rows, columns=["file", "problem", "point", "trials"])
        frame.attrs.update(sound=sum(map(ranges.count, found.done)), resume=resume_command(opened))
        return frame

    return reading(store, check, warn=False)


def load_results(store: Location, variables: Sequence[str] | None = None) -> "xr.Dataset":
    """Reads a store's results into memory, and checks them as it does.

    Args:
        store: The store's folder, or s3://bucket/prefix.
        variables: The names of the variables to read. The default is all.

    Returns:
        A Dataset with a dimension for each axis of the sweep, and `trial`. Curves and fields have further ones. `done`
        is true for each trial that is finished and undamaged. The others hold NaN, or −1 in whole numbers.

    Raises:
        InputError: If there is no study at `store`, or it has no such variable.

    Example:
        With the store from the example of `import_results`:

        >>> from mppilab import study
        >>> results = study.load_results("runs.zarr")
        >>> results.crashed.sum("trial").to_series().to_dict()
        {'pid': 20.0, 'mpc': 5.0}
    """
    import xarray as xr

    def load(opened: Store) -> xr.Dataset:
        layout = opened.layout
        names = [name for name in variables or layout.variables if name != "done"]
        if unknown := [name for name in names if name not in layout.variables]:
            raise InputError(f"the store has no variable {unknown[0]!r}. {suggestion(unknown[0], layout.variables)}")
        arrays = {name: layout.variables[name] for name in (*names, "done")}
        data = {name: array.filled(*array.shape) for name, array in arrays.items()}
        for point in opened.study.points:
            for trials, values in opened.rows(point, names):
                data["done"][point.index][trials] = True
                for name, rows in values.items():
                    placed = arrays[name].filled(len(trials), *arrays[name].shape[len(point.index) + 1 :])
                    placed[:, *layout.inner_index(arrays[name], point)] = rows
                    data[name][point.index][trials] = placed
        labels = {dim: list(values) for dim, values in layout.coordinates.items()} | {"trial": np.arange(layout.trials)}
        return xr.Dataset(
            {name: (array.dims, data[name], dict(array.attributes)) for name, array in arrays.items()},
            {dim: (dim, values, dict(layout.coordinate_arrays[dim].attributes)) for dim, values in labels.items()},
        )

    return reading(store, load)
