import itertools
from html import unescape

import numpy as np
import pandas as pd
import pytest
from helpers import SMALL, run_inline
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy import stats

from mppilab.analysis import plot, report, table
from mppilab.analysis.figures.estimates import heat_map
from mppilab.analysis.figures.style import styled
from mppilab.study import InputError, MppilabWarning, load_results

HOSTILE = "<script>document.title='run'</script> $\\frac{ _x"
NUMBERS = {"controller.temperature": [0.1, 1, 10], "controller.fixed_std": [0.2, 0.4]}


@pytest.fixture(scope="module")
def numeric_store(tmp_path_factory):
    spec = {**SMALL, "name": HOSTILE, "sweep": {**NUMBERS, "case": {HOSTILE: {}, "_b": {"seed": 1}}}}
    return run_inline(spec, tmp_path_factory.mktemp("numeric") / "store")


def test_the_figure_fits_the_sweep(demo_store, numeric_store, calibration_store):
    (axes,) = plot(demo_store).axes
    assert [line.get_xdata()[0] for line in axes.lines] == list(table(demo_store, metrics=["terminal_cost"]).estimate)

    lines = plot(numeric_store, metric="steps", where={"fixed_std": 0.2})
    assert (lines.axes[0].get_xscale(), lines.axes[0].get_ylabel()) == ("log", "steps")
    assert [text.get_text() for text in lines.legends[0].get_texts()][1] == "_b"
    assert list(lines.axes[0].lines[0].get_xdata()) == [0.1, 1, 10]

    expected = table(numeric_store, metrics=["path_length"], where={"case": "_b"}).estimate.to_numpy().reshape(3, 2)
    np.testing.assert_allclose(plot(numeric_store, metric="path_length").axes[1].images[0].get_array(), expected.T)

    crossover = table(calibration_store, metrics=["crossover"]).estimate[0]
    assert plot(calibration_store).axes[0].texts[0].get_text() == f"crossover {crossover:.0f}"
    assert plot(calibration_store, kind="cells").axes[0].images[0].get_array().shape == (10, 10)


@pytest.mark.parametrize(("suffix", "magic"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")])
def test_figures_are_saved_whatever_the_labels(numeric_store, tmp_path, suffix, magic):
    plot(numeric_store, tmp_path / "new folder" / f"figure.{suffix}")
    assert (tmp_path / "new folder" / f"figure.{suffix}").read_bytes().startswith(magic)
    with pytest.raises(InputError, match=r"End its name in \.png"):
        plot(numeric_store, tmp_path / "figure.jpeg")


def test_the_report_names_failed_conditions_and_a_missing_crossover(tmp_path):
    spec = {"protocol": "calibration", "trials": 3, "route": {"dwell": 2, "passes": 1}, "record": {"every": 30}}
    report(
        run_inline({**spec, "estimator": {"k0": 100}, "controller": {"fixed_std": 0.55}}, tmp_path / "store"),
        tmp_path / "report.html",
    )
    page = unescape((tmp_path / "report.html").read_text())
    assert "the step size condition fails" in page
    assert "does not end below the fixed controller's largest error (crossover > 200" in page


def test_outcomes_count_up_to_the_tables_rates(demo_store, calibration_store):
    stored = load_results(demo_store).sel(environment="uav", covariance="fixed")
    arrived, crashed = plot(demo_store, kind="outcomes", confidence=0.9).axes[:2]
    for axes, code in ((arrived, 0), (crashed, 1)):
        times, shares = axes.lines[1].get_data()
        counts = [int(((stored.outcome == code) & (stored.steps <= round(10 * t))).sum()) for t in times]
        np.testing.assert_allclose(shares, np.array(counts) / 1000)
        assert len(counts) > 50 and counts[-1] == (stored.outcome == code).sum()
        band = axes.collections[1].get_paths()[0].vertices
        ends = band[band[:, 0] == times[-1], 1]
        assert (ends.min(), ends.max()) == pytest.approx(stats.binomtest(counts[-1], 1000).proportion_ci(0.9, "wilson"))
    with pytest.raises(InputError, match="no outcome"):
        plot(calibration_store, kind="outcomes")


@pytest.mark.parametrize("columns", [np.geomspace(1e-4, 3e4, 40), 1e6 + np.arange(9.0), np.arange(6.0)])
def test_a_heat_maps_words_keep_apart(columns):
    frame = pd.DataFrame(list(itertools.product(columns, [1, 2, 3])), columns=["across", "up"])
    frame = frame.assign(metric="cost", n=9, estimate=-1234.5, low=-1240.1, high=-1229.3, note="", censored_at=np.nan)
    frame.attrs.update(name="study", confidence=0.95, units={"cost": "state unit"})
    with styled():
        FigureCanvasAgg(figure := heat_map(frame, "across", "up", [])).draw()
    axes, bar = figure.axes
    for texts in (axes.get_xticklabels(), axes.texts):
        assert not any(
            a.get_window_extent().overlaps(b.get_window_extent()) for a, b in itertools.combinations(texts, 2)
        )
    assert len({each.get_text() for each in axes.get_xticklabels()}) == len(axes.get_xticks()) >= 3
    assert {each.get_text() for each in axes.texts} == ({"-1234.5\n[-1240.1, -1229.3]"} if len(columns) == 6 else set())
    assert bar.get_ylabel() == "cost"


def test_missing_glyphs_warn_once(tmp_path):
    store = run_inline({**SMALL, "sweep": {"case": {"晴れ": {}, "雨": {"seed": 1}}}}, tmp_path / "store")
    for draw in (lambda: plot(store, tmp_path / "plot.pdf"), lambda: report(store, tmp_path / "a.html", paths=False)):
        with pytest.warns(MppilabWarning, match="font has no 晴れ雨") as caught:
            draw()
        assert len(caught) == 1
