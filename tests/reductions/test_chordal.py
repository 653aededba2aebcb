"""Problems with a planted solution, by cliques and whole."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import scpjax as sj
from benchmarks import judge
from scpjax.reductions.chordal import absence, plan, tree
from scpjax.reductions.chordal.absence import coordinate, entry_of
from scpjax.reductions.chordal.plan import choose_decomposition

ORDER = 14


@pytest.fixture(autouse=True)
def always(monkeypatch):
    """Decompose however small a block is, and merge only cliques that lie in others."""
    monkeypatch.setattr(absence, "MIN_SPLIT_ORDER", 8)
    monkeypatch.setattr(absence, "LEAST_ABSENT", 0.2)
    monkeypatch.setattr(tree, "LEAST_GAIN", 0)
    monkeypatch.setattr(tree, "PRICES", (0.0,))
    yield
    plan._plan.cache_clear()


def graph(shape, k=ORDER):
    i, j = np.triu_indices(k, 1)
    edges = {
        "band": j - i <= 2,
        "cycle": (j - i == 1) | (j - i == k - 1),
        "islands": (j - i == 1) & (i % 5 != 3) | (j == i + 2) & (i % 5 == 0),
        "random": (j - i == 1) | (np.random.default_rng(1).random(len(i)) < 0.12),
    }[shape]
    mask = np.eye(k, dtype=bool)
    mask[i[edges], j[edges]] = True
    return mask | mask.T


def packed(cone, matrix):
    rows, columns, component = cone.entries
    entries = matrix[rows, columns]
    return np.where(component, entries.imag, entries.real) * cone.entry_scale


def draw(rng, cone, mask):
    matrix = rng.normal(size=mask.shape) + (cone.components - 1) * 1j * rng.normal(size=mask.shape)
    return (matrix + matrix.conj().T) * mask


def inequality(cone, mask, seed):
    """The dual of a max-cut: min eᵀx with Diag(x) − C semidefinite. Its z has low rank."""
    rng, diagonal = np.random.default_rng(seed), np.flatnonzero(np.equal(*cone.pairs))
    A = sp.coo_array((-np.ones(cone.k), (diagonal, np.arange(cone.k))), (cone.dim, cone.k))
    return sj.ConeProgram(rng.uniform(1, 2, cone.k), A, packed(cone, draw(rng, cone, mask)), cone)


def variable(cone, mask, seed):
    """The max-cut itself, with a bound on one entry."""
    rng, diagonal = np.random.default_rng(seed), np.flatnonzero(np.equal(*cone.pairs))
    picks = sp.eye_array(cone.dim).tocsr()[[*diagonal, 1]]
    A = sp.vstack([picks, sp.diags_array(-rng.uniform(1, 2, cone.dim))])
    b = np.r_[rng.uniform(1, 2, cone.k), 0.3, np.zeros(cone.dim)]
    whole = sj.Product(sj.Zero(cone.k), sj.Nonnegative(1), cone)
    return sj.ConeProgram(packed(cone, draw(rng, cone, mask)), A, b, whole)


def standard(cone, mask, seed):
    own = inequality(cone, mask, seed)
    return sj.StandardProgram(own.b, -own.A.T, own.q, cone)


def densely(problem):
    return eqx.tree_at(lambda p: p.A, problem, problem.A.todense())


@pytest.fixture(autouse=True)
def sparse_however_small(monkeypatch):
    monkeypatch.setattr("scpjax.linalg.matrix.SMALL_MATRIX", 0)


def stacked(problems):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)


CASES = [
    (inequality, sj.Semidefinite, "random"),
    (inequality, sj.ComplexSemidefinite, "cycle"),
    (variable, sj.Semidefinite, "islands"),
]


@pytest.mark.parametrize(("make", "kind", "shape"), CASES)
def test_every_answer_and_certificate_holds_for_the_callers_problem(make, kind, shape):
    """Small residuals and a small gap prove an answer, so no reference is needed."""
    cone = kind(ORDER)
    problems = [make(cone, graph(shape), seed) for seed in range(24)]
    # A negative cost on the diagonal has no bound, and a negative diagonal is not semidefinite.
    field, refuted = ("q", "dual") if make is inequality else ("b", "primal")
    for index in range(3):
        values = getattr(problems[index], field).copy()
        values[4 * index] *= -1
        problems[index] = eqx.tree_at(lambda p: getattr(p, field), problems[index], values)
    batch = stacked(problems)
    assert len(choose_decomposition(batch).trees[0].cliques) > 3
    found = sj.solve_batch(batch)
    assert found.status.tolist() == [sj.Status[f"{refuted}_infeasible"]] * 3 + [0] * 21
    for index, problem in enumerate(problems):
        x, s, z = (np.asarray(part[index]) for part in (found.x, found.s, found.z))
        if index >= 3:
            assert judge.residuals(problem, x, s, z).worst <= 1e-8
        elif refuted == "dual":
            assert judge.unboundedness_error(problem, x) <= 1e-7
        else:
            assert judge.infeasibility_error(problem, z) <= 1e-7
    again = sj.solve_batch(batch, warm_start=found)
    assert np.median(again.stats.newton_steps) <= 2
    assert_allclose(again.objective[3:], found.objective[3:], 1e-7)


def random_graph(seed):
    """For an odd seed an interval graph, which is chordal. Otherwise a cycle and a few edges."""
    rng, nodes = np.random.default_rng(seed), np.arange(ORDER)
    if seed % 2:
        mask = (nodes >= nodes[:, None]) & (nodes <= (nodes + rng.integers(0, 4, ORDER))[:, None])
    else:
        mask = graph("cycle") | (rng.random((ORDER, ORDER)) < 0.04)
    order = rng.permutation(ORDER)
    return (mask | mask.T)[np.ix_(order, order)]


def test_blocks_with_random_patterns():
    cone, count = sj.Semidefinite(ORDER), 10

    def member(seed):
        own = [inequality(cone, random_graph(at), [seed, at]) for at in range(count)]
        q, b = (np.concatenate([getattr(part, name) for part in own]) for name in "qb")
        # One member in four is unbounded, each in another block.
        q[(seed * 7) % len(q)] *= 1 if seed % 4 else -1
        A = sp.block_diag([part.A.to_scipy() for part in own])
        return sj.ConeProgram(q, A, b, sj.Product(*[cone] * count))

    problems = list(map(member, range(16)))
    assert len(choose_decomposition(stacked(problems)).trees) == count
    found = jax.device_get(sj.solve_batch(stacked(problems)))
    assert found.status.tolist() == [sj.Status.dual_infeasible, 0, 0, 0] * 4
    for seed, (problem, x, s, z) in enumerate(
        zip(problems, found.x, found.s, found.z, strict=True)
    ):
        if seed % 4:
            assert judge.residuals(problem, x, s, z).worst <= 1e-8
        else:
            assert judge.unboundedness_error(problem, x) <= 1e-7


def test_a_certificate_is_completed_too():
    cone = sj.Semidefinite(ORDER)
    own = inequality(cone, graph("random"), 0)
    # With all of x at most 0.1, no diagonal outweighs the rest.
    A = sp.vstack([sp.eye_array(ORDER), own.A.to_scipy()])
    whole = sj.Product(sj.Nonnegative(ORDER), cone)
    problem = sj.ConeProgram(own.q, A, np.r_[np.full(ORDER, 0.1), own.b], whole)
    found = sj.solve(problem)
    assert choose_decomposition(problem) and found.status == sj.Status.primal_infeasible
    assert judge.infeasibility_error(problem, found.z) <= 1e-7
    assert (choose_decomposition(problem).copying.entry < 0).any()
    assert_allclose(problem.b @ found.z, -1, 1e-6)


def test_an_infinite_bound_stays_out_of_the_completion():
    cone = sj.Semidefinite(ORDER)
    own = variable(cone, graph("cycle"), 0)
    A, whole = own.A.to_scipy(), sj.Product(sj.Nonnegative(1), own.cone)
    found = sj.solve(sj.ConeProgram(own.q, sp.vstack([A[:1], A]), np.r_[np.inf, own.b], whole))
    assert found.s[0] == np.inf
    assert judge.residuals(own, found.x, found.s[1:], found.z[1:]).worst <= 1e-8


def test_the_zero_cone_of_a_standard_program_still_holds():
    cone = sj.Semidefinite(ORDER)
    own = standard(cone, graph("band"), 0)
    A = sp.hstack([sp.eye_array(ORDER, 2), own.A.to_scipy()])
    whole = sj.Product(sj.Nonnegative(1), sj.Zero(1), cone)
    problem = sj.StandardProgram(np.r_[100, -100, own.c], A, own.b, whole)
    found = sj.solve(problem)
    assert choose_decomposition(problem) and found.status == sj.Status.optimal
    assert_allclose(found.x[:2], 0, atol=1e-7)


def test_no_entries_and_no_variables_left():
    cone = sj.Semidefinite(ORDER)
    empty = sj.ConeProgram(np.ones(3), sp.coo_array((cone.dim, 3)), cone.block_identity, cone)
    assert all(len(own.nodes) == 1 for own in choose_decomposition(empty).trees[0].cliques)
    # Every variable only fills a free entry, so the cliques would leave none.
    A = sp.eye_array(cone.dim).tocsc()[:, np.flatnonzero(np.not_equal(*cone.pairs))]
    free = sj.ConeProgram(np.zeros(A.shape[1]), A, cone.block_identity, cone)
    assert absence.findings(free) is not None and choose_decomposition(free) is None


@pytest.mark.parametrize(
    ("make", "kind", "shape"),
    [CASES[0], (variable, sj.ComplexSemidefinite, "random")],
)
def test_all_entries_and_their_gradients_are_those_of_the_whole_problem(make, kind, shape):
    problem = make(kind(ORDER), graph(shape), 3)
    # The other vector must be plain to see, for its zeros.
    name = "q" if make is inequality else "b"

    def read(data, storage):
        own = eqx.tree_at(lambda p: (getattr(p, name), p.A.data), problem, data)
        assert (choose_decomposition(storage(own)) is None) == (storage is densely)
        found = sj.solve(storage(own))
        parts = found.x, found.s, found.z, found.objective
        return sum(jnp.sum(part * np.cos(np.arange(part.size))) for part in parts), parts

    data = getattr(problem, name), problem.A.data
    found, wanted = (
        jax.jit(jax.grad(read, has_aux=True), static_argnums=1)(data, storage)
        for storage in (lambda own: own, densely)
    )
    for own, other in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        assert_allclose(own, other, atol=2e-4 * np.abs(other).max())


def test_the_check_knows_which_entries_are_unique():
    cone, mask = sj.Semidefinite(ORDER), graph("islands")
    problem = inequality(cone, mask, 0)
    found, touched = sj.solve(problem), mask[cone.pairs]
    assert sj.check_derivative(problem, found, z_mask=touched).well_defined
    # Nothing ties the islands to each other.
    report = sj.check_derivative(problem, found)
    assert report.x_well_defined and not report.z_well_defined


def test_a_traced_coefficient_of_zero_is_never_a_wrong_answer():
    problem = variable(sj.Semidefinite(ORDER), graph("band"), 0)
    data = problem.A.data.copy()
    data[choose_decomposition(problem).unused.entries[0]] = 0
    status = jax.jit(lambda d: sj.solve(eqx.tree_at(lambda p: p.A.data, problem, d)).status)(data)
    assert status == sj.Status.numerical_error


def test_traced_entries_count_as_present():
    problem = inequality(sj.Semidefinite(ORDER), graph("band"), 0)
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), problem)
    assert choose_decomposition(problem) and choose_decomposition(shapes) is None


def test_coordinates_need_no_table():
    cone = sj.ComplexSemidefinite(9)
    assert np.array_equal(coordinate(9, *cone.entries), np.arange(cone.dim))
    assert np.array_equal(entry_of(cone, np.arange(cone.dim)), cone.entries)
