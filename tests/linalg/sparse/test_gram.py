import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import scpjax as sj
from scpjax.algebra.spectrum import Spectrum
from scpjax.linalg.sparse import Pattern
from scpjax.linalg.sparse.gram import blocks as sparse_blocks
from scpjax.linalg.sparse.gram import costs as sparse_costs
from scpjax.linalg.sparse.gram import traces
from scpjax.linalg.sparse.gram.blocks import Panels, Submatrices, Sweep
from scpjax.linalg.sparse.gram.choice import plan, sparse_gram
from scpjax.linalg.sparse.gram.costs import split_evenly
from scpjax.linalg.sparse.gram.group import Group
from scpjax.linalg.sparse.gram.kronecker import Kronecker
from scpjax.linalg.sparse.gram.second_order import SparsePlusLowRank, as_half_lines
from scpjax.linalg.sparse.gram.terms import RankOneTerms, nearest
from tests.programs import array_sizes

ROUTES = {
    "submatrices": Submatrices,
    "panels": Panels,
    "sweep": Sweep,
    "low rank": lambda group: SparsePlusLowRank(group, [Submatrices(as_half_lines(group))]),
    "kronecker": Kronecker,
}


@pytest.fixture
def small_chunks(monkeypatch):
    """Make small problems take several chunks and buckets."""
    monkeypatch.setattr(sparse_blocks, "CHUNK", 40)
    monkeypatch.setattr(traces, "split_evenly", lambda total, _: split_evenly(total, 4))
    monkeypatch.setattr(sparse_blocks, "MIN_ROWS", 4)
    monkeypatch.setattr(sparse_costs, "KERNEL_COST", 3e4)


def wide_weights(rng, layout):
    """One weight for each Peirce space, between 1e-30 and 1e12, with no product structure."""
    parts = []
    for block, copies, _ in layout.stacks:
        exponents = rng.uniform(-30, 12, (copies, block.rank, block.rank))
        parts.append(10 ** exponents[:, *np.sort(block.pairs, axis=0)].ravel())
    return np.concatenate(parts)


def by_route(route, A, spectrum, weights):
    ((block, copies, _),) = spectrum.layout.stacks
    pattern, n = A.pattern, A.shape[1]
    group = Group.of(block, n, pattern.rows, pattern.columns, np.arange(len(pattern.rows)))
    start, weights = jnp.zeros(n * n, A.dtype), weights.reshape(copies, -1)
    return ROUTES[route](group).add(start, A.data, spectrum.bases[0], weights).reshape(n, n)


def assert_matches_definition(gram, A, layout, point, weights, tol=1e-11):
    """Errors are measured against the diagonal, as a Cholesky factorisation feels them."""

    @jax.jit
    def both(A, point, weights):
        spectrum = Spectrum.of(layout, point)
        return gram(A, spectrum, weights), spectrum.columns_to_peirce(A.todense())

    found, rotated = both(A, point, weights)
    assert found.dtype == A.dtype
    rotated = np.asarray(rotated, float)
    expected = rotated.T @ (weights[:, None] * rotated)
    size = np.sqrt(np.where(np.diag(expected) > 0, np.diag(expected), 1e-40))
    np.testing.assert_allclose(*(G / np.outer(size, size) for G in (found, expected)), 0, tol)


def random_matrix(rng, m, n, density):
    return rng.normal(size=(m, n)) * (rng.random((m, n)) < density)


def sparse(dense):
    return sj.SparseMatrix.from_scipy(scipy.sparse.coo_array(dense))


