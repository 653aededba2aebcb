"""The sparse Newton system against a dense solve in NumPy, on each route and kind of block."""

import contextlib

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import scpjax as sj
from scpjax.algebra.spectrum import Spectrum
from scpjax.linalg.newton import NewtonSystem
from scpjax.linalg.plan import NewtonPlan
from scpjax.linalg.sparse import elimination, ordering, saddle, tables
from scpjax.linalg.sparse.definite import is_definite, with_transpose
from scpjax.xla.members import per_member
from scpjax.xla.routing import lockstep

N = 90
CONE = sj.Product(
    sj.Zero(24),
    sj.Nonnegative(70),
    *[sj.SecondOrder(3)] * 4,
    sj.SecondOrder(30),
    sj.Semidefinite(3),
)


@pytest.fixture(params=["no tail", "listed panel", "dense panel"])
def kind(request, monkeypatch):
    monkeypatch.setattr(saddle, "LIBRARY_COST", np.inf)
    monkeypatch.setattr(elimination, "LIBRARY_COST", -1e12)
    monkeypatch.setattr(elimination, "MOSTLY_DENSE", 0 if request.param == "dense panel" else 1e9)
    size = 0 if request.param == "no tail" else 30
    last = lambda counts, *_: np.arange(len(counts)) >= len(counts) - size  # noqa: E731
    monkeypatch.setattr(elimination, "_choose_tail", last)
    saddle.plan_for.cache_clear()
    yield request.param
    saddle.plan_for.cache_clear()


def matrices():
    """P, and an A with long rows, an empty row and a position that is given twice."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(CONE.dim, N)) * (rng.uniform(size=(CONE.dim, N)) < 0.025)
    A[:12, :50], A[30], A[40] = rng.normal(size=(12, 50)), rng.normal(size=N), 0
    (rows, columns), G = np.nonzero(A), scipy.sparse.random_array((N, N), density=0.02, rng=rng)
    where = np.append(rows, rows[5]), np.append(columns, columns[5])
    A = scipy.sparse.coo_array((np.append(A[rows, columns], 1), where), shape=A.shape)
    return with_transpose(sj.SparseMatrix.from_scipy(G.T @ G))[0], sj.SparseMatrix.from_scipy(A)


@pytest.mark.parametrize("route", ["one by one", "lanes", "nested loops", "accelerator"])
def test_every_route_solves_the_system(route, kind, monkeypatch):
    if route == "nested loops":
        monkeypatch.setattr(tables, "MAX_UPDATES", 0)
    (P, A), layout, rng = matrices(), CONE.layout, np.random.default_rng(1)
    newton = NewtonPlan.of(P, A, layout)
    plan = newton.sparse.elimination
    assert (0 < plan.positives < plan.tail and len(plan.panel) > 0) == (kind != "no tail")
    assert (len(plan.listed) < len(plan.rows)) == (kind == "dense panel")

    def solve(v, top, bottom):
        spectrum = Spectrum.of(layout, v)
        weights = jax.numpy.exp(spectrum.left + spectrum.right) * (np.arange(CONE.dim) != 50)
        system = NewtonSystem.of(newton, P, A, spectrum)
        factor = system.factor(weights, 0.1)
        rotated = spectrum.columns_to_peirce(A.todense())
        return *factor.solve_saddle(system.A, top, bottom), factor.solve(top), weights, rotated

    v, top, bottom = (rng.normal(size=(3, n)) / 2 for n in (CONE.dim, N, CONE.dim))
    with lockstep() if route == "accelerator" else contextlib.nullcontext():
        found = jax.jit(jax.vmap(per_member(solve, 1 if route == "one by one" else 8)))(
            v, top, bottom
        )
    for dx, dz, alone, w, B, above, below in zip(*jax.device_get(found), top, bottom, strict=True):
        matrix = np.asarray(P) + 0.1 * np.eye(N) + B.T * w @ B
        assert_allclose(dx, np.linalg.solve(matrix, above + B.T @ (w * below)), atol=1e-8)
        assert_allclose(dz, w * (B @ dx - below), atol=1e-7)
        assert_allclose(alone, np.linalg.solve(matrix, above), atol=1e-8)


@pytest.mark.parametrize("density", [0.03, 0.6])
def test_a_sparse_p_is_definite_just_when_its_least_eigenvalue_is_positive(density):
    G = scipy.sparse.random_array((N, N), density=density, rng=np.random.default_rng(0))
    P, transposed = with_transpose(sj.SparseMatrix.from_scipy(G + G.T))
    assert_allclose(np.asarray(with_transpose(sj.SparseMatrix.from_scipy(G))[1]), G.T.toarray())
    least, check = np.linalg.eigvalsh(np.asarray(P))[0], jax.jit(is_definite)
    assert check(transposed, 1e-6 - least) and not check(P, -1e-6 - least)


def grid(side):
    path = scipy.sparse.eye_array(side, k=1)
    edges = scipy.sparse.kronsum(path, path).tocoo()
    return elimination.symmetric_graph(edges.row, edges.col, side**2)


@pytest.mark.parametrize("many", [1, 10**9], ids=["dissection", "minimum degree"])
def test_an_order_counts_the_fill_of_a_dense_factor_and_keeps_it_low(many, monkeypatch):
    monkeypatch.setattr(ordering, "MANY_NODES", many)
    monkeypatch.setattr(ordering, "MAX_MINIMUM_DEGREE_WORK", 0)
    graph = grid(20)
    order = ordering.best_order(graph, np.inf)
    matrix = (4.01 * np.eye(400) - graph.toarray())[np.ix_(order.nodes, order.nodes)]
    assert order.counts.tolist() == (np.count_nonzero(np.linalg.cholesky(matrix), 0) - 1).tolist()
    # Row by row, the factor would have nearly 20 entries in each column.
    assert order.counts.mean() < 11


def test_the_memory_limit_follows_the_fill(monkeypatch):
    monkeypatch.setenv("SCPJAX_MEMORY_GB", "0.04")
    n, rng = 12_000, np.random.default_rng(0)

    def trace(columns):
        rows = np.repeat(np.arange(n), 3)
        A = scipy.sparse.coo_array((np.ones(3 * n), (rows, columns)), shape=(n, n))
        problem = sj.ConeProgram(np.ones(n), A, np.ones(n), sj.Nonnegative(n))
        return jax.eval_shape(lambda p: sj.solve(p, sj.InteriorPoint()), problem)

    assert trace((np.arange(n)[:, None] + np.arange(3)).ravel() % n).x.shape == (n,)
    with pytest.raises(sj.TooLargeError, match="fills in less"):
        trace(rng.integers(n, size=3 * n))
