import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from mppilab import analysis
from mppilab.study import InputError

FIRST, SECOND = map(pd.Series, np.random.default_rng(0).normal(size=(2, 120)).cumsum(axis=0))
CURVES = np.ones((30, 3))


@pytest.mark.parametrize(
    ("test", "prepare"),
    [
        (analysis.paired_means, lambda values: values),
        (analysis.paired_rates, lambda values: values > 0),
        (lambda a, b: analysis.paired_scores(a, b, 1), np.sign),
        (lambda a, b: analysis.paired_statistic(a, b, np.median), lambda values: values),
    ],
)
def test_labelled_values_are_paired_by_label(test, prepare):
    first, second = prepare(FIRST), prepare(SECOND)
    expected, shuffled = test(first.to_numpy(), second.to_numpy()), second.sample(frac=1, random_state=0)
    assert test(first, shuffled) == test(xr.DataArray(first), xr.DataArray(shuffled)) == expected
    assert test(first, shuffled.to_numpy()) != expected
    partial = test(first[:-1], second[1:])
    assert partial[:4] == test(first[1:-1].to_numpy(), second[1:-1].to_numpy())[:4]
    assert "2 values have no partner" in partial.note


def test_a_threshold_follows_the_curves_columns():
    curves, threshold = pd.DataFrame(CURVES, columns=[0, 10, 20]), pd.Series([2, 2, 0], [20, 10, 0])
    assert analysis.crossover_interval(curves, curves.columns, threshold).estimate == 10


@pytest.mark.parametrize("statistic", [np.median, np.std, stats.iqr, stats.skew, max, lambda each: each[1:].mean()])
def test_any_function_of_a_sample_is_a_statistic(statistic):
    expected = statistic(FIRST.to_numpy()[:20]) - statistic(SECOND.to_numpy()[:20])
    assert analysis.paired_statistic(FIRST[:20], SECOND[:20], statistic).estimate == pytest.approx(expected)


def test_missing_and_masked_values_are_left_out_and_counted():
    for values in (pd.Series([1, None, 3], dtype="Int64"), np.ma.masked_equal([1, -99, 3], -99)):
        found = analysis.mean_interval(values)
        assert (found.estimate, found.n, found.note[:6]) == (2, 2, "1 of 3")


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (analysis.mean_interval, (["a", "b"],)),
        (analysis.mean_interval, ([[1], [2, 3]],)),
        (analysis.mean_interval, ([1j, 2],)),
        (analysis.mean_interval, (None,)),
        (analysis.mean_interval, ([1, 2], "95%")),
        (analysis.std_interval, ([1, 2], None)),
        (analysis.rate_interval, ([1, 0, 1], 3)),
        (analysis.rate_interval, (1, np.inf)),
        (analysis.rate_interval, ("1", 3)),
        (analysis.bounded_mean_interval, ([1], (2, 0))),
        (analysis.bounded_mean_interval, ([1], (0, np.inf))),
        (analysis.bounded_mean_interval, ([1], 5)),
        (analysis.quantile_interval, ([1], [0.1, 0.9])),
        (analysis.tail_mean_interval, ([1], 0.1, 0.95, (3,))),
        (analysis.tail_mean_interval, ([], 0.9, 95)),
        (analysis.paired_scores, ([0], [0], 0)),
        (analysis.paired_means, (FIRST, SECOND.set_axis(range(500, 620)))),
        (analysis.paired_means, (FIRST, SECOND.set_axis([1, 2] * 60))),
        (analysis.paired_statistic, (FIRST, SECOND, "median")),
        (analysis.paired_statistic, (FIRST, SECOND, np.sort)),
        (analysis.paired_statistic, (FIRST, SECOND, np.mean, 0.95, 500)),
        (analysis.holm, ([0.5, 5],)),
        (analysis.curve_band, ([[1, 2], [3]],)),
        (analysis.crossover_interval, (CURVES, [0, 2, 1], 1)),
        (analysis.crossover_interval, (CURVES, [0, 1, 2], [1, 2])),
        (analysis.crossover_interval, (CURVES, [0, 1, 2], np.nan)),
    ],
)
def test_a_bad_argument_is_refused(function, arguments):
    with pytest.raises(InputError):
        function(*arguments)
