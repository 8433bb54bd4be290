"""The next new key, and the next changed default, in a store of each released format."""

import shutil
import warnings

import pytest
from helpers import ROOT, execute_inline, files_of

from mppilab.study import InputError, MppilabWarning
from mppilab.study.kinds.base import LaterKey
from mppilab.study.kinds.closed_loop.kind import ClosedLoop
from mppilab.study.kinds.closed_loop.spec import schema
from mppilab.study.spec.load import load_study
from mppilab.study.store.manifest import FORMAT_VERSION
from mppilab.workers.runner import stored_study


class NextPlant(schema.Plant):
    backlash: float = 0.0
    dropouts: float = 0.5


@pytest.fixture(params=[1, 2])
def old(request, tmp_path, monkeypatch):
    shutil.unpack_archive(ROOT / "tests" / "fixtures" / f"version-{request.param}.zip", tmp_path)
    added = LaterKey(FORMAT_VERSION, "plant.backlash", 0.0), LaterKey(FORMAT_VERSION, "plant.dropouts", 0.0, True)
    monkeypatch.setattr(ClosedLoop, "later_keys", (*ClosedLoop.later_keys, *added))
    monkeypatch.setitem(schema.SECTIONS, "plant", NextPlant)
    return tmp_path / "episode.yaml", tmp_path / "episode"


def notices(spec, store, **options):
    with warnings.catch_warnings(record=True, action="always", category=MppilabWarning) as warned:
        computed = execute_inline(load_study(spec, **options), store)
    return computed, [str(each.message) for each in warned if "dropouts" in str(each.message)]


def test_the_store_still_takes_its_own_spec_and_keeps_its_default(old):
    untouched, notice = (
        files_of(old[1]),
        "plant.dropouts stays 0, as when this store was made. A new store would take 0.5.",
    )
    assert notices(*old) == (0, [notice])
    assert untouched.items() <= files_of(old[1]).items()
    assert notices(*old, trials=4)[0] > 0  # which rewrites its root
    assert notices(*old, trials=4) == (0, [notice])
    assert {point.settings.at("plant.dropouts") for point in stored_study(old[1], None, False).points} == {0}


@pytest.mark.filterwarnings("ignore:.*stays")
@pytest.mark.parametrize("change", ["backlash=0.1", "dropouts=0.5"])
def test_another_value_of_a_later_key_is_still_a_change_of_meaning(old, change):
    with pytest.raises(InputError, match=f"plant.{change.replace('=', ': stored 0, now ')}"):
        execute_inline(load_study(old[0], overrides=[f"plant.{change}"]), old[1])


def test_a_new_store_takes_the_new_default(old, tmp_path):
    for trials in (1, 2):
        assert not notices(old[0], tmp_path / "new", trials=trials)[1]
    assert {point.settings.at("plant.dropouts") for point in stored_study(tmp_path / "new", None, False).points} == {
        0.5
    }
