"""Studies as Ray jobs, which outlive their submitter: `submit`, `jobs`, `logs` and `stop`."""

import dataclasses
import json
import logging
import os
import re
import secrets
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any

from mppilab.study.as_json import to_data
from mppilab.study.errors import InputError, MppilabError
from mppilab.study.store.backends.locations import Location, is_s3
from mppilab.workers.checked_study import checked_study
from mppilab.workers.cluster.devices import suited_to
from mppilab.workers.cluster.ray_internals import UPLOAD_LOGGERS
from mppilab.workers.options import Options
from mppilab.workers.submitted.client import check_ray_version, jobs_client, submit_patiently
from mppilab.workers.submitted.entry_point import REQUEST, versions
from mppilab.workers.submitted.file_upload import send_files

if TYPE_CHECKING:
    import pandas as pd

    from mppilab.study.spec.overrides import Overrides
    from mppilab.study.spec.source import Spec

_PREFIX = "mppilab-"
_POLL_SECONDS = 0.3
_START_SECONDS = 120.0
_STORING_SECONDS = 120  # that a stopped job gets to store its finished blocks; Ray's own 3 are too few for S3
_STOP_SECONDS = _STORING_SECONDS + 30.0
# What a run prints once it holds the store and has a device, and so can no longer fail on its set-up.
_UNDER_WAY = re.compile(r": [\d,]+ trials to compute")
_RAYS_OWN_LINE = re.compile(r"\d{4}-\d\d-\d\d [\d:,]+\s+INFO |Running entrypoint for job ")


def submit(
    spec: "Spec | None",
    store: Location,
    address: str | None = None,
    *,
    trials: int | None = None,
    overrides: "Overrides" = (),
    trust_code: bool = False,
    workers: int | None = None,
    device: str = "auto",
    gpu_fraction: float = 1.0,
    wait: float | None = None,
    timeout: float | None = None,
) -> str:
    """Starts a study as a job on a Ray cluster, as `mppilab submit` does. The job outlives this process.

    It returns once the job has opened its store, or after two minutes.

    Args:
        spec: The path of a spec, a bundled study's name, or a mapping. With None, the job resumes the store.
        store: s3://bucket/prefix, or an absolute path on the cluster's head.
        address: The URL of the cluster's Ray dashboard, such as "http://127.0.0.1:8265". The default is
            $MPPILAB_ADDRESS.
        trials: The number of trials at each point, in place of the spec's or the store's.
        overrides: Changes to the spec: a mapping of dotted keys to values, or a list of "KEY=VALUE" texts.
        trust_code: Allow the Python code that the store holds to run, when there is no `spec`.
        workers: The most workers to use. The default is all that fit.
        device: What the workers compute on: "cpu", "gpu", or "auto" for a GPU if there is one that the study can use.
        gpu_fraction: The share of a GPU, and of its memory, for each worker, from 0.01 to 1.
        wait: The seconds for which a cluster may have no worker. The default is 900.
        timeout: The seconds that one trial may take. The default is 120 or more, by the trial's size.

    Returns:
        The job's id, for `logs` and `stop`.

    Raises:
        InputError: If the spec, the store, the address or the token is wrong, or the cluster has another version of
            Ray.
        MppilabError: If the cluster cannot be reached, or the job fails as it starts.
    """
    options = dataclasses.asdict(Options(workers, device, gpu_fraction, None, wait, timeout))
    del options["address"]
    store = os.fspath(store)
    if not is_s3(store) and not (PurePosixPath(store).is_absolute() or store.startswith("~")):
        raise InputError(
            f"the store {store} is a relative path, so it would land in the job's temporary folder and vanish. "
            "Give s3://bucket/prefix, or an absolute path on the cluster's head."
        )
    if spec is None and overrides:
        raise InputError("--set changes a spec. Name the spec too.")
    study = None if spec is None else checked_study(spec, trials, overrides, timeout)
    if study:
        suited_to(study, Options(device=device))  # refuses here what the job would
    request = {"study": study and to_data(study), "store": store, "trials": trials, "trust_code": trust_code}
    with jobs_client(address) as client, tempfile.TemporaryDirectory() as folder:
        check_ray_version(client)
        _copy_code(Path(folder))
        files = study and send_files(client, study.files)
        Path(folder, REQUEST).write_text(
            json.dumps({**request, "files": files, "options": options, "versions": versions()})
        )
        for noisy in UPLOAD_LOGGERS:
            logging.getLogger(noisy).setLevel(logging.ERROR)
        job = submit_patiently(
            client,
            # It goes through a shell, so it holds no user's text.
            entrypoint="exec python -m mppilab.workers.submitted.entry_point",
            submission_id=f"{_PREFIX}{time.strftime('%Y%m%d-%H%M%S', time.gmtime())}-{secrets.token_hex(2)}",
            runtime_env={"working_dir": folder, "env_vars": {"RAY_JOB_STOP_WAIT_TIME_S": str(_STORING_SECONDS)}},
            metadata={"study": study.name if study else "", "store": store},
        )
        _await_start(client, job)
    return job


