"""AᵀWA for a sparse A, planned on the host from the pattern and run in chunks.

The blocks of each stack are classed by how many columns touch them, and each class takes the route
of least estimated cost. A route is one loop, however many blocks it serves.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Element
from scpjax.algebra.hermitian import RealOrComplex
from scpjax.algebra.layout import Layout
from scpjax.algebra.second_order import SecondOrder
from scpjax.algebra.spectrum import Spectrum
from scpjax.fusion.arrays import sum_at
from scpjax.linalg.sparse.gram.blocks import Panels, Submatrices, Sweep
from scpjax.linalg.sparse.gram.costs import KERNEL_COST, size_classes
from scpjax.linalg.sparse.gram.group import Group, Indices
from scpjax.linalg.sparse.gram.kronecker import MIN_ORDER, Kronecker
from scpjax.linalg.sparse.gram.route import GramRoute
from scpjax.linalg.sparse.gram.second_order import SparsePlusLowRank, as_half_lines
from scpjax.linalg.sparse.matrix import Pattern, SparseMatrix

# Places in the flattened result are 32-bit integers.
MAX_COLUMNS = math.isqrt(2**31 - 1)
# Routes that rotate back, or expand a square, round worse. They must be this much cheaper.
ROUNDING_PENALTY = 1.5
# One that takes weights of low rank alone leaves the multiplier method some iterations.
KRONECKER_PENALTY = 2.0
# A solve traces its Newton matrix several times. Older plans are dropped to free their indices.
PLANS_KEPT = 8


class GramPlan(NamedTuple):
    """The routes for each stack and, if positions repeat, the distinct position of each entry."""

    routes: list[list[GramRoute]]
    merged: Indices | None


class Offer(NamedTuple):
    """A cost, and what plans the routes that have it."""

    cost: float
    routes: Callable[[], list[GramRoute]]


def sparse_gram(A: SparseMatrix, spectrum: Spectrum, pair_weights: Element) -> Float[Array, "n n"]:
    """Bᵀ diag(pair_weights) B, where B holds the Peirce coordinates of the columns of A.

    The rows of A are in stacked order. The weights are nonnegative, and constant on each Peirce
    space. The `kronecker_routes` form their `nearest`. The result is not to be differentiated.
    """
    n, layout = A.pattern.shape[1], spectrum.layout
    routes, merged = plan(A.pattern, layout)
    values = A.data if merged is None else sum_at(int(merged.max()) + 1, merged, A.data)
    gram = jnp.zeros(n * n, A.dtype)
    for stack, bases, weights in zip(
        routes, spectrum.bases, layout.split(pair_weights), strict=True
    ):
        for route in stack:
            gram = route.add(gram, values, bases, weights)
    return gram.reshape(n, n)


def kronecker_routes(A: Pattern, layout: Layout) -> list[list[Kronecker]]:
    """For each stack, the planned routes that take weights of low rank alone."""
    if all(stack.block.rank < MIN_ORDER for stack in layout.stacks):
        return []
    return [
        [route for route in each if isinstance(route, Kronecker)] for each in plan(A, layout)[0]
    ]


@functools.lru_cache(PLANS_KEPT)
def plan(pattern: Pattern, layout: Layout) -> GramPlan:
    """Choose and prepare the routes for a pattern."""
    n, (rows, columns, merged) = pattern.shape[1], pattern.distinct
    if n > MAX_COLUMNS:
        raise ValueError(f"The Newton matrix is dense, and order {n} is above {MAX_COLUMNS}.")
    groups = (Group.of_stack(stack, n, rows, columns) for stack in layout.stacks)
    return GramPlan(
        [_for_stack(group).routes() if group.copies else [] for group in groups], merged
    )


def gram_cost(stacks: list[Group]) -> float:
    """The estimate for AᵀWA, in the flops of a large matrix product."""
    return sum(_for_stack(group).cost for group in stacks if group.copies)


def _for_stack(stack: Group) -> Offer:
    choices, width = [], len(np.unique(stack.column))
    in_panels, panel_cost = np.zeros(stack.copies, bool), 0.0
    submatrix_cost = functools.partial(Submatrices.cost_of_one, stack.block)
    for chosen in size_classes(stack.widths, submatrix_cost):
        group = stack.subset(chosen)
        apart, shared = _for_class(group), Panels.cost(group, width)
        if shared <= apart.cost:
            in_panels, panel_cost = in_panels | chosen, panel_cost + shared
        else:
            choices.append(apart)
    if in_panels.any():
        choices.append(Offer(panel_cost, lambda: [Panels(stack.subset(in_panels))]))
    cost = sum(choice.cost for choice in choices)
    return Offer(cost, lambda: [route for choice in choices for route in choice.routes()])


def _for_class(group: Group) -> Offer:
    """The best route that works on each copy's own columns."""
    block = group.block
    plain = _only(Submatrices, group)
    if plain.cost <= KERNEL_COST or block.dim == 1:
        return plain
    exact, rounded = [plain], [_only(Sweep, group)]
    if isinstance(block, SecondOrder) and SparsePlusLowRank.cost(group) < plain.cost:
        rows = _for_stack(as_half_lines(group))
        cost = SparsePlusLowRank.cost(group) + rows.cost
        rounded.append(Offer(cost, lambda: [SparsePlusLowRank(group, rows.routes())]))
    if isinstance(block, RealOrComplex) and block.k >= MIN_ORDER:
        exact.append(Offer(KRONECKER_PENALTY * Kronecker.cost(group), lambda: [Kronecker(group)]))
    penalised = [Offer(ROUNDING_PENALTY * cost, routes) for cost, routes in rounded]
    return min(exact + penalised, key=lambda choice: choice.cost)


def _only(route: type, entries: Group) -> Offer:
    return Offer(route.cost(entries), lambda: [route(entries)])  # type: ignore[attr-defined]
