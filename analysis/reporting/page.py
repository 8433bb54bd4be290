"""`report`: one HTML file that needs no network."""

import functools
import io
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from ruamel.yaml import YAML

from mppilab.analysis.deciding.wording import question_in_words, shortfalls, verdict_sentences
from mppilab.analysis.figures.plots import figure_of
from mppilab.analysis.figures.style import for_readers, styled
from mppilab.analysis.figures.tuning import MOST_POINTS, tuning_figure
from mppilab.analysis.metrics import comparable_name, default_metrics, find_metrics
from mppilab.analysis.output_files import Out, replacing, suffix_of
from mppilab.analysis.pooling import lucky_axes
from mppilab.analysis.reporting import findings
from mppilab.analysis.reporting.answer import answers, telling_metric
from mppilab.analysis.reporting.causes import causes
from mppilab.analysis.reporting.pictures import Picture, picture
from mppilab.analysis.selection import Where, find_axis, find_label, is_replication, label_counts, select
from mppilab.analysis.stats.means import tail
from mppilab.analysis.tables import differences, estimates, main_metric
from mppilab.analysis.text.formats import split_sheet
from mppilab.analysis.text.table_layout import sheets_of
from mppilab.analysis.tuning import choices
from mppilab.study.as_json import resolved_spec
from mppilab.study.description import Point, Study
from mppilab.study.errors import InputError
from mppilab.study.kinds.registry import is_paired, kind_of, usual_of
from mppilab.study.store import results
from mppilab.study.store.backends.locations import Location
from mppilab.study.store.failures import failure_texts, failures_in
from mppilab.study.store.reader import Store
from mppilab.study.text import counted
from mppilab.study.tuning.search_warnings import doubtful_choices
from mppilab.study.version import VERSION

_MOST_ROWS = 200
_MOST_COMPARED = 200
_TUNING_FIGURES = 4
_TABLE_WIDTH = 120


def _figures(
    store: Store, points: Sequence[Point], metrics: Sequence[str] | None, confidence: float, pool: Sequence[str]
) -> Iterator[Picture]:
    wanted = [("auto", name) for name in metrics[:3]] if metrics else usual_of(store.study, points).figures
    if not metrics:
        wanted = [*wanted, *[("curves", each.name) for each in store.study.variables if each.size][:3]]
    for kind, metric in wanted:
        metric = telling_metric(store, points) if metric == "goal_rate" and not metrics else metric
        name = "the outcomes over time" if kind == "outcomes" else metric or "the estimator error"
        try:
            yield picture(
                f"figure of {name}", functools.partial(figure_of, store, points, kind, metric, confidence, pool)
            )
        except InputError as error:
            yield Picture(f"There is no figure of {name}: {error}")


def _tuning(study: Study, points: Sequence[Point]) -> dict[str, Any] | None:
    if not (tuned := [point for point in points if point.choice]):
        return None
    batches = [tuned[i : i + MOST_POINTS] for i in range(0, len(tuned), MOST_POINTS)][:_TUNING_FIGURES]
    indices = {point.index for point in tuned}
    cautions = doubtful_choices(study, [i for i, point in enumerate(study.points) if point.index in indices])
    return {
        "sheets": sheets_of(choices(study, tuned)),
        "cautions": [each[0].upper() + each[1:] for each in cautions],
        "figures": [
            picture(
                f"The candidates from {study.describe(batch[0])} on",
                functools.partial(tuning_figure, study, batch),
                "png",
                has_narrow=False,
            )
            for batch in batches
        ],
        "undrawn": len(tuned) - sum(map(len, batches)),
    }


def _contrast(store: Store, points: Sequence[Point], along: str | None, baseline: Any) -> tuple[int, int] | None:
    """The positions of the axis to compare along and of its baseline, or None for no comparison.

    By default they are those of the study's question. Without one it is the last axis of words, against `fixed` if it
    has that label and else against its first.
    """
    axes, question = store.study.axes, store.study.question
    decided = [i for i in question.positions(store.study) if label_counts(points)[i] > 1] if question else []
    if along is not None:
        position = find_axis(store.study, along)
    elif decided:
        position = decided[-1]
    else:
        varied = [i for i, count in enumerate(label_counts(points)) if count > 1]
        varied = [i for i in varied if i not in lucky_axes(store.study, points)]
        varied = [i for i in varied if not is_replication(axes[i])] or varied
        worded = [i for i in varied if isinstance(axes[i].labels[0], str) and axes[i].key != "environment"]
        if not varied or (len(points) > _MOST_COMPARED and baseline is None):
            return None
        position = (worded or varied)[-1]
    if baseline is not None:
        return position, find_label(axes[position], baseline)
    if question and question.baseline is not None and position in decided:
        return position, question.baseline
    present = sorted({point.index[position] for point in points})
    return position, next((i for i in present if axes[position].labels[i] == "fixed"), present[0])


