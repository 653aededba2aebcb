import functools

import clarabel
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import scpjax as sj
from scpjax.driver.driver import drive
from scpjax.driver.restore import restore
from scpjax.form import Point
from scpjax.linalg import matrix
from scpjax.plan.restate import restate
from scpjax.reductions import bounds
from scpjax.xla.members import per_member

CLARABEL_CONES = {
    sj.Zero: lambda cone: clarabel.ZeroConeT(cone.n),
    sj.Nonnegative: lambda cone: clarabel.NonnegativeConeT(cone.n),
    sj.SecondOrder: lambda cone: clarabel.SecondOrderConeT(cone.n),
    sj.Semidefinite: lambda cone: clarabel.PSDTriangleConeT(cone.k),
}
# Rows 0-2, 3-8 and 15-20 are bounds. Row 9 bounds a variable for the second time.
CONE = sj.Product(
    sj.SecondOrder(3), sj.Nonnegative(9), sj.Zero(3), sj.Semidefinite(3), sj.SecondOrder(3)
)
BOUNDS, N = np.r_[:9, 15:21], 17

SOLVER = sj.InteriorPoint(tol=1e-10)


@pytest.fixture(autouse=True)
def small_problems_change_sides(monkeypatch):
    monkeypatch.setattr(matrix, "SMALL_MATRIX", 0)


def through_dual(problem, split=None):
    restated = restate(problem, SOLVER.methods, split or bounds.choose_split(problem, 1.0))
    assert restated.chain.is_dual
    dtype = restated.start.dtype
    solver, limits = SOLVER.split()
    found = per_member(functools.partial(drive, solver, dtype))(
        jax.lax.stop_gradient(restated), limits, None, None
    ).found
    return restore(restated, found, None, dtype)[0]


traced = jax.jit(through_dual)


def concrete(problem):
    return jax.jit(through_dual, static_argnums=1)(problem, bounds.choose_split(problem, 1.0))


def by_clarabel(problem):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    n, cones = len(problem.q), [CLARABEL_CONES[type(cone)](cone) for cone in problem.cone.cones]
    data = (np.asarray(problem.q), problem.A.to_scipy(), np.asarray(problem.b))
    found = clarabel.DefaultSolver(scipy.sparse.csc_array((n, n)), *data, cones, settings).solve()
    objective = (-1 if problem.negated else 1) * (found.obj_val + float(problem.offset))
    return str(found.status), objective, tuple(map(np.array, (found.x, found.s, found.z)))


