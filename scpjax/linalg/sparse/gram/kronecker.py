"""The route of `sparse_gram` for large real and complex blocks, whose weights have rank one.

With pair weights wₐwᵦ in the frame Q, and P = Q diag(w) Qᴴ, the entry (i, j) of the result is
tr(AᵢPAⱼP), where Aⱼ is column j of A as a matrix. After Fujisawa, Kojima and Nakata, two *short*
columns take two products of entries of P for each pair of their entries. A *long* one is formed as
PAⱼP from its *support*, the rows that hold an entry, and then read where A has entries.

The central path has such weights. Any others are replaced by `rank_one`.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from scpjax.algebra.hermitian import RealOrComplex, chain
from scpjax.arrays import gather, sum_at, take
from scpjax.linalg.sparse.gram.costs import (
    CHUNK,
    ELEMENT_COST,
    KERNEL_COST,
    SCATTER_COST,
    split_evenly,
)
from scpjax.linalg.sparse.gram.group import Group, ranks, table
from scpjax.linalg.sparse.gram.products import add_squares
from scpjax.linalg.sparse.gram.route import Gram, Values, Weights, Windows, loop

Square = Inexact[Array, "k k"]

# A block of lower order is rotated whole at least as fast.
MIN_ORDER = 12
# The short columns may have this many entries on average, if their products fill several chunks.
MAX_SPREAD = 3
# A chunk has at least this many columns, which fill a few lines of the cache.
LEAST_CHUNK = 32


def rank_one(block: RealOrComplex, weights: Float[Array, " dim"]) -> Float[Array, " dim"]:
    """Pair weights wₐwᵦ that are near these, and equal to them if they have rank one.

    A multiplier zₐ and a slack sᵦ always have the weight zₐ/sᵦ. So the w of a slack is read off the
    row of the largest multiplier, and that of a multiplier off the row of the largest slack. This
    is the scaling of a point far along the central path.
    """
    index, tiny = block.coordinates, jnp.finfo(weights.dtype).tiny ** 0.25
    W = jnp.maximum(take(weights, index), tiny * weights.max())
    lightest = gather(W, jnp.argmin(W.sum(axis=1)))
    top = jnp.argmax(lightest + tiny * jnp.diagonal(W))
    heaviest = gather(W, top)
    as_slack = heaviest * lax.rsqrt(heaviest[top])
    as_multiplier = lightest / lightest[top] * jnp.sqrt(heaviest[top])
    share = jnp.minimum(jnp.diagonal(W) / as_slack**2, 1)
    w = jnp.where(weights.max() > 0, as_slack * (as_multiplier / as_slack) ** share, 0)
    return take(w, block.pairs[0]) * take(w, block.pairs[1])


class Kronecker:
    """Each entry of the upper triangle stands for the matrix aE + āEᵀ."""

    def __init__(self, group: Group) -> None:
        assert isinstance(group.block, RealOrComplex)
        block = self.block = group.block
        self.group, (row, column, component) = group, (part[group.row] for part in block.entries)
        self.factor = (1j**component if block.components > 1 else 1) / block.entry_scale[group.row]
        self.factor = self.factor / (1 + (row == column))
        every, (copy, local) = np.arange(len(row)), (group.copy, group.local)
        matrix, lengths, supports = _columns(group)
        is_short = lengths[matrix] <= _best_division(group)[1]

        self.short = self.long = None
        if len(short := every[is_short]):
            slot = short - np.searchsorted(matrix, matrix[short])
            # Columns go in chunks, by falling length, so that a chunk's own are about equally long.
            counts = table((group.copies, group.width), (copy[short], local[short]), slot + 1)
            self.order = np.argsort(np.argsort(-counts, kind="stable")).astype(np.int32)
            most = max(LEAST_CHUNK, CHUNK / 4 / np.bincount(copy[short]).max())
            chunks, size = split_evenly(group.width, most)
            self.depths = -np.sort(-counts)[:, ::size]
            chunk, within = np.divmod(self.order[copy[short], local[short]], size)
            shape, where = (group.copies, chunks, slot.max() + 1, size), (chunk, slot, within)
            self.slots = [
                table(shape, (copy[short], *where), own[short]) for own in (every + 1, row, column)
            ]
            own = (part[short] for part in (row, column, local))
            self.short = Windows(copy[short], group.copies, short, *own)
        if len(long := every[~is_short]):
            number = ranks(copy[long], local[long])
            ends = np.append(row[long], column[long])
            rank = ranks(np.tile(matrix[long], 2), ends)
            self.count, size = int(number.max()) + 1, int(supports[matrix[long]].max())
            run = copy[long] * self.count + number
            self.supports = table((group.copies * self.count, size), (np.tile(run, 2), rank), ends)
            self.places = table((group.copies, self.count), (copy[long], number), local[long])
            target = rank[: len(long)] * size + rank[len(long) :]
            self.long = Windows(run, len(self.supports), long, target)
            # An entry of two long columns is found twice.
            self.all = Windows(
                copy, group.copies, every, column * block.k + row, local, 1 + is_short
            )

    @staticmethod
    def cost(group: Group) -> float:
        return _best_division(group)[0]

    def add(self, gram: Gram, values: Values, bases: Any, weights: Weights) -> Gram:
        group, square = self.group, self.squares(values, bases, weights)
        first = int(group.columns[0, 0])
        if group.copies == 1 and np.all(np.diff(group.columns[0]) == 1):
            margins = [(first, group.n - first - group.width)] * 2
            return gram + jnp.pad(square(jnp.zeros((), np.int32)), margins).ravel()

        def step(copy: Array, gram: Gram) -> Gram:
            return add_squares(gram, group.n, gather(group.columns, copy), square(copy))

        return loop(group.copies, step, gram)

    def squares(self, values: Values, bases: Any, weights: Weights) -> Callable[[Array], Array]:
        """A function from a copy to its share of the result, on the columns that touch it."""
        group, block = self.group, self.block
        entries = take(values, group.source).astype(bases.dtype) * self.factor.astype(bases.dtype)

        def square(copy: Array) -> Float[Array, "width width"]:
            Q, own = gather((bases, weights), gather(group.members, copy))
            w = jnp.sqrt(take(own, np.diagonal(block.coordinates)))
            P = chain(Q * w.astype(Q.dtype)[None], Q.conj().T)
            total = jnp.zeros((group.width,) * 2, values.dtype)
            total = total if self.short is None else self._of_short(P, entries, copy)
            if self.long is None:
                return total
            rows, places = self._of_long(P, entries, copy), gather(self.places, copy)
            return total.at[places].add(rows).at[:, places].add(rows.T)

        return square

    def _of_short(self, P: Square, entries: Array, copy: Array) -> Float[Array, "width width"]:
        """The first entry of every short column against all their entries, and then the second."""
        assert self.short is not None
        a, rows, columns, places = self.short.read(copy, entries)
        padded, width = jnp.pad(entries, (1, 0)), self.group.width

        def of_chunk(chunk: tuple[list[Array], Array]) -> Float[Array, "size width"]:
            def add(number: Array, total: Array) -> Array:
                slot = gather(chunk[0], number)
                X, Y = (gather(P, index).conj().T for index in slot[1:])
                X, Y = lax.optimization_barrier((X * gather(padded, slot[0])[None], Y))
                images = gather(X, columns) * gather(Y, rows).conj()
                images += gather(Y, columns) * gather(X, rows).conj()
                return total + 2 * (a[:, None] * images).real

            zero = jnp.zeros((len(a), chunk[0][0].shape[1]), P.real.dtype)
            return sum_at(width, places, lax.fori_loop(0, chunk[1], add, zero)).T

        chunks = lax.map(of_chunk, gather((self.slots, self.depths), copy))
        return gather(chunks.reshape(-1, width), gather(self.order, copy))

    def _of_long(self, P: Square, entries: Array, copy: Array) -> Float[Array, "count width"]:
        a, positions, places, counted = self.all.read(copy, entries)
        size = self.supports.shape[1]

        def row(run: Array) -> Array:
            assert self.long is not None
            own, target = self.long.read(run, entries)
            half = sum_at(size * size, target, own).reshape(size, size)
            strip = gather(P, gather(self.supports, run))
            product = chain(half + half.conj().T, strip)
            image = chain(strip.conj().T, product)
            terms = (a * gather(image.ravel(), positions)).real * counted.astype(P.real.dtype)
            # Summed so, the diagonal entry keeps its digits where P nearly annuls the column.
            inner = gather(product.T, gather(self.supports, run))
            is_own = jnp.arange(self.group.width) == gather(self.places.ravel(), run)
            own_half = jnp.sum(inner * inner.T).real / 2
            return jnp.where(is_own, own_half, sum_at(self.group.width, places, terms))

        return lax.map(row, copy * self.count + jnp.arange(self.count, dtype=np.int32))


def _columns(group: Group) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrix that each entry is in, and the entries and the support of each matrix."""
    matrix = (np.cumsum(group.widths) - group.widths)[group.copy] + group.local
    ends, k = np.concatenate([side[group.row] for side in group.block.pairs]), group.block.rank
    return matrix, np.bincount(matrix), np.bincount(np.unique(np.tile(matrix, 2) * k + ends) // k)


def _best_division(group: Group) -> tuple[float, int]:
    """The least cost, and the most entries that a short column then has."""
    (_, lengths, supports), k, width = _columns(group), group.block.rank, group.width
    work, entries = getattr(group.block, "components", 1) ** 2, len(group.row) / group.copies

    def cost(most: int) -> float:
        is_short = lengths <= most
        pairs, size = lengths[is_short].sum() * width, supports[~is_short].max(initial=0)
        if pairs > group.copies * max(MAX_SPREAD * width**2, 4 * CHUNK):
            return np.inf
        each = work * k * (2 * size * (k + size) + k * ELEMENT_COST) + SCATTER_COST * entries
        return (most + 1) * pairs * work * ELEMENT_COST + float(np.sum(~is_short) * each)

    least, most = min((cost(most), most) for most in [0, *np.unique(lengths).tolist()])
    return KERNEL_COST + least + group.copies * (2 * work * k**3 + ELEMENT_COST * width**2), most
