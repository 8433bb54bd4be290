import boto3
import pytest
import xarray as xr
from helpers import SMALL, assert_same_results, execute_inline, run_inline

from mppilab.study import InputError, MppilabError, MppilabWarning, status, verify
from mppilab.study.spec.load import load_study
from mppilab.study.store.backends import lease
from mppilab.study.store.backends.base import LOCK
from mppilab.study.store.backends.locations import open_backend
from mppilab.workers.runner import stored_study

GROWN = {**SMALL, "trials": 20, "sweep": {"controller.temperature": [2, 1], **SMALL["sweep"]}}


@pytest.fixture
def short_lease(monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.2)
    monkeypatch.setattr(lease, "LEASE_SECONDS", 3.0)


def test_a_bucket_holds_grows_and_mends_like_a_folder(bucket, tmp_path):
    store, local = f"{bucket}/my studies/é", run_inline(GROWN, tmp_path / "local")
    run_inline(SMALL, store)
    assert execute_inline(load_study(GROWN), store) == 80 - 24
    assert_same_results(store, local)

    backend = open_backend(store)
    key = next(key for key in backend.listing() if key.startswith("steps/c"))
    boto3.client("s3").delete_object(**backend.objects.at(key))
    assert set(verify(store).file) == {key}
    with pytest.warns(MppilabWarning, match="computed again"):
        execute_inline(stored_study(store, None, False), store)
    for key in backend.listing():
        (tmp_path / "copy" / key).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "copy" / key).write_bytes(backend.get(key))
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "copy"), xr.open_zarr(local))


def test_a_live_writer_is_refused_and_a_dead_one_is_replaced(bucket, short_lease):
    with open_backend(bucket).locked(), pytest.raises(MppilabError, match="another run is writing"):
        run_inline(SMALL, bucket)
    boto3.client("s3").put_object(**open_backend(bucket).objects.at(LOCK), Body=b"left by a dead writer")
    assert not status(run_inline(SMALL, bucket)).missing.any()
    assert open_backend(bucket).get(LOCK) is None


def test_a_writer_that_stalls_past_its_lease_cannot_write(bucket, short_lease):
    stalled, successor = open_backend(bucket), open_backend(bucket)
    stalled.lease.acquire()  # and no heartbeat
    with successor.locked():
        successor.put("file", b"new")
        with pytest.raises(MppilabError, match="another run"):
            stalled.put("file", b"old")
        with pytest.raises(MppilabError, match="another run"):  # a put that lands between a read and a write
            successor.update(
                "file", lambda _: boto3.client("s3").put_object(**successor.objects.at("file"), Body=b"late") and b"x"
            )
        assert successor.get("file") == b"late"


def test_mistakes_are_named(bucket):
    boto3.client("s3").put_object(**open_backend(bucket).objects.at("photos/cat.png"), Body=b"")
    mistakes = {
        f"{bucket}/photos": "is not a study",
        "s3://no-such-bucket/study": "there is no bucket",
        "gs://bucket/study": "cannot be on gs://",
        "s3://key:secret@bucket/study": "^write an S3 store as s3://bucket/prefix. Keys belong in the AWS env",
    }
    for store, message in mistakes.items():
        with pytest.raises(InputError, match=message):
            run_inline(SMALL, store)
