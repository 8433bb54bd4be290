"""Compiles a study's programs for a GPU that is not there, to learn what they will need of it."""

import importlib.metadata
import importlib.util
import os
import shlex
import sys
import time
import warnings
from pathlib import Path
from typing import Any

from mppilab.control.tuned.runtime import cache_folder, jax_environment
from mppilab.study.description import Group, Settings, Study
from mppilab.study.errors import InputError, MppilabError, MppilabWarning
from mppilab.study.held_files import HeldFiles
from mppilab.study.kinds.registry import kind_of
from mppilab.study.limits import in_units
from mppilab.study.machine.fresh_process import isolated
from mppilab.study.machine.gpu_targets import Card


def compiler_installation() -> tuple[Path, list[str]]:
    """A folder for XLA's CUDA compiler, and the arguments with which pip installs it there.

    Installed beside JAX, it would print a warning at every start.
    """
    version = importlib.metadata.version("jaxlib")
    folder = cache_folder() / f"cuda-{version}-{sys.implementation.cache_tag}"
    packages = [f"jax-cuda12-plugin=={version}", f"jax-cuda12-pjrt=={version}", "nvidia-cuda-nvcc-cu12"]
    return folder, ["install", "--no-deps", "--upgrade", "--target", str(folder), *packages]


def compiler_environment() -> dict[str, str]:
    """The variables for a process that compiles for a GPU: a GPU worker's flags, and no cache to shorten the time.

    Raises InputError, with the command to run, if the CUDA compiler is not installed.
    """
    flags, (folder, installing) = jax_environment("gpu")["XLA_FLAGS"], compiler_installation()
    variables = {"XLA_FLAGS": flags, "JAX_ENABLE_COMPILATION_CACHE": "0"}
    if importlib.util.find_spec("jax_cuda12_plugin"):
        return variables
    if not all((folder / each).is_dir() for each in ("jax_cuda12_plugin", "jax_plugins", "nvidia")):
        raise InputError(
            "compiling for a GPU needs XLA's CUDA compiler (570 MB, Linux only), but no GPU or driver. Install it:\n"
            + shlex.join([sys.executable, "-m", "pip", *installing])
        )
    return variables | {"PYTHONPATH": os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))}


def _needs(settings: Settings, files: HeldFiles, card: Card, points: int, trials: int) -> dict[str, Any]:
    started = time.perf_counter()
    try:
        needs = kind_of(settings).gpu_needs(settings, files, card, points, trials)
        return needs | {"compile_seconds": time.perf_counter() - started}
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:300]
        raise MppilabError(
            f"the study does not compile for the {card.name}: {cause}\n"
            "Run it with --device cpu, or replace the operation that this names."
        ) from None


def gpu_needs(study: Study, groups: list[Group], card: Card) -> list[dict[str, Any]]:
    """For each program: what `check` lists under `gpu`."""
    for point in study.points:
        if reason := kind_of(study).workload(point.settings).cpu_only:
            raise InputError(reason)
    if not kind_of(study).has_paths:
        raise InputError(f"--gpu compiles a closed loop, and this {study.protocol} study has nothing to compile.")
    needs = []
    for program in dict.fromkeys(group.program for group in groups):
        own = [group.points for group in groups if group.program == program]
        fullest, settings = max(own, key=len), study.points[own[0][0]].settings
        call = len(fullest), min(study.points[number].trials for number in fullest)
        found = isolated("cpu", _needs, settings, study.files, card, *call, **compiler_environment())
        needs.append({"point": own[0][0], **found})
    if (most := max(each["bytes"] for each in needs)) > card.usable_bytes:
        warnings.warn(
            f"even with one lane, a program needs {in_units(most)}, and a worker on the {card.name} has "
            f"{in_units(card.usable_bytes)}. Choose a larger card, or fewer rollouts.",
            MppilabWarning,
            stacklevel=2,
        )
    return needs