def _verdicts(store: Store, points: Sequence[Point]) -> list[str]:
    """A paragraph with the run's own answer to its question, or none if it gave no verdict."""
    if not (found := verdict_sentences(store, points)):
        return []
    assert store.study.question is not None
    judged = f"judged the points {question_in_words(store.study)}, at {100 * store.study.question.confidence:g}%"
    return [" ".join([f"The run {judged}.", *(f"{each[0].upper()}{each[1:]}." for each in found)])]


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
    opened: Store,
    where: Where,
    metrics: Sequence[str] | None,
    along: str | None,
    baseline: Any,
    confidence: float,
    scenes_of: Callable[[Store, list[list[Point]]], Any],
) -> str:
    points, store = select(opened.study, where), for_readers(opened)
    study, contrast = store.study, _contrast(opened, points, along, baseline)
    tail(confidence)
    pool = [study.axes[i].dim for i in lucky_axes(study, points) if not contrast or i != contrast[0]]
    found = answers(store, points, contrast, metrics, confidence, pool)
    asked = metrics and [each.spec.name for each in find_metrics(study, metrics)]
    if not metrics and (main := main_metric(store, points)) not in default_metrics(study, points):
        metrics = [main, "mean_cost", "control_effort", *default_metrics(study)[2:]]
    table = estimates(store, points, metrics, confidence, pool)
    metrics = metrics and list(table["metric"].unique())
    compared = metrics and [comparable_name(study, name, [points]) for name in metrics]
    paired = differences(store, points, *contrast, compared, confidence, pool) if contrast else pd.DataFrame()
    content = {
        "answer": _verdicts(store, points) + [each for answer in found for each in answer.sentences],
        "crossovers": findings.crossovers(study, table),
        "rankings": [sheet for answer in found if answer.ranking is not None for sheet in sheets_of(answer.ranking)],
        "figures": list(_figures(store, points, metrics, confidence, pool)),
        "estimates": [part for sheet in sheets_of(table)[:1] for part in split_sheet(sheet, _TABLE_WIDTH)],
        "further": findings.capped([each for answer in found for each in answer.further]),
        "differences": [] if paired.empty else sheets_of(paired),
        "causes": causes(store, points, asked, confidence),
        "tuning": _tuning(study, points),
        "diagnostics": findings.diagnostics(store, points),
        "failures": failure_texts(store, failures_in(store, points)),
        "is_paired": is_paired(study),
        "has_paths": kind_of(study).has_paths,
        "provenance": sheets_of(_provenance(store, points)) if store.manifest.platforms else [],
        "spec": _spec_text(opened),
        "sources": {name: study.files[name].decode() for name in study.files if name.endswith(".py")},
        "scenes": scenes_of(store, [contest for answer in found for contest in answer.contests]),
    }
    alerts = []
    if missing := results.progress(store)["missing"].sum():
        alerts.append(f"These results are partial: {missing:,} trials are not finished.")
    if store.damage:
        alerts.append(f"{len(store.damage)} file(s) of the store are damaged, and their trials are left out.")
    alerts += shortfalls(store, points)
    trials = table.groupby("metric")["n"].sum().max()
    extent = (
        f"{len(points):,} of {len(study.points):,} points and {trials:,} trials of the "
        f"{study.protocol} protocol. Brackets hold {100 * confidence:g}% confidence intervals."
    )
    rules = Counter(point.precision for point in points)
    for rule in filter(None, rules):
        which = "Each point" if len(rules) == 1 else counted(rules[rule], "point")
        extent += f" {which} ran until {rule.metric} was known to ±{rule.half_width:g}, or to its cap."
    if study.question:
        extent += " Each point ran until its verdict or its cap, and the intervals hold wherever it stopped."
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
    trust_code: bool = False,
    paths: bool = True,
    progress: bool = False,
) -> None:
    """Writes a study's report to one HTML file that needs no network, as `mppilab report` does.

    It holds the ranking, paths, one failure, its causes, figures, tables, diagnostics and the spec.

    Args:
        store: The store's folder, or s3://bucket/prefix.
        out: The .html file, which is replaced if it exists.
        metrics: The metrics to show, of which the first leads. The default is the study's usual ones.
        where: Only the points with these labels: a mapping of axes to a label or a list of labels, or a list of
            "AXIS=LABEL" texts.
        along: The axis to compare along. The default is that of the store's `decide`, or else the last whose
            labels are words.
        baseline: The label to compare with. The default is that of the store's `decide`, or else "fixed" if the
            axis has it, and else its first.
        confidence: The level of every interval, between 0 and 1.
        trust_code: Allow the Python code that the store holds to run. Give it only for a store that you trust.
        paths: Draw paths and one failure. They are those that the store keeps, and are otherwise computed again.
        progress: Show progress on stderr.

    Raises:
        InputError: If there is no study at `store`, an axis, label or metric is unknown, or `out` cannot be written.
    """
    suffix_of(out, ("html", "htm"))

    def scenes_of(opened: Store, contests: list[list[Point]]) -> Any:
        if not paths:
            return None
        from mppilab.analysis.reporting.scenes import scenes  # it imports JAX

        return scenes(opened, contests, trust_code, progress)

    with styled():
        page = results.reading(
            store, lambda opened: _page(opened, where, metrics, along, baseline, confidence, scenes_of)
        )
    with replacing(out) as path:
        path.write_text(page, encoding="utf-8")
