"""The symbolic phase of LDLᵀ for a quasi-definite matrix, which needs no pivoting in any order.

The factor's first columns, its *head*, are sparse. The rest is a dense *tail* for LAPACK, with its
positive unknowns first. Head columns that reach much of the tail form a *panel*, whose update of
the tail is one matrix product.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool

from scpjax.linalg.sparse.ordering import Graph, Indices, best_order, columns

Guard = Callable[[Array, Array], Array]
"""What stands in for a pivot, given its bound."""

# Costs are counted in the flops of a large matrix product. One scalar update in a loop costs
UPDATE_COST = 60.0
# an entry of the factor, in its set-up and three solves,
ENTRY_COST = 400.0
# an entry of a dense matrix, in the passes over it,
DENSE_ENTRY_COST = 250.0
# and the library calls of a dense factor, whatever its size.
LIBRARY_COST = 6e5
# A factor is mostly dense if its panel and tail hold this many times the rest of its numbers.
MOSTLY_DENSE = 2.0


@dataclasses.dataclass(frozen=True, eq=False)
class Elimination:
    """The pattern of a factor. Its values are the head's pivots, its entries, then the tail.

    Attributes:
        order: The unknown at each place.
        starts: Where each column of the head begins among the entries.
        rows: The place of each entry's row, which rises within a column.
        positives: How many unknowns of the tail are positive.
        panel: The columns of the panel.
        cost: The estimate for a factorisation and three solves.
    """

    order: Indices
    starts: Indices
    rows: Indices
    positives: int
    panel: Indices
    cost: float

    @property
    def head(self) -> int:
        return len(self.starts) - 1

    @property
    def tail(self) -> int:
        return len(self.order) - self.head

    @property
    def stored(self) -> int:
        """The numbers in the head."""
        return self.head + len(self.rows)

    @property
    def size(self) -> int:
        """The numbers in the factor."""
        return self.stored + self.tail**2

    @property
    def flops(self) -> float:
        counts = np.diff(self.starts).astype(float)
        return float(counts @ (counts + 2)) + self.tail**3 / 3

    @functools.cached_property
    def columns(self) -> Indices:
        return np.repeat(np.arange(self.head), np.diff(self.starts))

    @functools.cached_property
    def places(self) -> Indices:
        return np.argsort(self.order)

    @functools.cached_property
    def in_panel(self) -> Bool[np.ndarray, " entries"]:
        return (self.rows >= self.head) & np.isin(self.columns, self.panel)

    @functools.cached_property
    def is_mostly_dense(self) -> bool:
        """Whether dense products are most of a solve. The panel then takes part in those."""
        in_panel = int(self.in_panel.sum())
        return in_panel + self.tail**2 / 2 > MOSTLY_DENSE * (self.stored - in_panel)

    @functools.cached_property
    def listed(self) -> Indices:
        """The entries that a solve goes through one by one."""
        return np.flatnonzero(~(self.in_panel & self.is_mostly_dense))

    @functools.cached_property
    def heights(self) -> Indices:
        """The level of each place in the elimination tree, with the tail above all others."""
        heights = [0] * len(self.order)
        children = np.flatnonzero(np.diff(self.starts))
        parents = self.rows[self.starts[children]]
        for j, parent in zip(children.tolist(), parents.tolist(), strict=True):
            heights[parent] = max(heights[parent], heights[j] + 1)
        return np.array(heights[: self.head] + [max(heights) + 1] * self.tail)

    @functools.cached_property
    def updates(self) -> int:
        """How many products the head subtracts one by one."""
        return int(self._partners.sum())

    def list_updates(self) -> tuple[Indices, Indices, Indices]:
        """The place of each such update, and its two entries. The second is not above the first."""
        partners = self._partners
        first = np.repeat(np.arange(len(partners)), partners)
        second = first + np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
        return self.locate(self.rows[first], self.rows[second]), first, second

    @property
    def _partners(self) -> Indices:
        below = self.starts[self.columns + 1] - np.arange(len(self.rows))
        return np.where(self.in_panel, 0, below)

    def locate(self, first: Indices, second: Indices) -> Indices:
        """Where the values at these pairs of places are kept. The tail keeps its upper triangle."""
        row, column, head = np.maximum(first, second), np.minimum(first, second), self.head
        n = np.int64(len(self.order))
        entry = head + np.searchsorted(self.columns * n + self.rows, column * n + row)
        in_tail = self.stored + (column - head) * np.int64(self.tail) + row - head
        return np.where(column >= head, in_tail, np.where(row == column, row, entry))


def analyse(
    graph: Graph, positive: Bool[np.ndarray, " n"], first: Bool[np.ndarray, " n"], most: float
) -> Elimination | None:
    """Plan a factor, or give None if it must have over `most` numbers.

    `graph` holds the entries off the diagonal. The unknowns marked `first` go before all others,
    and no two of them are neighbours.
    """
    leaves, rest = np.flatnonzero(first), np.flatnonzero(~first)
    links = graph[leaves][:, rest]
    reduced = (graph[rest][:, rest] + links.T @ links).tocoo()
    off = reduced.row != reduced.col
    reduced = Graph((reduced.data[off], (reduced.row[off], reduced.col[off])), shape=reduced.shape)
    found = best_order(reduced, (2 * most) ** 0.5)
    if found is None:
        return None

    def with_tail(in_tail: Bool[np.ndarray, " rest"]) -> Elimination:
        tail = found.nodes[in_tail]
        tail = tail[np.argsort(~positive[rest[tail]], kind="stable")]
        nodes = np.concatenate([found.nodes[~in_tail], tail])
        leaf_columns = links[:, nodes]
        leaf_columns.sort_indices()
        filled = itertools.islice(columns(reduced, nodes), len(nodes) - len(tail))
        below = [np.array(sorted(rows), np.int32) for rows in filled]
        rows = len(leaves) + np.concatenate([leaf_columns.indices, *below]).astype(np.int64)
        counts = np.concatenate([lengths, [len(column) for column in below]]).astype(int)

        head, starts = len(counts), np.concatenate([[0], np.cumsum(counts)])
        reach = np.diff(np.concatenate([[0], np.cumsum(rows >= head)])[starts])
        saving = UPDATE_COST * reach**2 / 2 - _panel_column_cost(len(tail))
        panel = np.flatnonzero(saving > 0)
        cost = _column_costs(counts).sum() - saving[panel].sum() + _tail_cost(len(tail))
        order = np.concatenate([leaves, rest[nodes]])
        return Elimination(order, starts, rows, int(positive[rest[tail]].sum()), panel, float(cost))

    lengths = np.diff(links.indptr)
    in_tail = _choose_tail(found.counts, found.parents, lengths)
    if found.counts[~in_tail].sum() + in_tail.sum() ** 2 > most:
        return None
    plan = with_tail(in_tail)
    # That choice hoped for the widest panel that the tail could have.
    if plan.tail and _column_costs(np.concatenate([lengths, found.counts])).sum() < plan.cost:
        return with_tail(np.zeros_like(in_tail))
    return plan


def _choose_tail(counts: Indices, parents: Indices, leaves: Indices) -> Bool[np.ndarray, " n"]:
    """The columns of the cheapest tail. It holds the parent of each of its columns."""
    # A column ranks by the longest that descends from it, itself included.
    rank = counts.tolist()
    for j, parent in enumerate(parents.tolist()):
        if parent >= 0 and rank[parent] < rank[j]:
            rank[parent] = rank[j]
    depth = np.zeros(len(counts), int)
    for j in np.flatnonzero(parents >= 0)[::-1].tolist():
        depth[j] = depth[parents[j]] + 1
    # Among equals, those nearest to the root come first.
    candidates = np.lexsort((depth, -np.array(rank, int)))

    def cost(size: int) -> float:
        lengths = np.concatenate([leaves, counts[candidates[size:]]])
        # At best, a column's last rows are those of the tail.
        saving = UPDATE_COST * np.minimum(lengths, size) ** 2 / 2 - _panel_column_cost(size)
        return _column_costs(lengths).sum() - np.maximum(saving, 0).sum() + _tail_cost(size)

    longest = int(counts.max(initial=0)) + 1
    sizes = {0, *np.geomspace(1, 16, 17) * longest // 2, longest}
    size = min(sorted({min(int(size), len(counts)) for size in sizes}), key=cost)
    return np.isin(np.arange(len(counts)), candidates[:size])


def _column_costs(counts: Indices) -> np.ndarray:
    return (UPDATE_COST * counts / 2 + ENTRY_COST) * (counts + 1.0)


def _panel_column_cost(tail: int) -> float:
    return 2.0 * tail**2 + DENSE_ENTRY_COST * tail


def _tail_cost(tail: int) -> float:
    return LIBRARY_COST + dense_cost(tail) if tail else 0.0


def dense_cost(order: int) -> float:
    """The cost of a Cholesky factor and three solves."""
    return float(order) ** 3 / 3 + DENSE_ENTRY_COST * float(order) ** 2


def symmetric_graph(rows: Indices, columns: Indices, n: int) -> Graph:
    """The graph with an edge for each of these pairs."""
    edges = scipy.sparse.coo_array((np.ones(len(rows), bool), (rows, columns)), shape=(n, n))
    return Graph(edges + edges.T)
