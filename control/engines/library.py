"""Imports MuJoCo, which is an optional extra, and says how its two engines differ. It does not import JAX."""

import contextlib
import difflib
import functools
import importlib
import importlib.metadata
import io
import threading
from collections.abc import Iterable, Iterator
from typing import NamedTuple


class ModelError(ValueError):
    """A MuJoCo model cannot be loaded or used as asked. The message names the cause and the fix."""


class Traits(NamedTuple):
    """What other code may know about an engine, so that none of it branches on the engine's name."""

    module: str  # the MuJoCo module that it needs
    backend: str  # our module and class
    runs_on_gpus: bool
    step_seconds: float  # a generous guess at one step's time on a CPU, for each degree of freedom
    compile_seconds: float = 0.0  # the time to allow for compiling, if that is unusually long
    package: str = ""  # the package that gives its version, if that is not MuJoCo's


QUICK_ENGINE = "mujoco"  # the engine that compiles fastest
ENGINES = {
    "mujoco": Traits("mujoco.batch", "c_engine.CEngine", False, 10e-6),
    "mjx": Traits("mujoco.mjx", "mjx_engine.MjxEngine", True, 300e-6, 300.0, "mujoco-mjx"),
}

_IN_USE = threading.RLock()  # a batch serves one thread at a time, and XLA may call from several


def require(engine: str) -> None:
    """Imports the engine's MuJoCo module, or raises a ModelError that says how to install it."""
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # MJX reports the backends that it lacks
            importlib.import_module(ENGINES[engine].module)
    except ImportError as error:
        raise ModelError(
            f"this needs MuJoCo 4.2 or later, which cannot be imported ({error}). Install it with "
            "pip install 'mppilab[mujoco]', or in mppilab's folder with pip install '.[mujoco]'"
        ) from None
    except (RuntimeError, AttributeError, OSError) as error:  # it loads OpenGL as it is imported
        raise ModelError(f"MuJoCo cannot be imported ({error}). Unset MUJOCO_GL, which trials do not need") from None


@functools.cache
def versions(engine: str) -> dict[str, str]:
    import mujoco

    package = ENGINES[engine].package
    return {"mujoco": mujoco.mj_versionString()} | ({engine: importlib.metadata.version(package)} if package else {})


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silences MuJoCo's log inside the block, and keeps other threads out of MuJoCo.

    MuJoCo would print each unstable rollout, and add it to a MUJOCO_LOG.TXT in the working folder.
    """
    import mujoco

    with _IN_USE:
        before, silent = mujoco.MjLogConfig.get(), mujoco.MjLogConfig.get()
        silent.logto_file = silent.logto_console = False
        silent.set()
        try:
            yield
        finally:
            before.set()


def nearest(word: str, known: Iterable[str]) -> str:
    """A " Did you mean ...?" for the end of a message about an unknown name, or "" if no known name is near."""
    spellings = {each.lower(): each for each in known if each and each != word}
    close = difflib.get_close_matches(word.lower(), spellings, 1)
    return f" Did you mean {spellings[close[0]]!r}?" if close else ""