def _copy_code(folder: Path) -> None:
    """Copies the submitter's own mppilab into the job's folder.

    It then comes before the cluster's on every worker's path.
    """
    source = Path(__file__).parents[2]
    for package in ("control", "study", "analysis", "workers"):
        shutil.copytree(source / package, folder / "mppilab" / package, ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "mppilab" / "__init__.py").touch()


def _own_lines(client: Any, job: str) -> list[str]:
    lines = client.get_job_logs(job).splitlines(keepends=True)
    return [line for line in lines if line.endswith("\n") and not _RAYS_OWN_LINE.match(line)]


def _await_start(client: Any, job: str) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while True:
        info, lines = client.get_job_info(job), _own_lines(client, job)
        if info.status == "FAILED" and not any(map(_UNDER_WAY.search, lines)):
            error = "".join(lines).rpartition("error: ")[2].strip() or info.message
            raise (InputError if info.driver_exit_code == 2 else MppilabError)(f"on the cluster: {error}")
        if info.status.is_terminal() or any(map(_UNDER_WAY.search, lines)) or time.monotonic() > deadline:
            sys.stderr.writelines(line for line in lines if line.startswith("warning: "))
            return
        time.sleep(_POLL_SECONDS)


def jobs(address: str | None = None) -> "pd.DataFrame":
    """Lists a cluster's mppilab jobs, as `mppilab jobs` does.

    Args:
        address: The URL of the cluster's Ray dashboard, such as "http://127.0.0.1:8265". The default is
            $MPPILAB_ADDRESS.

    Returns:
        A row for each job, oldest first, with its id as `job`, its `status`, its `study` and its `store`.

    Raises:
        InputError: If the address or the token is wrong.
        MppilabError: If the cluster cannot be reached.
    """
    import pandas as pd

    with jobs_client(address) as client:
        found = [job for job in client.list_jobs() if (job.submission_id or "").startswith(_PREFIX)]
    rows = [
        (job.submission_id, job.status.value.lower(), job.metadata.get("study", ""), job.metadata.get("store", ""))
        for job in sorted(found, key=lambda job: job.start_time or 0)
    ]
    return pd.DataFrame(rows, columns=["job", "status", "study", "store"])


def _known(job: str) -> str:
    if not re.fullmatch(rf"{_PREFIX}[\w-]+", job):
        raise InputError(f"{job!r} is not the id of a mppilab job. `mppilab jobs` lists them.")
    return job


def logs(job: str, address: str | None = None) -> str:
    """Fetches what a job has printed so far, as `mppilab logs` does.

    Args:
        job: The id that `submit` returned.
        address: The URL of the cluster's Ray dashboard, such as "http://127.0.0.1:8265". The default is
            $MPPILAB_ADDRESS.

    Returns:
        The job's output, without Ray's own lines.

    Raises:
        InputError: If the address or the token is wrong, or there is no such job.
        MppilabError: If the cluster cannot be reached.
    """
    with jobs_client(address) as client:
        return "".join(_own_lines(client, _known(job)))


def follow(job: str, address: str | None, show: Callable[[str], object]) -> None:
    """Passes each line to `show` until the job ends, and raises unless it succeeded."""
    shown = 0
    with jobs_client(address) as client:
        while True:
            status, lines = client.get_job_status(_known(job)), _own_lines(client, job)
            for line in lines[shown:]:
                show(line)
            shown = max(shown, len(lines))
            if status.is_terminal():
                break
            time.sleep(3 * _POLL_SECONDS)
    if status != "SUCCEEDED":
        raise MppilabError(f"{job} {status.value.lower()}. What it finished is stored; submit again to go on.")


def stop(job: str, address: str | None = None) -> str:
    """Stops a job and waits for it to end, as `mppilab stop` does. What it has finished is kept.

    Args:
        job: The id that `submit` returned.
        address: The URL of the cluster's Ray dashboard, such as "http://127.0.0.1:8265". The default is
            $MPPILAB_ADDRESS.

    Returns:
        The job's last status, such as "stopped" or "succeeded".

    Raises:
        InputError: If the address or the token is wrong, or there is no such job.
        MppilabError: If the cluster cannot be reached.
    """
    deadline = time.monotonic() + _STOP_SECONDS
    with jobs_client(address) as client:
        client.stop_job(_known(job))
        while not (status := client.get_job_status(job)).is_terminal() and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
    return status.value.lower()