@pytest.mark.parametrize(
    ("route", "block", "copies", "density", "full_column"),
    [
        ("submatrices", sj.Nonnegative(1), 30, 0.2, True),
        ("submatrices", sj.Nonnegative(1), 30, 0.2, False),
        ("panels", sj.Nonnegative(1), 30, 0.2, False),
        ("submatrices", sj.ComplexSemidefinite(2), 11, 0.03, False),
        ("panels", sj.SecondOrder(2), 7, 0.2, True),
        ("sweep", sj.QuaternionSemidefinite(2), 3, 0.2, True),
        ("submatrices", sj.Albert(), 2, 0.02, False),
        ("low rank", sj.SecondOrder(70), 3, 0.05, True),
        ("kronecker", sj.Semidefinite(13), 3, 0.02, True),
        ("kronecker", sj.ComplexSemidefinite(13), 2, 0.01, True),
        ("kronecker", sj.Semidefinite(40), 1, 0.003, True),
        ("kronecker", sj.ComplexSemidefinite(19), 2, 0.003, False),
    ],
    ids=str,
)
def test_each_route_matches_the_definition(
    small_chunks, route, block, copies, density, full_column
):
    rng, layout = np.random.default_rng(0), sj.Product(*[block] * (copies + 1)).layout
    A = random_matrix(rng, layout.dim, 14, density)
    A[:, 3] = rng.normal(size=layout.dim) * full_column
    A[block.dim : 2 * block.dim] = A[:, 5] = 0
    point, weights = rng.normal(size=layout.dim), wide_weights(rng, layout)
    if route == "kronecker":
        weights = 10 ** rng.uniform(-2, 2, (copies + 1, block.rank))[:, block.pairs].sum(1).ravel()
    assert_matches_definition(functools.partial(by_route, route), sparse(A), layout, point, weights)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-11), (np.float32, 1e-3)])
def test_mixed_cones_with_shuffled_and_repeated_entries(dtype, tol):
    cones = [sj.Zero(3), sj.Nonnegative(9), *[sj.SecondOrder(4)] * 5, sj.SecondOrder(3)]
    layout = sj.Product(*cones, sj.Semidefinite(3)).layout.stacked
    rng = np.random.default_rng(1)
    rows = rng.choice(np.r_[:32, 35 : layout.dim], 150)
    pattern = Pattern(rows, rng.integers(0, 9, 150), (layout.dim, 10))
    A = sj.SparseMatrix(rng.normal(size=150).astype(dtype), pattern)
    point, weights = rng.normal(size=layout.dim), wide_weights(rng, layout)
    data = (point.astype(dtype), weights.astype(dtype))
    assert_matches_definition(sparse_gram, A, layout, *data, tol)


@pytest.mark.parametrize("shape", [(0, 3), (4, 3), (4, 0)])
def test_no_entries(shape):
    spectrum = Spectrum.of(sj.Nonnegative(shape[0]).layout, np.ones(shape[0]))
    gram = jax.jit(sparse_gram)(sparse(np.zeros(shape)), spectrum, np.ones(shape[0]))
    np.testing.assert_array_equal(gram, np.zeros((shape[1], shape[1])))


def test_a_column_along_the_light_idempotent_of_a_large_second_order_cone():
    rng, layout = np.random.default_rng(2), sj.SecondOrder(70).layout
    point = 1e-7 * rng.normal(size=70)
    point[[5, 40]] = 3, 4
    A = random_matrix(rng, 70, 6, 0.1)
    A[:, 0] = 0
    A[[0, 5, 40], 0] = -5, 3, 4
    weights = np.r_[1e12, 1e-30, np.full(68, 1e11)]
    gram = functools.partial(by_route, "low rank")
    assert_matches_definition(gram, sparse(A), layout, point, weights, 1e-7)


def test_a_column_that_meets_only_light_weights():
    """In graph partitioning the all-ones matrix ends up orthogonal to the solution."""
    rng, cone = np.random.default_rng(3), sj.Semidefinite(12)
    rows, columns = cone.pairs
    centred = (np.eye(12) - 1 / 12) @ rng.normal(size=(12, 12))
    point = (centred @ centred.T - 1)[rows, columns] * cone.entry_scale
    A = np.c_[cone.entry_scale, np.eye(cone.dim)[:, rows == columns]]
    weights = np.where(rows == 0, 1e-8, 1e10)
    gram = functools.partial(by_route, "sweep")
    # Rounding in B alone, the reference's included, is magnified by the root of the weights' range.
    tol = np.finfo(float).eps * np.sqrt(weights.max() / weights.min())
    assert_matches_definition(gram, sparse(A), cone.layout, point, weights, tol)


def test_weights_of_rank_one_are_their_own_nearest():
    block = sj.ComplexSemidefinite(12)
    weights = 10 ** np.random.default_rng(0).uniform(-7, 7, 12)[np.array(block.pairs)].sum(0)
    np.testing.assert_allclose(nearest(block, weights), weights, rtol=1e-12)
    assert RankOneTerms.of(block, weights).count == 1


