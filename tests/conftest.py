"""Keeps every test on this machine, sets JAX up as a worker does, and makes property tests repeatable."""

import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from mppilab.control.tuned.runtime import jax_environment
from mppilab.workers.cluster.embedded import LOOPBACK

os.environ.update(
    LOOPBACK,
    RAY_ENABLE_UV_RUN_RUNTIME_ENV="0",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ACCESS_KEY_ID="dummy-key-id",
    AWS_SECRET_ACCESS_KEY="dummy-secret-key",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_ENDPOINT_URL="http://127.0.0.1:9",
    MPPILAB_CACHE=str(Path(__file__).parent.parent / ".pytest_cache" / "programs"),
    PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",  # a job's `python` must be this one
)
for inherited in ("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS", "MPPILAB_ADDRESS", "AWS_PROFILE", "AWS_ENDPOINT_URL_S3"):
    os.environ.pop(inherited, None)
os.environ.update(jax_environment("cpu"))

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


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
    from helpers import run_inline

    return run_inline("terminal-cost", tmp_path_factory.mktemp("demo") / "store")


@pytest.fixture(scope="session")
def calibration_store(tmp_path_factory):
    """The paper's lawnmower on both vehicles. Do not change it."""
    from helpers import run_inline

    return run_inline("convergence", tmp_path_factory.mktemp("calibration") / "store", trials=200)
