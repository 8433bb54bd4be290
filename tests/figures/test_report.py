"""The report, as a real browser shows it."""

import json
import os
import re
import shlex
import shutil
import subprocess
from html import unescape

import pytest
from helpers import ROOT, SMALL, ignoring_kept_paths, mppilab, run_inline

from mppilab.analysis import compare, plot, report
from mppilab.analysis.reporting.wording import numbers
from mppilab.study import MppilabWarning, load_results

HOSTILE = "<script>document.title='run'</script> $\\frac{ _x"
# Appended to a copy of the page, to read back what the browser made of it.
PROBE = """<script>addEventListener("load", () => document.body.dataset.probe = JSON.stringify({
  title: document.title, text: document.body.innerText, overflow: document.documentElement.scrollWidth - innerWidth,
  images: [...document.images].map(image => [image.naturalWidth, image.currentSrc != image.src]),
  headings: [...document.querySelectorAll("h2")].map(heading => heading.innerText),
  requests: performance.getEntriesByType("resource").map(entry => entry.name)}))</script>"""


def rendered(page, width=1100):
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        assert not os.environ.get("CI"), "CI must install Chromium"
        pytest.skip("Chromium is not installed")
    probed = page.with_name("probed.html")
    probed.write_text(re.sub(r"<meta http-equiv.*?>", "", page.read_text()) + PROBE)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync"
    flags = [*flags.split(), "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={page.parent / 'profile'}"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    command = [browser, *flags, f"--window-size={width},900", "--dump-dom", probed.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120)
    return json.loads(unescape(re.search('data-probe="(.*?)"', dom.stdout)[1]))


def test_the_report_opens_with_the_answer_at_any_width(demo_store, tmp_path):
    report(demo_store, tmp_path / "report.html")
    for width in (390, 1100):
        page = rendered(tmp_path / "report.html", width)
        assert page["headings"][:3] == ["Ranking", "Paths", "One failure"]
        assert [(size > 0, is_narrow) for size, is_narrow in page["images"]] == [(True, width < 600)] * 5
        assert page["overflow"] <= 0 and not page["requests"]
    stored, text = load_results(demo_store), page["text"]
    adaptive, fixed = (stored.outcome.sel(environment="uav") == 0).mean("trial").values[:2]
    row = compare(demo_store, "covariance", "fixed", metrics=["goal_rate"]).iloc[0]
    assert (
        f"On the uav, adaptive reaches the goal in {adaptive:.0%} of trials and fixed in {fixed:.0%}, a difference of "
        f"{100 * (adaptive - fixed):.0f} points (95% interval {100 * row.low:.0f} to {100 * row.high:.0f}, adjusted p <"
    ) in text
    for words in (
        "The best is fixed.",
        "The store kept them",
        "The weights collapse",
        "rollouts: 128",
        "jaxlib",
    ):
        assert words in text
    trial, system, loser, steps, winner = re.search(
        r"In trial (\d+) on the (\w+), (\w+) crashes after (\d+) steps .*?, and (\w+) reaches", text
    ).groups()
    failure = stored.sel(environment=system, trial=int(trial), covariance=[loser, winner])
    assert (*failure.outcome.values, failure.steps[0]) == (1, 0, int(steps))
    command = shlex.split(re.search("To watch it: mppilab (.*)", text)[1].replace("STORE", str(demo_store)))
    assert f"covariance={loser}: collision after {steps} steps" in mppilab(*command, cwd=tmp_path).stdout
    assert (tmp_path / "trial.gif").exists()


def test_a_users_text_stays_text(tmp_path, in_this_process):
    store = run_inline(
        {**SMALL, "name": HOSTILE, "sweep": {"case": {HOSTILE: {}, "_b": {"seed": 1}}}}, tmp_path / "store"
    )
    report(store, tmp_path / "report.html")
    page = rendered(tmp_path / "report.html")
    assert page["title"] == HOSTILE and page["text"].count(HOSTILE) > 4 and len(page["images"]) >= 3


def test_a_stores_code_runs_only_when_trusted(tmp_path):
    sign, source = tmp_path / "ran", (ROOT / "tests" / "figures" / "worlds.py").read_text()
    (tmp_path / "variants.py").write_text(f"{source}\nopen({str(sign)!r}, 'w').close()\n")
    code, out = tmp_path / "variants.py", tmp_path / "report.html"
    spec = {"trials": 8, "environment": f"{code}:fence", "sweep": {"controller": ["lqr", f"{code}:straight_on"]}}
    store = run_inline(spec, tmp_path / "store")
    sign.unlink()
    assert "add --trust-code" in mppilab("report", store, "--out", out).stderr
    assert "One failure" in out.read_text() and not sign.exists()
    assert "--trust-code" in mppilab("paths", store, "--trials", 8, status=2).stderr and not sign.exists()
    with ignoring_kept_paths(), pytest.warns(MppilabWarning, match="the report has no paths"):
        report(store, out)
    assert "There are no paths" in out.read_text() and not sign.exists()
    mppilab("report", store, "--out", out, "--trust-code")
    page = rendered(out)
    assert sign.exists() and "One failure" in page["headings"]
    results = page["text"].partition("\nSpec\n")[0]
    assert "straight_on crashes in 100% of trials" in results or "straight_on in 100%" in results
    assert ".py:" not in results
    assert [each.get_text() for each in plot(store).axes[0].get_yticklabels()] == ["lqr", "straight_on"]


def test_a_goal_that_no_trial_reaches_is_a_failure(tmp_path, in_this_process):
    store = run_inline({**SMALL, "environment": {"max_steps": 5}}, tmp_path / "store")
    report(store, tmp_path / "report.html")
    assert re.search(
        r"One failure</h2>\s*<p>.* times out after 5 steps .* 12 end that way", (tmp_path / "report.html").read_text()
    )


def test_a_report_does_without_paths_that_fail(store_of, tmp_path, in_this_process):
    with pytest.warns(MppilabWarning, match="no paths: the system's `draw` failed"):
        report(store_of("painter"), tmp_path / "report.html", trust_code=True)
    assert re.search(
        r"The controller reaches the goal in \d+% of trials \(95% interval", (tmp_path / "report.html").read_text()
    )


@pytest.mark.filterwarnings("ignore::mppilab.study.MppilabWarning")
def test_a_tuned_study_leads_with_its_metric_and_shows_its_search(tmp_path):
    tune = {"metric": "mean_cost", "budget": 200, "over": {"controller.temperature": {"log": [1e3, 1e4]}}}
    store = run_inline({**SMALL, "tune": tune}, tmp_path / "store")
    report(store, tmp_path / "report.html", paths=False)
    page = rendered(tmp_path / "report.html", 390)
    assert page["text"].partition("Ranking")[2].strip().startswith("The mean cost is")
    assert "Tuning" in page["headings"] and "at the low end of its range. A wider range" in page["text"]
    assert page["images"][-1][0] and page["overflow"] <= 0
    assert len(plot(store, kind="tuning").axes) == 2


@pytest.mark.filterwarnings("ignore:the trial was stored with")
@pytest.mark.parametrize("name", ["learning", "calibration"])
def test_a_released_store_gets_its_report(tmp_path, in_this_process, name):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / "version-1.zip", tmp_path)
    report(tmp_path / name, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert ("last episode of trial" in page) == (name == "learning") and "format version 1" in page


@pytest.mark.parametrize(
    ("rate", "words"),
    [((0.738, 0.71, 0.764), "74 71 76"), ((0.998, 0.98, 1), "99.8 98 100"), ((0.0002, 0, 0.05), "0.02 0 5")],
)
def test_a_rare_event_is_never_rounded_away(rate, words):
    assert numbers(dict(zip(("estimate", "low", "high"), rate, strict=True), metric="goal_rate")) == words.split()
