"""Which numbers of a flat program differ between rollouts. The rest are computed once for all of them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from mppilab.control.tuned.element_sources import shape_of, sources
from mppilab.control.tuned.elementary import vector_friendly
from mppilab.control.tuned.inlining import bind, value_of
from mppilab.control.tuned.lanes import for_a_gpu

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type cbrt ceil clamp
    convert_element_type cos cosh div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p
    logistic lt max min mul ne neg nextafter not or pow rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square sub tan tanh xor""".split()  # noqa: SIM905
)
REDUCTIONS = frozenset("reduce_sum reduce_prod reduce_min reduce_max reduce_or reduce_and argmin argmax".split())  # noqa: SIM905


def is_elementwise(equation: JaxprEqn) -> bool:
    same_rank = len(shape_of(equation.outvars[0])) == max(map(len, map(shape_of, equation.invars)), default=0)
    return equation.primitive.name in ELEMENTWISE and same_rank


def operation(equation: JaxprEqn) -> Callable[..., list[Any]]:
    # On a GPU, polynomials make a rollout too long for XLA to join it to the kernel that follows.
    if not for_a_gpu() and (replacement := vector_friendly(equation)):
        return lambda *operands: [replacement(*operands)]
    return lambda *operands: bind(equation, *operands)


class Reach:
    """Tracks which elements of a flat program's variables differ between rollouts.

    After `spread`, `varies` has a mask for each variable with any such element.
    """

    def __init__(self, flat: ClosedJaxpr) -> None:
        self.jaxpr = flat.jaxpr
        self.producers = {result: equation for equation in self.jaxpr.eqns for result in equation.outvars}
        self.varies: dict[Any, np.ndarray] = {}
        self._constants = dict(zip(self.jaxpr.constvars, flat.consts, strict=True))
        self._sources: dict[int, list[np.ndarray] | None] = {}
        self.of_arguments = set(self.jaxpr.invars)
        for equation in self.jaxpr.eqns:
            if any(each in self.of_arguments for each in _variables(equation.invars)):
                self.of_arguments.update(equation.outvars)

    def mask(self, variable: Any) -> np.ndarray | None:
        return None if isinstance(variable, Literal) else self.varies.get(variable)

    def full_mask(self, variable: Any) -> np.ndarray:
        return np.zeros(shape_of(variable), bool) if (mask := self.mask(variable)) is None else mask

    def sources(self, equation: JaxprEqn) -> list[np.ndarray] | None:
        def known(variable: Any) -> Any:
            return value_of(variable) if isinstance(variable, Literal) else self._constants.get(variable)

        if id(equation) not in self._sources:
            self._sources[id(equation)] = sources(equation, known)
        return self._sources[id(equation)]

    def spread(self, masks: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Takes a mask of the varying elements of each argument, and returns those of the results.

        It also fills `varies`.
        """
        self.varies = {variable: mask for variable, mask in zip(self.jaxpr.invars, masks, strict=True) if mask.any()}
        for equation in self.jaxpr.eqns:
            if any(self.mask(operand) is not None for operand in equation.invars):
                for result, mask in zip(equation.outvars, self._results(equation), strict=True):
                    if mask.any():
                        self.varies[result] = mask.reshape(shape_of(result))
        return list(map(self.full_mask, self.jaxpr.outvars))

    def _results(self, equation: JaxprEqn) -> list[np.ndarray]:
        shapes = list(map(shape_of, equation.outvars))
        if is_elementwise(equation):
            return [np.any([np.broadcast_to(self.full_mask(each), shapes[0]) for each in equation.invars], axis=0)]
        if equation.primitive.name in REDUCTIONS:
            return [np.any(self.full_mask(equation.invars[0]), tuple(equation.params["axes"]))]
        if (places := self.sources(equation)) is not None:
            joined = np.concatenate([self.full_mask(each).ravel() for each in equation.invars])
            return [joined[each] for each in places]
        return [np.ones(shape, bool) for shape in shapes]

    def evaluate(self, wanted: Iterable[Any], given: Mapping[Any, Any]) -> dict[Any, Any]:
        """Computes the wanted variables of one rollout from the given ones. The result also holds those on the way."""
        values, needed, equations = {**self._constants, **given}, set(wanted), []
        for equation in reversed(self.jaxpr.eqns):
            if any(result in needed and result not in values for result in equation.outvars):
                needed.update(_variables(equation.invars))
                equations.append(equation)
        for equation in reversed(equations):
            operands = [value_of(each) if isinstance(each, Literal) else values[each] for each in equation.invars]
            values.update(zip(equation.outvars, operation(equation)(*operands), strict=True))
        return values


def _variables(operands: Iterable[Any]) -> list[Any]:
    return [each for each in operands if not isinstance(each, Literal)]
