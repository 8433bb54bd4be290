"""One point's search, on made-up results whose best values are known."""

import numpy as np
import pytest

from mppilab.study.spec.load import load_study
from mppilab.study.store.journal import Journal
from mppilab.study.tuning import search_warnings as of_tuning
from mppilab.workers.tuning.search import Search

OVER = {"controller.temperature": {"log": [0.01, 100]}, "controller.lambda0": {"linear": [0, 10]}}
DRAWS = np.random.default_rng(0).random(100_000)


def searched(results, metric="mean_cost", over=OVER, budget=2000, backwards=False, **spec):
    """The tuned point, and every (candidate, trial) that was run. `results` is given the values and the trials."""
    study = load_study({"tune": {"metric": metric, "over": over, "budget": budget}, **spec})
    search, spent = Search(study, study.points[0].settings, Journal()), []
    while wanted := search.wanted():
        for candidate, spans in sorted(wanted.items(), reverse=backwards):
            values = {key.partition(".")[2]: each for key, each in search.candidates[candidate].items()}
            for start, stop in spans:
                if (found := results(np.arange(start, stop), **values)) is None:
                    search.fail(candidate)
                else:
                    search.receive(candidate, start, stop - start, found)
                spent += [(candidate, trial) for trial in range(start, stop)]
    return study.points[0].tuned(search.choice), spent


def cautions(point):
    return of_tuning.cautions(load_study({}), point)


def bowl(trials, temperature, lambda0):
    """Least at a temperature of 5 and a lambda0 of 7, under noise of which half is shared."""
    own = np.random.default_rng([int(1e6 * temperature), trials[0]]).random(len(trials))
    return {"mean_cost": np.log10(temperature / 5) ** 2 + (lambda0 - 7) ** 2 / 6 + DRAWS[trials] + own}


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_the_bottom_of_a_noisy_bowl(seed):
    point, _ = searched(bowl, seed=seed)
    chosen = point.settings.data["controller"]
    assert np.log10(chosen["temperature"] / 5) ** 2 + (chosen["lambda0"] - 7) ** 2 / 6 < 0.08
    assert not cautions(point)


@pytest.mark.parametrize("budget", [32, 33, 100, 2000])
def test_it_spends_its_budget_and_most_on_the_best(budget):
    point, spent = searched(bowl, budget=budget)
    counts = [each.trials for each in point.choice.candidates]
    assert budget - 2 < len(set(spent)) == len(spent) == sum(counts) <= budget
    assert point.choice.best.trials == max(counts) >= 3 * min(counts)


def test_the_order_of_results_changes_nothing():
    assert searched(bowl, budget=300)[0] == searched(bowl, budget=300, backwards=True)[0]


def test_a_short_list_is_tried_whole_and_a_long_one_without_repeats():
    def results(trials, horizon, control_cost):
        return {"mean_cost": abs(horizon - 12) + (control_cost != "none") + DRAWS[trials]}

    over = {"controller.horizon": list(range(10, 16)), "controller.control_cost": ["importance", "quadratic", "None"]}
    for budget, count in ((1000, 18), (150, 12)):
        choice = searched(results, over=over, budget=budget)[0].choice
        assert len({tuple(each.values.values()) for each in choice.candidates}) == len(choice.candidates) == count
        assert choice.best.values["controller.control_cost"] == "none"
        assert budget < 1000 or choice.best.values["controller.horizon"] == 12


def reckless(trials, temperature, lambda0):
    """Above a temperature of 1 it is quicker, and crashes ever more often."""
    crashes = DRAWS[trials] < np.log10(temperature) / 2.2
    return {"outcome": crashes.astype(int), "steps": np.full(len(trials), int(100 - 20 * np.log10(temperature)))}


@pytest.mark.parametrize("metric", ["steps_if_goal", "time_to_goal_if_reached_seconds"])
def test_a_few_quick_arrivals_do_not_beat_many_slower_ones(metric):
    best = searched(reckless, metric)[0].choice.best
    assert 0.3 < best.values["controller.temperature"] < 1.05
    assert best.lacking == 0


