"""What can be checked of a cluster's set-up without starting one."""

import os
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import jax
import pytest
from helpers import ROOT
from ruamel.yaml import YAML

from mppilab.control.protocols.program import Sizes
from mppilab.control.tuned.runtime import jax_environment, users_xla_flags
from mppilab.study.kinds.closed_loop.programs import compute
from mppilab.study.machine.devices import Device, start_jax
from mppilab.study.spec.load import load_study
from mppilab.workers.cluster.trial_runner import TrialRunner


def test_a_store_inside_rays_session_is_refused(tmp_path, monkeypatch):
    from mppilab.study import InputError
    from mppilab.workers.submitted.entry_point import check_lasting

    folder = tmp_path / "session_1" / "runtime_resources" / "job"
    folder.mkdir(parents=True)
    monkeypatch.chdir(folder)
    check_lasting(str(tmp_path / "store"))
    with pytest.raises(InputError, match="would vanish"):
        check_lasting(str(tmp_path / "session_1" / "store"))


def test_the_cluster_file_is_valid_and_closed():
    from ray.autoscaler._private.util import prepare_config, validate_config

    config = prepare_config(YAML(typ="safe").load(ROOT / "cluster.yaml"))
    validate_config(config)
    head, worker = (config["available_node_types"][name] for name in ("head", "gpu"))
    commands = " ".join(command for key, value in config.items() if key.endswith("_commands") for command in value)
    assert "--dashboard-host=127.0.0.1" in commands
    assert "requirements.lock" in commands
    assert not any(word in commands for word in ("0.0.0.0", "ray-wheels", "RAY_AUTH_MODE=disabled"))
    assert worker["node_config"]["InstanceMarketOptions"] == {"MarketType": "spot"}
    assert (worker["min_workers"], worker["resources"]["GPU"], head["resources"]["CPU"]) == (0, 1, 0)
    assert "IamInstanceProfile" not in worker["node_config"]
    assert "ssm" not in str(worker)  # the launcher gives the head rights to EC2 and S3 alone
    assert config["auth_mode"] == "token"
    kinds = config["available_node_types"]
    assert [name for name, each in kinds.items() if each["resources"]["CPU"]] == ["cpu"]
    assert not any("worker_setup_commands" in each for each in kinds.values())  # they would replace the common ones
    for role in ("head", "worker"):
        script = "\n".join(config[f"{role}_setup_commands"])
        subprocess.run(["bash", "-n", "-c", script], check=True)
        assert "[mujoco]" in script
        assert ("[cuda]" in script) == (role == "worker")


def test_a_gpu_is_asked_for_repeatable_results_unless_the_user_chose(monkeypatch):
    flags = jax_environment("gpu", {"XLA_FLAGS": "--xla_gpu_autotune_level=2"})["XLA_FLAGS"]
    assert flags == "--xla_gpu_autotune_level=2 --xla_gpu_deterministic_ops=true"
    monkeypatch.setenv("XLA_FLAGS", flags)
    assert users_xla_flags() == "--xla_gpu_autotune_level=2"
    # XLA ends the process at a flag that it does not know.
    variables = {**os.environ, "XLA_FLAGS": jax_environment("gpu", {})["XLA_FLAGS"]}
    subprocess.run([sys.executable, "-P", "-c", "import jax; jax.numpy.ones(2) + 1"], env=variables, check=True)


@pytest.mark.parametrize(
    ("own", "stats", "share", "size"),
    [
        ({}, {"bytes_limit": 10 << 30}, "0.450", 8 << 30),
        ({"XLA_PYTHON_CLIENT_MEM_FRACTION": ".2"}, {"bytes_limit": 5 << 30}, ".2", 4 << 30),
        ({"XLA_CLIENT_MEM_FRACTION": ".2"}, {"bytes_limit": 5 << 30}, None, 4 << 30),  # JAX refuses to have both
        ({"XLA_PYTHON_CLIENT_ALLOCATOR": "platform"}, None, "0.450", 2 << 30),
    ],
)
def test_a_users_own_memory_settings_are_kept(monkeypatch, own, stats, share, size):
    monkeypatch.setattr("jax.devices", lambda kind: [SimpleNamespace(memory_stats=lambda: stats)])
    with mock.patch.dict(os.environ, own):
        assert start_jax.__wrapped__(Device("gpu", 0.5)) == size
        assert own.items() <= os.environ.items()
        assert os.environ.get("XLA_PYTHON_CLIENT_MEM_FRACTION") == share


@pytest.mark.parametrize(
    ("kind", "planned", "is_the_devices"), [("gpu", 1 << 20, True), ("gpu", 1 << 40, False), ("cpu", 0, False)]
)
def test_running_out_of_memory_is_a_points_fault_only_if_one_trial_cannot_fit(
    monkeypatch, kind, planned, is_the_devices
):
    def too_much(*_, **__):
        jax.jit(lambda: jax.numpy.ones((1 << 25, 1 << 25)))().block_until_ready()  # for XLA's own error

    program = SimpleNamespace(compile=lambda: None, sizes=Sizes(1, 16, 10, planned), calls=too_much)
    monkeypatch.setattr(compute, "program_for", lambda *_: (program, []))
    monkeypatch.setattr("mppilab.study.kinds.closed_loop.kind.start_jax", lambda _: 1 << 30 if planned else None)
    runner = TrialRunner("episode", {}, Device(kind))
    runner.load([load_study({}).points[0].settings])
    failure = runner.run(0, 1)
    assert failure.short_of_memory == is_the_devices
    assert ("one trial needs" in failure.message) == (planned == 1 << 40)
