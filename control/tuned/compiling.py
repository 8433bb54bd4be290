"""From a jitted function to machine code, with the options that suit what is in it."""

import hashlib
import math
import re
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params

from mppilab.control.tuned.movement import shape_of, size_of

_LARGEST_EMBEDDED = 1 << 18  # bytes
_LARGEST_INLINE_PRODUCT = 1 << 14  # multiplications
_NEEDS_OWN_KERNEL = re.compile(r"stablehlo\.(custom_call|scatter|sort|fft|rng|cholesky|triangular_solve)|top_k")


def _has_large_product(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dot_general":
            terms = math.prod(shape_of(equation.invars[0])[axis] for axis in equation.params["dimension_numbers"][0][0])
            if terms * size_of(equation.outvars[0]) > _LARGEST_INLINE_PRODUCT:
                return True
        if equation.primitive.name == "conv_general_dilated" or any(
            map(_has_large_product, jaxprs_in_params(equation.params))
        ):
            return True
    return False


def _lowered_with_tables(
    traced: Any, arguments: tuple[Any, ...], place: Callable[[np.ndarray], Any] = jax.device_put
) -> tuple[Any, list[jax.Array]]:
    """Lowers it with its large constants as further arguments, each only once.

    A system is built several times in a program, and XLA would take seconds over every copy of a map.
    """
    constants, tables, places = traced.jaxpr.consts, dict[Hashable, Any](), {}
    for position, constant in enumerate(constants):
        if np.size(constant) * 4 > _LARGEST_EMBEDDED:
            array = np.ascontiguousarray(constant, traced.jaxpr.jaxpr.constvars[position].aval.dtype)
            tables.setdefault(identity := (hashlib.sha256(array.data).digest(), array.shape, array.dtype), array)
            places[position] = len(arguments) + list(tables).index(identity)
    if not tables:
        return traced.lower(), []

    def given_tables(*every: Any) -> Any:
        filled = [every[places[position]] if position in places else each for position, each in enumerate(constants)]
        results = jax.core.eval_jaxpr(traced.jaxpr.jaxpr, filled, *jax.tree.leaves(every[: len(arguments)]))
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), results)

    on_device = list(map(place, tables.values()))
    return jax.jit(given_tables).lower(*arguments, *on_device), on_device


def compiled(function: Any, *arguments: Any) -> tuple[Any, list[jax.Array]]:
    """The machine code, and the tables that each call must pass after its own arguments."""
    traced, options = function.trace(*arguments), dict[str, Any]()
    if jax.default_backend() == "cpu":
        options["xla_cpu_prefer_vector_width"] = 512
        if _has_large_product(traced.jaxpr.jaxpr):
            # Inside a loop that is one kernel, a product is three plain loops: twenty times slower than the library's.
            options["xla_disable_hlo_passes"] = "small-while-loop-hoisting"
    lowered, tables = _lowered_with_tables(traced, arguments)
    return lowered.compile(options), tables


def compiled_for(device: Any, function: Any, *arguments: Any) -> Any:
    """For a device that need not be there. The result can be inspected, but not run."""

    def place(array: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=jax.sharding.SingleDeviceSharding(device))

    placed = jax.tree.map(place, arguments)
    return _lowered_with_tables(function.trace(*placed), placed, place)[0].compile()


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """Jits it so that a CPU runs it as XLA does a small loop, in a process that was started without our flags.

    Otherwise each of a control step's hundreds of operations is scheduled on its own.
    """
    inner = jax.jit(function)
    if jax.default_backend() != "cpu":
        return inner
    traced, options = inner.trace(*arguments), {"xla_cpu_prefer_vector_width": 512}
    if (
        _has_large_product(traced.jaxpr.jaxpr)
        or traced.jaxpr.effects
        or _NEEDS_OWN_KERNEL.search(traced.lower().as_text())
    ):
        return inner

    def marked(*arguments: Any) -> Any:
        return set_xla_metadata(inner(*arguments), xla_cpu_small_call="true", inlineable="false")

    return jax.jit(marked, compiler_options=options)
