import itertools

import interval_coverage
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from interval_coverage import stopping_rule
from scipy import stats

from mppilab import analysis
from mppilab.analysis.stats.curves import CurveSums
from mppilab.analysis.stats.paired import trials_to_settle
from mppilab.study import InputError

SAMPLE = np.random.default_rng(0).normal(3, 2, 200)


def ends(interval):
    return interval.low, interval.high


def test_wilson_gives_the_known_answers():
    assert ends(analysis.rate_interval(6, 20)) == pytest.approx((0.1455, 0.5190), abs=5e-5)
    for count, confidence in itertools.product((0, 30, 50, 100), (0.9, 0.99)):
        expected = stats.binomtest(count, 100).proportion_ci(confidence, "wilson")
        assert ends(analysis.rate_interval(count, 100, confidence)) == pytest.approx(expected, abs=1e-12)


@given(st.lists(st.sampled_from([-100, 0, 100]), min_size=1, max_size=30), st.floats(0.5, 0.999))
def test_bounded_intervals_have_width_and_stay_in_range(costs, confidence):
    for values in (costs, costs[:1] * len(costs)):
        mean = analysis.bounded_mean_interval(values, (-100, 100), confidence)
        rate = analysis.rate_interval(values.count(100), len(values), confidence)
        difference = analysis.paired_scores(values, values[::-1], 100, confidence)
        for interval, (least, most) in ((mean, (-100, 100)), (rate, (0, 1)), (difference, (-200, 200))):
            assert least <= interval.low <= interval.estimate <= interval.high <= most
            assert interval.low < interval.high


def test_means_and_quantiles_agree_with_scipy():
    assert ends(analysis.mean_interval(SAMPLE, 0.9)) == pytest.approx(
        stats.ttest_1samp(SAMPLE, 0).confidence_interval(0.9)
    )
    assert ends(analysis.quantile_interval(SAMPLE, 0.8)) == stats.quantile_test(SAMPLE, p=0.8).confidence_interval()
    difference, expected = (analysis.paired_means(SAMPLE, SAMPLE**2 / 4.5), stats.ttest_rel(SAMPLE, SAMPLE**2 / 4.5))
    assert (*ends(difference), difference.p_value) == pytest.approx((*expected.confidence_interval(), expected.pvalue))


def test_tail_means_are_the_means_of_the_tails():
    assert analysis.tail_mean_interval(SAMPLE, 0.9).estimate == pytest.approx(np.sort(SAMPLE)[-20:].mean())
    assert analysis.tail_mean_interval(SAMPLE, 0.25).estimate == pytest.approx(np.sort(SAMPLE)[:50].mean())


def test_a_time_that_never_came_is_kept():
    assert analysis.quantile_interval([*range(30), *[np.inf] * 70])[:4] == (np.inf, np.inf, np.inf, 100)
    assert analysis.quantile_interval([*range(55), *[np.inf] * 45])[:3] == (49, 39, np.inf)


def test_mcnemars_test_is_exact():
    first, second = [1] * 9 + [0] * 2 + [1] * 20, [0] * 9 + [1] * 2 + [1] * 20
    result = analysis.paired_rates(first, second)
    assert result.estimate == pytest.approx(7 / 31)
    assert result.p_value == pytest.approx(stats.binomtest(2, 11).pvalue)
    assert analysis.paired_rates(first, first).p_value == 1


@given(st.lists(st.tuples(*[st.sampled_from([-100, 0, 100])] * 2), min_size=1, max_size=10))
def test_the_sign_flip_test_matches_enumeration(pairs):
    first, second = np.transpose(pairs)
    totals = np.array(list(itertools.product((-1, 1), repeat=len(pairs)))) @ (first - second)
    assert analysis.paired_scores(first, second, 100).p_value == pytest.approx(
        np.mean(np.abs(totals) >= abs(np.sum(first - second)))
    )


def test_holms_correction():
    np.testing.assert_allclose(analysis.holm([0.04, np.nan, 0.01, 0.03, 0.6]), [0.09, np.nan, 0.04, 0.09, 0.6])


def test_the_trials_said_to_settle_a_difference_find_it_four_times_in_five():
    differences = (SAMPLE - SAMPLE.mean()) / SAMPLE.std() + 0.1
    needed = trials_to_settle(analysis.paired_means(differences, 0 * differences), 0.95, tests=1)
    assert stats.norm.cdf(0.1 * np.sqrt(needed) - 1.96) == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize("count", [0, 1])
