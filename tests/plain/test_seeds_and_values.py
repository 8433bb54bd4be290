"""What goes into a function and comes out of it, without running one."""

import numpy as np
import pytest
from scipy import stats

from mppilab.control.host.seeding import drawn, trial_seeds
from mppilab.study.kinds.plain.return_values import result_of


def test_seeds_are_distinct_unrelated_and_do_not_depend_on_their_company():
    seeds = np.array(trial_seeds(0, range(200_000)))
    assert len(set(seeds)) == len(seeds)
    assert 0 <= seeds.min() < seeds.max() < 2**31
    assert stats.kstest(seeds / 2**31, "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(seeds[1:], seeds[:-1])[0, 1]) < 0.01
    assert abs(np.corrcoef(seeds[1:] % 2, seeds[:-1] % 2)[0, 1]) < 0.01
    assert trial_seeds(0, [77, 5]) == [seeds[77], seeds[5]]
    for other in (trial_seeds(1, range(100)), trial_seeds(2**64 - 1, range(100)), trial_seeds(0, range(100), 1)):
        assert not set(other) & set(seeds[:100])


def test_draws_follow_their_laws_and_are_independent():
    def sample(law, name):
        return np.array(drawn(law, name, 0, range(500)))

    pair, normal = sample({"uniform": [[2, -1], [5, 0]]}, "a"), sample({"normal": [1, 3]}, "b")
    assert stats.kstest(pair[:, 0], stats.uniform(2, 3).cdf).pvalue > 1e-3
    assert stats.kstest(pair[:, 1], stats.uniform(-1, 1).cdf).pvalue > 1e-3
    assert stats.kstest(normal, stats.norm(1, 3).cdf).pvalue > 1e-3
    columns = [*pair.T, normal, abs(normal - 1), trial_seeds(0, range(500))]
    assert np.abs(np.triu(np.corrcoef(columns), 1)).max() < 0.15


@pytest.mark.parametrize(
    ("returned", "stored"),
    [
        (3, {"value": 3.0}),
        (np.bool_(True), {"value": True}),
        ("collision", {"outcome": 1}),
        ({"x": np.float32(0.5), "y": [[2]], "z": 10**30}, {"x": 0.5, "y": 2.0, "z": 1e30}),
        ({"a": {"b": 1, 2: False}}, {"a_b": 1.0, "a_2": False}),
    ],
)
def test_a_result_is_read_in_its_usual_forms(returned, stored):
    values = result_of(returned, ()).values
    assert values == stored
    assert list(map(type, values.values())) == list(map(type, stored.values()))


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, "returned None"),
        ((1.0, True), "returned a tuple"),
        ({}, "no number"),
        ({"x": 1j}, "no number"),
        ({"outcome": "gaol"}, "goal"),
        ({"a b": 1, "a_b": 2}, "Rename"),
        (np.zeros(2**20 + 1), "summary"),
    ],
)
def test_what_cannot_be_a_result_is_explained(returned, message):
    with pytest.raises(ValueError, match=message):
        result_of(returned, ())
