"""The cliques of a chordal extension, merged where that lowers the estimated cost of a step.

Costs are in the flops of a large matrix product, as those of the sparse factor are.
"""

import itertools
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse

from scpjax.linalg.sparse.elimination import ENTRY_COST, UPDATE_COST, dense_cost, symmetric_graph
from scpjax.linalg.sparse.gram.kronecker import MIN_ORDER
from scpjax.linalg.sparse.ordering import Indices, Order, best_order, columns

# A step on a real block of order k costs these multiples of k³ and k².
CUBIC_COST, QUADRATIC_COST = 45.0, 1e4
# An entry of the dense Newton matrix costs this much for each block that adds to it.
SQUARE_COST = 300.0
# The prices that are tried for a variable which joins two cliques. A high one leaves a few large
# cliques and a dense Newton matrix, and a low one many small cliques and a sparse one.
PRICES = (0.0, *np.geomspace(3e3, 3e7, 9))
# The cliques must be this much cheaper than the block, since they take more steps.
LEAST_GAIN = 2.0
# Cliques are padded to at most this many orders, each of which is compiled. One more must save
# this share of the cost, and a millisecond. Below the least order a block has a slower scaling.
MAX_ORDERS, WORTHWHILE_SHARE, LEAST_ORDER = 4, 0.2, 3
LEAST_SAVING = 5e7


class Clique(NamedTuple):
    """Its sorted nodes, those that it shares with its parent, and the parent's place or −1."""

    nodes: Indices
    shared: Indices
    parent: int


class BlockSizes(NamedTuple):
    """What the cost of a block depends on, beside its graph.

    Attributes:
        touching: The row, column and variable of each entry of A in a sparse inequality. It is None
            for a matrix variable.
        unknowns: The order of the Newton matrix with the block whole.
    """

    k: int
    components: int
    touching: tuple[Indices, Indices, Indices] | None
    unknowns: int

    def dim(self, order: np.ndarray) -> np.ndarray:
        return order + self.components * order * (order - 1) / 2

    def cone_cost(self, order: np.ndarray) -> np.ndarray:
        return (2 * self.components - 1) * (CUBIC_COST * order + QUADRATIC_COST) * order**2


def clique_tree(i: Indices, j: Indices, sizes: BlockSizes) -> list[Clique] | None:
    """The cliques for these edges, with parents first, or None if the whole block is as cheap."""
    graph = symmetric_graph(i, j, sizes.k)
    order = cast(Order, best_order(graph, sizes.k))
    whole = sizes.cone_cost(np.array(sizes.k, float)) + dense_cost(sizes.unknowns)
    # In a matrix variable every entry is an unknown, so large cliques never pay.
    prices = PRICES if sizes.touching is not None else PRICES[:1]
    candidates = [_merged(order, sizes, price) for price in prices]
    cost, best = min((_cost(order, sizes, tops), at) for at, tops in enumerate(candidates))
    if LEAST_GAIN * cost > whole:
        return None

    tops = candidates[best]
    kept = np.unique(tops)[::-1]
    place = np.append(np.zeros(sizes.k, int), -1)
    place[kept] = np.arange(len(kept))
    below = {
        at: sorted(column)
        for at, column in enumerate(columns(graph, order.nodes))
        if tops[at] == at
    }
    nodes_of = np.split(
        np.argsort(place[tops], kind="stable"), np.cumsum(np.bincount(place[tops]))[:-1]
    )
    parents = place[np.append(tops, -1)[order.parents[kept]]]
    return [
        Clique(
            np.sort(order.nodes[[*members, *below[top]]]), np.sort(order.nodes[below[top]]), int(up)
        )
        for top, members, up in zip(kept.tolist(), nodes_of, parents, strict=True)
    ]


def padded_orders(orders: Indices) -> Indices:
    """The order that each clique is padded to."""
    orders = np.maximum(orders, LEAST_ORDER)

    def padded(chosen: list[int]) -> Indices:
        return np.sort(chosen)[np.searchsorted(np.sort(chosen), orders)]

    def cost(chosen: list[int]) -> float:
        return float(BlockSizes(0, 1, None, 0).cone_cost(padded(chosen).astype(float)).sum())

    chosen = [int(orders.max())]
    while len(chosen) < MAX_ORDERS:
        more = min(([*chosen, order] for order in np.unique(orders).tolist()), key=cost)
        if cost(chosen) - cost(more) < max(WORTHWHILE_SHARE * cost(chosen), LEAST_SAVING):
            break
        chosen = more
    return padded(chosen)


def _merged(order: Order, sizes: BlockSizes, price: float) -> Indices:
    """For each place in the order, the last place of the clique that it is eliminated in.

    Each column of the factor begins as a clique, and joins its parent's if that is cheaper.
    """
    shared = order.counts.astype(float)
    size, joins = (shared + 1).tolist(), np.zeros(sizes.k, bool)
    saving, parents = (price * sizes.dim(shared)).tolist(), order.parents.tolist()
    children = np.lexsort((-shared, order.parents))
    for child in itertools.dropwhile(lambda child: parents[child] < 0, children.tolist()):
        parent = parents[child]
        union = size[parent] + size[child] - shared[child]
        apart = sizes.cone_cost(size[parent]) + sizes.cone_cost(size[child])
        if sizes.cone_cost(union) < apart + saving[child]:
            size[parent], joins[child] = union, True
    tops = np.arange(sizes.k)
    for child in np.flatnonzero(joins)[::-1].tolist():
        tops[child] = tops[parents[child]]
    return tops


def _cost(order: Order, sizes: BlockSizes, tops: Indices) -> float:
    """That of the cones, and of the cheaper of a dense and a sparse Newton system."""
    kept, clique, counts = np.unique(tops, return_inverse=True, return_counts=True)
    shared = sizes.dim(order.counts[kept].astype(float))
    orders = padded_orders(order.counts[kept] + counts).astype(float)
    if sizes.touching is None:
        widths = sizes.dim((order.counts[kept] + counts).astype(float))
        unknowns = np.sum(widths - shared)
    else:
        i, j, variables = sizes.touching
        places = np.argsort(order.nodes)
        where = clique[np.minimum(places[i], places[j])], variables
        incidence = scipy.sparse.csr_array((np.ones(len(i)), where), (len(kept), sizes.unknowns))
        children = np.bincount(clique[order.parents[kept]], shared, len(kept))
        widths, unknowns = (
            np.diff(incidence.indptr) + shared + children,
            sizes.unknowns + shared.sum(),
        )
    dense = dense_cost(int(unknowns)) + SQUARE_COST * np.sum(widths**2)
    sparse = UPDATE_COST * (widths**3 - shared**3) / 6 + ENTRY_COST * widths**2 / 2
    # The rows of a small clique are eliminated one by one, and the widest clique is the dense tail.
    sparse += (
        np.where(orders < MIN_ORDER, UPDATE_COST * sizes.dim(orders) / 2, SQUARE_COST) * widths**2
    )
    widest = widths.argmax()
    sparse[widest] = min(
        sparse[widest], dense_cost(widths[widest]) + 2 * SQUARE_COST * widths[widest] ** 2
    )
    return float(sizes.cone_cost(orders).sum() + min(dense, sparse.sum()))
