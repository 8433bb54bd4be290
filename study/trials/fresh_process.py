"""Calls a function in a fresh process that is set up like a worker, so that it gives a worker's bits."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from mppilab.control.tuned.runtime import jax_environment
from mppilab.study.errors import MppilabError

Result = TypeVar("Result")


def isolated(device: str, function: Callable[..., Result], *arguments: Any) -> Result:
    child = subprocess.run(
        [sys.executable, "-P", "-m", __name__],
        input=pickle.dumps((function, arguments)),
        stdout=subprocess.PIPE,
        env={**os.environ, **jax_environment(device)},
        check=False,
    )
    if child.returncode:
        raise MppilabError(f"the process that recomputes trials ended with status {child.returncode}.")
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
