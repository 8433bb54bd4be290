"""Confidence sequences and the rule that stops on them, against answers that are worked out another way."""

import numpy as np
import pytest
from decision_coverage import IF_GOAL, MEAN, RATE, SIX_RATES, compared, normal, rates, required
from scipy import integrate, stats

from mppilab.analysis import rate_interval
from mppilab.analysis.stats.sequences import difference_sequence, is_doubtful, mean_sequence, quantile_sequence
from mppilab.study.metrics.spec import SHARE


def chance_of_ever_missing(interval_of, rate, most):
    """Exactly, with a look after every trial: the paths of counts that have not missed yet are carried forward."""
    alive = np.ones(1)
    for size in range(1, most + 1):
        alive = np.append(alive * (1 - rate), 0) + np.append(0, alive * rate)
        for hits in np.flatnonzero(alive > 1e-9):
            found = interval_of(hits, size)
            alive[hits] *= found.low <= rate <= found.high
    return 1 - alive.sum()


@pytest.mark.parametrize("rate", [0.03, 0.5])
def test_a_rates_sequence_holds_at_every_count_at_once_and_an_ordinary_interval_does_not(rate):
    def sequence(hits, size):
        return mean_sequence((np.arange(size) < hits).astype(float), 0.9, SHARE)

    assert 0.01 < chance_of_ever_missing(sequence, rate, 70) < 0.1
    assert chance_of_ever_missing(lambda hits, size: rate_interval(hits, size, 0.9), rate, 70) > 0.2


def test_the_betting_limit_is_where_jeffreys_mixture_of_bets_has_multiplied_its_wealth_by_forty():
    values = np.random.default_rng(0).choice([-100.0, 0, 100], 200, p=[0.2, 0.3, 0.5])
    low = mean_sequence(values, 0.95, (-100, 100)).low
    wealth = stats.arcsine.expect(lambda stake: np.prod(1 + stake * (values - low) / (low + 100)))
    assert wealth == pytest.approx(40, rel=1e-3)


def test_the_t_limit_is_where_the_likelihood_ratio_of_the_t_statistic_is_twenty():
    values = np.random.default_rng(0).normal(3, 2, 40)
    t = stats.ttest_1samp(values, mean_sequence(values, 0.95).low).statistic

    def likelihood(effect):
        return stats.nct.pdf(t, 39, effect * 40**0.5) * stats.norm.pdf(effect, scale=10**-0.5)

    assert integrate.quad(likelihood, -0.5, 2)[0] / stats.t.pdf(t, 39) == pytest.approx(20, rel=1e-3)


@pytest.mark.parametrize("bounds", [SHARE, None])
def test_an_interval_ends_at_zero_at_the_confidence_of_its_p_value(bounds):
    first, second = rates(0.4, 0.6)(np.random.default_rng(1), 300)
    p_value = difference_sequence(first, second, 0.95, bounds).p_value
    assert p_value < 0.05
    assert difference_sequence(first, second, 1 - p_value, bounds).high == pytest.approx(0, abs=1e-6)


def test_a_quantiles_limits_agree_with_the_sequence_for_the_share_below_them():
    values = np.random.default_rng(0).exponential(size=400)
    found = quantile_sequence(values, 0.9, 0.95)
    assert found.low < np.log(10) < found.high
    at_most, below = (
        mean_sequence(each.astype(float), 0.95, SHARE) for each in (values <= found.high, values < found.high)
    )
    assert below.low <= 0.9 < at_most.low
    assert quantile_sequence(values[:20], 0.9, 0.95).high == np.inf


def test_values_that_never_varied_settle_nothing_but_a_steady_lead_does():
    noise = np.random.default_rng(0).normal(size=400)
    assert is_doubtful(mean_sequence(np.zeros(400), 0.95))
    assert compared(np.zeros((2, 400)), MEAN, 0.1, 0).words == ["baseline", "undecided"]
    assert compared(np.array([noise, noise + 1]), MEAN, 0.1, 0).words == ["baseline", "better"]
    assert required(np.zeros(400), MEAN, 0.001).words == ["undecided"]


def test_equal_points_seldom_get_a_verdict_however_many_there_are():
    rng = np.random.default_rng(0)
    endings = [compared(normal(*[0] * 9)(rng, 300), MEAN, 1e-6, 0) for _ in range(60)]
    assert sum(not {"better", "worse"}.isdisjoint(each.words) for each in endings) <= 3


def test_a_race_keeps_its_best_and_spends_its_trials_on_the_close_call():
    rng = np.random.default_rng(0)
    endings = [compared(rates(*SIX_RATES)(rng, 30_000), RATE, 0.02, None) for _ in range(10)]
    assert all(each.words == [*["beaten"] * 5, "best"] for each in endings)
    counts = np.mean([list(each.counts.values()) for each in endings], axis=0)
    assert counts[0] < 100 < 1000 < counts[4] == counts[5]
    assert counts.sum() < 8000


def test_a_race_ends_once_all_that_are_left_are_within_the_margin():
    rng = np.random.default_rng(0)
    endings = [compared(rates(0.2, 0.7, 0.7)(rng, 30_000), RATE, 0.1, None) for _ in range(20)]
    assert sum(each.words == ["beaten", "tied", "tied"] for each in endings) >= 19
    assert max(each.counts[1] for each in endings) < 5000


def test_a_point_that_wins_by_failing_is_never_better_and_does_not_run_to_the_cap():
    values = np.random.default_rng(0).normal(size=(2, 20_000))
    values[1, values[1] < -0.5] = np.nan
    for baseline, words in ((0, ["baseline", "undecided"]), (None, ["undecided", "undecided"])):
        ending = compared(values, MEAN, 0.01, baseline)
        assert (ending.words, ending.counts[1] < 1000) == (words, True)
        assert ending.verdicts[1].reason.startswith("1 fails in")
    assert compared(values - [[0], [3]], MEAN, 0.01, 0).words == ["baseline", "worse"]


def test_a_clear_lead_waits_until_the_leaders_failures_could_have_shown():
    rng = np.random.default_rng(0)
    words = []
    for _ in range(20):
        values = normal(0, 2)(rng, 3000)
        values[1, rng.random(3000) < 0.12] = np.nan
        words.append(compared(values, IF_GOAL, 0.01, 0).words[1])
    assert words.count("undecided") >= 19
    values = normal(0, 2)(rng, 3000)
    values[:, rng.random(3000) < 0.3] = np.nan
    assert compared(values, IF_GOAL, 0.01, 0).words[1] == "better"


def test_a_single_pair_of_values_shows_nothing():
    for size in (1, 3):
        found = difference_sequence(np.full(size, 128.0), np.full(size, 115.0), 0.95)
        assert (found.low < 0, found.p_value > 0.3) == (True, True)
