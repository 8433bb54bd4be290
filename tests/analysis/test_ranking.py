"""Ranking, pooling and verdicts, against scipy on the stored values."""

import json

import interval_coverage
import numpy as np
import pytest
from helpers import made_up, mppilab, run_inline
from scipy import stats

from mppilab import analysis
from mppilab.analysis import compare, rank, render, table
from mppilab.analysis.stats.best import gaps_to_best
from mppilab.analysis.stats.means import cluster_values, pooled_mean_interval
from mppilab.analysis.stats.paired import paired_bounded, verdict
from mppilab.study import InputError, load_results

# `gap` is a column of a ranking, and its two cases are one controller.
SPEC = {
    "trials": 40,
    "environment": {"max_steps": 120},
    "controller": {"covariance": "fixed"},
    "sweep": {
        "controller.fixed_std": [0.25, 1.0, 1.1],
        "gap": {"one": {"estimator.beta": 0.001}, "twin": {"estimator.beta": 0.002}},
        "seed": [0, 1],
    },
}


def results(fixed_std, gap, seed):
    """Of 40 trials, 6 arrive at a std of 0.25. At 1 and 1.1 it is 30 and 29, and they disagree on 7."""
    trial, generator = np.arange(40), np.random.default_rng([int(100 * fixed_std), seed])
    arrived = {0.25: trial < 6, 1.0: trial < 30, 1.1: (trial >= 4) & (trial < 33)}[fixed_std]
    steps = np.where(arrived, 70, 20) + generator.integers(20, size=40)
    return {"arrived": arrived, "steps": steps, "tracking_error": generator.uniform(3, 8, 40)}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return made_up(SPEC, tmp_path_factory.mktemp("ranking") / "store", results)


def test_gaps_are_paired_intervals_at_bonferronis_level():
    generator = np.random.default_rng(0)
    values = 50 * generator.normal(size=200) + generator.normal(size=(4, 200)) + np.array([[0], [3], [3.02], [1]])
    gaps, level = gaps_to_best(values), 1 - 0.05 / 3
    assert list(gaps.could_be_best) == [False, True, True, False]
    ends = np.array([stats.ttest_rel(values[best], values[0]).confidence_interval(level) for best in (1, 2)])
    assert (gaps.low[0], gaps.high[0]) == pytest.approx((ends.min(), ends.max()))
    assert gaps.estimate == pytest.approx(values.mean(axis=1).max() - values.mean(axis=1))
    assert gaps.high[1] == pytest.approx(stats.ttest_rel(values[2], values[1]).confidence_interval(level).high)

    hits = 1.0 * (generator.random(200) < np.array([[0.9], [0.6], [0.5]]))
    gaps = gaps_to_best(hits, bounds=(0, 1))
    pair = analysis.bounded_mean_interval(hits[0] - hits[1], (-1, 1), 0.975)
    assert gaps.high[1] == pytest.approx(pair.high)
    assert 0 < gaps.low[1] == pytest.approx(pair.low, abs=0.01)


def test_a_point_without_trials_could_be_the_best():
    gaps = gaps_to_best(np.array([np.arange(50.0), np.full(50, np.nan), np.arange(50) % 2]))
    assert list(gaps.could_be_best) == [True, True, False]
    assert np.isinf(gaps.high).all() and np.isnan(gaps.estimate[1])


@pytest.mark.parametrize("points", [2, 10])
def test_the_true_best_is_kept(points):
    kept, held = np.array(interval_coverage.rank_coverages(points, 100, 100)).T
    assert kept.min() >= 0.93 and held.mean() >= 0.93


