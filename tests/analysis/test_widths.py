"""Each interval's ends against an independent answer, so that none can be made too narrow unnoticed."""

import functools

import interval_coverage
import numpy as np
import pytest
from scipy import stats

from mppilab import analysis
from mppilab.analysis.stats.crossovers import Crossing, paired_crossovers
from mppilab.analysis.stats.curves import CurveSums
from mppilab.analysis.stats.distribution import three_valued_std_interval
from mppilab.analysis.stats.method_choice import methods_for
from mppilab.study import MppilabWarning

Z = stats.norm.ppf(0.975)
NORMAL = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)


def ends(interval):
    return interval.low, interval.high


def margins(interval):
    return interval.estimate - interval.low, interval.high - interval.estimate


def test_bonetts_interval():
    """On normal data it nears the chi-square interval, and heavier tails widen it by their kurtosis."""
    exact = NORMAL.std(ddof=1) * np.sqrt(3999 / stats.chi2.ppf([0.975, 0.025], 3999))
    assert ends(analysis.std_interval(NORMAL)) == pytest.approx(exact, abs=1e-3)
    heavy = stats.laplace.ppf(stats.norm.cdf(NORMAL))
    error = heavy.std() * np.sqrt((stats.kurtosis(heavy, fisher=False) - 1) / (4 * 4000))
    assert analysis.std_interval(heavy).half_width == pytest.approx(Z * error, rel=0.02)


def test_agresti_and_coulls_interval_and_its_paired_forms():
    rate = (30 + Z**2 / 2) / (100 + Z**2)
    margin = Z * np.sqrt(rate * (1 - rate) / (100 + Z**2))
    found = analysis.bounded_mean_interval([1] * 30 + [0] * 70, (0, 1))
    assert (*ends(found), found.method) == (pytest.approx(rate - margin), pytest.approx(rate + margin), "Agresti-Coull")
    first, second = np.random.default_rng(0).integers(-1, 2, (2, 4000))
    for found, differences in (
        (analysis.paired_scores(100 * first, 100 * second, 100), 100 * (first - second)),
        (analysis.paired_rates(first > 0, second > 0), 1 * (first > 0) - (second > 0)),
    ):
        assert margins(found) == pytest.approx([Z * stats.sem(differences)] * 2, rel=0.01)


def test_only_wilsons_interval_is_called_wilsons():
    names = set()
    for count in range(21):
        found = analysis.rate_interval(count, 20)
        is_wilsons = np.allclose(ends(found), stats.binomtest(count, 20).proportion_ci(0.95, "wilson"), atol=1e-12)
        assert ("Wilson" in found.method) == is_wilsons
        names.add(found.method)
    assert len(names) == 2


def test_the_spread_of_a_terminal_cost():
    """With no timeouts the variance is 100² − mean², and each of the two parts has half of the error."""
    low, high = stats.binomtest(3000, 4000).proportion_ci(0.975, "wilson")
    decided = stats.binomtest(4000, 4000).proportion_ci(0.975, "wilson").low
    expected = 100 * np.sqrt([decided - (2 * high - 1) ** 2, 1 - (2 * low - 1) ** 2])
    assert ends(three_valued_std_interval([100] * 3000 + [-100] * 1000, 100)) == pytest.approx(expected, abs=0.01)


def test_tail_means():
    edge, beyond = stats.norm.ppf(0.9), stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    error = np.sqrt((1 + edge * beyond - beyond**2 + 0.9 * (beyond - edge) ** 2) / (0.1 * 4000))
    near, far = margins(analysis.tail_mean_interval(NORMAL, 0.9))
    assert near == pytest.approx(Z * error, rel=0.02)
    assert 1.03 * near < far < 1.1 * near
    assert margins(analysis.tail_mean_interval(NORMAL, 0.1)) == pytest.approx((far, near))
    shares = np.array(stats.binomtest(50, 1000).proportion_ci(0.95, "wilson"))
    assert ends(analysis.tail_mean_interval([1] * 50 + [0] * 950, 0.9, bounds=(0, 1))) == pytest.approx(shares / 0.1)


def test_a_bootstrap_of_means_is_the_paired_t():
    first, second = np.random.default_rng(0).normal(size=(2, 300))
    found, expected = (analysis.paired_statistic(first + 0.1, second, np.mean), stats.ttest_rel(first + 0.1, second))
    assert margins(found) == pytest.approx([np.ptp(expected.confidence_interval()) / 2] * 2, rel=0.08)
    assert (found.p_value, found.note) == (pytest.approx(expected.pvalue, rel=0.3), "")


