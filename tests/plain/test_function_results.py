"""What a function is given, and what becomes of what it returns."""

import random

import numpy as np
import pytest
from helpers import assert_same_results
from plain_studies import results_of, run_here, seeds_of, written

from mppilab.analysis import table
from mppilab.study import InputError, MppilabWarning, check, load_results

pytestmark = pytest.mark.filterwarnings("ignore::mppilab.study.MppilabWarning")


def test_each_trial_has_its_seed_its_draws_and_seeded_generators_at_every_point(tmp_path):
    code = """
    with open(%r, "a") as log:
        log.write("imported\\n")

    def episode(seed, gain=1.0, wind=0.0, goal=(0.0, 0.0)):
        from threadpoolctl import threadpool_info
        heavy = sum(name in sys.modules for name in ("jax", "ray", "torch", "pandas"))
        threads = max(each["num_threads"] for each in threadpool_info())
        draws = {"python": random.random(), "numpy": np.random.rand(), "felt": wind, "aim": goal}
        return {"given": seed, "twice": 2 * gain, "heavy": heavy, "threads": threads, **draws}
    """ % str(log := tmp_path / "log")  # noqa: UP031
    function = {"wind": {"uniform": [2, 3]}, "goal": {"normal": [[0, 100], [1, 1]]}}
    results = results_of(tmp_path, code, function=function, sweep={"function.gain": [1, 2, 3]})
    seeds = seeds_of(results).tolist()
    assert results.given.values.tolist() == results.trial_seed.values.tolist() == [seeds] * 3
    assert results.python.values.tolist() == [[random.Random(seed).random() for seed in seeds]] * 3
    assert results.numpy.values.tolist() == [[np.random.RandomState(seed).rand() for seed in seeds]] * 3
    assert (results.twice == 2 * results.gain).all()
    assert len(set(results.felt.values.ravel())) == 8
    assert ((results.felt >= 2) & (results.felt <= 3)).all()
    assert np.abs(results.aim.values - [0, 100]).max() < 5
    assert (results.heavy == 0).all()
    assert (results.threads == 1).all()
    assert log.read_text().count("imported") == 2  # to read its signature, and for the worker


def test_parameters_arrive_in_the_form_of_their_defaults(tmp_path):
    (tmp_path / "mass.txt").write_text("4.5")
    (tmp_path / "beside.py").write_text("ANSWER = 42")
    code = """
    from beside import ANSWER

    def episode(data: Path, weights=np.ones(2), shape=(1, 2), limit=float("inf"), steps=3, mode="a", act=abs, **more):
        forms = [isinstance(weights, np.ndarray), type(shape) is tuple, type(steps) is int, act is abs, mode == "b"]
        return {"forms": all(forms), "read": float(data.read_text()), "most": limit, "rest": more, "imported": ANSWER}
    """
    given = {"data": "mass.txt", "weights": [2, 3], "shape": [3, 4], "steps": 5, "mode": "b", "extra": 7}
    results = results_of(tmp_path, code, trials=1, function=given).isel(trial=0)
    found = [results[name].item() for name in ("forms", "read", "most", "rest_extra", "imported")]
    assert found == [1, 4.5, np.inf, 7, 42]


UNEVEN = """
def episode(seed):
    result = {"always": seed % 7, "flag": seed % 2 == 0, "maybe": None if seed % 3 else 1.5}
    result |= {"mixed": True if seed % 5 else 0.25, "ragged": np.arange(seed % 6) + 0.5}
    result |= {"gap": float("nan") if seed % 4 == 0 else 2.0, "text": "no number", "grid": np.eye(2)}
    return result | ({"rare": seed} if seed % 11 == 0 else {}) | ({"outcome": "Goal"} if seed % 2 else {})
"""


