"""Factors for the rows and columns of A.

There are two candidates. Ruiz's method changes the caller's units no more than it must, but a
bound on a variable hides that the rest of its column is tiny, and P has no say. Balancing gives the
same matrix in whatever units it came, but takes a tiny coefficient for a unit too, and so can ruin
b and q. The one that leaves all the data more even is kept.

Both use all of a cone's `Automorphisms`. They depend on A and P alone, so a batch shares the work.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from scpjax.algebra.blocks import Element
from scpjax.form.objective import Scalar
from scpjax.fusion import Flag, Packed, highest, lowest, together, total
from scpjax.fusion.arrays import or_one, power_of_two, take
from scpjax.linalg.matrix import Vector, largest_entries, scale, transpose_times
from scpjax.linalg.sparse import Matrix, SparseMatrix
from scpjax.reductions.automorphisms import Automorphisms
from scpjax.xla.branches import select, when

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
# Balancing is chosen if it leaves less than this share of the unevenness that Ruiz's method does.
EVENER = 0.7
# An entry counts as at most this many octaves away from the others. Beyond that it is noise.
MAX_OCTAVES = 40.0


class _Passes(Packed):
    goes_on: Flag
    count: Scalar


def equilibrate(
    maps: Automorphisms, A: Matrix, curvature: Vector | None, b: Element, q: Vector | None
) -> tuple[Element, Vector]:
    """The factors of the rows, which come turned, and the columns. `curvature` is P's diagonal.

    With no `q` they are Ruiz's.
    """
    plain = _ruiz(maps, A, curvature)
    if q is None:
        return plain
    *balanced, differs = _balance(maps, jax.tree.map(jnp.abs, A), curvature, *plain)

    def arrays(row: Element, column: Vector) -> list[Array]:
        data = [*jax.tree.leaves(scale(A, row, column)), row * b, column * q]
        return data if curvature is None else [*data, column**2 * curvature]

    def choose(plain: tuple[Element, Vector]) -> tuple[Element, Vector]:
        before, after = unevenness(arrays(*plain), arrays(*balanced))
        return select(after < EVENER * before, (balanced[0], balanced[1]), plain)

    return when(differs, choose, plain)


def unevenness(*choices: list[Array]) -> list[Scalar]:
    """For each choice, the squared distances in octaves of nonzeros from their array's mean."""

    def spread(entries: Array, mean: Scalar) -> Scalar:
        distance = jnp.abs(_octaves(entries) - mean)
        return total(jnp.where(entries != 0, jnp.minimum(distance, MAX_OCTAVES) ** 2, 0))

    arrays = [array for choice in choices for array in choice]
    means = [
        octaves / jnp.maximum(count, 1) for octaves, count in together(*map(_octave_sums, arrays))
    ]
    spreads = iter(together(*map(spread, arrays, lax.optimization_barrier(jnp.stack(means)))))
    return [functools.reduce(jnp.add, itertools.islice(spreads, len(choice))) for choice in choices]


def geometric_mean(sizes: Array) -> Scalar:
    """That of the positive entries, to within a factor of two."""
    octaves, count = together(*_octave_sums(sizes))
    return jnp.exp2(octaves / jnp.maximum(count, 1))


def _octaves(entries: Array) -> Array:
    """The binary exponents, which cost far less than logarithms."""
    info = jnp.finfo(entries.dtype)
    bits = lax.bitcast_convert_type(jnp.abs(entries), jnp.dtype(f"int{info.bits}"))
    return ((bits >> info.nmant).astype(jnp.int32) - (info.maxexp - 1)).astype(entries.dtype)


def _octave_sums(entries: Array) -> tuple[Scalar, Scalar]:
    """The sum of the exponents of the nonzeros, and their number, pending."""
    counted = (entries != 0).astype(entries.dtype)
    return total(counted * _octaves(entries)), total(counted)


def _ruiz(maps: Automorphisms, A: Matrix, curvature: Vector | None) -> tuple[Element, Vector]:
    """Bring the largest entry for each factor near 1."""

    def balance(carry: tuple) -> tuple:
        last, (row, column) = carry[0], jnp.split(carry[1], [m])
        by_row, by_column = largest_entries(scale(A, row, column))
        by_row = maps.completed(or_one(maps.largest(by_row)))
        if curvature is not None and may_be_free:
            # A variable that is in no constraint takes its unit from P.
            scaled_curvature = column**2 * curvature
            by_column = jnp.where(
                by_column > 0,
                by_column,
                jnp.sqrt(scaled_curvature / geometric_mean(scaled_curvature)),
            )
        sizes = or_one(jnp.concatenate([by_row, by_column]))
        most, least = together(highest(sizes), lowest(sizes))
        goes_on = ((most > BALANCED) | (least < 1 / BALANCED)) & (last.count + 1 < RUIZ_PASSES)
        return last.replace(count=last.count + 1, goes_on=goes_on), carry[1] * lax.rsqrt(sizes)

    m, n = A.shape
    may_be_free = not isinstance(A, SparseMatrix) or len(np.unique(A.pattern.columns)) < n
    start = _Passes.of(A.dtype, goes_on=True), jnp.ones(m + n, A.dtype)
    _, factors = lax.while_loop(lambda carry: carry[0].goes_on, balance, start)
    return maps.rounded(factors[:m]), power_of_two(factors[m:])


def _balance(
    maps: Automorphisms, sizes: Matrix, curvature: Vector | None, row: Element, column: Vector
) -> tuple[Element, Vector, Bool[Array, ""]]:
    """Sinkhorn's iteration, towards a mean nonzero of 1 for each factor of [P; A].

    The last result is whether that differs much from the factors that it starts at.
    """
    (m, n), dtype = sizes.shape, sizes.dtype
    pattern = jax.tree.map(jnp.sign, sizes)
    in_row = maps.pooled(pattern @ jnp.ones(n, dtype))
    in_column = transpose_times(pattern, jnp.ones(m, dtype))

    def sweep(carry: tuple) -> tuple:
        last, row, column = carry
        row_step = maps.completed(or_one(in_row / maps.pooled(row * (sizes @ column))))
        row *= row_step
        load = column * transpose_times(sizes, row)
        if curvature is None:
            step = or_one(in_column / load)
        else:
            scaled_curvature = column**2 * curvature
            scaled_curvature, count = (
                scaled_curvature / geometric_mean(scaled_curvature),
                in_column + jnp.sign(curvature),
            )
            step = or_one(2 * count / (load + jnp.sqrt(load**2 + 4 * scaled_curvature * count)))
        # One sweep settles a row or a rigid block, but not the factors within a flexible one.
        steps = jnp.append(step, take(row_step, np.flatnonzero(maps.is_flexible)))
        most, least = together(highest(steps, 1), lowest(steps, 1))
        moves = most / least > jnp.where(last.count == 0, UNEVEN, SETTLED)
        goes_on = moves & (last.count + 1 < BALANCING_PASSES)
        return last.replace(count=last.count + 1, goes_on=goes_on), row, column * step

    start = _Passes.of(dtype, goes_on=True), row, column
    passes, row, column = lax.while_loop(lambda carry: carry[0].goes_on, sweep, start)
    unit = geometric_mean(column)
    return maps.rounded(row * unit), power_of_two(column / unit), passes.count > 1
