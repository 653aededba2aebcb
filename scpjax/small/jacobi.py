"""Jacobi's method, in rounds that each rotate k/2 disjoint pairs."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from scpjax.fusion.arrays import take
from scpjax.fusion.norms import norm, reduce_axes
from scpjax.fusion.products import adjoint, down, times

Matrices = Inexact[Array, "k k *members"]


class _Tables(NamedTuple):
    """For the upper triangle of an even order k. A round pairs i with i + k/2, and then reorders.

    Attributes:
        places: That in the triangle of each entry, or of its mirror image.
        order: The old index behind each new one. In k − 1 rounds every pair meets.
    """

    rows: np.ndarray
    columns: np.ndarray
    places: np.ndarray
    order: np.ndarray

    @classmethod
    def of(cls, k: int) -> "_Tables":
        (rows, columns), places, half = np.triu_indices(k), np.zeros((k, k), int), k // 2
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        order = np.r_[0, half, 1 : half - 1, half + 1 : k, half - 1] if half > 1 else np.arange(k)
        return cls(rows, columns, places, order)


def jacobi(
    matrix: Matrices, near: Matrices | None = None, *, on_cpu: bool, accuracy: float = 0.0
) -> tuple[Float[Array, " k *members"], Matrices]:
    """Eigenvalues and eigenvectors, from those of a matrix that is `near` if there is one.

    What is left off the diagonal is rounding error, or within `accuracy` of the largest entry.
    Convergence is quadratic, and about log₂k + 3 sweeps reach rounding. An accelerator always takes
    a safe number, so that its host need not wait for a test.
    """
    k, members, info = len(matrix), matrix.shape[2:], jnp.finfo(matrix.dtype)
    rows = jnp.broadcast_to(down(np.eye(k, dtype=matrix.dtype), matrix), matrix.shape)
    if near is not None:
        # One step of Newton and Schulz, or rounding errors would add up from frame to frame.
        rows = times((3 * rows - times(adjoint(near), near)) / 2, adjoint(near))
        matrix = times(rows, times(matrix, adjoint(rows)))
    # An odd order gains a first row and column of zeros, which no rotation touches.
    tables, odd = _Tables.of(k + k % 2), k % 2
    places = np.maximum((tables.rows - odd) * k + tables.columns - odd, 0)
    triangle = take(matrix.reshape(k * k, *members), places)
    triangle = jnp.where(down(tables.rows >= odd, triangle), triangle, 0)
    vectors = jnp.pad(rows, [(odd, 0)] + [(0, 0)] * (matrix.ndim - 1))
    is_diagonal = down(tables.rows == tables.columns, triangle)

    def is_live(sizes: tuple[Array, Array]) -> Array:
        return sizes[0] > max(accuracy, float(info.eps)) * sizes[1]

    def sweep(carry: tuple) -> tuple:
        round_ = functools.partial(_round, tables, is_live(carry[0]))
        triangle, vectors = lax.fori_loop(
            0, k + odd - 1, lambda _, state: round_(*state), carry[1:]
        )
        sizes = reduce_axes([norm(jnp.where(is_diagonal, 0, triangle)), norm(triangle)], [0])
        return tuple(sizes), triangle, vectors

    start = (jnp.ones(members, info.dtype),) * 2, triangle, vectors
    if on_cpu:
        _, triangle, vectors = lax.while_loop(lambda state: is_live(state[0]).any(), sweep, start)
    else:
        sweeps = 2 * math.ceil(math.log2(k)) + 4
        _, triangle, vectors = lax.fori_loop(0, sweeps, lambda _, state: sweep(state), start)
    values = take(triangle, np.diagonal(tables.places)[odd:]).real
    return values, adjoint(vectors[odd:])


def _round(tables: _Tables, is_live: Array, triangle: Array, vectors: Array) -> tuple[Array, Array]:
    """The rows of `vectors` are their adjoints. A member that is not live keeps its result."""
    order, k, dtype = tables.order, len(tables.order), triangle.dtype
    (top, bottom), partner = np.split(np.arange(k), 2), (order + k // 2) % k

    def entries(i: np.ndarray, j: np.ndarray) -> Array:
        found = take(triangle, tables.places[i, j])
        return jnp.where(down(i > j, found), found.conj(), found) if dtype.kind == "c" else found

    coupling = jnp.where(is_live[None], entries(top, bottom), 0)
    gap = (entries(top, top) - entries(bottom, bottom)).real / 2
    scale = 1 / (jnp.abs(gap) + jnp.abs(coupling) + jnp.finfo(dtype).tiny)
    gap, coupling = gap * scale, coupling * scale.astype(dtype)
    square = (coupling * coupling.conj()).real
    pivot = jnp.abs(gap) + jnp.sqrt(gap**2 + square) + jnp.finfo(dtype).eps ** 2
    sides = jnp.concatenate([pivot.astype(dtype), jnp.where(gap < 0, -coupling, coupling)])
    lengths = jnp.sqrt(pivot**2 + square).astype(dtype)
    both = lax.optimization_barrier(sides / jnp.concatenate([lengths] * 2))

    def rotation(new: np.ndarray) -> tuple[Array, Array]:
        """The cosine and sine with which these new rows are made from two old ones."""
        cosine, sine = (take(both, order[new] % len(top) + first) for first in (0, len(top)))
        return cosine, jnp.where(down(order[new] < len(top), sine), sine, -sine.conj())

    (ci, si), (cj, sj) = rotation(tables.rows), rotation(tables.columns)
    first, second = (
        cj * entries(i, order[tables.columns]) + sj.conj() * entries(i, partner[tables.columns])
        for i in (order[tables.rows], partner[tables.rows])
    )
    # Exact zeros, since the rounding errors in a cluster would never die out.
    is_pair = down(partner[tables.rows] == order[tables.columns], first)
    triangle = jnp.where(is_pair, 0, ci * first + si * second)
    c, s = rotation(np.arange(k))
    return triangle, c[:, None] * take(vectors, order) + s[:, None] * take(vectors, partner)