def model(off=(), zero=(), negated=False):
    """A feasible, bounded problem with the rows `off` at +inf and the rows `zero` zeroed."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(CONE.dim, N))
    columns = rng.permutation(N)[: len(BOUNDS)]
    A[BOUNDS] *= np.eye(N)[columns]
    A[9] = -A[3]
    matrix = sj.SparseMatrix.from_scipy(scipy.sparse.coo_array(A))
    matrix = matrix.with_data(np.where(np.isin(matrix.pattern.rows, zero), 0, matrix.data))
    s, z = CONE.layout.identity + rng.uniform(-0.2, 0.2, (2, CONE.dim))
    s[12:15] = z[list(off)] = 0
    b = np.asarray(matrix) @ rng.normal(size=N) + s
    b[list(off)] = np.inf
    return sj.ConeProgram(-np.asarray(matrix).T @ z, matrix, b, CONE, offset=3.0, negated=negated)


def with_entry(problem, field, index, value):
    where = {"q": lambda p: p.q, "b": lambda p: p.b, "A": lambda p: p.A.data}[field]
    changed = np.array(where(problem))
    changed[index] = value
    return eqx.tree_at(where, problem, changed)


@pytest.mark.parametrize(
    ("solve", "changes"),
    [
        (traced, {}),
        (traced, {"off": [4, 10]}),
        (traced, {"off": [3, 9]}),
        (traced, {"zero": [5, 11]}),
        (concrete, {"negated": True, "off": [4, 10], "zero": [1, 5]}),
    ],
)
def test_both_sides_have_one_solution(solve, changes):
    problem = model(**changes)
    _, objective, expected = by_clarabel(problem)
    found = solve(problem)
    assert found.status == sj.Status.optimal
    assert found.objective == pytest.approx(objective, abs=1e-7)
    expected[1][np.isinf(problem.b)] = np.inf
    np.testing.assert_allclose(
        np.r_[found.x, found.s, found.z], np.concatenate(expected), atol=2e-4
    )


def test_the_way_there_undoes_the_way_back():
    problem = model()
    chain = restate(problem, SOLVER.methods, bounds.choose_split(problem, 0.6)).chain
    assert chain.form.A.shape == (N + 6, 9) and chain.form.layout.equalities == 2
    x, s, z = map(jnp.asarray, by_clarabel(problem)[2])
    point = Point(x, *map(CONE.layout.to_stacked, (s, z)))
    again = chain.recover(chain.restrict(point), False)
    np.testing.assert_allclose(np.concatenate(again), np.concatenate(point), atol=1e-6)


def test_problems_that_stay_on_their_own_side():
    problem = model()
    assert bounds.choose_split(problem, 0.5) is None
    assert (
        bounds.choose_split(sj.ConeProgram(problem.q, np.asarray(problem.A), problem.b, CONE), 1)
        is None
    )
    assert (
        bounds.choose_split(sj.ConeProgram(problem.q, problem.A, problem.b, CONE, np.eye(N)), 1)
        is None
    )


@pytest.mark.parametrize(
    ("columns", "rows"),
    [
        ([0, 0, 1, 2, 3, 4, 5], [1, 2, 3, 4, 5, 6]),
        ([0, 1, 1, 2, 3, 4, 5], [0, 4, 5, 6]),
        ([5, 0, 1, 2, 2, 3, 4], [0, 1, 2, 3]),
    ],
)
def test_no_variable_has_two_bounds(columns, rows):
    cone = sj.Product(sj.Nonnegative(1), sj.SecondOrder(3), sj.SecondOrder(3), sj.Semidefinite(3))
    A = scipy.sparse.coo_array(np.vstack([np.eye(6)[columns], np.zeros((6, 6))]))
    split = bounds.choose_split(sj.ConeProgram(np.ones(6), A, np.ones(13), cone), 2.0)
    assert sorted(split.bounds) == rows


def test_an_infeasible_problem_gets_its_certificate():
    problem = with_entry(model(off=[4]), "b", 9, -1e2)
    found = traced(problem)
    assert found.status == sj.Status.primal_infeasible
    z = np.asarray(found.z)
    assert np.nan_to_num(problem.b, posinf=0) @ z == pytest.approx(-1)
    np.testing.assert_allclose(np.asarray(problem.A).T @ z, 0, atol=1e-7)
    assert z[4] == 0 and z[9] > 0 and np.all(z[3:12] >= -1e-9)


def test_an_unbounded_problem_gets_its_certificate():
    problem = model(off=range(3, 12))
    problem = eqx.tree_at(lambda p: p.q, problem, np.ones(N))
    found = traced(problem)
    assert found.status == sj.Status.dual_infeasible
    x, s = np.asarray(found.x), np.asarray(found.s)
    assert problem.q @ x == pytest.approx(-1)
    residual = (np.asarray(problem.A) @ x + s)[np.isfinite(problem.b)]
    np.testing.assert_allclose(residual / (problem.q @ x), 0, atol=1e-7)


def test_zeros_that_the_dual_cannot_express_are_flagged():
    for problem in (model(zero=[1]), with_entry(model(zero=[5]), "b", 5, -1.0)):
        assert traced(problem).status == sj.Status.numerical_error


@pytest.mark.parametrize("value", [np.nan, -np.inf, np.inf])
def test_invalid_data_stay_invalid(value):
    problem = model()
    places = [("q", j) for j in range(N)] + [("A", e) for e in range(len(problem.A.data))]
    places += [("b", i) for i in range(CONE.dim) if value != np.inf or not 3 <= i < 12]
    for field, index in places:
        status = traced(with_entry(problem, field, index, value)).status
        assert status == sj.Status.invalid_data, (field, index)


def test_gradients_agree_across_sides_with_loose_bounds():
    def loss(point, objective):
        x, s, z = point
        return jnp.sum(jnp.sin(x)) + jnp.sum(z * z + jnp.where(s < jnp.inf, s, 0)) + objective

    def direct(problem):
        dense = eqx.tree_at(lambda p: p.A, problem, problem.A.todense())
        solution = sj.solve(dense, sj.InteriorPoint(tol=1e-10))
        return loss((solution.x, solution.s, solution.z), solution.objective)

    def changed(problem):
        solution = through_dual(problem)
        return loss((solution.x, solution.s, solution.z), solution.objective)

    problem = model(off=[4, 10], zero=[5])
    expected, found = (jax.jit(jax.grad(f))(problem) for f in (direct, changed))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-3, equal_nan=False)


def test_float32_keeps_its_dtype():
    found = jax.eval_shape(through_dual, jax.tree.map(np.float32, model()))
    assert {part.dtype.name for part in (found.x, found.s, found.z, found.objective)} == {"float32"}
