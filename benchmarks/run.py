"""Every benchmark, as Markdown tables. `python benchmarks/run.py --help` lists the parts."""

import argparse
import importlib.metadata
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import commands
import driver_ceiling
import replaying
import waiting
from timing import heading

from mppilab.control.tuned.runtime import jax_environment
from mppilab.study.costs.gpu_programs import compiler_environment, compiler_installation
from mppilab.study.errors import InputError
from mppilab.study.machine.devices import Device, has_cuda_plugin, start_jax

PARTS = (
    "peers",
    "compile",
    "growth",
    "tasks",
    "horizons",
    "agent",
    "plain",
    "gpu",
    "throughput",
    "scale",
    "driver",
    "mujoco",
    "replay",
    "kept",
    "waiting",
)


def describe(device: str) -> str:
    script = "from mppilab.study.machine.devices import start_jax; from mppilab.study.machine.devices import Device\n"
    script += f"size = start_jax(Device({device!r}))\nfrom mppilab.study.machine.provenance import describe_platform\n"
    script += "print('{hardware}; Python {python}, jax {jax}'.format(**describe_platform(size)))"
    platform = subprocess.check_output([sys.executable, "-P", "-c", script], text=True).strip()
    return f"{os.cpu_count()} cores; {platform}, ray {importlib.metadata.version('ray')}"


def pin() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def count_gpu_kernels() -> None:
    try:
        variables = compiler_environment()
    except InputError:
        subprocess.run([sys.executable, "-m", "pip", *compiler_installation()[1], "--quiet"], check=True)
        variables = compiler_environment()
    script = str(Path(__file__).with_name("gpu_counts.py"))
    subprocess.run([sys.executable, script], env=os.environ | jax_environment("cpu") | variables, check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--device", choices=("cpu", "gpu"), default="gpu" if has_cuda_plugin() else "cpu")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    device, parts = arguments.device, arguments.parts or PARTS
    print(describe(device), flush=True)
    for part in (part for part in PARTS[:5] if part in parts):
        if part == "compile" and "peers" not in parts:
            heading("compiling")
        script = ["kernels.py", device] if part in PARTS[:3] else ["tasks.py"]
        command = [sys.executable, str(Path(__file__).with_name(script[0])), *script[1:], part]
        if script == ["tasks.py"] and device != "cpu":
            continue
        subprocess.run(
            command, env=os.environ | jax_environment(device), preexec_fn=pin if device == "cpu" else None, check=True
        )
    if "agent" in parts:
        subprocess.run([sys.executable, str(Path(__file__).with_name("own_loop.py"))], check=True)
    if "plain" in parts:
        subprocess.run([sys.executable, str(Path(__file__).with_name("plain_python.py"))], check=True)
    if "gpu" in parts:
        count_gpu_kernels()
    with tempfile.TemporaryDirectory() as folder:
        if "throughput" in parts:
            commands.throughput(Path(folder), device, 1 if device == "gpu" else os.cpu_count() or 1)
        if "scale" in parts:
            commands.scale(Path(folder), device)
        if "mujoco" in parts:
            script_path = str(Path(__file__).with_name("engines.py"))
            subprocess.run(
                [sys.executable, script_path], env=os.environ | jax_environment("cpu"), preexec_fn=pin, check=True
            )
        if "waiting" in parts:
            waiting.waiting(Path(folder))
        if "replay" in parts:
            replaying.replaying(Path(folder))
        if "kept" in parts:
            subprocess.run([sys.executable, str(Path(__file__).with_name("keeping.py"))], check=True)
        if "driver" in parts:
            start_jax(Device("cpu"))
            driver_ceiling.ceiling(Path(folder))


if __name__ == "__main__":
    main()
