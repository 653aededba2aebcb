"""Factors for the rows and columns of A. They depend on A and P alone, so a batch shares them.

There are two candidates. Ruiz's method changes the caller's units no more than it must, but a
bound on a variable hides that the rest of its column is tiny, and P has no say. Balancing gives the
same matrix in whatever units it came, but takes a tiny coefficient for a unit too, and so can ruin
b and q. `scaling` keeps the candidate that leaves all the data more even.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from scpjax.algebra.blocks import Element
from scpjax.algebra.layout import Layout
from scpjax.form.objective import Scalar
from scpjax.linalg.matrix import Vector, largest_entries, scale, transpose_times
from scpjax.linalg.sparse import Matrix
from scpjax.parallel.batching import when

# Each pass of Ruiz's method halves the imbalance in the exponents, so these undo a factor of 2¹⁰⁰.
RUIZ_PASSES = 8
# Rows and columns whose largest entry is within this factor of 1 need no further pass.
BALANCED = 4.0
# A pass of balancing may gain as little as a factor of 1.5, so these undo 10¹⁰.
BALANCING_PASSES = 60
# It stops once a pass moves the columns by less than this against each other. Its first pass must
# move them by more than the second figure, or it has nothing to offer.
SETTLED = 1.15
UNEVEN = 2.5
# An entry counts as at most this many octaves away from the others. Beyond that it is noise.
MAX_OCTAVES = 40.0


class Factors(NamedTuple):
    """Powers of two, constant within a block so that the cone is unchanged."""

    row: Element
    column: Vector
    unevenness: Scalar
    """That of the scaled A and P, where there is a choice to make."""


def equilibrate(layout: Layout, A: Matrix, curvature: Vector | None) -> tuple[Factors, Factors]:
    """Ruiz's factors, and those of balancing. `curvature` is the diagonal of P."""
    plain = _ruiz(layout, A, curvature)
    row, column, differs = _balance(layout, jax.tree.map(jnp.abs, A), curvature, plain[1])

    def measured(factors: Factors) -> Factors:
        (entries,) = jax.tree.leaves(scale(A, factors.row, factors.column))
        total = unevenness(entries)
        if curvature is not None:
            total += unevenness(factors.column**2 * curvature)
        return factors._replace(unevenness=total)

    zero = jnp.zeros((), A.dtype)
    both = Factors(*map(jnp.stack, zip((*plain, zero), (row, column, zero + jnp.inf), strict=True)))
    both = when(differs, lambda both: lax.map(measured, both), both)
    return Factors(*(part[0] for part in both)), Factors(*(part[1] for part in both))


def unevenness(entries: Array) -> Scalar:
    """The sum of the squared distances, in octaves, of the nonzero entries from their mean."""

    def total(terms: Array) -> Scalar:
        # A product runs through a matrix several times as fast as XLA's sum does.
        return jnp.sum(jnp.ones(len(terms), terms.dtype) @ terms if terms.ndim == 2 else terms)

    counted = (entries != 0).astype(entries.dtype)
    octaves = counted * _octaves(entries)
    mean = total(octaves) / jnp.maximum(total(counted), 1)
    return total(counted * jnp.minimum(jnp.abs(octaves - mean), MAX_OCTAVES) ** 2)


def geometric_mean(sizes: Array) -> Scalar:
    """That of the positive entries, to within a factor of two."""
    count = jnp.maximum(jnp.sum(sizes > 0, dtype=sizes.dtype), 1)
    return jnp.exp2(jnp.sum(_octaves(or_one(sizes))) / count)


def or_one(size: Array) -> Array:
    return jnp.where((size > 0) & (size < jnp.inf), size, 1)


def power_of_two(size: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The nearest power of two, found by clearing the fraction's bits; 1 for 0, inf and NaN."""
    info = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(or_one(size) * 2**0.5, jnp.dtype(f"uint{info.bits}"))
    return lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)


def _octaves(entries: Array) -> Array:
    """The binary exponents, which cost far less than logarithms."""
    info = jnp.finfo(entries.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(entries), jnp.dtype(f"int{info.bits}"))
    return ((bits >> info.nmant).astype(jnp.int32) - (info.maxexp - 1)).astype(entries.dtype)


def _ruiz(layout: Layout, A: Matrix, curvature: Vector | None) -> tuple[Element, Vector]:
    """Bring the largest entry of each block of rows, and of each column, near 1."""

    def balance(carry: tuple) -> tuple:
        passes, _, row, column = carry
        by_row, by_column = largest_entries(scale(A, row, column))
        by_row = layout.block_max(by_row)
        if curvature is not None:
            # A variable that is in no constraint takes its unit from P.
            own = column**2 * curvature
            by_column = jnp.where(by_column > 0, by_column, jnp.sqrt(own / geometric_mean(own)))
        sizes = or_one(jnp.concatenate([by_row, by_column]))
        uneven = jnp.any((sizes > BALANCED) | (sizes < 1 / BALANCED))
        steps = lax.rsqrt(sizes)
        return passes + 1, uneven, row * steps[:m], column * steps[m:]

    m, n = A.shape
    start = (0, True, jnp.ones(m, A.dtype), jnp.ones(n, A.dtype))
    *_, row, column = lax.while_loop(lambda c: c[1] & (c[0] < RUIZ_PASSES), balance, start)
    return power_of_two(row), power_of_two(column)


def _balance(
    layout: Layout, sizes: Matrix, curvature: Vector | None, column: Vector
) -> tuple[Element, Vector, Bool[Array, ""]]:
    """Sinkhorn's iteration, towards a mean nonzero of 1 in each block and column of [P; A].

    The last result is whether that differs much from the `column` that it starts at.
    """
    (m, n), dtype = sizes.shape, sizes.dtype

    def block_sum(rows: Element) -> Element:
        parts = layout.split(rows)
        return layout.join(
            [jnp.broadcast_to(p.sum(1, keepdims=True), p.shape) for p in parts], rows
        )

    pattern = jax.tree.map(jnp.sign, sizes)
    in_block = block_sum(pattern @ jnp.ones(n, dtype))
    in_column = transpose_times(pattern, jnp.ones(m, dtype))

    def sweep(carry: tuple) -> tuple:
        passes, _, _, column = carry
        row = or_one(in_block / block_sum(sizes @ column))
        total = column * transpose_times(sizes, row)
        if curvature is None:
            step = or_one(in_column / total)
        else:
            own = column**2 * curvature
            own, count = own / geometric_mean(own), in_column + jnp.sign(curvature)
            step = or_one(2 * count / (total + jnp.sqrt(total**2 + 4 * own * count)))
        moved = jnp.max(step, initial=1) / jnp.min(step, initial=1)
        return passes + 1, moved > jnp.where(passes == 0, UNEVEN, SETTLED), row, column * step

    start = (0, True, jnp.ones(m, dtype), column)
    passes, _, row, column = lax.while_loop(
        lambda c: c[1] & (c[0] < BALANCING_PASSES), sweep, start
    )
    unit = geometric_mean(column)
    return power_of_two(row * unit), power_of_two(column / unit), jnp.greater(passes, 1)