def test_bands():
    curves = np.random.default_rng(0).normal(size=(2000, 5))
    band, factor = analysis.curve_band(curves), stats.norm.ppf(0.975 ** (1 / 5))
    np.testing.assert_allclose(
        [band.mean - band.low, band.high - band.mean], [factor * stats.sem(curves)] * 2, rtol=0.1
    )
    with pytest.warns(MppilabWarning, match="too few trials"):
        few = analysis.curve_band(np.outer([1, 2, 3, 4], [1, 2]))
    np.testing.assert_allclose(
        few.high - few.low, 2 * stats.t.isf(0.025 / 2, 3) * stats.sem([1, 2, 3, 4]) * np.array([1, 2])
    )
    rates = analysis.curve_band(np.arange(50)[:, None] < [0, 3, 50])
    exact = [stats.binomtest(count, 50).proportion_ci(1 - 0.05 / 3) for count in (0, 3, 50)]
    np.testing.assert_allclose(np.transpose([rates.low, rates.high]), exact, atol=1e-9)


def test_a_band_allows_for_an_event_that_a_step_has_not_met():
    with pytest.warns(MppilabWarning):
        band = analysis.curve_band(40.0 * (np.arange(100)[:, None] < [0, 2]))
    assert band.high[0] == pytest.approx(40 * stats.binomtest(0, 100).proportion_ci(0.975, "wilson").high, rel=0.05)


def test_crossovers_of_a_line():
    """Each trial is a line with its own offset, so the mean line's crossing is as uncertain as the mean offset."""
    steps, offsets = np.arange(1000), 400 * NORMAL[5::10]
    lines, margin = 1000.0 - steps + offsets[:, None], Z * stats.sem(offsets)
    assert margins(analysis.crossover_interval(lines, steps, 500)) == pytest.approx([margin] * 2, rel=0.1)
    sides = [Crossing(CurveSums.of(each), steps, 500) for each in (lines, lines - offsets[:, None])]
    assert margins(paired_crossovers(sides, 0.95)) == pytest.approx([margin] * 2, rel=0.1)


def test_a_gap_within_the_recording_stride_is_no_finding():
    curves = np.tile(1000.0 - np.arange(1001), (100, 1))
    sides = [Crossing(CurveSums.of(curves[:, ::every]), np.arange(0, 1001, every), 550) for every in (100, 1)]
    found = paired_crossovers(sides, 0.95)
    assert (found.estimate, found.low, found.p_value) == (49, -50, 1)


def test_thin_tails_warn_and_are_not_told_apart_by_chance():
    first, second = np.random.default_rng(0).exponential(size=(2, 100))
    assert "too few trials in the tail" in methods_for("cvar", 0.99)[1](first, second, confidence=0.95).note
    assert "too few trials" in analysis.paired_statistic(first, second, np.max).note
    assert not analysis.paired_statistic(first, second, np.median).note
    assert min(case.covered for case in interval_coverage.equal_tails_kept(100, repeats=100)) >= 0.93


@pytest.mark.parametrize("size", [1, 100])
def test_bands_cover_rare_events(size):
    assert min(case.overall for case in interval_coverage.rare_band_coverage(100, size, repeats=100)) >= 0.93


def test_a_band_says_what_it_left_out_and_when_it_is_unsure():
    curves = np.random.default_rng(0).normal(size=(200, 3))
    curves[7, 1] = np.nan
    with pytest.warns(MppilabWarning, match="1 non-finite curve left out"):
        *_, n, _ = analysis.curve_band(curves)
    assert n == 199
    for doubtful in (np.exp(curves[8:16]), np.exp(2 * curves[8:]), np.zeros((50, 3)), np.full((50, 3), 2.0)):
        with pytest.warns(MppilabWarning):
            assert analysis.curve_band(doubtful).note


def test_stopping_on_a_mean_meets_its_rare_values():
    draw = functools.partial(interval_coverage.episode_lengths, size=4000)
    for bounds in ((0, 500), None):
        assert interval_coverage.stopped_coverage("steps", 3, 45 + 455 * 0.015, draw, bounds, 1000).overall >= 0.93
