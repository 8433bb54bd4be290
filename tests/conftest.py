"""Keeps every test on this machine, sets JAX up as a worker does, and makes property tests repeatable."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock
from hypothesis import settings

from mppilab.control.tuned.runtime import jax_environment
from mppilab.workers.cluster.embedded import LOOPBACK

os.environ.update(
    LOOPBACK,
    RAY_ENABLE_UV_RUN_RUNTIME_ENV="0",
    RAY_worker_niceness="0",  # at Ray's 15, the other tests starve a test cluster's workers
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ACCESS_KEY_ID="dummy-key-id",
    AWS_SECRET_ACCESS_KEY="dummy-secret-key",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_ENDPOINT_URL="http://127.0.0.1:9",
    MPPILAB_CACHE=str(Path(__file__).parent.parent / ".pytest_cache" / "programs"),
    PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",  # a job's `python` must be this one
)
# Or each of the hundreds of processes that the tests start would compile what it imports.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
for inherited in ("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS", "MPPILAB_ADDRESS", "AWS_PROFILE", "AWS_ENDPOINT_URL_S3"):
    os.environ.pop(inherited, None)
os.environ.update(jax_environment("cpu"))

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Their tests are slow unless marked quick. Those with the longest files come first, so that the workers end together.
SLOW_FOLDERS = ["gpu", "installed", "cluster", "mujoco", "examples", "figures"]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    def place(item):
        folder = item.path.parent.name
        return SLOW_FOLDERS.index(folder) if folder in SLOW_FOLDERS else len(SLOW_FOLDERS)

    items.sort(key=place)
    for item in items:
        if item.path.parent.name in SLOW_FOLDERS and not item.get_closest_marker("quick"):
            item.add_marker("slow")
        if not item.get_closest_marker("xdist_group"):  # a file's tests share its fixtures and programs
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


def shared_store(tmp_path_factory, study, **options):
    """Computed once for all of pytest's workers."""
    from helpers import run_inline

    folder = tmp_path_factory.getbasetemp()
    store = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / study
    with FileLock(f"{store}.lock"):
        return store if store.exists() else run_inline(study, store.with_suffix(".new"), **options).rename(store)


@pytest.fixture(scope="session")
def s3_server():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(s3_server, monkeypatch):
    """The address of an empty bucket."""
    import uuid

    import boto3

    monkeypatch.setenv("AWS_ENDPOINT_URL", s3_server)
    name = f"studies-{uuid.uuid4().hex[:8]}"
    boto3.client("s3").create_bucket(Bucket=name)
    return f"s3://{name}"


@pytest.fixture(scope="session")
def demo_store(tmp_path_factory):
    """The bundled terminal-cost study. Do not change it."""
    return shared_store(tmp_path_factory, "terminal-cost")


@pytest.fixture(scope="session")
def calibration_store(tmp_path_factory):
    """The paper's lawnmower on both vehicles. Do not change it."""
    return shared_store(tmp_path_factory, "convergence", trials=200)


@pytest.fixture(scope="session")
def close_store(tmp_path_factory):
    """The demo's points with set outcomes: adaptive arrives 8 times more than oracle, and fixed far less."""
    from helpers import made_up

    trial = np.arange(1000)
    arrivals = {"adaptive": (trial >= 100) & (trial < 808), "fixed": trial < 200, "oracle": trial < 700}
    store = tmp_path_factory.mktemp("close") / "store"
    return made_up("terminal-cost", store, lambda environment, covariance: {"arrived": arrivals[covariance]})
