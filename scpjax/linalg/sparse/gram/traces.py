"""Three formulas for tr(AᵢPAⱼP), where Aⱼ is column j of A as a real or complex matrix.

They follow Fujisawa, Kojima and Nakata. Each entry of the upper triangle stands for aE + āEᵀ.

    `Short`    few entries: two products of entries of P for each pair of them
    `LowRank`  all entries in a few rows and their columns: as much for each pair of those rows
    `Long`     any other: PAⱼP is formed from the rows that hold an entry, and read where A has one

Each adds its share for one copy of the block to a square, on the columns that touch that copy.
"""

import functools
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from scpjax.algebra.hermitian import RealOrComplex
from scpjax.fusion.arrays import gather, sum_at
from scpjax.fusion.matmul import chain
from scpjax.linalg.sparse.gram.costs import CHUNK, ELEMENT_COST, SCATTER_COST, split_evenly
from scpjax.linalg.sparse.gram.group import Group, Indices, ranks, table
from scpjax.linalg.sparse.gram.route import Windows, loop

Square = Inexact[Array, "k k"]
Share = Float[Array, "width width"]
Chosen = Bool[np.ndarray, " matrices"]

# The short columns may have this many entries on average, if their products fill several chunks.
MAX_SPREAD = 3
# A chunk has at least this many columns, which fill a few lines of the cache.
LEAST_CHUNK = 32
# The most rows in the cover of a matrix of low rank.
MAX_COVER = 4


