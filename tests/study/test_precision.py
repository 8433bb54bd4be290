import numpy as np
import pytest
from helpers import assert_same_results, execute_inline, run_inline

from mppilab.analysis import rate_interval, table
from mppilab.study import MppilabWarning, load_results, status
from mppilab.study.precision import looks
from mppilab.study.spec.load import load_study
from mppilab.workers.runner import stored_study

SPEC = {
    "trials": 5000,
    "precision": {"metric": "goal_rate", "half_width": 0.04},
    "sweep": {"controller.covariance": ["adaptive", "fixed"], "environment.max_steps": [10, 500]},
}


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    return run_inline(SPEC, tmp_path_factory.mktemp("precision") / "store")


def test_each_point_stops_at_its_first_precise_look(stopped):
    progress, goals = status(stopped), (load_results(stopped).outcome == 0).values.reshape(4, -1)
    for done, reached in zip(progress.done, goals, strict=True):
        assert done == next(n for n in looks(5000) if rate_interval(reached[:n].sum(), n).half_width <= 0.04)
    assert progress.done.nunique() > 1
    assert not progress.missing.any()
    rows = table(stopped, metrics=["goal_rate"])
    assert ((rows.high - rows.low) / 2 <= 0.04).all()


def test_where_a_point_stops_does_not_depend_on_interruptions(stopped, tmp_path):
    looser = {**SPEC, "precision": {"metric": "goal_rate", "half_width": 0.06}}
    store = run_inline(looser, run_inline(SPEC, tmp_path / "store", trials=77))
    run_inline(SPEC, store)
    assert_same_results(store, stopped)
    (store / "outcome" / sorted(path.name for path in (store / "outcome").glob("c.*"))[0]).unlink()
    with pytest.warns(MppilabWarning):
        execute_inline(stored_study(store, None, False), store)
    assert_same_results(store, stopped)
    assert execute_inline(load_study(SPEC), store) == 0


def test_the_cap_holds_and_a_mean_can_be_the_metric(tmp_path):
    spec = {"trials": 300, "precision": {"metric": "steps", "half_width": 1e-3}}
    assert np.all(status(run_inline(spec, tmp_path / "store")).values == [[300, 0]])
