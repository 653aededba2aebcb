"""Large patterns are ordered and solved whether or not METIS is installed."""

import sys

import numpy as np
import pytest
import scipy.sparse

import scpjax as sj
from scpjax.linalg.sparse import elimination, ordering


@pytest.fixture
def without_metis(monkeypatch):
    monkeypatch.setitem(sys.modules, "pymetis", None)


def grid(side, dimensions):
    edges = path = scipy.sparse.eye_array(side, k=1)
    for _ in range(dimensions - 1):
        edges = scipy.sparse.kronsum(edges, path).tocoo()
    return elimination.symmetric_graph(edges.row, edges.col, side**dimensions)


def test_a_large_grid_has_little_fill_without_metis(without_metis):
    side = 70
    graph = grid(side, 2)
    assert side**2 >= ordering.MANY_NODES
    order = ordering.best_order(graph, np.inf)
    assert sorted(order.nodes) == list(range(side**2))
    # Row by row, the factor would have nearly `side` entries in each column.
    assert order.counts.mean() < side / 3
    # The treewidth of the grid is its side, so no order has only shorter columns.
    assert ordering.best_order(graph, side - 1) is None


def test_a_large_problem_is_solved_without_metis(without_metis):
    n = ordering.MANY_NODES + 500
    P = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    x = np.maximum(np.sin(np.arange(n)), 0).round()
    # This q makes x optimal, with a multiplier of 1 on each bound that binds.
    problem = sj.ConeProgram(
        (x == 0) - P @ x, -scipy.sparse.eye_array(n), np.zeros(n), sj.Nonnegative(n), P
    )
    solution = sj.solve(problem)
    assert solution.status == sj.Status.optimal
    np.testing.assert_allclose(solution.x, x, atol=1e-5)


def test_metis_saves_work_on_a_solid_grid(monkeypatch):
    pytest.importorskip("pymetis")
    graph = grid(20, 3)
    dissected = ordering.best_order(graph, np.inf)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    assert dissected.work < ordering.best_order(graph, np.inf).work
