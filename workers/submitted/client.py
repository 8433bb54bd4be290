"""Ray's Jobs API, with its failures put in plain words and no secret in any of them."""

import contextlib
import os
import urllib.parse
from collections.abc import Iterator
from typing import Any

import requests

from mppilab.study.errors import InputError, MppilabError
from mppilab.workers.cluster.connection import TOKEN_FIX, environment
from mppilab.workers.cluster.ray_internals import cluster_version, limit_waits, reread_settings

_ANSWER_SECONDS, _SILENT_SECONDS = 5, 60
_SUBMITS = 6  # Ray itself waits ten seconds in each
_IF_THE_HEAD_DIED = "If the head has died, so have its jobs. What they stored is safe: submit again to go on."


def _checked(address: str | None) -> str:
    address = (address or os.environ.get("MPPILAB_ADDRESS") or "").strip().rstrip("/")
    example = "the dashboard's address, as in http://127.0.0.1:8265"
    if not address:
        raise InputError(f"give --address, or set MPPILAB_ADDRESS, to {example}.")
    if "@" in address or "?" in address:
        raise InputError(f"the address may hold no password or token. {TOKEN_FIX}")
    address = address if "://" in address else f"http://{address}"
    with contextlib.suppress(ValueError):
        parts = urllib.parse.urlsplit(address)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return address
    raise InputError(f"--address must be {example}, not {address}.")


@contextlib.contextmanager
def jobs_client(address: str | None) -> Iterator[Any]:
    address = _checked(address)
    tunnel = "Check that the cluster is up and that its tunnel is open (`ray dashboard cluster.yaml`)."
    try:  # Ray's own client has no time limit
        answer = requests.get(f"{address}/api/version", timeout=_ANSWER_SECONDS)
    except requests.RequestException as error:
        raise MppilabError(f"cannot reach a Ray dashboard at {address} ({type(error).__name__}). {tunnel}") from None
    if answer.status_code not in (200, 401, 403):
        raise InputError(f"{address} is not a Ray dashboard (HTTP {answer.status_code}). Its port is usually 8265.")

    import ray
    from ray.job_submission import JobSubmissionClient

    reread_settings()
    try:
        with environment({"RAY_ADDRESS": None, "RAY_API_SERVER_ADDRESS": None}):  # they would override ours
            try:
                client = JobSubmissionClient(address)
            except (KeyError, ValueError):
                raise InputError(f"{address} is not a Ray dashboard. Its port is usually 8265.") from None
        limit_waits(client, _SILENT_SECONDS)
        yield client
    except ray.exceptions.AuthenticationError as error:
        cause = "refused the token" if "Authentication failed" in str(error) else "needs a token, and there is none"
        raise InputError(f"the cluster at {address} {cause}. {TOKEN_FIX}") from None
    except (ConnectionError, requests.RequestException):
        lost = f"the connection to {address} was lost. A job goes on without it."
        raise MppilabError(f"{lost} {tunnel} {_IF_THE_HEAD_DIED}") from None
    except RuntimeError as error:
        if "status code 404" in str(error):
            raise InputError(f"the cluster at {address} has no such job. `mppilab jobs` lists them.") from None
        cause = str(error).strip().splitlines()[-1].rstrip(".")
        raise MppilabError(f"the cluster at {address} failed: {cause}. {_IF_THE_HEAD_DIED}") from None


def submit_patiently(client: Any, **job: Any) -> str:
    """Submits a job and returns its id. A head that has just started answers before it can take one."""
    for _ in range(_SUBMITS - 1):
        try:
            return client.submit_job(**job)
        except RuntimeError as error:
            if "No available agent" not in str(error):
                raise
    return client.submit_job(**job)


def check_ray_version(client: Any) -> None:
    import ray

    theirs = cluster_version(client)
    if theirs.split(".")[:2] != ray.__version__.split(".")[:2]:
        raise InputError(
            f"the cluster runs Ray version {theirs} and this machine {ray.__version__}. "
            f"Install the same here: pip install 'ray[default]=={theirs}'."
        )
