"""Algebra on tiny matrices, written out. LAPACK calls would cost more than a whole control step.

Matrices are (d, d, ...): any batch comes last.
"""

import functools
import itertools
import operator
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mppilab.control.tuned.lanes import for_a_gpu

_JACOBI_SWEEPS = 6
# Beyond these sizes a loop takes over, since compile time would grow with the cube of the size.
_WRITTEN_OUT, _TERMS_WRITTEN_OUT = 4, 16


def total(terms: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, terms)


def finite(values: Array) -> Array:
    """The values, with zero for each that is NaN or infinite."""
    return jnp.where(jnp.isfinite(values), values, 0)


def product(left: Array, right: Array, most_written_out: int = _TERMS_WRITTEN_OUT) -> Array:
    """A matrix product in full float32 on any device: GPUs would round a `dot` to TF32."""
    if len(right) > most_written_out:
        return jnp.sum(left[:, :, None] * right[None], axis=1)
    return total(left[:, k, None] * right[None, k] for k in range(len(right)))


def apply(matrix: Array, vector: Array) -> Array:
    return total(matrix[:, k] * vector[k] for k in range(len(vector)))


def identity_like(matrix: Array) -> Array:
    size = len(matrix)
    return jnp.eye(size).reshape(size, size, *[1] * (matrix.ndim - 2))


def trace(matrix: Array) -> Array:
    return total(matrix[i, i] for i in range(len(matrix)))


def frobenius(matrix: Array) -> Array:
    if len(matrix) > _WRITTEN_OUT:
        return jnp.sqrt(jnp.sum(matrix**2, axis=(0, 1)))
    return jnp.sqrt(total(matrix[i, j] ** 2 for i, j in itertools.product(range(len(matrix)), repeat=2)))


def cholesky(matrix: Array) -> Array:
    """The lower triangular A with A Aᵀ = matrix. A direction without variance gets a zero column."""
    size = len(matrix)
    if size > _WRITTEN_OUT:
        return _cholesky_by_columns(jnp.asarray(matrix))
    factor = [[jnp.zeros_like(matrix[0, 0])] * size for _ in range(size)]
    for i in range(size):
        for j in range(i + 1):
            rest = matrix[i, j] - sum(factor[i][k] * factor[j][k] for k in range(j))
            if i == j:
                factor[i][j] = jnp.sqrt(jnp.maximum(rest, 0))
            else:
                factor[i][j] = jnp.where(factor[j][j] == 0, 0, rest / factor[j][j])
    return jnp.array(factor)


def _cholesky_by_columns(matrix: Array) -> Array:
    def take_column(rest: Array, j: Array) -> tuple[Array, Array]:
        column = jnp.where((jnp.arange(len(rest)) < j) | (rest[j, j] <= 0), 0, rest[j] / jnp.sqrt(rest[j, j]))
        return rest - jnp.outer(column, column), column

    return lax.scan(take_column, matrix, jnp.arange(len(matrix)))[1].T


def _solve_by_rows(both: Array) -> Array:
    def eliminate(pivot: Array, rows: Array) -> Array:
        row = jnp.where(rows[pivot, pivot] == 0, 0, rows[pivot] / rows[pivot, pivot])
        return jnp.where(jnp.arange(len(rows))[:, None] == pivot, row, rows - rows[:, pivot, None] * row)

    return lax.fori_loop(0, len(both), eliminate, both)[:, len(both) :]


def solve(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ right for a positive definite matrix, by elimination. An empty direction gives zero."""
    size = len(matrix)
    if size > _WRITTEN_OUT:
        return _solve_by_rows(jnp.concatenate([matrix, right], axis=1))
    rows = [[*matrix[i], *right[i]] for i in range(size)]
    for pivot in range(size):
        scale = jnp.where(rows[pivot][pivot] == 0, 0, 1 / rows[pivot][pivot])
        rows[pivot] = [entry * scale for entry in rows[pivot]]
        for i in range(size):
            if i != pivot:
                rows[i] = [entry - rows[i][pivot] * above for entry, above in zip(rows[i], rows[pivot], strict=True)]
    return jnp.array([row[size:] for row in rows])


def least_squares(matrix: Array, right: Array) -> Array:
    """matrix⁺ right, for a matrix with independent columns."""
    return solve(product(matrix.T, matrix), product(matrix.T, right))


def clip_eigenvalues(matrix: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """Π_Θ: the nearest symmetric matrix, in Frobenius norm, whose eigenvalues lie in [low, high]."""
    if len(matrix) == 1:
        return jnp.clip(matrix, low, high)
    if len(matrix) == 2:
        return _clip_two(matrix, low, high)
    values, vectors = _jacobi(matrix)
    values = jnp.clip(values, low, high)
    return total(values[k] * (vectors[:, None, k] * vectors[None, :, k]) for k in range(len(matrix)))


def _clip_two(matrix: Array, low: ArrayLike, high: ArrayLike) -> Array:
    middle, half_gap = (matrix[0, 0] + matrix[1, 1]) / 2, (matrix[0, 0] - matrix[1, 1]) / 2
    radius = jnp.sqrt(half_gap**2 + matrix[0, 1] ** 2)
    larger, smaller = jnp.clip(middle + radius, low, high), jnp.clip(middle - radius, low, high)
    shrink = jnp.where(radius > 0, (larger - smaller) / (2 * radius), 0)
    middle, half_gap = (larger + smaller) / 2, shrink * half_gap
    # One formula for all four entries: separate copies of it could round differently, and break the symmetry.
    shape = identity_like(matrix).shape
    same, opposite, across = (np.reshape(signs, shape) for signs in ((1, 0, 0, 1), (1, 0, 0, -1), (0, 1, 1, 0)))
    return same * middle + opposite * half_gap + across * (shrink * matrix[0, 1])


def _jacobi(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues, and eigenvectors as columns, by cyclic Jacobi rotations."""
    size, identity = len(matrix), identity_like(matrix)
    pairs = list(itertools.combinations(range(size), 2))
    planes = jnp.array(pairs)

    def rotate(carry: tuple[Array, Array], plane: Any) -> tuple[Array, Array]:
        (current, vectors), (p, q) = carry, plane
        off, half_gap = current[p, q], (current[q, q] - current[p, p]) / 2
        root = jnp.sqrt(half_gap**2 + off**2)
        tangent = jnp.where(root > 0, off / (half_gap + jnp.where(half_gap < 0, -root, root)), 0)
        cosine = 1 / jnp.sqrt(1 + tangent**2)

        def turned(columns: Array) -> Array:
            left, right = columns[:, p, None], columns[:, q, None]
            at_p, at_q = cosine * (left - tangent * right), cosine * (right + tangent * left)
            return jnp.where(identity[p] == 1, at_p, jnp.where(identity[q] == 1, at_q, columns))

        return turned(turned(current).swapaxes(0, 1)), turned(vectors)

    start = matrix, jnp.broadcast_to(identity, matrix.shape)
    if for_a_gpu() and size <= _WRITTEN_OUT:  # choosing a plane in the loop would take most of a step's kernels
        diagonal, vectors = lax.fori_loop(0, _JACOBI_SWEEPS, lambda _, now: functools.reduce(rotate, pairs, now), start)
    else:
        turns = _JACOBI_SWEEPS * len(planes)
        diagonal, vectors = lax.fori_loop(0, turns, lambda turn, now: rotate(now, planes[turn % len(planes)]), start)
    return jnp.array([diagonal[i, i] for i in range(size)]), vectors
