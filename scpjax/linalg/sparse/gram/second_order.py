"""The route of `sparse_gram` for large second-order cones: sparse rows and a term of low rank.

For a frame (1, ±d)/2, a block with first row t and other rows U contributes

    w₊(t + g)(t + g)ᵀ/2 + w₋(t − g)(t − g)ᵀ/2 + w(U − dgᵀ)ᵀ(U − dgᵀ),    g = Uᵀd.

Expanding the last term leaves wUᵀU, which is the share of half-line rows of weight w. That cancels
for a column nearly parallel to d. A sparse column can be so only on the rows where d is largest,
so those *heavy* rows are left unexpanded.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from scpjax.algebra.orthant import HALF_LINE
from scpjax.algebra.second_order import directions
from scpjax.fusion.arrays import add_at, gather, sum_at
from scpjax.fusion.matmul import einsum
from scpjax.linalg.sparse.gram.costs import KERNEL_COST, SCATTER_COST
from scpjax.linalg.sparse.gram.group import Group
from scpjax.linalg.sparse.gram.products import add_squares
from scpjax.linalg.sparse.gram.route import Gram, GramRoute, Values, Weights, Windows, loop

# Up to this rank, a product costs less than adding its result to the Gram matrix.
HEAVY_ROWS = 28


def as_half_lines(group: Group) -> Group:
    """The rows of a group, each as a block of its own."""
    rows = group.copy * group.block.dim + group.row
    return Group.of(HALF_LINE, group.n, rows, group.column, group.source)


class SparsePlusLowRank:
    """Second-order cones whose rows, as half-lines, go by `row_routes`."""

    def __init__(self, group: Group, row_routes: list[GramRoute]) -> None:
        self.group, self.row_routes = group, row_routes
        self.entries = Windows(group.copy, group.copies, group.source, group.row, group.local)

    @staticmethod
    def cost(group: Group) -> float:
        """The cost without that of the rows."""
        if group.block.dim <= 2 * HEAVY_ROWS:
            return np.inf
        squares = group.copies * group.width**2 * (SCATTER_COST + 2 * HEAVY_ROWS)
        return KERNEL_COST + squares + 3 * SCATTER_COST * len(group.row)

    def add(self, gram: Gram, values: Values, bases: Any, weights: Weights) -> Gram:
        group, width = self.group, self.group.width
        axes, weights = gather((directions(bases), weights), group.members.astype(np.int32))
        heavy = lax.top_k(jnp.abs(axes), HEAVY_ROWS)[1] + 1
        axes = jnp.pad(axes, ((0, 0), (1, 0)))
        # Each row is summed into a slot: 0 for the light rows, 1 for t, then one per heavy row.
        slots = jnp.zeros(axes.shape, np.int32).at[:, 0].set(1)
        numbers = jnp.broadcast_to(jnp.arange(2, HEAVY_ROWS + 2, dtype=np.int32), heavy.shape)
        slots = add_at(slots, (np.arange(group.copies)[:, None], heavy), numbers)

        def step(copy: Array, gram: Gram) -> Gram:
            d, weight, slot, top = gather((axes, weights, slots, heavy), copy)
            entries, rows, local = self.entries.read(copy, values)
            terms = entries * gather(jnp.where(slot == 0, d, 1), rows)
            sums = sum_at((HEAVY_ROWS + 2) * width, gather(slot, rows) * width + local, terms)
            sums, d_heavy = sums.reshape(-1, width), gather(d, top)
            g_light, t, U_heavy = sums[0], sums[1], sums[2:]
            g = g_light + einsum("h,hc->c", d_heavy, U_heavy)
            across = U_heavy - d_heavy[:, None] * g[None, :]
            shift = jnp.sum(jnp.where(slot == 0, d * d, 0)) / 2 * g - g_light
            left = jnp.concatenate([jnp.stack([t + g, t - g, g, shift]), across])
            right = jnp.concatenate([jnp.stack([t + g, t - g, shift, g]), across])
            scale = jnp.concatenate([weight[:2] / 2, jnp.full(HEAVY_ROWS + 2, weight[2])])
            square = einsum("hi,hj->ij", left, scale[:, None] * right)
            return add_squares(gram, group.n, gather(group.columns, copy), square)

        row_weights = jnp.where(slots == 0, weights[:, 2:3], 0).reshape(-1, 1)
        for route in self.row_routes:
            gram = route.add(gram, values, None, row_weights)
        return loop(group.copies, step, gram)
