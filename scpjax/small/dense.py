"""Products and factors of small matrices, by the route that suits their number and the platform."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from scpjax.fusion.arrays import take
from scpjax.fusion.matmul import matmul
from scpjax.small import loops
from scpjax.small.cholesky import upper_factor
from scpjax.xla.by_size import BySize
from scpjax.xla.kernel import as_one_kernel

Square = Inexact[Array, "n n"]

# Up to this order a factor is found entrywise, and its inverse beats a few library solves.
SMALL_ORDER = 40


def gram(A: Float[Array, "m n"], weights: Float[Array, " m"]) -> Square:
    """Aᵀ diag(weights) A, for weights that are not negative."""
    return _gram(A, weights)[0]


def cross(left: Float[Array, "m n"], right: Float[Array, "m n"]) -> Square:
    """leftᵀ right, which must be symmetric."""
    return _cross(left, right)[0]


def inverse_factor(matrix: Square) -> Square:
    """L⁻¹ for matrix = LLᵀ. It ends in NaN unless the matrix is positive definite."""
    return _inverse_factor(matrix)[0]


def definite_factor(matrix: Square) -> Square:
    """Lᴴ for matrix = LLᴴ, once its diagonal is raised by its rounding error."""
    shift = 1 + len(matrix) * jnp.finfo(matrix.dtype).eps * np.eye(len(matrix))
    return _upper_factor(matrix * shift.astype(matrix.dtype))[0]


def _alone(on_cpu: Callable[..., Array], library: Callable[..., Array]) -> Callable[..., tuple]:
    """Plain loops as a single kernel. On an accelerator each of their passes would be a launch."""

    def compiled(*arrays: Array) -> Array:
        return as_one_kernel(lambda *arrays: [on_cpu(*arrays)], *arrays)[0]

    return lambda *arrays: (lax.platform_dependent(*arrays, cpu=compiled, default=library),)


def _weighted(product: Callable[..., Any]) -> Callable[..., Any]:
    return lambda A, weights, **more: product(jnp.sqrt(weights)[:, None] * A, **more)


def _library_cross(*factors: Array) -> Array:
    return matmul(factors[0].T, factors[-1])


def _library_factor(matrix: Square) -> Square:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _library_inverse(matrix: Square) -> Square:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.scipy.linalg.solve_triangular(_library_factor(matrix.T), identity, lower=True)


def _cross_together(*factors: Array, on_cpu: bool) -> tuple[Array]:
    """The upper triangle alone, from a few rows at a time."""
    (m, n), members = factors[0].shape[:2], factors[0].shape[2:]
    (rows, columns), places = np.triu_indices(n), np.zeros((n, n), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    groups = -(-m // loops.ROWS_AT_ONCE)
    size = -(-m // groups)

    def grouped(factor: Array) -> Array:
        padded = jnp.pad(factor, [(0, groups * size - m)] + [(0, 0)] * (factor.ndim - 1))
        return lax.optimization_barrier(padded.reshape(groups, size * n, *members))

    def add(total: Array, group: list[Array]) -> tuple[Array, None]:
        terms = (
            take(group[0], k * n + rows) * take(group[-1], k * n + columns) for k in range(size)
        )
        return sum(terms, total), None

    zero = jnp.zeros((len(rows), *members), factors[0].dtype)
    triangle = lax.scan(add, zero, list(map(grouped, factors)))[0]
    return (take(triangle, places.ravel()).reshape(n, n, *members),)


def _factor_together(matrix: Array, on_cpu: bool, inverts: bool = False) -> tuple[Array]:
    return (upper_factor(matrix, inverts),)


_ORDERS, _ANY = (SMALL_ORDER,) * 2, (sys.maxsize,) * 2
_cross = BySize(_alone(loops.cross, _library_cross), _cross_together, _ANY)
_gram = BySize(
    _alone(_weighted(loops.cross), _weighted(_library_cross)), _weighted(_cross_together), _ANY
)
_upper_factor = BySize(
    lambda matrix: (_library_factor(matrix).conj().T,), _factor_together, _ORDERS
)
_inverse_factor = BySize(
    _alone(loops.inverse_factor, _library_inverse),
    functools.partial(_factor_together, inverts=True),
    _ORDERS,
)
