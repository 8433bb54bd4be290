"""From a jitted function to machine code, with the options that suit what is in it.

Every private or experimental name of JAX that mppilab uses is here. Read it again before raising JAX's ceiling.
"""

import contextlib
import copy
import hashlib
import importlib
import inspect
import math
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from mppilab.control.tuned.element_sources import shape_of, size_of

_LARGEST_EMBEDDED = 1 << 18  # bytes
_LARGEST_INLINE_PRODUCT = 1 << 14  # multiplications
_IN_HASTE = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_use_fusion_emitters": False,
}
_NEEDS_OWN_KERNEL = re.compile(r"stablehlo\.(custom_call|scatter|sort|fft|rng|cholesky|triangular_solve)|top_k")


def _experimental(module: str) -> Any:
    """Imports `jax.experimental.<module>`, or returns None if this JAX lacks it."""
    try:
        return importlib.import_module(f"jax.experimental.{module}")
    except ImportError:
        return None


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
    """Lowers a traced function with its large constants as further arguments.

    Returns the lowered function and those constants, each only once.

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


def can_serialise() -> bool:
    return bool(_experimental("serialize_executable"))


def serialised(code: Any) -> tuple[bytes, Any, Any]:
    return _experimental("serialize_executable").serialize(code)


def deserialised(parts: tuple[bytes, Any, Any], device: Any) -> Any:
    if b"lapack_" in parts[0]:  # JAX binds LAPACK only when it lowers a call, and a loaded program would crash
        jax.jit(jax.numpy.linalg.inv).lower(np.eye(2, dtype=np.float32))
    return _experimental("serialize_executable").deserialize_and_load(*parts, device.client, [device])


class Compilation(NamedTuple):
    """What JAX is about to ask of XLA."""

    key: str  # a digest of the operations, their constants, the options, the flags, the device and XLA's version
    compile: Callable[[], Any]  # gives an executable
    dump: Callable[[Any], bytes]
    load: Callable[[bytes], Any]  # its callbacks are this process's own, whichever process dumped it


@contextlib.contextmanager
def compilations_through(handle: Callable[[Compilation], Any]) -> Iterator[None]:
    """Routes every compilation inside the block through `handle`, which returns the executable.

    This lets us cache programs with callbacks, which JAX's own cache refuses.
    """
    try:
        from jax._src import cache_key, compiler

        original = compiler.compile_or_get_cached
    except (ImportError, AttributeError):
        yield
        return

    def compile_or_load(*arguments: Any, **keywords: Any) -> Any:
        try:
            given = inspect.signature(original).bind(*arguments, **keywords).arguments
            backend, options, callbacks = given["backend"], given["compile_options"], list(given["host_callbacks"])
            key = cache_key.get(given["computation"], given["devices"], options, backend)
        except (AttributeError, KeyError, TypeError):  # another version of JAX
            return original(*arguments, **keywords)

        def load(code: bytes) -> Any:
            return backend.deserialize_executable(code, given["executable_devices"], options, callbacks)

        return handle(Compilation(key, lambda: original(*arguments, **keywords), backend.serialize_executable, load))

    compiler.compile_or_get_cached = compile_or_load
    try:
        yield
    finally:
        compiler.compile_or_get_cached = original


@contextlib.contextmanager
def compiled_in_haste() -> Iterator[None]:
    """Whatever is compiled for a CPU inside the block takes under half the time to compile, and runs more slowly.

    It suits checks that run once. Last bits may differ, so nothing that a store keeps may be computed like this.
    """
    try:
        from jax._src import compiler

        original = compiler.backend_compile_and_load
    except (ImportError, AttributeError):
        yield
        return

    def compile_in_haste(*arguments: Any, **keywords: Any) -> Any:
        try:
            given = inspect.signature(original).bind(*arguments, **keywords)
            given.arguments["options"] = options = copy.deepcopy(given.arguments["options"])
            options.env_option_overrides = [*options.env_option_overrides, *_IN_HASTE.items()]
            return original(*given.args, **given.kwargs)
        except (AttributeError, KeyError, TypeError, RuntimeError):  # another version of JAX, or of XLA's options
            return original(*arguments, **keywords)

    compiler.backend_compile_and_load = compile_in_haste
    try:
        yield
    finally:
        compiler.backend_compile_and_load = original


def absent_gpu(description: str) -> Any:
    """A GPU to compile for without having it, from the text of XLA's GpuTargetConfigProto.

    JAX has no stable way to do this.
    """
    from jax.experimental import topologies

    return topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=description).devices[0]


def compiled_for(device: Any, function: Any, *arguments: Any) -> tuple[Any, list[Any]]:
    """As `compiled`, for a device that need not be there. The result can be inspected, but not run."""

    def place(array: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=jax.sharding.SingleDeviceSharding(device))

    placed = jax.tree.map(place, arguments)
    lowered, tables = _lowered_with_tables(function.trace(*placed), placed, place)
    return lowered.compile(), tables


def as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """Jits the function so that a CPU runs it as a single kernel, also in a process that lacks our XLA flags.

    Otherwise each of a control step's hundreds of operations is scheduled on its own.
    """
    inner, metadata = jax.jit(function), _experimental("xla_metadata")
    if jax.default_backend() != "cpu" or not metadata:
        return inner
    traced, options = inner.trace(*arguments), {"xla_cpu_prefer_vector_width": 512}
    if (
        _has_large_product(traced.jaxpr.jaxpr)
        or traced.jaxpr.effects
        or _NEEDS_OWN_KERNEL.search(traced.lower().as_text())
    ):
        return inner

    def marked(*arguments: Any) -> Any:
        return metadata.set_xla_metadata(inner(*arguments), xla_cpu_small_call="true", inlineable="false")

    return jax.jit(marked, compiler_options=options)


def filled_on_host(fill: Callable[..., None], results: list[Any], *arguments: Any) -> list[jax.Array]:
    """Calls `fill(outputs, *arguments)` from compiled code. Under `vmap`, each array gains a leading axis.

    It fills XLA's own buffers. `pure_callback` copies each through JAX, which takes a tenth of a hopper's step.
    """
    if direct := _experimental("buffer_callback"):
        return direct.buffer_callback(lambda _, *rest: fill(*rest), results, vmap_method="expand_dims")(*arguments)
    ranks = [np.ndim(each) for each in jax.tree.leaves(arguments)]

    def returning(*given: Any) -> list[np.ndarray]:
        added = (each.shape[: each.ndim - rank] for each, rank in zip(jax.tree.leaves(given), ranks, strict=True))
        leading = np.broadcast_shapes(*added)
        fill(outputs := [np.empty(leading + each.shape, each.dtype) for each in results], *given)
        return outputs

    return jax.pure_callback(returning, results, *arguments, vmap_method="expand_dims")
