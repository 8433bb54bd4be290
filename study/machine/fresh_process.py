"""Calls a function in a fresh process that is set up like a worker, so that it gives a worker's bits."""

import os
import pickle
import re
import subprocess
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from mppilab.control.host.seeding import ONE_THREAD
from mppilab.control.tuned.runtime import jax_environment
from mppilab.study.errors import MppilabError

Result = TypeVar("Result")

_CHATTER = re.compile(r"^(WARNING: All log messages before absl|I0000 ).*\n", re.M)  # XLA's, which no setting stops


def isolated(device: str, function: Callable[..., Result], *arguments: Any, **variables: str) -> Result:
    child = subprocess.run(
        [sys.executable, "-P", "-m", __name__],
        input=pickle.dumps((function, arguments)),
        capture_output=True,
        env={**os.environ, **ONE_THREAD, **jax_environment(device), **variables},
        check=False,
    )
    sys.stderr.write(_CHATTER.sub("", child.stderr.decode(errors="replace")))
    if child.returncode:
        raise MppilabError(f"the process that compiles the trials ended with status {child.returncode}.")
    result = pickle.loads(child.stdout)
    if isinstance(result, MppilabError):
        raise result
    return result


if __name__ == "__main__":
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # the user's code may print
    called, given = pickle.load(sys.stdin.buffer)
    try:
        outcome = called(*given)
    except MppilabError as error:
        outcome = error
    with answer:
        pickle.dump(outcome, answer)
