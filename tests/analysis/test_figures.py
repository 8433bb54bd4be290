import json
import os
import re
import shutil
import subprocess
from html import unescape

import numpy as np
import pytest
import reference
from helpers import SMALL, run_inline
from PIL import Image

from mppilab.analysis import plot, replay, report, table
from mppilab.study import InputError, load_results
from mppilab.study.store.backends.locations import open_backend
from mppilab.study.store.chunks import Piece
from mppilab.study.store.writer import writing

HOSTILE = "<script>document.title='run'</script> $\\frac{ _x"
NUMBERS = {"controller.temperature": [0.1, 1, 10], "controller.fixed_std": [0.2, 0.4]}
# Appended to a copy of the page, to read back what the browser made of it.
PROBE = """<script>addEventListener("load", () => document.body.dataset.probe = JSON.stringify({
  title: document.title, images: [...document.images].map(image => image.naturalWidth),
  overflow: document.documentElement.scrollWidth - innerWidth, text: document.body.innerText,
  requests: performance.getEntriesByType("resource").map(entry => entry.name)}))</script>"""


@pytest.fixture(scope="module")
def numeric_store(tmp_path_factory):
    spec = {**SMALL, "name": HOSTILE, "sweep": {**NUMBERS, "case": {HOSTILE: {}, "_b": {"seed": 1}}}}
    return run_inline(spec, tmp_path_factory.mktemp("numeric") / "store")


def test_the_figure_fits_the_sweep(demo_store, numeric_store, calibration_store):
    (axes,) = plot(demo_store).axes
    assert [line.get_xdata()[0] for line in axes.lines] == list(table(demo_store, metrics=["terminal_cost"]).estimate)

    lines = plot(numeric_store, metric="steps", where={"fixed_std": 0.2})
    assert (lines.axes[0].get_xscale(), lines.axes[0].get_ylabel()) == ("log", "steps [step]")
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


def test_a_replay_matches_the_store_and_shows_the_crash(demo_store, tmp_path):
    point = {"environment": "uav", "covariance": "fixed"}
    stored = load_results(demo_store).sel(point)
    trial = int(stored.trial[(stored.outcome == 1) & (stored.steps < 45)][0])
    path = replay(demo_store, trial, tmp_path / "crash.gif", where=point)
    assert (path.matches, path.outcome) == (True, "collision")
    assert list(reference.Uav.collides(path.state.values)) == [False] * int(stored.steps[trial]) + [True]
    assert np.linalg.norm(np.diff(path.state[:, :2], axis=0), axis=1).sum() == pytest.approx(
        float(stored.path_length[trial]), rel=1e-5
    )
    assert Image.open(tmp_path / "crash.gif").n_frames > 10
    with pytest.raises(InputError, match="--where environment=uav --where covariance=adaptive"):
        replay(demo_store, 0)
    with pytest.raises(InputError, match="not stored"):
        replay(demo_store, 1000, where=point)


def test_a_replay_notices_a_store_that_is_wrong(tmp_path):
    spec = {**SMALL, "protocol": "learning", "learning": {"episodes": 4}, "sweep": {}}
    with writing(open_backend(run_inline(spec, tmp_path / "store"))) as writer:
        point = writer.manifest.study.points[0]
        values = writer.reader().read(point, list(writer.manifest.layout.variables)[:-1]).values
        writer.write([Piece(point, 0, values | {"reward": 0 * values["reward"]})])
    path = replay(tmp_path / "store", 3, episode=2)
    assert (path.matches, path.differing) == (False, ["reward"])
    assert np.abs(np.diff(path.state[:, :2], axis=0)).max() < 0.6  # one episode, without a jump back to the start


def rendered(page, tmp_path):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        assert not os.environ.get("CI"), "CI must install Chromium"
        pytest.skip("Chromium is not installed")
    probed = tmp_path / "probed.html"
    probed.write_text(re.sub(r"<meta http-equiv.*?>", "", page.read_text()) + PROBE)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync"
    flags = [*flags.split(), "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    dom = subprocess.run(
        [browser, *flags, "--window-size=1100,900", "--dump-dom", probed.as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    )
    return json.loads(unescape(re.search('data-probe="(.*?)"', dom.stdout)[1]))


def test_the_report_renders_offline(demo_store, tmp_path):
    report(demo_store, tmp_path / "report.html")
    page = rendered(tmp_path / "report.html", tmp_path)
    assert len(page["images"]) == 2
    assert all(page["images"])
    assert page["overflow"] <= 0
    assert not page["requests"]
    for words in (
        "With environment = uav, the terminal cost of covariance = adaptive is lower than that of fixed",
        "The weights collapse",
        "rollouts: 128",
        "jaxlib",
    ):
        assert words in page["text"]


def test_a_users_text_stays_text_in_the_report(numeric_store, tmp_path):
    report(numeric_store, tmp_path / "report.html")
    page = rendered(tmp_path / "report.html", tmp_path)
    assert page["title"] == HOSTILE
    assert page["text"].count(HOSTILE) > 6


def test_the_report_names_failed_conditions_and_a_missing_crossover(tmp_path):
    spec = {"protocol": "calibration", "trials": 3, "route": {"dwell": 2, "passes": 1}, "record": {"every": 30}}
    report(
        run_inline({**spec, "estimator": {"k0": 100}, "controller": {"fixed_std": 0.55}}, tmp_path / "store"),
        tmp_path / "report.html",
    )
    page = unescape((tmp_path / "report.html").read_text())
    assert "the step size condition fails" in page
    assert "does not end below the fixed controller's largest error (crossover > 200" in page
