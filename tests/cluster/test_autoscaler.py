import os
import secrets
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from helpers import ROOT

APART = ["unshare", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
if os.geteuid():
    APART.insert(1, "--map-root-user")


def autoscaled(second_generation, *arguments):
    if not shutil.which("unshare") or not shutil.which("ip") or subprocess.run([*APART, "true"]).returncode:
        pytest.skip("it needs `ip`, and the right to make network and process namespaces")
    with tempfile.TemporaryDirectory(prefix="ray", dir="/tmp") as home:
        variables = {
            "HOME": home,
            "RAY_TMPDIR": home,
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_enable_autoscaler_v2": second_generation,
            "AUTOSCALER_UPDATE_INTERVAL_S": "2",
            "PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")])),
        }
        command = [*APART, sys.executable, "-P", Path(__file__).with_name("autoscaled.py"), *arguments]
        done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, timeout=600)
    print(done.stdout)
    assert done.returncode == 0, "\n".join(line for line in done.stderr.splitlines() if "HTTP/1.1" not in line)


@pytest.mark.parametrize("second_generation", ["1", "0"], ids=["as ray up starts it", "as older KubeRay does"])
def test_the_documented_submit_scales_from_zero_to_all_eight_nodes(second_generation):
    autoscaled(second_generation)


def test_a_study_for_cpus_gets_cpu_nodes_and_ends_when_their_set_up_fails():
    autoscaled("0", "failing set-up")  # the newer autoscaler sleeps for 70 s before it gives a node up