@pytest.mark.parametrize("seed", range(3))
def test_values_that_are_missing_by_chance_decide_nothing(seed):
    def lost_laps(trials, temperature, lambda0):
        is_lost = DRAWS[trials] * (1000 + 977 * lambda0) % 1 < 0.05
        return {"mean_cost": np.where(is_lost | (lambda0 < 1), np.nan, (lambda0 - 7) ** 2 + 30 * DRAWS[trials])}

    assert searched(lost_laps, seed=seed)[0].choice.best.values["controller.lambda0"] == pytest.approx(7, abs=0.4)


def test_a_mean_over_crashes_wants_few_of_them_unless_it_seeks_the_worst():
    def impact(trials, lambda0):
        return {"outcome": 1 * (DRAWS[trials] < lambda0 / 10), "control_effort": np.full(len(trials), lambda0)}

    for direction, expected in (("min", 1), ("max", 9)):
        over = {"controller.lambda0": [1.0, 5.0, 9.0]}
        point, _ = searched(impact, "control_effort_if_collision", over, **{"tune.direction": direction})
        assert point.choice.best.values["controller.lambda0"] == expected


def test_a_candidate_that_diverges_or_fails_loses():
    def unstable(trials, temperature, lambda0):
        """Only a diverged trial never collides, and the code fails late where collisions are rarest."""
        if 6 < lambda0 <= 7 and trials[-1] > 30:
            return None
        return {"outcome": np.full(len(trials), 3) if lambda0 > 7 else 1 * (DRAWS[trials] > lambda0 / 10)}

    point, _ = searched(unstable, "collision_rate")
    assert 4 < point.choice.best.values["controller.lambda0"] <= 6
    assert cautions(point)[0] == "the code failed at some of the values that tuning tried"
    assert point == searched(unstable, "collision_rate", backwards=True)[0]


@pytest.mark.parametrize(("knee", "is_slope"), [(5, False), (11, True)])
def test_an_end_of_a_range_is_doubted_on_a_slope_and_not_on_a_plateau(knee, is_slope):
    def results(trials, lambda0):
        return {"mean_cost": max(knee - lambda0, 0) + DRAWS[trials]}

    point, _ = searched(results, over={"controller.lambda0": {"linear": [0, 10]}}, **{"controller.lambda0": 10})
    assert point.choice.best.values["controller.lambda0"] > 9
    assert bool(cautions(point)) == is_slope


def test_a_median_time_counts_a_crash_as_never_arriving():
    best = searched(reckless, "time_to_goal")[0].choice.best
    assert 0.25 < best.crashed / best.trials < 0.5


def test_a_choice_is_doubted_at_an_edge_for_its_crashes_or_for_a_tie():
    def effort(trials, **values):
        results = reckless(trials, **values)
        return results | {"control_effort": results["steps"] + (values["lambda0"] - 5) ** 2 / 5}

    assert cautions(searched(effort, "control_effort")[0]) == [
        "the tuned controller.temperature is at the high end of its range",
        "tuning for control_effort chose values that crash more often than others did",
    ]
    point, _ = searched(lambda trials, **_: {"mean_cost": DRAWS[trials]}, budget=100)
    assert cautions(point) == ["mean_cost did not tell the candidates apart, so tuning kept the earliest"]
    assert point.settings.data["controller"]["temperature"] == 1


@pytest.mark.parametrize(
    ("metric", "statistic"),
    [
        ("mean_cost_std", lambda each: each.std(ddof=1)),
        ("mean_cost_q90", lambda each: np.quantile(each, 0.9)),
        ("mean_cost_cvar80", lambda each: each[each > np.quantile(each, 0.8)].mean()),
    ],
)
def test_a_suffix_is_the_statistic_that_it_names(metric, statistic):
    best = searched(lambda trials, **_: {"mean_cost": DRAWS[trials] ** 2}, metric)[0].choice.best
    assert best.estimate == pytest.approx(statistic(DRAWS[: best.trials] ** 2), rel=0.02)
