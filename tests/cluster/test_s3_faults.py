"""S3 in trouble. Whatever passes must end in the bits of a clean run."""

import threading
import time
from collections import Counter
from types import SimpleNamespace

import boto3
import numpy as np
import pytest
from faulty_s3 import faulty_s3
from helpers import SMALL, assert_same_results, run_inline, wait_until

from mppilab.analysis import table
from mppilab.study import InputError, MppilabError, MppilabWarning, verify
from mppilab.study.store.backends import lease, s3, s3_requests
from mppilab.study.store.backends.base import LOCK
from mppilab.study.store.backends.locations import open_backend
from mppilab.study.store.chunks import Piece
from mppilab.workers import recorder


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return run_inline(SMALL, tmp_path_factory.mktemp("clean") / "store")


@pytest.fixture
def proxy(bucket, s3_server, monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.1)
    monkeypatch.setattr(lease, "LEASE_SECONDS", 2.0)
    monkeypatch.setattr(s3_requests, "_FIRST_PAUSE_SECONDS", 0.01)
    with faulty_s3(s3_server) as proxy:
        monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.url)
        yield proxy


def once_for_each(fault, methods):
    seen = Counter()

    def choose(method, path):
        seen[method, path] += 1
        return fault if method in methods and seen[method, path] == 1 + (method == "GET") else None

    return choose


@pytest.mark.parametrize(
    ("fault", "methods"),
    [("503", "GET PUT"), ("reset", "GET PUT"), ("cut body", "GET"), ("409", "PUT"), ("lost reply", "PUT DELETE")],
)
def test_a_fault_at_every_file_changes_no_bit(bucket, proxy, clean, fault, methods):
    proxy.fault = once_for_each(fault, methods)
    run_inline(SMALL, bucket)
    assert proxy.injected > 20
    assert_same_results(bucket, clean)
    assert verify(bucket).empty


@pytest.mark.parametrize("fault", ["503", "reset"])
def test_an_outage_longer_than_the_lease_is_sat_out(bucket, proxy, clean, fault, monkeypatch):
    monkeypatch.setattr(s3_requests, "_WARN_SECONDS", 0.5)
    began = []

    def outage(method, path):
        if method == "PUT" and "/steps/c" in path and not began:
            began.append(time.monotonic())
        return fault if began and time.monotonic() - began[0] < 2 * lease.LEASE_SECONDS else None

    proxy.fault = outage
    with pytest.warns(MppilabWarning, match="S3 is failing"):
        run_inline(SMALL, bucket)
    assert_same_results(bucket, clean)


def test_an_outage_that_lasts_is_reported_and_the_store_resumes(bucket, proxy, clean, monkeypatch):
    monkeypatch.setattr(s3, "WRITER_SECONDS", 1)
    proxy.fault = lambda method, path: "503" if "/steps/c" in path else None
    with pytest.raises(MppilabError, match=r"S3 failed on .* \(SlowDown\). What was stored is safe"):
        run_inline(SMALL, bucket)
    proxy.fault = lambda method, path: None
    assert_same_results(run_inline(SMALL, bucket), clean)


@pytest.mark.parametrize("fault", ["lost reply", "silence"])
def test_a_writer_knows_its_own_heartbeat(bucket, proxy, fault):
    assert max(s3.REQUEST_SECONDS, s3.BEAT_REQUEST_SECONDS) < 10
    writer, faults = open_backend(bucket), [fault]
    with writer.locked():
        proxy.fault = lambda method, path: faults.pop() if faults and method == "PUT" else None
        wait_until(lambda: not faults)
        unanswered = wait_until(lambda: writer.get(LOCK))
        writer.lease.confirm(now=True)
        writer.put("file", b"still mine")
        assert writer.get(LOCK) != unanswered
    assert writer.get("file") == b"still mine"


