"""How far a Hermitian matrix is from semidefinite, by bisection on a tridiagonal one."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from scpjax.fusion.arrays import or_one, take
from scpjax.fusion.matmul import matmul
from scpjax.fusion.norms import highest, reduce_axes
from scpjax.fusion.products import contract, down
from scpjax.small.cholesky import get
from scpjax.xla.by_size import BySize

Matrices = Inexact[Array, "k k *members"]

# Up to these orders the reduction is entrywise for many matrices. For one it is up to as many as
# Lanczos's method would take steps.
TRIDIAGONAL_ORDERS, LANCZOS_STEPS = (40, 40), 30
# The first margin on that method's estimate, its growth after each failure, and the widest.
FIRST_MARGIN, WIDENING, WIDEST = 0.005, 8.0, 0.5
# Halvings of the logarithm's range. They find a bound of up to 10⁶ to a part in a thousand.
BISECTIONS = 14
# The rows that one kernel eliminates.
UNROLLED = 16


def depth(matrix: Inexact[Array, "k k"], least: float) -> Float[Array, ""]:
    """A close upper bound on the least t ≥ `least` > 0 for which matrix + tI is semidefinite."""
    return _routes(least)(matrix)[0]


@functools.cache
def _routes(least: float) -> BySize:
    def entrywise(matrix: Matrices, on_cpu: bool = True) -> tuple[Array]:
        return (_bisect(*_tridiagonal(matrix), least),)

    def alone(matrix: Matrices) -> tuple[Array]:
        return entrywise(matrix) if len(matrix) <= LANCZOS_STEPS else (_checked(matrix, least),)

    return BySize(alone, entrywise, TRIDIAGONAL_ORDERS)


def _checked(matrix: Matrices, least: float) -> Array:
    """Lanczos's estimate, which may be too low, raised until a Cholesky factor confirms it."""
    k = len(matrix)

    def extend(carry: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        v, before, beside = carry
        image = matmul(matrix, v) - beside.astype(v.dtype) * before
        diagonal = jnp.vdot(v, image).real
        image -= diagonal.astype(v.dtype) * v
        beside = jnp.linalg.norm(image)
        return (image / or_one(beside).astype(v.dtype), v, beside), (diagonal, beside)

    start = np.random.default_rng(0).normal(size=k)
    v = jnp.asarray(start / np.linalg.norm(start), matrix.dtype)
    diagonal, beside = lax.scan(extend, (v, v, v[0].real * 0), length=LANCZOS_STEPS)[1]

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, margin = carry[0] * (1 + carry[1]), carry[1]
        shifted = jnp.where(np.eye(k, dtype=bool), matrix + t.astype(matrix.dtype), matrix)
        last = lax.linalg.cholesky(shifted.T, symmetrize_input=False)[-1, -1]
        return t, jnp.minimum(WIDENING * margin, WIDEST), jnp.isnan(last) & (t < jnp.inf)

    estimate = _bisect(diagonal, beside[:-1], least)
    first = estimate, jnp.full_like(estimate, FIRST_MARGIN), jnp.asarray(True)
    return lax.while_loop(lambda carry: carry[2], attempt, first)[0]


def _bisect(diagonal: Array, beside: Array, least: float) -> Array:
    """`depth` of a tridiagonal matrix, from the bound that Gershgorin's discs give."""
    info, beside = (
        jnp.finfo(diagonal.dtype),
        jnp.pad(beside, [(1, 1)] + [(0, 0)] * (beside.ndim - 1)),
    )
    (reach,) = reduce_axes([highest(beside[:-1] + beside[1:] - diagonal, least)], [0])
    rows = lax.optimization_barrier((diagonal, beside[:-1] ** 2 + info.eps))
    is_upper = down(np.array([False, True]), diagonal)

    def halve(_: int, bounds: Array) -> Array:
        t = jnp.sqrt(bounds[0] * bounds[1])

        def eliminate(pivot: Array, row: Any) -> tuple[Array, Any]:
            """Once a pivot has sunk to the floor, all later ones do."""
            return jnp.maximum(row[0] + t - row[1] / pivot, info.tiny), None

        last, _ = lax.scan(eliminate, t, rows, unroll=UNROLLED)
        return jnp.where((last > info.tiny)[None] == is_upper, t[None], bounds)

    return lax.fori_loop(0, BISECTIONS, halve, jnp.where(is_upper, reach[None], least))[1]


def _tridiagonal(matrix: Matrices) -> tuple[Float[Array, " k *members"], Array]:
    """The diagonal, and the sizes of the entries beside it."""
    k = len(matrix)
    index, tiny = down(np.arange(k), matrix[0]), jnp.finfo(matrix.dtype).tiny ** 0.5

    def reflect(j: Array, matrix: Matrices) -> Matrices:
        """By I − vvᴴ, which takes the column x below the diagonal to its first axis."""
        x = jnp.where(index > j, get(matrix, j).conj(), 0)
        square, lead = contract(x.conj(), x).real, get(x, j + 1)
        length, size = jnp.sqrt(square), jnp.abs(lead)
        shift = jnp.where(size > tiny, lead / size.astype(x.dtype), 1) * length.astype(x.dtype)
        scale = jnp.where(square > tiny, 1 / jnp.sqrt(square + length * size), 0).astype(x.dtype)
        shift, scale = lax.optimization_barrier(jnp.stack([shift, scale]))[:, None]
        v = lax.optimization_barrier(scale * jnp.where(index == j + 1, x + shift, x))
        image = contract(matrix.conj(), v[:, None])
        w = image - contract(v.conj(), image)[None] / 2 * v
        return matrix - v[:, None] * w.conj()[None] - w[:, None] * v.conj()[None]

    flat = lax.fori_loop(0, k - 2, reflect, matrix).reshape(k * k, *matrix.shape[2:])
    places = np.arange(k) * (k + 1)
    return take(flat, places).real, jnp.abs(take(flat, places[:-1] + 1))
