"""The Newton system as one sparse quasi-definite matrix, with an unknown for each row of A.

Short inequality rows are eliminated first, which forms their share of AᵀWA. Equalities and long
rows stay until the ordering finds it cheap to eliminate them.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Element
from scpjax.algebra.layout import Layout
from scpjax.fusion.arrays import add_at, sum_at, take
from scpjax.limits import FACTOR_COPIES, memory_limit
from scpjax.linalg.dense.cholesky import FIRST_SHIFT
from scpjax.linalg.matrix import Vector, diagonal, transpose_times
from scpjax.linalg.rotated import Rotated
from scpjax.linalg.sparse.elimination import (
    ENTRY_COST,
    LIBRARY_COST,
    Elimination,
    analyse,
    dense_cost,
    symmetric_graph,
)
from scpjax.linalg.sparse.gram.blocks import rotation_cost
from scpjax.linalg.sparse.gram.choice import PLANS_KEPT, gram_cost
from scpjax.linalg.sparse.gram.group import Group
from scpjax.linalg.sparse.ldl import LDL, sources_of
from scpjax.linalg.sparse.matrix import Pattern, SparseMatrix
from scpjax.linalg.sparse.ordering import Indices
from scpjax.linalg.sparse.rows import Part, is_large_matrix, is_low_rank, part_for

# A row is short up to this many entries. In a block, up to twice its dimension if that is more.
SHORT_ROW = 12
# A pivot of a clique adds up dozens of terms, and its diagonal grows by this many rounding units.
CLIQUE_SHIFT = 32.0
# What the dense route spends on each entry of A and P in the products around three solves. The
# units are those of `Elimination.cost`.
PRODUCT_COST = 400.0


@dataclasses.dataclass(frozen=True, eq=False)
class FactorPlan:
    """How to assemble and factor the system for one pattern of P and A, and one cone.

    Attributes:
        couplings: The entries of P below its diagonal.
        merged: If positions in A repeat, the distinct position of each entry.
        summed: Likewise for the system, whose positions repeat if it has `Squares`.
    """

    elimination: Elimination
    sources: Indices
    parts: list[Part]
    couplings: Indices
    merged: Indices | None
    summed: Indices | None


@functools.lru_cache(PLANS_KEPT)
def plan_for(P: Pattern | None, A: Pattern, layout: Layout) -> FactorPlan | None:
    """The plan, or None if a dense Newton matrix costs less or the factor would not fit in memory.

    P has a symmetric pattern in which no position repeats.
    """
    m, n = A.shape
    rows, columns, merged = A.distinct
    groups = [Group.of_stack(stack, n, rows, columns) for stack in layout.stacks]
    dense = dense_cost(n) + LIBRARY_COST + gram_cost(groups)
    dense += PRODUCT_COST * (len(rows) + (0 if P is None else len(P.rows)))
    # Each column that touches a block is made dense there, and rotated.
    touched = [
        (group.block, float(group.widths.sum()))
        for stack, group in zip(layout.stacks, groups, strict=True)
        if group.copies and not is_low_rank(stack) and not is_large_matrix(stack)
    ]
    large = [
        g for s, g in zip(layout.stacks, groups, strict=True) if g.copies and is_large_matrix(s)
    ]
    filled = sum(block.dim * count for block, count in touched)
    rotations = sum(rotation_cost(block) * count for block, count in touched if block.dim > 1)
    filled += sum(float(np.sum(group.widths.astype(float) ** 2)) / 2 for group in large)
    if large:
        # It then pays for the same products, and for a second copy of each square.
        rotations += gram_cost(large) + PRODUCT_COST * (len(rows) + filled)
    # The columns of such a block are dense among themselves, in any order of elimination.
    least = ENTRY_COST * (filled + m) + sum(dense_cost(group.width) for group in large)
    most = memory_limit() / np.dtype(float).itemsize
    if not n or rotations + least > dense or FACTOR_COPIES * filled > most:
        return None

    parts: list[Part] = []
    signs = np.repeat([1, -1], [n, m])
    for stack, group in zip(layout.stacks, groups, strict=True):
        parts.append(part_for(stack, group, n, len(signs)))
        signs = np.concatenate([signs, parts[-1].signs])
    couplings = np.zeros(0, int) if P is None else np.flatnonzero(P.rows > P.columns)
    below, right = (
        np.concatenate([couplings if P is None else getattr(P, axis)[couplings], *of_parts])
        for axis in ("rows", "columns")
        for of_parts in [[getattr(part, axis) for part in parts]]
    )
    graph = symmetric_graph(below[below != right], right[below != right], len(signs))
    limit = np.maximum(SHORT_ROW, 2 * layout.per_row(lambda block: block.dim, int))
    first = np.zeros(len(signs), bool)
    first[n : n + m] = (np.diff(graph.indptr)[n : n + m] <= limit) & ~layout.is_equality
    elimination = analyse(graph, signs > 0, first, most)
    if elimination is None or rotations + elimination.cost > dense:
        return None
    every = np.arange(len(signs))
    below, right, summed = np.append(every, below), np.append(every, right), None
    if large:
        positions, summed = np.unique(below * len(signs) + right, return_inverse=True)
        below, right = np.divmod(positions, len(signs))
    sources = sources_of(elimination, below, right)
    return FactorPlan(elimination, sources, parts, couplings, merged, summed)


class SparseFactor(eqx.Module):
    """The factored system."""

    ldl: LDL
    variables: int = eqx.field(static=True)
    plan: FactorPlan = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        plan: FactorPlan,
        hessian: SparseMatrix | None,
        A: Rotated,
        weights: Element,
        ridge: Float[Array, "*n"] | float,
    ) -> "SparseFactor":
        matrix, spectrum = A.A, A.spectrum
        assert isinstance(matrix, SparseMatrix) and spectrum is not None
        n, info = matrix.shape[1], jnp.finfo(weights.dtype)
        data = matrix.data
        if plan.merged is not None:
            data = sum_at(int(plan.merged.max()) + 1, plan.merged, data)
        inverse_weights = spectrum.layout.split(1 / jnp.maximum(weights, info.tiny**0.25))
        values = [
            part.values(data, bases, stack_weights)
            for part, bases, stack_weights in zip(
                plan.parts, spectrum.bases, inverse_weights, strict=True
            )
        ]

        # A pivot below the rounding error of its entry of H + AᵀWA is noise, and is raised to that.
        curvature = jnp.zeros(n, data.dtype) if hessian is None else diagonal(hessian)
        row_weights = 1 / jnp.concatenate([part.inverse_weights for part in values])
        size = curvature + transpose_times(matrix.with_data(matrix.data**2), row_weights)

        signs = np.concatenate([np.zeros(0), *(part.signs for part in plan.parts)])
        signs = signs.astype(data.dtype)
        entries: list[Any] = [curvature + ridge, *(-part.inverse_weights for part in values), signs]
        entries += [] if hessian is None else [take(hessian.data, plan.couplings)]
        entries += [entry for part in values for entry in part.entries]
        numbers = jnp.concatenate(entries)
        if plan.summed is not None:
            numbers = sum_at(int(plan.summed.max()) + 1, plan.summed, numbers)
            # Cliques leave flat directions, whose pivots would be all rounding error.
            size += take(numbers, plan.summed[:n])
            numbers = add_at(numbers, plan.summed[:n], CLIQUE_SHIFT * info.eps * size)
        floor = ridge + FIRST_SHIFT * info.eps * size
        least = jnp.concatenate([floor, *(-part.least for part in values), info.eps * signs])
        return cls(LDL.of(plan.elimination, plan.sources, numbers, least), n, plan)

    def solve(self, top: Vector) -> Vector:
        return self._solve(top)[: self.variables]

    def solve_saddle(self, A: Rotated, top: Vector, bottom: Element) -> tuple[Vector, Element]:
        n, rotate = self.variables, functools.partial(self._rotate, A)
        solution = self._solve(jnp.concatenate([top, rotate("from_peirce", bottom)]))
        return solution[:n], rotate("to_peirce", solution[n : n + len(bottom)])

    def _solve(self, leading: Array) -> Array:
        return self.ldl.solve(
            jnp.pad(leading, (0, len(self.plan.elimination.order) - len(leading)))
        )

    def _rotate(self, A: Rotated, direction: str, rows: Element) -> Element:
        """Change the coordinates of the rows that the matrix keeps unrotated."""
        if all(part.is_rotated for part in self.plan.parts):
            return rows
        assert A.spectrum is not None
        layout = A.spectrum.layout
        both = zip(
            layout.split(rows), layout.split(getattr(A.spectrum, direction)(rows)), strict=True
        )
        parts = [
            pair[not part.is_rotated] for part, pair in zip(self.plan.parts, both, strict=True)
        ]
        return layout.join(parts, rows)