def weights_of_a_derivative(rng, block, heavy):
    """Four multipliers, and slacks, over four orders of magnitude."""
    sizes = 10 ** rng.uniform(-2, 2, block.rank)
    (a, b), kind = np.sort(block.pairs, axis=0), np.sum(np.array(block.pairs) < 4, axis=0)
    return np.choose(kind, [0, sizes[a] / sizes[b], heavy]), kind


def test_three_terms_give_the_weights_of_a_derivative():
    block = sj.Semidefinite(14)
    weights, kind = weights_of_a_derivative(np.random.default_rng(0), block, 1e7)
    found = np.asarray(nearest(block, weights))
    np.testing.assert_allclose(found[kind < 2], weights[kind < 2], rtol=1e-12, atol=1e-14)
    assert np.all(np.abs(found[kind == 2] / 1e7 - 1.5) <= 0.5 + 1e-12)


@pytest.mark.parametrize("block", [sj.Semidefinite(30), sj.ComplexSemidefinite(17)], ids=str)
def test_matrices_of_low_rank_beside_a_full_one(block):
    """The entries lie in one or two rows and their columns, as in a Lyapunov inequality."""
    rng, layout = np.random.default_rng(0), sj.Product(block, block).layout
    lines = rng.integers(block.k, size=(2, 60, 2))
    masks = [[np.isin(block.pairs, own).any(axis=0) for own in copy] for copy in lines]
    A = random_matrix(rng, layout.dim, 60, 0.8) * np.hstack(masks).T
    A[:, 3], A[: block.dim, 5] = rng.normal(size=layout.dim), 0
    pattern = (A := sparse(A)).pattern
    group = Group.of(block, 60, pattern.rows, pattern.columns, np.arange(len(pattern.rows)))
    assert [type(own) for own in Kronecker(group).formulas] == [traces.LowRank, traces.Long]

    weights = np.concatenate([weights_of_a_derivative(rng, block, 1e5)[0] for _ in range(2)])
    formed = jax.vmap(functools.partial(nearest, block))(weights.reshape(2, -1)).ravel()

    def gram(A, spectrum, _):
        return by_route("kronecker", A, spectrum, weights)

    assert_matches_definition(gram, A, layout, rng.normal(size=layout.dim), np.asarray(formed))


def routes_for(cone, rows, columns):
    pattern = Pattern(rows, columns, (cone.dim, np.max(columns) + 1))
    return [type(route) for stack in plan(pattern, cone.layout).routes for route in stack]


def test_routes_follow_the_pattern():
    rng, cone = np.random.default_rng(4), sj.Semidefinite(150)
    diagonal = np.flatnonzero(np.equal(*cone.pairs))
    assert routes_for(cone, diagonal, np.arange(150)) == [Kronecker]
    assert routes_for(cone, rng.permutation(cone.dim)[:2000], np.arange(2000)) == [Kronecker]
    rows = np.arange(20_000)
    assert routes_for(sj.SecondOrder(20_000), rows, rows % 500) == [SparsePlusLowRank]
    assert routes_for(sj.Nonnegative(20_000), rows, rows % 500) == [Submatrices]
    assert routes_for(sj.Product(*[sj.SecondOrder(4)] * 5000), rows, rows % 500) == [Submatrices]
    assert routes_for(sj.Nonnegative(100), rows // 200, rows % 400) == [Panels]


def test_the_program_and_its_arrays_do_not_grow_with_the_number_of_cones():
    def measure(copies):
        layout, n = sj.Product(*[sj.SecondOrder(4)] * copies).layout, 200
        rows = np.arange(2 * layout.dim)
        A = sj.SparseMatrix(np.ones(len(rows)), Pattern(rows // 2, rows % n, (layout.dim, n)))
        program = jax.make_jaxpr(lambda A, v: sparse_gram(A, Spectrum.of(layout, v), v))
        sizes = array_sizes(program(A, np.ones(layout.dim)))
        return len(sizes), max(sizes)

    (few, _), (many, largest) = measure(5000), measure(50_000)
    assert many == few
    assert largest <= 4 * 400_000
