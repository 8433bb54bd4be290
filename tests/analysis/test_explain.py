"""`explain` on results whose causes are known."""

import json
import shutil

import numpy as np
import pytest
from explaining import METRIC, ishigami
from helpers import ROOT, mppilab, run_inline
from plain_studies import run_here, written

from mppilab.analysis import explain, report
from mppilab.analysis.explaining.effects import at_point, corrected, sentences
from mppilab.analysis.explaining.inputs import Cases, Input
from mppilab.analysis.stats.variance_shares import first_order_share
from mppilab.study import InputError
from mppilab.study.store.manifest import Manifest

CARRIER = """
    def episode(seed, load=1.0, wind=0.0, idle=0.0, floor="dry", gain=1.0):
        luck = np.random.default_rng(seed)
        crashes = gain and load > 2.7 and wind < -1
        slips = floor == "<ice>" and luck.random() < 0.8
        return {"outcome": "collision" if crashes else "goal", "slips": slips, "luck": luck.normal(), "one": 1.0}
"""
DRAWS = {"load": {"uniform": [1, 4]}, "wind": {"normal": [0, 2]}, "idle": {"log_uniform": [1, 100]}}


def explained(x, y):
    cases = Cases(np.arange(len(y)), 1.0 * y, [Input(f"x{i}", each) for i, each in enumerate(x)], 0)
    return corrected([at_point(None, cases, METRIC, 0.95)], 0.95)[0]


def test_ishigamis_shares_are_found_though_none_is_monotonic():
    x = np.random.default_rng(0).random((3, 10_000))
    effects = sorted(explained(x, ishigami(x)).effects, key=lambda each: each.draw)
    for effect, known in zip(effects, (0.3139, 0.4424, 0), strict=True):
        assert abs(effect.share.share - known) < 0.03 and effect.share.low <= known <= effect.share.high
        assert effect.matters == (known > 0)


def test_a_draw_that_is_the_result_has_all_of_its_variance_whatever_its_tail():
    x = np.random.default_rng(0).lognormal(0, 2, 500)
    assert first_order_share(x, 3 * x).share == pytest.approx(1)


@pytest.mark.parametrize("noise", [0, 0.005])
def test_a_box_in_two_of_ten_draws_is_found(noise):
    generator = np.random.default_rng(1)
    x = generator.random((10, 6000))
    planted = (x[3] > 0.25) & (x[3] < 0.55) & (x[7] > 0.7)
    rule = explained(x, planted ^ (generator.random(6000) < noise)).rule
    assert rule.draws == ["x3", "x7"] and min(rule.precision.estimate, rule.recall.estimate) > 0.9
    np.testing.assert_allclose(list(rule.ranges.values()), [[0.25, 0.55], [0.7, np.inf]], atol=0.015)


def test_a_rule_is_measured_on_the_trials_that_it_was_not_found_on():
    x = np.random.default_rng(2).random((2, 2000))
    assert explained(x, (x[0] > 0.8) & (np.arange(2000) % 2 == 0)).rule is None
    half = (x[0] > 0.8) & (np.arange(2000) % 4 < 3)
    assert explained(x, half).rule.precision.estimate == pytest.approx(0.5, abs=0.1)


def test_draws_that_matter_only_together_get_a_rule():
    x = np.random.default_rng(3).normal(size=(6, 2000))
    found = explained(x, x[1] * x[4] > 0)
    assert not any(each.matters for each in found.effects) and found.rule.draws == ["x1", "x4"]


def test_rare_events_that_no_draw_causes_are_seldom_blamed_on_one():
    generator = np.random.default_rng(4)
    studies = [explained(generator.random((8, 300)), np.arange(300) < 6) for _ in range(100)]
    assert sum(bool(each.named) for each in studies) <= 8
    assert sentences(next(each for each in studies if not each.named), METRIC)[0].startswith("no draw explains it")


@pytest.fixture(scope="module")
def carrier(tmp_path_factory):
    function = DRAWS | {"floor": {"choice": ["dry", "<ice>", "wet"]}}
    spec = written(
        tmp_path_factory.mktemp("carrier"), CARRIER, trials=1500, function=function, sweep={"function.gain": [1, 0]}
    )
    return run_here(spec)


def test_a_functions_failure_gets_its_rule_and_its_figure(carrier, tmp_path):
    frame = explain(carrier, out=tmp_path / "why.svg")
    assert set(frame.metric) == {"collision_rate"} and (tmp_path / "why.svg").stat().st_size
    assert set(frame.draw[frame.low > 0.05]) == {"load", "wind"} and frame.share[frame.gain == 0].isna().all()
    (rule,) = frame.attrs["rules"]
    assert (rule["point"], rule["rule"]) == ({"gain": 1}, "load > 2.7 and wind < −1")
    assert rule["precision"].estimate == rule["recall"].estimate == 1
    assert frame.attrs["findings"][-1].endswith("collision_rate is 0 in every trial.")
    assert explain(carrier, "slips").attrs["rules"][0]["rule"] == "floor is <ice>"


def test_the_command_and_the_report_say_it(carrier, tmp_path):
    done = mppilab("explain", carrier, "--metric", "luck", "--where", "gain=1", "--format", "json")
    assert {row["draw"] for row in json.loads(done.stdout)} == {*DRAWS, "floor"}
    assert "no draw explains it" in done.stderr
    report(carrier, tmp_path / "page.html", metrics=["slips"])
    assert "floor is &lt;ice&gt;: " in (tmp_path / "page.html").read_text()


def test_a_wrong_request_is_named(carrier, close_store):
    with pytest.raises(InputError, match="not one number for each trial"):
        explain(carrier, "luck_q90")
    with pytest.raises(InputError, match="has no draws"):
        explain(close_store)


@pytest.mark.slow
def test_a_store_from_before_draws_were_stored_is_explained_alike(tmp_path, monkeypatch):
    spec = {"trials": 60, "environment": {"max_steps": 5, "goal": {"uniform": [[2, 2], [4, 2.1]]}}}
    expected = explain(run_inline(spec, tmp_path / "new"), "tracking_error")
    assert expected.draw[0] == "goal[0]" and expected.share[0] > 0.9
    monkeypatch.setattr(Manifest, "has_draws", False)
    assert explain(tmp_path / "new", "tracking_error").equals(expected)
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / "version-2.zip", tmp_path)
    with pytest.raises(InputError, match="--trust-code"):
        explain(tmp_path / "own")