def test_rank_orders_each_contest_and_keeps_the_notes(store):
    rows = rank(store, "fixed_std", "goal_rate", where={"gap": "one"})
    rates = (load_results(store).outcome == 0).mean("trial").sel(gap="one")
    assert list(rows.columns[-4:]) == ["gap", "gap_low", "gap_high", "could_be_best"]
    for seed, part in rows.groupby("seed"):
        expected = np.sort(rates.sel(seed=seed).values)[::-1]
        assert list(part.gap) == pytest.approx(expected[0] - expected)
        assert list(part.could_be_best) == [True, True, False]
    assert list(rank(store, "fixed_std", "goal_rate", direction="min").fixed_std[:1]) == [0.25]
    assert rank(store, "fixed_std").estimate[:3].is_monotonic_increasing
    last = rank(store, "fixed_std", "steps", direction="min").note[2]
    assert "crashes cut episodes short" in last and "outcomes differ" in last
    assert rank(store, "seed", "goal_rate").note.str.contains("chance alone").all()
    assert len(rank(store, ["fixed_std", "gap"], "goal_rate", pool="seed").query("could_be_best")) == 4


def test_a_mean_given_an_outcome_has_the_gaps_that_compare_finds(store):
    options = {"where": {"gap": "one", "fixed_std": [1, 1.1]}, "pool": "seed"}
    rows = rank(store, "fixed_std", "steps_if_goal", **options)
    (paired,) = compare(store, "fixed_std", rows.fixed_std[0], metrics=["steps_if_goal"], **options).itertuples()
    assert (rows.gap[1], rows.gap_high[1]) == pytest.approx((paired.estimate, paired.high))
    assert not rank(store, "fixed_std", "steps_if_diverged", direction="min").could_be_best.any()


def test_seeds_pool_into_one_independent_sample(store):
    stored, where = load_results(store).sel(gap="one"), {"gap": "one", "fixed_std": 1}
    arrived, steps = (stored.outcome == 0).values.reshape(3, -1), stored.steps.values.reshape(3, -1)
    rate, median = table(store, metrics=["goal_rate", "steps_median"], where=where, pool="seed").itertuples()
    assert (rate.estimate, rate.low, rate.high, rate.n) == analysis.rate_interval(arrived[1].sum(), 80)[:4]
    assert (median.low, median.high) == analysis.quantile_interval(steps[1])[1:3]
    (row,) = compare(store, "fixed_std", 0.25, metrics=["steps"], where=where, pool="seed").itertuples()
    assert (row.low, row.high) == pytest.approx(stats.ttest_rel(steps[1], steps[0]).confidence_interval())


def test_points_that_share_their_noise_count_once(store):
    metrics, ends = ["tracking_error", "steps_if_goal"], ["n", "estimate", "low", "high"]
    for command, arguments in ((table, ()), (compare, ("fixed_std", 1.1))):
        alone = command(store, *arguments, metrics=metrics, where={"gap": "one"}, pool="seed")
        with_twin = command(store, *arguments, metrics=metrics, pool=["gap", "seed"])
        np.testing.assert_allclose(with_twin[ends], alone[ends], rtol=1e-6)
    means = load_results(store).tracking_error.sel(gap="one").astype(float).mean("fixed_std").values.ravel()
    (row,) = table(store, metrics=["tracking_error"], pool="fixed_std,gap,seed").itertuples()
    assert (row.low, row.high, row.n) == pytest.approx((*stats.ttest_1samp(means, 0).confidence_interval(), 80))
    assert "terminal_cost_std" not in set(table(store, pool="gap").metric)
    assert "n counts them once" in " ".join(render(table(store, metrics=["all"], pool="gap")).split())


def test_a_point_with_more_trials_weighs_no_more(tmp_path):
    spec = {"trials": 6, "environment": {"max_steps": 5}, "sweep": {"controller.temperature": [1, 50]}}
    run_inline(spec, store := tmp_path / "store")
    run_inline(spec, store, trials=30, overrides={"controller.temperature": 1})
    (row,) = table(store, metrics=["control_effort"], pool="temperature").itertuples()
    assert (row.n, row.estimate) == (6, pytest.approx(float(load_results(store).control_effort[:, :6].mean())))
    assert "only the trials that all" in row.note
    assert "that the leader has too" in rank(store, "temperature", "control_effort").note[1]


def test_curves_pool_over_seeds(tmp_path):
    spec = {"protocol": "calibration", "trials": 15, "sweep": {"seed": [0, 1]}}
    run_inline(spec, store := tmp_path / "store")
    (pooled,) = table(store, metrics=["crossover"], pool="seed").itertuples()
    apart = table(store, metrics=["crossover"])
    assert pooled.n == 30 and apart.estimate.min() <= pooled.estimate <= apart.estimate.max()