def test_a_writer_that_was_replaced_during_an_outage_writes_no_more(bucket, proxy, s3_server, monkeypatch):
    first, errors = open_backend(bucket), []

    def write():
        with pytest.raises(MppilabError, match="another run") as caught:
            first.put("file", b"first")
        errors.append(caught)

    with first.locked():
        proxy.fault = lambda method, path: "503" if method == "PUT" else None
        (retrying := threading.Thread(target=write)).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL", s3_server)
        with (second := open_backend(bucket)).locked():
            proxy.fault = lambda method, path: None
            retrying.join()
            assert errors
            assert second.get("file") is None


@pytest.mark.parametrize("fault", ["no conditions", "no tags", "501"])
def test_a_service_without_conditional_writes_is_refused(bucket, proxy, fault):
    proxy.fault = lambda method, path: fault if method == "PUT" else None
    with pytest.raises(InputError, match="does not honour conditional writes"):
        run_inline(SMALL, bucket)
    assert set(open_backend(bucket).listing()) <= {LOCK}
    assert proxy.injected < 20


@pytest.mark.parametrize("fault", ["no quoted tags", "no checksums"])
def test_a_service_with_its_own_dialect_gets_the_same_bits_and_the_same_lock(bucket, proxy, clean, fault):
    proxy.fault = lambda method, path: fault
    run_inline(SMALL, bucket, trials=5)
    backend = open_backend(bucket)
    backend.objects.swap(LOCK, None, b"left by a dead writer")
    assert_same_results(run_inline(SMALL, bucket), clean)
    with backend.locked():
        with pytest.raises(MppilabError, match="another run"):
            run_inline(SMALL, bucket)
        backend.put("file", b"first")
        stale = backend.objects.read("file")
        backend.put("file", b"second")
        assert backend.objects.swap("file", stale, b"late") is None


def test_a_lock_that_can_no_longer_be_renewed_is_given_up_after_a_few_requests(bucket, proxy, monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 60)
    with (writer := open_backend(bucket)).locked():
        proxy.fault = lambda method, path: "no tags"
        with pytest.raises(MppilabError, match="could not be renewed"):
            writer.lease.confirm(now=True)
        assert proxy.injected < 20


def test_a_refused_signature_is_not_blamed_on_rights(bucket, proxy):
    proxy.fault = lambda method, path: "403"
    with pytest.raises(InputError, match=r"did not accept the signature.*Check the secret key"):
        run_inline(SMALL, bucket)


def test_a_table_reads_its_chunks_side_by_side(bucket, proxy, demo_store):
    client, alone = boto3.client("s3"), []
    for path in filter(lambda path: path.is_file(), demo_store.rglob("*")):
        client.put_object(Bucket=bucket[5:], Key=path.relative_to(demo_store).as_posix(), Body=path.read_bytes())
    backend, rounds = s3.S3Backend, []
    real_get, real_each = backend.get, backend.each

    def get(self, key):
        alone.extend([key] * (threading.current_thread() is threading.main_thread()))
        return real_get(self, key)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backend, "get", get)
        patch.setattr(backend, "each", lambda *arguments: rounds.append(real_each(*arguments)) or rounds[-1])
        remote = table(bucket)
    assert remote.equals(table(demo_store))
    assert set(alone) == {"zarr.json"}
    assert sum(map(len, rounds)) > 3 * len(rounds)


def test_results_wait_for_the_store_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(recorder, "_BACKLOG_BYTES", 10_000)
    store_is_back, written, added = threading.Event(), [], []
    writer = SimpleNamespace(write=lambda pieces: store_is_back.wait() and written.extend(pieces))

    def produce():
        for first in range(100):
            results.add(Piece(None, first, {"steps": np.zeros(1000, np.int8)}))
            added.append(first)

    with recorder.Recorder(writer) as results:
        (producer := threading.Thread(target=produce)).start()
        producer.join(0.5)
        held = len(added)
        store_is_back.set()
        producer.join()
    assert held <= 20
    assert [piece.first for piece in written] == list(range(100))