def test_uneven_results_are_all_kept_whatever_the_order_of_their_arrival(tmp_path):
    spec = written(tmp_path, UNEVEN, trials=60)
    results = load_results(store := run_here(spec))
    seed = seeds_of(results)
    expected = {
        "always": seed % 7,
        "flag": seed % 2 == 0,
        "maybe": np.where(seed % 3, np.nan, 1.5),
        "mixed": np.where(seed % 5, 1, 0.25),
        "gap": np.where(seed % 4, 2, np.nan),
        "rare": np.where(seed % 11, np.nan, seed),
        "ragged": np.where(np.arange(5) < seed[:, None] % 6, np.arange(5) + 0.5, np.nan),
        "failed": 0 * seed,
    }
    for name, values in expected.items():
        np.testing.assert_array_equal(results[name], values, name)
    assert results.ragged.dims == ("trial", "ragged.index")
    assert not {"text", "grid"} & set(results)

    rows = table(store).set_index("metric")
    for name in ("always", "flag", "maybe", "mixed", "gap", "rare"):
        assert rows.estimate[name] == pytest.approx(np.nanmean(expected[name]))
        assert rows.n[name] == np.isfinite(expected[name]).sum()
    assert rows.method["flag"] == "Wilson" != rows.method["mixed"]
    assert all(rows.note[name] for name in ("maybe", "gap", "rare", "goal_rate"))

    for trials in (1, 2, 3, 5, 60):
        grown = run_here(spec, tmp_path / "grown", trials=trials)
    assert_same_results(store, grown)


def test_a_result_may_have_the_name_of_a_parameter_a_column_or_a_metric(tmp_path):
    code = """
    def episode(seed, gain=1.0):
        names = ["gain", "seed", "trial", "failed", "goal_rate", "cost", "cost_if_goal", "cost_std", "a/b c"]
        return {name: 10.0 + i for i, name in enumerate(names)} | {"outcome": "goal"}
    """
    sweep = {"size": {"small": {"function.gain": 1}, "large": {"function.gain": 2}}}
    store = run_here(written(tmp_path, code, trials=2, sweep=sweep))
    rows = table(store, where={"size": "large"})
    assert set(rows.estimate) >= set(range(10, 19))
    assert rows.metric.is_unique
    assert rows.set_index("metric").estimate[["cost_std", "gain_result", "a_b_c"]].tolist() == [17, 10, 18]
    assert load_results(store)["size"].values.tolist() == ["small", "large"]


def test_a_result_with_the_name_of_a_named_axis_is_refused(tmp_path):
    sweep = {"size": {"small": {"function.gain": 1}, "large": {"function.gain": 2}}}
    with pytest.raises(InputError, match="size names both an axis and a result"):
        run_here(written(tmp_path, "def episode(seed, gain=1): return {'size': 3}", sweep=sweep))


def test_a_goal_rate_of_the_functions_own_needs_no_outcomes(tmp_path):
    store = run_here(written(tmp_path, "def episode(seed): return {'goal_rate': 0.25}"))
    assert table(store).set_index("metric").estimate.to_dict() == {"goal_rate": 0.25, "failed_rate": 0}


def test_check_warns_of_a_function_that_does_not_repeat_and_of_what_is_not_stored(tmp_path):
    code = """
    def episode(seed):
        return {"steady": np.random.rand(), "loose": np.random.default_rng().random(), "gap": np.nan, "word": "x"}
    """
    with pytest.warns(MppilabWarning) as said:
        check(written(tmp_path, code))
    first, second = (str(each.message) for each in said if each.category is MppilabWarning)
    assert "does not repeat: with one seed, loose differed" in first
    assert "returns word, which will not be stored" in second


@pytest.mark.parametrize(
    ("code", "function", "message"),
    [
        ("def episode(seed, gain=1.0): ...", {"gian": 2}, "gain"),
        ("def episode(seed, gain): ...", {}, "gain"),
        ("def episodes(seed): ...", {}, "no function 'episode'.*episodes"),
        ("import not_installed", {}, "sim.py.*line 5.*not_installed.*Install it"),
        ("sys.exit(3)", {}, "__main__"),
        ("os.abort()", {}, "Aborted"),
        ("def episode(seed): return 1 / 0", {}, "all fail.*line 5.*ZeroDivisionError"),
    ],
)
def test_check_explains_a_mistake(tmp_path, code, function, message):
    with pytest.raises(InputError, match=message):
        check(written(tmp_path, code, function=function))


def test_a_trial_that_changes_its_arguments_leaves_the_next_ones_alone(tmp_path):
    code = "def episode(seed, gains=[1.0]):\n    gains.append(2.0)\n    return len(gains)"
    np.testing.assert_array_equal(results_of(tmp_path, code, trials=200).value, 2)