def test_uneven_clusters_give_the_delta_methods_error():
    generator = np.random.default_rng(0)
    values = generator.normal(size=(400, 1)) + generator.normal(size=(400, 5))
    values[:, 1:][values[:, 1:] > 0.5] = np.nan
    terms = cluster_values(np.repeat(np.arange(400), 5), values.ravel(), np.tile(np.arange(5), 400))
    resampled = [np.nanmean(values[generator.integers(400, size=400)], axis=0).mean() for _ in range(2000)]
    assert terms.mean() == pytest.approx(np.nanmean(values, axis=0).mean())
    assert stats.sem(terms) == pytest.approx(np.std(resampled), rel=0.05)


def test_a_pooled_rate_that_hardly_varies_keeps_both_ends():
    shares = np.random.default_rng(0).binomial(10, 0.98, 1000) / 10
    interval = pooled_mean_interval(shares, (0, 1))
    assert interval.high == pytest.approx(stats.ttest_1samp(shares, 0).confidence_interval().high)
    assert interval.low == analysis.bounded_mean_interval(shares, (0, 1)).low


def test_the_sign_flip_test_of_pooled_rates_nears_the_exact_one():
    first, second = np.repeat([1.0, 0, 0], [30, 16, 54]), np.repeat([0.0, 1, 0], [30, 16, 54])
    exact = stats.binomtest(30, 46).pvalue
    assert paired_bounded(first / 3, second / 3, (0, 1)).p_value == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize(
    ("low", "high", "significant", "direction", "expected"),
    [
        (0.1, 0.9, True, "max", "equivalent"),
        (0.1, 1.1, True, "max", "better"),
        (0.1, 1.1, True, "min", "worse"),
        (-3, -2, True, "min", "better"),
        (-3, -2, True, None, "lower"),
        (0.1, 1.1, False, "max", "undecided"),
        (-1.1, 0.5, False, "max", "undecided"),
        (np.nan, np.nan, False, "max", "undecided"),
    ],
)
def test_verdicts(low, high, significant, direction, expected):
    assert verdict(low, high, 1, significant, direction) == expected


def test_a_margin_adds_verdicts(store):
    options = {"where": {"gap": "one"}, "pool": "seed", "metrics": ["goal_rate", "collision_rate"]}
    assert list(compare(store, "fixed_std", 1, margin=0.3, **options).verdict) == ["worse"] * 2 + ["equivalent"] * 2
    assert compare(store, "fixed_std", 1, margin=0.001, **options).verdict[2] == "undecided"
    assert "verdict" not in compare(store, "fixed_std", 1, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda store: rank(store, "fixed_std", "steps"), "Add --direction"),
        (lambda store: rank(store, "fixed_std", "steps", direction="up"), "min or max"),
        (lambda store: rank(store, "fixed_std", "time_to_goal"), "a rate or a mean"),
        (lambda store: rank(store, "fixed_std", "goal_rate,steps"), "one metric"),
        (lambda store: rank(store, "seed", where={"seed": 0}), "needs a second label"),
        (lambda store: rank(store, "seed", pool="seed"), "both --along and --pool"),
        (lambda store: table(store, metrics=["steps_q90"], pool="gap"), "cannot be pooled"),
        (lambda store: table(store, pool="sead"), "Did you mean 'seed'"),
        (lambda store: compare(store, "seed", 0, margin=-1), "above 0"),
        (lambda store: compare(store, "seed", 0, direction="min"), "needs a --margin"),
    ],
)
def test_mistakes_are_named(store, call, message):
    with pytest.raises(InputError, match=message):
        call(store)


def test_the_command_keeps_an_axis_named_like_a_column(store):
    done = mppilab("rank", store, "--along", "fixed_std", "--metric", "goal_rate", "--pool", "seed", "--format", "json")
    first = json.loads(done.stdout)[0]
    assert (first["gap (axis)"], first["gap"], first["could_be_best"], first["n"]) == ("one", 0, True, 80)
    assert "maybe" in render(rank(store, "fixed_std"), "latex")
