"""`trials` and `export`: a row for each trial, for analysis elsewhere."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from mppilab.analysis.output_files import Out, replacing, suffix_of
from mppilab.analysis.samples import PointData
from mppilab.analysis.selection import Where, select
from mppilab.analysis.text.escaping import for_spreadsheet
from mppilab.study.description import OUTCOMES
from mppilab.study.kinds.registry import catalogue_of, usual_of
from mppilab.study.store.backends.locations import Location
from mppilab.study.store.reader import Store
from mppilab.study.store.results import reading


def as_columns(variables: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Splits each vector into columns named `goal[0]`, `goal[1]` and so on."""
    columns: dict[str, np.ndarray] = {}
    for name, values in variables.items():
        columns |= {f"{name}[{i}]": each for i, each in enumerate(values.T)} if values.ndim > 1 else {name: values}
    return columns


def _frames(store: Store, where: Where, spreadsheet: bool = False) -> Iterator[pd.DataFrame]:
    """Yields a frame for each point, with a row for each finished trial."""
    study, known = store.study, catalogue_of(store.study).bases
    escape = for_spreadsheet if spreadsheet else str
    listed = [*(each for each in study.variables if not each.dims), *study.draws]
    for point in select(study, where):
        data, rows = PointData(store, point), store.read(point, [each.name for each in listed])
        frame = pd.DataFrame({"trial": rows.trials, **as_columns(rows.values)})
        if "outcome" in frame:
            frame["outcome"] = frame["outcome"].map(dict(enumerate(OUTCOMES))).astype("string")
        for name in (name for name, values in as_columns(rows.values).items() if values.dtype == object):
            frame[name] = frame[name].map(escape).astype("string")
        for name in usual_of(study).exported:
            numbers, values = data.sample(known[name])
            frame[name] = pd.Series(values, numbers).reindex(rows.trials).to_numpy()
            if spreadsheet and known[name].scale == "time":
                frame[name] = frame[name].astype(object).replace(np.inf, f"> {data.horizon}")
        for position, (dim, label) in enumerate(study.labels(point).items()):
            value, kind = (escape(label), "string") if isinstance(label, str) else (label, type(label))
            frame.insert(position, dim, pd.Series(value, frame.index, kind))
        yield frame


def trials(store: Location, *, where: Where = ()) -> pd.DataFrame:
    """Lists the results of every finished trial.

    Args:
        store: The store's folder, or s3://bucket/prefix.
        where: Only the points with these labels: a mapping of axes to a label or a list of labels, or a list of
            "AXIS=LABEL" texts.

    Returns:
        A row for each trial: its point's labels, its `trial` number, its scalar results and its draws. A drawn vector
        has a column for each component, such as `goal[0]`. Curves are left out: `load_results` has them.

    Raises:
        InputError: If there is no study at `store`, or `where` names no point.
    """
    return reading(store, lambda opened: pd.concat(_frames(opened, where), ignore_index=True))


def export(store: Location, out: Out, *, where: Where = ()) -> None:
    """Writes the rows of `trials` to a file, as `mppilab export` does. It holds one point in memory at a time.

    Args:
        store: The store's folder, or s3://bucket/prefix.
        out: A .csv or .parquet file, which is replaced if it exists.
        where: Only the points with these labels: a mapping of axes to a label or a list of labels, or a list of
            "AXIS=LABEL" texts.

    Raises:
        InputError: If there is no study at `store`, `where` names no point, or `out` has another suffix or cannot be
            written.
    """
    suffix = suffix_of(out, ("csv", "parquet"))

    def write(opened: Store) -> None:
        with replacing(out) as path:
            if suffix == "csv":
                with path.open("w", encoding="utf-8", newline="") as stream:
                    for position, frame in enumerate(_frames(opened, where, spreadsheet=True)):
                        frame.to_csv(stream, header=position == 0, index=False, lineterminator="\n")
                return
            import pyarrow as pa
            import pyarrow.parquet as pq

            tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in _frames(opened, where))
            first = next(tables)
            with pq.ParquetWriter(path, first.schema) as writer:
                writer.write_table(first)
                for each in tables:
                    writer.write_table(each)

    reading(store, write)
