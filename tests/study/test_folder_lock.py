"""A folder on a file system that has no `flock`."""

import errno
import fcntl
import threading

import pytest
from helpers import SMALL, run_inline

from mppilab.study import MppilabError, status
from mppilab.study.store.backends import lease
from mppilab.study.store.backends.base import LOCK
from mppilab.study.store.backends.folder_lock import FolderLease
from mppilab.study.store.backends.locations import open_backend


@pytest.fixture(autouse=True, params=[errno.ENOSYS, errno.ENOLCK])
def without_flock(request, monkeypatch):
    def flock(descriptor, operation, real=fcntl.flock):
        if operation == fcntl.LOCK_EX | fcntl.LOCK_NB:
            raise OSError(request.param, "no locks here")
        real(descriptor, operation)

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.1)
    monkeypatch.setattr(lease, "LEASE_SECONDS", 2.0)


def silent_holder(store):
    (store / LOCK).parent.mkdir(parents=True, exist_ok=True)
    holder = FolderLease(store / LOCK, open_backend(store).busy)
    holder.acquire()
    return holder


def test_a_live_writer_is_refused_and_a_dead_ones_lock_expires(tmp_path):
    with open_backend(tmp_path).locked(), pytest.raises(MppilabError, match="another run is writing"):
        run_inline(SMALL, tmp_path)
    silent_holder(tmp_path)
    assert not status(run_inline(SMALL, tmp_path)).missing.any()
    assert not list(tmp_path.glob(f"{LOCK}.*"))


def test_a_writer_that_stalls_past_its_lease_cannot_write(tmp_path):
    stalled, successor = open_backend(tmp_path), open_backend(tmp_path)
    stalled._lease = silent_holder(tmp_path)
    with successor.locked():
        successor.put("file", b"new")
        with pytest.raises(MppilabError, match="another run"):
            stalled.put("file", b"old")
    with pytest.raises(MppilabError, match="another run"):
        stalled.delete("file")
    assert successor.get("file") == b"new"


def test_one_of_many_takes_over_from_a_dead_writer(tmp_path):
    dead, winners = silent_holder(tmp_path).read(), []
    start = threading.Barrier(8)

    def take_over():
        rival = FolderLease(tmp_path / LOCK, open_backend(tmp_path).busy)
        start.wait()
        winners.append(rival.swap(dead, rival.next_content()))

    rivals = [threading.Thread(target=take_over) for _ in range(8)]
    for each in rivals:
        each.start()
    for each in rivals:
        each.join()
    assert sorted(map(bool, winners)) == [False] * 7 + [True]
