"""Studies of plain Python, written into a test's folder."""

import contextlib
import json
import textwrap

import numpy as np
import psutil
from helpers import InlinePool

from mppilab.study import load_results
from mppilab.study.machine.devices import Device
from mppilab.study.spec.load import load_study
from mppilab.workers.cluster.trial_runner import TrialRunner
from mppilab.workers.options import Options
from mppilab.workers.runner import execute

_IMPORTS = "import os, random, subprocess, sys, time\nfrom pathlib import Path\n\nimport numpy as np\n"


def written(folder, code, **spec):
    """The path of a spec beside `sim.py`. Unless it has a `controller`, its trial is `episode` there."""
    (folder / "sim.py").write_text(_IMPORTS + textwrap.dedent(code))
    if "controller" not in spec:
        spec["function"] = {"base": "sim.py:episode"} | spec.get("function", {})
    (path := folder / "study.json").write_text(json.dumps({"trials": 8} | spec))
    return path


def run_here(spec, store=None, timeout=None, **options):
    """Without Ray, but with a real store and the function's real process."""
    study, store = load_study(spec, **options), store or spec.with_name("store")
    pool = InlinePool(study, [])
    pool.runner = TrialRunner(study.protocol, study.files, Device("cpu"), timeout)
    execute(study, store, Options(timeout=timeout), False, lambda *_: contextlib.nullcontext(pool))
    return store


def results_of(folder, code, timeout=None, **spec):
    return load_results(run_here(written(folder, code, **spec), timeout=timeout))


def seeds_of(results):
    return np.atleast_2d(results.trial_seed.values)[0]


def is_alive(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    return False
