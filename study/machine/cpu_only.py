"""Keeps the driver's own small JAX calculations off the GPU, where they would claim most of its memory."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def on_the_cpu() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(RuntimeError):  # the user's JAX_PLATFORMS leaves the CPU out
            stack.enter_context(jax.default_device(jax.devices("cpu")[0]))
        yield
