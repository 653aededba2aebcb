"""An order of elimination that keeps the factor of a symmetric pattern sparse."""

import importlib.util
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Int

Indices = Int[np.ndarray, " count"]
Graph: TypeAlias = scipy.sparse.csr_array

# A node with this many times √n neighbours goes last. It would make minimum degree quadratic.
CROWDED = 6.0
# From this many nodes on, nested dissection is tried first. Its time is nearly linear on any graph.
MANY_NODES = 4000
# Minimum degree can take as long as a factorisation, so it gets a turn only below this many flops.
MAX_MINIMUM_DEGREE_WORK = 2e10


class Order(NamedTuple):
    """The nodes in order and, for each column of the factor, its entries and its parent or −1."""

    nodes: Indices
    counts: Indices
    parents: Indices

    @property
    def work(self) -> float:
        return float(np.sum(self.counts.astype(float) ** 2))


def best_order(graph: Graph, longest: float) -> Order | None:
    """The better of two heuristics, or None if a column would have over `longest` entries."""
    n = graph.shape[0]
    crowded = np.diff(graph.indptr) > max(CROWDED * n**0.5, 1)
    rest, last = np.flatnonzero(~crowded), np.flatnonzero(crowded)
    inner = graph[rest][:, rest]

    def counted(order: Indices) -> Order | None:
        nodes, counts, parents = np.concatenate([rest[order], last]), [], []
        for below in columns(graph, nodes):
            if len(below) > longest:
                return None
            counts.append(len(below))
            parents.append(min(below, default=-1))
        return Order(nodes, np.array(counts, int), np.array(parents, int))

    # METIS is an extra, since it has no wheels for Windows or for Linux on ARM.
    if len(rest) < MANY_NODES or importlib.util.find_spec("pymetis") is None:
        return counted(_minimum_degree(inner))
    dissected = counted(_nested_dissection(inner))
    if dissected is None or dissected.work > MAX_MINIMUM_DEGREE_WORK:
        return dissected
    greedy = counted(_minimum_degree(inner))
    return greedy if greedy is not None and greedy.work < dissected.work else dissected


def columns(graph: Graph, nodes: Indices) -> Iterator[set[int]]:
    """The rows below the diagonal in each column of the factor. A set lasts until the next."""
    upper = scipy.sparse.triu(graph[nodes][:, nodes], 1, format="csr")
    starts, neighbours = upper.indptr.tolist(), upper.indices.tolist()
    inherited: dict[int, set[int]] = {}
    for j in range(len(nodes)):
        below = inherited.pop(j, set())
        below.discard(j)
        below.update(neighbours[starts[j] : starts[j + 1]])
        yield below
        if below:
            # The parent takes over the larger set, so that a chain of columns copies nothing.
            parent = min(below)
            smaller, larger = sorted((below, inherited.get(parent, set())), key=len)
            larger |= smaller
            inherited[parent] = larger


def _minimum_degree(graph: Graph) -> Indices:
    """SuperLU's order. An incomplete factorisation that drops everything yields it for no flops."""
    n = graph.shape[0]
    if not graph.nnz:
        return np.arange(n)
    matrix = (graph.astype(bool).astype(float) + 4.0 * n * scipy.sparse.eye_array(n)).tocsc()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    factor = scipy.sparse.linalg.spilu(
        matrix,
        drop_tol=1.0,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)


def _nested_dissection(graph: Graph) -> Indices:
    import pymetis

    if not graph.nnz:
        return np.arange(graph.shape[0])
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    return np.asarray(pymetis.nested_dissection(adjacency)[0])
