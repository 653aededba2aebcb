"""The routes of `sparse_gram` that need nothing but the interface of a simple algebra."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Block
from scpjax.fusion.arrays import gather, map_blocks, sum_at
from scpjax.fusion.matmul import einsum
from scpjax.linalg.sparse.gram.costs import (
    CHUNK,
    ELEMENT_COST,
    SCATTER_COST,
    SMALL_PRODUCT_COST,
    split_evenly,
)
from scpjax.linalg.sparse.gram.group import Group
from scpjax.linalg.sparse.gram.products import add_squares
from scpjax.linalg.sparse.gram.route import Gram, Values, Weights, Windows, loop

# A chunk has at least this many rows, or adding its product to the total would dominate.
MIN_ROWS = 256
# One block is made dense whole if it has at most this many elements,
MAX_SUBMATRIX = 4 * CHUNK
# or at most this many for each of its entries.
MAX_FILL = 4


def rotation_cost(block: Block) -> float:
    """The cost of `to_peirce`: a few passes, and two small products for a matrix algebra."""
    products = 8 * SMALL_PRODUCT_COST * block.rank if block.rank > 2 else 0
    return block.dim * (ELEMENT_COST * min(block.rank, 4) + products)


def fits_densely(group: Group, width: int) -> bool:
    """Whether one copy, made dense on `width` columns, keeps memory bounded."""
    return group.block.dim * width <= max(MAX_SUBMATRIX, MAX_FILL * len(group.row) / group.copies)


class _Dense:
    """Copies made dense on `width` columns, `size` copies at a time."""

    def __init__(self, group: Group, place: np.ndarray, width: int, most: float) -> None:
        self.block, self.n, self.width = group.block, group.n, width
        self.count, self.size = split_evenly(group.copies, most)
        chunk, within = np.divmod(group.copy, self.size)
        target = (within * group.block.dim + group.row) * width + place
        self.windows = Windows(chunk, self.count, group.source, target)
        self.members = self.in_chunks(group.members)

    def in_chunks(self, per_copy: np.ndarray) -> np.ndarray:
        shape = (self.count, self.size, *per_copy.shape[1:])
        return np.resize(per_copy, shape).astype(np.int32)

    def factor(
        self, chunk: Array, values: Values, bases: Any, weights: Weights
    ) -> Float[Array, "size dim width"]:
        """√W B for one chunk."""
        entries, target = self.windows.read(chunk, values)
        shape = (self.size, self.block.dim, self.width)
        submatrices = sum_at(int(np.prod(shape)), target, entries).reshape(shape)
        bases, weights = gather((bases, weights), gather(self.members, chunk))
        rotated = map_blocks(self.block.columns_to_peirce, bases, submatrices)
        return rotated * jnp.sqrt(weights)[:, :, None]


class Submatrices(_Dense):
    """Blocks that few columns touch: each gives a small dense square on its own columns."""

    def __init__(self, group: Group) -> None:
        width = group.width
        super().__init__(group, group.local, width, CHUNK / (width * max(width, group.block.dim)))
        self.columns = self.in_chunks(group.columns)

    @staticmethod
    def cost_of_one(block: Block, width: int) -> float:
        slowdown = SMALL_PRODUCT_COST if min(width, block.dim) < 32 else 1
        return width * rotation_cost(block) + width**2 * (2 * block.dim * slowdown + SCATTER_COST)

    @staticmethod
    def cost(group: Group) -> float:
        fits = fits_densely(group, group.width)
        return group.copies * Submatrices.cost_of_one(group.block, group.width) if fits else np.inf

    def add(self, gram: Gram, values: Values, bases: Any, weights: Weights) -> Gram:
        def step(chunk: Array, gram: Gram) -> Gram:
            factor = self.factor(chunk, values, bases, weights)
            squares = einsum("gsa,gsb->gab", factor, factor)
            return add_squares(gram, self.n, gather(self.columns, chunk), squares)

        return loop(self.count, step, gram)


class Panels(_Dense):
    """Blocks that a good share of the columns touch: one plain matrix product for each chunk."""

    def __init__(self, group: Group) -> None:
        self.columns, place = np.unique(group.column, return_inverse=True)
        width = len(self.columns)
        super().__init__(group, place, width, max(CHUNK / width, MIN_ROWS) / group.block.dim)

    @staticmethod
    def cost(group: Group, width: int) -> float:
        each = width * rotation_cost(group.block) + 2 * group.block.dim * width**2
        return group.copies * each if fits_densely(group, width) else np.inf

    def add(self, gram: Gram, values: Values, bases: Any, weights: Weights) -> Gram:
        def step(chunk: Array, total: Array) -> Array:
            panel = self.factor(chunk, values, bases, weights).reshape(-1, self.width)
            return total + einsum("di,dj->ij", panel, panel)

        if self.width == self.n:
            return loop(self.count, step, gram.reshape(self.n, self.n)).ravel()
        total = loop(self.count, step, jnp.zeros((self.width, self.width), gram.dtype))
        return add_squares(gram, self.n, jnp.asarray(self.columns, np.int32), total)


class Sweep:
    """Blocks too large to be made dense: weigh a few columns, then multiply by the sparse Aᵀ."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self.entries = Windows(group.copy, group.copies, group.source, group.row, group.local)
        most = CHUNK / max(group.block.dim, self.entries.length)
        self.count, self.size = split_evenly(group.width, most)
        chunk, within = np.divmod(group.local, self.size)
        run, target = group.copy * self.count + chunk, within * group.block.dim + group.row
        self.chunks = Windows(run, group.copies * self.count, group.source, target)

    @staticmethod
    def cost(group: Group) -> float:
        each = 2 * group.copies * rotation_cost(group.block) + SCATTER_COST * len(group.row)
        return group.width * (each + SCATTER_COST * group.copies * group.width)

    def add(self, gram: Gram, values: Values, bases: Any, weights: Weights) -> Gram:
        group, block = self.group, self.group.block

        def step(copy: Array, gram: Gram) -> Gram:
            basis, weight = gather((bases, weights), gather(group.members, copy))
            entries, rows, local = self.entries.read(copy, values)

            def sweep(chunk: Array) -> tuple[Array, Array]:
                chosen, target = self.chunks.read(copy * self.count + chunk, values)
                columns = sum_at(self.size * block.dim, target, chosen).reshape(self.size, -1)
                rotated = jax.vmap(functools.partial(block.to_peirce, basis))(columns)
                weighed = rotated * weight[None, :]
                images = jax.vmap(functools.partial(block.from_peirce, basis), out_axes=1)(weighed)
                products = sum_at(group.width, local, entries[:, None] * gather(images, rows))
                return products.T, jnp.sum(rotated * weighed, axis=1)

            chunks = lax.map(sweep, jnp.arange(self.count, dtype=np.int32))
            square, diagonal = (join_chunks(part, group.width) for part in chunks)
            square = symmetrised(square, diagonal, sum_at(group.width, local, entries**2))
            return add_squares(gram, group.n, gather(group.columns, copy), square)

        return loop(group.copies, step, gram)


def join_chunks(chunks: Array, length: int) -> Array:
    """Merge the first two axes and drop the padding."""
    return chunks.reshape(-1, *chunks.shape[2:])[:length]


def symmetrised(
    square: Float[Array, "c c"], diagonal: Float[Array, " c"], squared_norms: Float[Array, " c"]
) -> Float[Array, "c c"]:
    """The better of the two values of each entry, where row j of `square` is AᵀWAⱼ.

    The error in row j grows with the weights that column j meets. So each entry comes from the
    column of lower mean weight, and the diagonal from sums of squares.
    """
    mean = diagonal / jnp.where(squared_norms > 0, squared_norms, 1)
    i, j = (lax.broadcasted_iota(np.int32, square.shape, axis) for axis in (0, 1))
    lower = (mean[:, None] < mean[None, :]) | ((mean[:, None] == mean[None, :]) & (i < j))
    return jnp.where(i == j, diagonal[:, None], jnp.where(lower, square, square.T))
