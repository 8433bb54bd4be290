"""`report`: one HTML file that needs no network."""

import base64
import io
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from ruamel.yaml import YAML

from mppilab.analysis.caveats import precision_shortfalls
from mppilab.analysis.figures.plots import figure_of
from mppilab.analysis.figures.style import styled
from mppilab.analysis.metrics import default_metrics
from mppilab.analysis.output_files import Out, replacing, suffix_of
from mppilab.analysis.reporting import findings
from mppilab.analysis.selection import Where, find_axis, find_label, is_replication, label_counts, select
from mppilab.analysis.tables import differences, estimates, main_metric
from mppilab.analysis.text.formats import split_sheet
from mppilab.analysis.text.table_layout import sheets_of
from mppilab.study.as_json import resolved_spec
from mppilab.study.description import Point
from mppilab.study.errors import InputError
from mppilab.study.store.backends.locations import Location
from mppilab.study.store.reader import Store
from mppilab.study.store.results import progress, reading
from mppilab.study.version import VERSION

_MOST_ROWS = 200
_MOST_COMPARED = 200
_TABLE_WIDTH = 120
_FIGURES: dict[str, tuple[tuple[str, str | None], ...]] = {
    "episode": (("auto", "terminal_cost"), ("auto", "goal_rate")),
    "calibration": (("auto", None), ("cells", None)),
    "learning": (("auto", "reward"), ("auto", "estimator_error")),
}


def _figures(
    store: Store, points: Sequence[Point], metrics: Sequence[str] | None, confidence: float
) -> Iterator[tuple[str, str]]:
    for kind, metric in [("auto", name) for name in metrics[:3]] if metrics else _FIGURES[store.study.protocol]:
        picture = io.BytesIO()
        try:
            with styled():
                figure_of(store, points, kind, metric, confidence).savefig(
                    picture, format="svg", metadata={"Date": None}
                )
        except InputError as error:
            yield f"There is no figure of {metric or 'the estimator error'}: {error}", ""
        else:
            yield (f"figure of {metric or 'the estimator error'}", base64.b64encode(picture.getvalue()).decode())


def _contrast(store: Store, points: Sequence[Point], along: str | None, baseline: Any) -> tuple[int, int] | None:
    """By default the last axis of words, against `fixed` if it has that label and else against its first."""
    axes = store.study.axes
    if along is not None:
        position = find_axis(store.study, along)
    else:
        varied = [i for i, count in enumerate(label_counts(points)) if count > 1]
        varied = [i for i in varied if not is_replication(axes[i])] or varied
        worded = [i for i in varied if isinstance(axes[i].labels[0], str) and axes[i].key != "environment"]
        if not varied or (len(points) > _MOST_COMPARED and baseline is None):
            return None
        position = (worded or varied)[-1]
    if baseline is not None:
        return position, find_label(axes[position], baseline)
    present = sorted({point.index[position] for point in points})
    return position, next((i for i in present if axes[position].labels[i] == "fixed"), present[0])


def _provenance(store: Store, points: Sequence[Point]) -> pd.DataFrame:
    counts: Counter[int] = Counter()
    for point in points:
        for rows in store.rows(point, ["computed_by"]):
            counts.update(pd.Series(rows.values["computed_by"]).value_counts().to_dict())
    return pd.DataFrame([{**platform, "trials": counts[i]} for i, platform in enumerate(store.manifest.platforms)])


def _spec_text(store: Store) -> str:
    text, yaml = io.StringIO(), YAML(typ="safe", pure=True)
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    yaml.representer.ignore_aliases = lambda _: True
    yaml.width = 110
    yaml.dump(resolved_spec(store.study), text)
    return text.getvalue()


def _page(
    store: Store, where: Where, metrics: Sequence[str] | None, along: str | None, baseline: Any, confidence: float
) -> str:
    study, points = store.study, select(store.study, where)
    if not metrics and (main := main_metric(store, points)) not in default_metrics(study):
        metrics = [main, "mean_cost", "control_effort", *default_metrics(study)[2:]]
    table = estimates(store, points, metrics, confidence)
    metrics = metrics and list(table["metric"].unique())
    main = (metrics or default_metrics(study))[0]
    simultaneous = estimates(store, points, [main], 1 - (1 - confidence) / len(points))
    sentences, paired = findings.extremes(simultaneous, main), []
    if contrast := _contrast(store, points, along, baseline):
        frame = differences(store, points, *contrast, metrics, confidence)
        if not frame.empty:
            sentences += findings.comparisons(frame, main)
            paired = sheets_of(frame)
    content = {
        "findings": sentences + findings.crossovers(table),
        "figures": list(_figures(store, points, metrics, confidence)),
        "estimates": split_sheet(sheets_of(table)[0], _TABLE_WIDTH),
        "differences": paired,
        "diagnostics": findings.diagnostics(store, points),
        "provenance": sheets_of(_provenance(store, points)) if store.manifest.platforms else [],
        "spec": _spec_text(store),
        "sources": {name: study.files[name].decode() for name in study.files if name.endswith(".py")},
    }
    counts = progress(store)
    alerts = [f"These results are partial: {counts['missing'].sum():,} trials are not finished."] * int(
        counts["missing"].any()
    )
    alerts += [f"{len(store.damage)} file(s) of the store are damaged, and their trials are left out."] * bool(
        store.damage
    )
    alerts += precision_shortfalls(store, points)
    rule, trials = study.precision, table.groupby("metric")["n"].sum().max()
    extent = (
        f"{len(points):,} of {len(study.points):,} points and {trials:,} trials of the "
        f"{study.protocol} protocol. Brackets hold {100 * confidence:g}% confidence intervals."
        + (f" Each point ran until {rule.metric} was known to ±{rule.half_width:g}, or to its cap." if rule else "")
    )
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template("report.html").render(
        content,
        study=study,
        extent=extent,
        alerts=alerts,
        most_rows=_MOST_ROWS,
        version=VERSION,
        format_version=store.manifest.format_version,
    )


def report(
    store: Location,
    out: Out,
    *,
    metrics: Sequence[str] | None = None,
    where: Where = (),
    along: str | None = None,
    baseline: Any = None,
    confidence: float = 0.95,
) -> None:
    """Writes findings, figures, tables, diagnostics, the spec and provenance to one HTML file."""
    suffix_of(out, ("html", "htm"))
    page = reading(store, lambda opened: _page(opened, where, metrics, along, baseline, confidence))
    with replacing(out) as path:
        path.write_text(page, encoding="utf-8")
