"""The routes of `sparse_gram` for large real and complex semidefinite blocks.

Column j of A is a Hermitian matrix Aⱼ, and its *support* is the set of rows that hold an entry.
With Uⱼ for those rows of the frame Q, the rotated column is Bⱼ = Uⱼᴴ Aⱼ Uⱼ, at a cost of k² per
row of the support. Columns are bucketed by the size of their support, so that a dense one does not
slow the others. The result is Σ Wₐᵦ Re(conj(Bᵢ) Bⱼ)ₐᵦ, for the matrix W of pair weights.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from scpjax.algebra.hermitian import RealOrComplex
from scpjax.arrays import gather, sum_at, take
from scpjax.linalg.sparse.gram.blocks import MAX_SUBMATRIX, join_chunks, symmetrised
from scpjax.linalg.sparse.gram.costs import (
    CHUNK,
    ELEMENT_COST,
    KERNEL_COST,
    SCATTER_COST,
    SMALL_PRODUCT_COST,
    size_classes,
    split_evenly,
)
from scpjax.linalg.sparse.gram.group import Group, Indices, ranks, table
from scpjax.linalg.sparse.gram.products import MAX_UNROLLED, add_squares, einsum, outer_products
from scpjax.linalg.sparse.gram.route import Gram, Values, Weights, Windows, loop

# A tile has at least this order, or adding its product to the total would dominate.
MIN_TILE = 16
# A block of lower order is rotated whole at least as fast.
MIN_ORDER = 12


class Bucket(NamedTuple):
    """Columns of like support. They have the places from `start` on in each copy."""

    start: int
    support: Int[np.ndarray, "copies columns size"]
    entries: Indices


class Supports:
    """The entries of a group as entries of matrices, in both triangles, and their buckets."""

    def __init__(self, group: Group) -> None:
        block = group.block
        assert isinstance(block, RealOrComplex)
        self.group, self.k, self.components = group, block.k, block.components
        upper_row, upper_column, component = (part[group.row] for part in block.entries)
        mirrored = np.flatnonzero(upper_row != upper_column)
        both = np.concatenate([np.arange(len(upper_row)), mirrored])
        self.row = np.concatenate([upper_row, upper_column[mirrored]])
        self.column = np.concatenate([upper_column, upper_row[mirrored]])
        self.copy, self.source = group.copy[both], group.source[both]
        self.factor = 1 / block.entry_scale[group.row[both]]
        if block.components == 2:
            self.factor = self.factor * (1j * np.sign(self.column - self.row)) ** component[both]

        matrix = (np.cumsum(group.widths) - group.widths)[self.copy] + group.local[both]
        self.row_rank, self.column_rank = ranks(matrix, self.row), ranks(matrix, self.column)
        sizes = np.zeros(group.widths.sum(), int)
        np.maximum.at(sizes, matrix, self.row_rank + 1)
        self.place, self.width = np.zeros_like(matrix), 0
        self.buckets: list[Bucket] = []
        for chosen in size_classes(sizes, self.rotation_cost):
            entries = np.flatnonzero(chosen[matrix])
            within = ranks(self.copy[entries], matrix[entries])
            shape = (group.copies, int(within.max()) + 1, int(sizes[chosen].max()))
            where = (self.copy[entries], within, self.row_rank[entries])
            self.buckets.append(Bucket(self.width, table(shape, where, self.row[entries]), entries))
            self.place[entries] = self.width + within
            self.width += shape[1]
        self.columns = table(
            (group.copies, self.width), (self.copy, self.place), group.column[both]
        )
        real = slice(self.k * (self.k + 1) // 2)
        rows, columns = block.pairs[0][real], block.pairs[1][real]
        upper = table((self.k, self.k), (rows, columns), np.arange(len(rows)))
        self.coordinates = np.maximum(upper, upper.T)

    def rotation_cost(self, size: int) -> float:
        each = ELEMENT_COST + 2 * size * SMALL_PRODUCT_COST
        return self.components**2 * self.k**2 * each

    @property
    def shared_cost(self) -> float:
        """The cost, for one copy, of rotating every column and of adding the result."""
        shapes = (bucket.support.shape for bucket in self.buckets)
        rotations = sum(count * self.rotation_cost(size) for _, count, size in shapes)
        return rotations + SCATTER_COST * self.width**2

    def entries(self, values: Values) -> Inexact[Array, " entries"]:
        dtype = np.result_type(values.dtype, np.complex64) if self.components == 2 else values.dtype
        return take(values, self.source).astype(dtype) * self.factor.astype(dtype)

    def frame(self, copy: Array, bases: Any, weights: Weights) -> tuple[Array, Array]:
        """Q and W for one copy."""
        Q, weight = gather((bases, weights), gather(self.group.members, copy))
        return Q, take(weight, self.coordinates)


class Tiles:
    """Form the upper triangle of every √W∘Bⱼ, a tile at a time, and multiply: k²n² flops."""

    def __init__(self, supports: Supports) -> None:
        self.supports = supports
        slot, slots = np.zeros_like(supports.place), 0
        for start, support, entries in supports.buckets:
            _, count, size = support.shape
            within = supports.place[entries] - start
            slot[entries] = slots + within * size + supports.row_rank[entries]
            slots += count * size
        copies = supports.group.copies
        self.slots = np.hstack([bucket.support.reshape(copies, -1) for bucket in supports.buckets])
        self.windows = Windows(supports.copy, copies, np.arange(len(slot)), slot, supports.column)
        self.count, self.order = self._tiling(supports)

    @staticmethod
    def _tiling(supports: Supports) -> tuple[int, int]:
        # A tile of each column, and a strip of Q for each entry, must both stay small.
        most = min(
            (CHUNK / supports.width) ** 0.5, MAX_SUBMATRIX / np.bincount(supports.copy).max()
        )
        return split_evenly(supports.k, max(most, MIN_TILE))

    @staticmethod
    def cost(supports: Supports) -> float:
        count, order = Tiles._tiling(supports)
        products = count * (count + 1) * order**2 * supports.components * supports.width**2
        entries = len(supports.row) * supports.k * supports.components * 2 * ELEMENT_COST
        return KERNEL_COST + entries + supports.group.copies * (products + supports.shared_cost)

    def add(self, gram: Gram, values: Values, bases: Any, weights: Weights) -> Gram:
        supports, order = self.supports, self.order
        padding = (0, self.count * order - supports.k)
        entries = supports.entries(values)

        def step(copy: Array, gram: Gram) -> Gram:
            Q, W = supports.frame(copy, bases, weights)
            strips = jnp.pad(Q, ((0, 0), padding)).reshape(-1, self.count, order).swapaxes(0, 1)
            roots = jnp.sqrt(jnp.pad(W, (padding, padding)))
            chosen, slot, other = self.windows.read(copy, entries)
            slots = gather(self.slots, copy)

            def add_strip(right: Array, total: Array) -> Array:
                terms = chosen[:, None] * gather(gather(strips, right), other)
                images = sum_at(len(slots), slot, terms)

                def add_tile(left: Array, total: Array) -> Array:
                    root = lax.dynamic_slice(roots, (left * order, right * order), (order, order))
                    root = jnp.where(left == right, root, 2**0.5 * root)
                    tiles = self._tiles(gather(gather(strips, left), slots).conj(), images)
                    factor = jnp.concatenate([part * root[None] for part in _parts(tiles)], axis=1)
                    factor = factor.reshape(supports.width, -1)
                    return total + einsum("id,jd->ij", factor, factor)

                return lax.fori_loop(np.int32(0), right + 1, add_tile, total)

            total = loop(self.count, add_strip, jnp.zeros((supports.width,) * 2, gram.dtype))
            return add_squares(gram, supports.group.n, gather(supports.columns, copy), total)

        return loop(supports.group.copies, step, gram)

    def _tiles(
        self, left: Inexact[Array, "slots t"], right: Inexact[Array, "slots t"]
    ) -> Inexact[Array, "columns t t"]:
        tiles, first = [], 0
        for bucket in self.supports.buckets:
            _, count, size = bucket.support.shape
            U, V = (a[first : first + count * size].reshape(count, size, -1) for a in (left, right))
            tiles.append(outer_products(U, V))
            first += count * size
        return jnp.concatenate(tiles)


class RoundTrips:
    """Form Q(W∘Bⱼ)Qᴴ where A has entries, a few columns at a time: 2k³n flops."""

    def __init__(self, supports: Supports) -> None:
        self.supports, k, copies = supports, supports.k, supports.group.copies
        owned, rank, self.depth = self._needed(supports)
        copy, row, column = supports.copy[owned], supports.row[owned], supports.column[owned]
        self.needed = None
        if self.depth < k:
            self.needed = table((copies, k, self.depth), (copy, row, rank), column)
        position = row * self.depth + rank
        counted = 1 + (row != column)
        self.entries = Windows(copy, copies, owned, position, supports.place[owned], counted)
        self.chunks = []
        for start, support, entries in supports.buckets:
            _, columns, size = support.shape
            count, each = split_evenly(columns, CHUNK / max(k * k, self.entries.length))
            chunk, within = np.divmod(supports.place[entries] - start, each)
            row_place = within * size + supports.row_rank[entries]
            target = row_place * size + supports.column_rank[entries]
            run = supports.copy[entries] * count + chunk
            padded = np.pad(support, ((0, 0), (0, count * each - columns), (0, 0)))
            windows = Windows(run, copies * count, entries, target)
            self.chunks.append((padded.reshape(copies * count, each, size), windows))

    @staticmethod
    def _needed(supports: Supports) -> tuple[Indices, Indices, int]:
        """One of each mirrored pair of entries, its rank in its row, and the most in any row."""
        row, column, k = supports.row, supports.column, supports.k
        # The chequerboard shares out the entries of a full row among all the rows.
        owned = np.flatnonzero((row <= column) == ((row + column) % 2 == 0))
        rank = ranks(supports.copy[owned] * k + row[owned], column[owned])
        depth = int(rank.max()) + 1
        if depth * SMALL_PRODUCT_COST < k and k * k * depth <= max(MAX_SUBMATRIX, 4 * k * k):
            return owned, rank, depth
        return owned, column[owned], k

    @staticmethod
    def cost(supports: Supports) -> float:
        k, depth = supports.k, RoundTrips._needed(supports)[2]
        products = 2 * k * k * (k + min(k, SMALL_PRODUCT_COST * depth) + 2 * ELEMENT_COST)
        each = supports.width * supports.components**2 * products + supports.shared_cost
        each += 2 * SCATTER_COST * supports.width**2
        entries = supports.width * len(supports.row) * ELEMENT_COST
        return KERNEL_COST * len(supports.buckets) + entries + supports.group.copies * each

    def add(self, gram: Gram, values: Values, bases: Any, weights: Weights) -> Gram:
        supports, k = self.supports, self.supports.k
        entries = supports.entries(values)

        def step(copy: Array, gram: Gram) -> Gram:
            Q, W = supports.frame(copy, bases, weights)
            owned, position, place, counted = self.entries.read(copy, entries)
            coefficients = counted.astype(W.dtype) * owned.conj()
            back = Q.conj() if self.needed is None else gather(Q.conj(), gather(self.needed, copy))

            def trip(support: np.ndarray, windows: Windows, run: Array) -> tuple[Array, Array]:
                rotated = _rotated(gather(Q, gather(support, run)), *windows.read(run, entries))
                weighed = rotated * W[:, :, None]
                half = einsum("rb,baj->raj", Q, weighed)
                images = einsum("pa,raj->rpj" if back.ndim == 2 else "rpa,raj->rpj", back, half)
                terms = coefficients[:, None] * gather(images.reshape(k * self.depth, -1), position)
                diagonal = jnp.sum((rotated.conj() * weighed).real, axis=(0, 1))
                return sum_at(supports.width, place, terms.real).T, diagonal

            parts = []
            for bucket, (support, windows) in zip(supports.buckets, self.chunks, strict=True):
                count = len(support) // supports.group.copies
                runs = copy * count + jnp.arange(count, dtype=np.int32)
                chunks = lax.map(functools.partial(trip, support, windows), runs)
                parts.append([join_chunks(part, bucket.support.shape[1]) for part in chunks])
            square, diagonal = map(jnp.concatenate, zip(*parts, strict=True))
            norms = sum_at(supports.width, place, (coefficients * owned).real)
            square = symmetrised(square, diagonal, norms)
            return add_squares(gram, supports.group.n, gather(supports.columns, copy), square)

        return loop(supports.group.copies, step, gram)


def _rotated(
    U: Inexact[Array, "columns size k"], entries: Array, target: Array
) -> Inexact[Array, "k k columns"]:
    """Bⱼ for a chunk of columns, from their rows of Q and their entries."""
    count, size, _ = U.shape
    local = sum_at(count * size * size, target, entries).reshape(count, size, size)
    V = einsum("jst,jta->jsa", local, U)
    if size > MAX_UNROLLED:
        return einsum("jsb,jsa->baj", U.conj(), V)
    U, V = lax.optimization_barrier((U.conj().transpose(1, 2, 0), V.transpose(1, 2, 0)))
    return functools.reduce(jnp.add, (U[s, :, None, :] * V[s, None, :, :] for s in range(size)))


def _parts(array: Inexact[Array, "*shape"]) -> list[Float[Array, "*shape"]]:
    return [array.real, array.imag] if jnp.iscomplexobj(array) else [array]