def test_one_trial_or_none_gives_a_sensible_answer(count):
    values = [1.0] * count
    for interval in (
        analysis.mean_interval(values),
        analysis.std_interval(values),
        analysis.quantile_interval(values),
        analysis.tail_mean_interval(values),
        analysis.paired_means(values, values),
        analysis.paired_statistic(values, values, lambda each: each.mean(axis=-1)),
        analysis.crossover_interval(np.ones((count, 3)), [0, 5, 9], 2),
    ):
        assert interval.n == count
        assert interval.note
        assert interval.high == np.inf if count else np.isnan(interval.estimate)


def test_small_skewed_samples_warn_and_bad_input_is_refused():
    skewed = np.random.default_rng(0).lognormal(size=20)
    for function in (analysis.mean_interval, analysis.std_interval, analysis.tail_mean_interval):
        assert "may cover too little" in function(skewed).note
    assert not analysis.mean_interval(SAMPLE).note
    assert analysis.mean_interval([1, 2, np.nan]).note.startswith("1 of 3 values are not finite")
    for call in (
        lambda: analysis.rate_interval(1, 5, 95),
        lambda: analysis.rate_interval(6, 5),
        lambda: analysis.paired_rates([1], [1, 0]),
    ):
        with pytest.raises(InputError):
            call()


def test_the_crossover_is_the_last_crossing_and_knows_its_resolution():
    steps, curves = [0, 10, 20, 30, 35], np.tile([3.0, 0.5, 2, 0.9, 0.1], (20, 1))
    assert analysis.crossover_interval(curves, steps, 1)[:3] == (30, 21, 30)
    assert analysis.crossover_interval(curves, steps, 1).note == "resolution 10 steps"
    assert analysis.crossover_interval(curves, steps, 0.1)[:3] == (np.inf,) * 3
    assert analysis.crossover_interval(curves, steps, 9).estimate == 0


def test_curves_reduce_the_same_in_chunks():
    curves = np.random.default_rng(0).normal(5, 1, (3000, 7))
    sums = CurveSums(7)
    for trials in np.array_split(np.arange(3000), 11):
        sums.add(trials, curves[trials])
    np.testing.assert_allclose(sums.band(0.95)[:3], analysis.curve_band(curves)[:3])
    np.testing.assert_allclose(sums.mean, curves.mean(axis=0))
    sidak = stats.norm.ppf(1 - (1 - 0.975 ** (1 / 7))) / np.sqrt(3000)
    np.testing.assert_allclose(sums.band(0.95).high - sums.mean, sidak, rtol=0.1)


@pytest.mark.parametrize(
    "cases",
    [
        lambda: itertools.chain(*map(interval_coverage.rate_coverage, (20, 100, 1000))),
        lambda: itertools.chain(*map(interval_coverage.cost_coverage, (20, 100))),
        lambda: itertools.chain(*map(interval_coverage.paired_rate_coverage, (20, 100))),
        lambda: interval_coverage.crossover_coverage(20, 150),
        lambda: interval_coverage.stopped_rate_coverage(0.05),
    ],
    ids=["rates", "terminal cost", "paired rates", "crossover", "stopping rule"],
)
def test_intervals_cover(cases):
    assert min(case.covered for case in cases()) >= 0.93


def test_a_plain_difference_gets_a_p_value_beyond_the_resamples():
    assert analysis.paired_statistic(SAMPLE + 3, SAMPLE[::-1], lambda each: np.median(each, axis=-1)).p_value < 1e-9


def test_a_difference_of_censored_times_is_a_bound():
    early, never = 10 + SAMPLE, np.full(200, np.inf)

    def median(values):
        return np.quantile(values, 0.5, axis=-1, method="lower")

    result = analysis.paired_statistic(never, early, median, horizons=(500, 500))
    assert result.low < result.estimate == 500 - median(early)
    assert (result.high, result.p_value < 1e-6) == (np.inf, True)
    assert np.isnan(analysis.paired_statistic(never, never, median, horizons=(500, 500)).p_value)


def test_a_mean_that_has_not_varied_does_not_stop():
    assert stopping_rule("steps", 0.01).trials_wanted(5000, np.zeros(4000))[0] > 4000