class Matrices:
    """The entries of a group, by the matrix that they are in: one for each column of each copy."""

    def __init__(self, group: Group) -> None:
        self.group, self.block = group, cast(RealOrComplex, group.block)
        self.row, self.column = (side[group.row] for side in self.block.pairs)
        self.matrix = (np.cumsum(group.widths) - group.widths)[group.copy] + group.local
        self.lengths, self.work = np.bincount(self.matrix), self.block.components**2

    @functools.cached_property
    def supports(self) -> Int[np.ndarray, " matrices"]:
        """How many rows of each matrix hold an entry."""
        return np.bincount(np.unique(self._ends) // self.block.k)

    @functools.cached_property
    def cover(self) -> tuple[Indices, Indices]:
        """For each entry, a row that covers it and the rank of that row, or MAX_COVER for none.

        Each matrix in turn takes the row that holds most of the entries that are left.
        """
        k, ends = self.block.k, self._ends
        line, rank = np.zeros_like(self.row), np.full(len(self.row), MAX_COVER)
        for number in range(MAX_COVER):
            keys, counts = np.unique(ends[:, rank == MAX_COVER], return_counts=True)
            keys = keys[np.lexsort((-counts, keys // k))]
            owners, first = np.unique(keys // k, return_index=True)
            best = table(self.lengths.shape, (owners,), keys[first] % k)[self.matrix]
            is_new = (rank == MAX_COVER) & ((self.row == best) | (self.column == best))
            line[is_new], rank[is_new] = best[is_new], number
        return line, rank

    @property
    def _ends(self) -> Int[np.ndarray, "2 entries"]:
        return self.matrix * self.block.k + np.stack([self.row, self.column])


class Short:
    """The first entry of every column against all their entries, and then the second."""

    def __init__(self, matrices: Matrices, chosen: Chosen) -> None:
        group, short = matrices.group, np.flatnonzero(chosen[matrices.matrix])
        copy, local = group.copy[short], group.local[short]
        slot = short - np.searchsorted(matrices.matrix, matrices.matrix[short])
        # Columns go in chunks, by falling length, so that a chunk's own are about equally long.
        counts = table((group.copies, group.width), (copy, local), slot + 1)
        self.order = np.argsort(np.argsort(-counts, kind="stable")).astype(np.int32)
        most = max(LEAST_CHUNK, CHUNK / 4 / np.bincount(copy).max())
        chunks, size = split_evenly(group.width, most)
        self.depths = -np.sort(-counts)[:, ::size]
        chunk, within = np.divmod(self.order[copy, local], size)
        shape, where = (group.copies, chunks, slot.max() + 1, size), (copy, chunk, slot, within)
        ends = matrices.row[short], matrices.column[short]
        self.slots = [table(shape, where, part) for part in (short + 1, *ends)]
        self.entries = Windows(copy, group.copies, short, *ends, local)

    @staticmethod
    def offers(matrices: Matrices) -> list[tuple[float, Chosen]]:
        """Sets of matrices that it could take, and their costs."""
        group, found = matrices.group, []
        for most in np.unique(matrices.lengths).tolist():
            pairs = matrices.lengths[matrices.lengths <= most].sum() * group.width
            if pairs <= group.copies * max(MAX_SPREAD * group.width**2, 4 * CHUNK):
                found.append(
                    ((most + 1) * pairs * matrices.work * ELEMENT_COST, matrices.lengths <= most)
                )
        return found

    def add(self, share: Share, P: Square, entries: Array, copy: Array, sign: Array) -> Share:
        a, rows, columns, places = self.entries.read(copy, entries)
        padded, width = jnp.pad(entries, (1, 0)), len(share)

        def of_chunk(chunk: tuple[list[Array], Array]) -> Float[Array, "size width"]:
            def add(number: Array, total: Array) -> Array:
                slot = gather(chunk[0], number)
                X, Y = (gather(P, index).conj().T for index in slot[1:])
                X, Y = lax.optimization_barrier((X * gather(padded, slot[0])[None], Y))
                images = gather(X, columns) * gather(Y, rows).conj()
                images += gather(Y, columns) * gather(X, rows).conj()
                return total + 2 * (a[:, None] * images).real

            zero = jnp.zeros((len(a), chunk[0][0].shape[1]), share.dtype)
            return sum_at(width, places, lax.fori_loop(0, chunk[1], add, zero)).T

        chunks = lax.map(of_chunk, gather((self.slots, self.depths), copy))
        return share + sign * gather(chunks.reshape(-1, width), gather(self.order, copy))


class LowRank:
    """A matrix is a sum of eh + (eh)ᴴ over its *cover*, for unit columns e and dense rows h.

    Lyapunov's AᵀX + XA gives such matrices. Two of those terms have the trace

        2 Re[(hPe′)(h′Pe) + (hPh′ᴴ)(e′ᵀPe)].
    """

    def __init__(self, matrices: Matrices, chosen: Chosen) -> None:
        group, taken = matrices.group, np.flatnonzero(chosen[matrices.matrix])
        line, rank = (part[taken] for part in matrices.cover)
        copy, local, row = group.copy[taken], group.local[taken], matrices.row[taken]
        self.lines = table((group.copies, rank.max() + 1, group.width), (copy, rank, local), line)
        other = row + matrices.column[taken] - line
        target = (rank * group.width + local) * matrices.block.k + other
        self.entries = Windows(copy, group.copies, taken, target, row != line)

    @staticmethod
    def offers(matrices: Matrices) -> list[tuple[float, Chosen]]:
        if matrices.lengths.max() <= MAX_COVER:
            return []
        group, k, sizes = matrices.group, matrices.block.k, np.zeros_like(matrices.lengths)
        np.maximum.at(sizes, matrices.matrix, matrices.cover[1] + 1)
        each = (
            group.copies * matrices.work * group.width * (group.width + k) * 2 * (k + ELEMENT_COST)
        )
        return [(most**2 * each, sizes <= most) for most in np.unique(sizes[sizes <= MAX_COVER])]

    def add(self, share: Share, P: Square, entries: Array, copy: Array, sign: Array) -> Share:
        a, target, is_mirrored = self.entries.read(copy, entries)
        lines, k = gather(self.lines, copy), len(P)
        H = sum_at(lines.size * k, target, jnp.where(is_mirrored > 0, a.conj(), a))
        H = H.reshape(*lines.shape, k)
        HP = chain(H, P)

        def add(pair: Array, share: Share) -> Share:
            (e, hP), (f, gP, g) = (
                gather((lines, HP), pair // len(lines)),
                gather((lines, HP, H), pair % len(lines)),
            )
            strips = hP.T, gP.T, gather(P, e).T
            of_h, of_g, of_P = lax.optimization_barrier(strips)
            crossed = gather(of_h, f).T * gather(of_g, e)
            straight = chain(hP, g.conj().T) * gather(of_P, f).T.conj()
            return share + 2 * sign * (crossed + straight).real

        return loop(len(lines) ** 2, add, share)


class Long:
    """It gives the whole row and column of each of its matrices."""

    def __init__(self, matrices: Matrices, chosen: Chosen) -> None:
        group, is_long = matrices.group, chosen[matrices.matrix]
        long = np.flatnonzero(is_long)
        copy, local = group.copy[long], group.local[long]
        number, ends = ranks(copy, local), np.append(matrices.row[long], matrices.column[long])
        rank = ranks(np.tile(matrices.matrix[long], 2), ends)
        self.count, size = int(number.max()) + 1, int(matrices.supports[chosen].max())
        run = copy * self.count + number
        self.supports = table((group.copies * self.count, size), (np.tile(run, 2), rank), ends)
        self.places = table((group.copies, self.count), (copy, number), local)
        target = rank[: len(long)] * size + rank[len(long) :]
        self.entries = Windows(run, len(self.supports), long, target)
        # An entry of two long columns is found twice.
        every, positions = (
            np.arange(len(is_long)),
            matrices.column * matrices.block.k + matrices.row,
        )
        self.all = Windows(group.copy, group.copies, every, positions, group.local, 2 - is_long)

    @staticmethod
    def cost(matrices: Matrices, chosen: Chosen) -> float:
        k, size = matrices.block.k, matrices.supports[chosen].max(initial=0)
        reading = SCATTER_COST * len(matrices.row) / matrices.group.copies
        return chosen.sum() * (
            matrices.work * k * (2.0 * size * (k + size) + k * ELEMENT_COST) + reading
        )

    def add(self, share: Share, P: Square, entries: Array, copy: Array, sign: Array) -> Share:
        a, positions, places, counted = self.all.read(copy, entries)
        size, width = self.supports.shape[1], len(share)

        def row(run: Array) -> Array:
            values, target = self.entries.read(run, entries)
            half = sum_at(size * size, target, values).reshape(size, size)
            strip = gather(P, gather(self.supports, run))
            product = chain(half + half.conj().T, strip)
            image = chain(strip.conj().T, product)
            terms = (a * gather(image.ravel(), positions)).real * counted.astype(share.dtype)
            # Summed so, the diagonal entry keeps its digits where P nearly annuls the column.
            inner = gather(product.T, gather(self.supports, run))
            is_diagonal = jnp.arange(width) == gather(self.places.ravel(), run)
            half_diagonal = jnp.sum(inner * inner.T).real / 2
            return sign * jnp.where(is_diagonal, half_diagonal, sum_at(width, places, terms))

        rows = lax.map(row, copy * self.count + jnp.arange(self.count, dtype=np.int32))
        long_places = gather(self.places, copy)
        return share.at[long_places].add(rows).at[:, long_places].add(rows.T)
