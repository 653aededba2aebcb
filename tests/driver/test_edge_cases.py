"""Inputs that trip up differentiable solvers. Cases of one shape share one compiled function."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import scpjax as sj

INF, NAN = np.inf, np.nan
SMALL = sj.Product(sj.Zero(2), sj.Nonnegative(3))
BLANK = [0.0, 0.0]


def small(P, q, equalities=(), inequalities=()):
    """Two variables, padded with rows 0 = 0 and 0 ≤ 1. A row is (a₁, a₂, b)."""
    equal = [*equalities, *[(0, 0, 0)] * 2][:2]
    rows = np.array(equal + [*inequalities, *[(0, 0, 1)] * 3][:3], float)
    return sj.ConeProgram(np.array(q, float), rows[:, :2], rows[:, 2], SMALL, np.array(P, float))


@jax.jit
def solve_small(problem):
    """The solution, the Jacobian of x, and the gradient of the objective."""

    def outputs(problem):
        solution = sj.solve(problem)
        return (solution.x, solution.objective), solution

    (jacobian, gradient), solution = jax.jacrev(outputs, has_aux=True)(problem)
    return solution, jacobian, gradient


def all_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def all_zero(tree):
    return all(np.all(leaf == 0) for leaf in jax.tree.leaves(tree))


EMPTY = sj.Product(sj.Zero(0), sj.Nonnegative(0), sj.SecondOrder(0), sj.Semidefinite(0))


def test_no_constraint_rows():
    def x(q):
        return sj.solve(sj.ConeProgram(q, np.zeros((0, 1)), [], EMPTY, [[5.0]])).x[0]

    value, gradient = jax.jit(jax.value_and_grad(x))(jnp.array([-5.0]))
    assert_allclose([value, gradient[0]], [1, -0.2], atol=1e-8)


def test_empty_and_one_by_one_blocks_among_others():
    cone = sj.Product(EMPTY, sj.SecondOrder(1), sj.ComplexSemidefinite(0), sj.Semidefinite(1))
    solution = sj.solve(sj.ConeProgram([1, 1], -np.eye(2), [-2, 3], cone))
    assert_allclose(solution.x, [2, -3], atol=1e-7)


def test_no_variables():
    solve = jax.vmap(lambda b: sj.solve(sj.ConeProgram([], np.zeros((1, 0)), b, sj.Nonnegative(1))))
    status = solve(jnp.array([[1.0], [-1.0]])).status
    assert status.tolist() == [sj.Status.optimal, sj.Status.primal_infeasible]


def test_infinite_bound_is_inactive():
    rows = [(1, 0, INF), (0, 1, 1), (-1, -1, INF)]
    solution, jacobian, gradient = solve_small(small(np.eye(2), [-2, -2], (), rows))
    assert solution.status == sj.Status.optimal
    assert_allclose(solution.x, [2, 1], atol=1e-7)
    off = np.array([2, 4])
    assert np.all(solution.s[off] == INF)
    assert all_zero((solution.z[off], jacobian.b[:, off], jacobian.A[:, off], gradient.b[off]))
    assert all_finite((jacobian, gradient))


def test_a_huge_bound_excuses_no_other_row():
    rows = [(1, 0, 1e15), (0, 1, 1), (-1, 0, 1e15)]
    solution, *_ = solve_small(small(np.eye(2), [-2, -2], (), rows))
    assert solution.status == sj.Status.optimal
    assert_allclose(solution.x, [2, 1], atol=1e-7)


@pytest.mark.parametrize(("margin", "ridge"), [(1e-9, 1), (1e-17, 1), (1, 1e-10)])
def test_tiny_margin_or_ridge_is_not_unboundedness(margin, ridge):
    rows = [(-1, 0, -margin), (0, -1, -margin)]
    solution, *_ = solve_small(small(ridge * np.eye(2), [-2, 1], (), rows))
    assert solution.status == sj.Status.optimal
    assert_allclose(solution.x[0], 2 / ridge, rtol=1e-7)


def test_rows_of_zeros():
    solution, jacobian, gradient = solve_small(small(np.eye(2), [1, 0], (), [(0, 0, 0)]))
    assert solution.status == sj.Status.optimal
    assert_allclose(solution.x, [-1, 0], atol=1e-7)
    assert_allclose(jacobian.q, -np.eye(2), atol=1e-7)
    assert all_finite((jacobian, gradient))


@pytest.mark.parametrize(
    ("equalities", "inequalities"),
    [
        ([(1, 1, 1)], []),
        ([(1, 1, 1), (1, 1, 1)], []),
        ([(1, 1, 1), (-3, -3, -3)], [(1, 1, 1)]),
        ([], [(-1, -1, -1), (-1, -1, -1), (-2, -2, -2)]),
    ],
    ids=["single", "duplicated", "dependent", "repeated inequality"],
)
def test_one_equality_however_it_is_stated(equalities, inequalities):
    solution, jacobian, gradient = solve_small(
        small([[4, 1], [1, 2]], BLANK, equalities, inequalities)
    )
    assert solution.status == sj.Status.optimal
    assert_allclose(solution.x, [0.25, 0.75], atol=1e-7)
    assert_allclose(jacobian.q, [[-0.25, 0.25], [0.25, -0.25]], atol=1e-6)
    assert max(np.abs(leaf).max() for leaf in jax.tree.leaves((jacobian, gradient))) < 100


@pytest.mark.parametrize("P", [np.zeros((2, 2)), np.diag([1.0, 0.0])], ids=["zero", "singular"])
def test_variable_that_appears_nowhere(P):
    solution, jacobian, _ = solve_small(small(P, [1, 0], (), [(-1, 0, -3)]))
    assert solution.status == sj.Status.optimal
    assert_allclose(solution.x, [3, 0], atol=1e-7)
    assert_allclose(jacobian.q, 0, atol=1e-2)
    assert_allclose(jacobian.b[:, 2], [-1, 0], atol=1e-7)


@pytest.mark.parametrize(
    "problem",
    [
        small([[1, 0], [0, -1e-3]], BLANK),
        small([[1, 2], [2, 1]], BLANK),
        small([[1e-9, 0], [0, -1e-9]], BLANK),
        small([[4, 1], [0, 2]], BLANK),
        small([[NAN, 0], [0, 1]], BLANK),
        small(np.eye(2), [NAN, 0]),
        small(np.eye(2), [INF, 0]),
        small(np.eye(2), BLANK, [(NAN, 0, 0)]),
        small(np.eye(2), BLANK, [(1, 0, INF)]),
        small(np.eye(2), BLANK, (), [(1, 0, NAN)]),
        small(np.eye(2), BLANK, (), [(1, 0, -INF)]),
    ],
    ids=lambda _: "",
)
def test_invalid_data_stop_at_once(problem):
    solution, jacobian, gradient = solve_small(problem)
    assert solution.status == sj.Status.invalid_data
    assert solution.stats.newton_steps == 0
    assert np.isnan(solution.objective)
    assert all_zero((jacobian, gradient))


def test_infeasible_bounds_give_a_certificate():
    problem = small(np.zeros((2, 2)), BLANK, (), [(1, 0, -1), (-1, 0, -1)])
    solution, jacobian, gradient = solve_small(problem)
    assert solution.status == sj.Status.primal_infeasible
    assert_allclose(solution.z, [0, 0, 0.5, 0.5, 0], atol=1e-7)
    assert solution.objective == INF
    assert all_zero((jacobian, gradient))


def test_inconsistent_equalities_give_a_certificate():
    problem = small(np.eye(2), BLANK, [(1, 1, 1), (1, 1, 2)])
    solution, *_ = solve_small(problem)
    assert solution.status == sj.Status.primal_infeasible
    assert_allclose([*solution.z @ problem.A, solution.z @ problem.b], [0, 0, -1], atol=1e-7)


def test_unbounded_objective_gives_a_ray():
    solution, *_ = solve_small(small(np.diag([1, 0]), [1, -2], (), [(0, -1, 0)]))
    assert solution.status == sj.Status.dual_infeasible
    assert_allclose(solution.x, [0, 0.5], atol=1e-7)
    assert solution.objective == -INF


def test_gradients_of_the_objective():
    problem = small([[4, 1], [1, 2]], [1, -3], [(1, 1, 1)], [(-1, 0, -0.2)])
    solution, _, gradient = solve_small(problem)
    x, z = np.asarray(solution.x), np.asarray(solution.z)
    assert_allclose(x, [0.2, 0.8], atol=1e-7)
    assert_allclose(gradient.b, -z, atol=1e-12)
    assert_allclose(gradient.q, x, atol=1e-12)
    assert_allclose(gradient.A, np.outer(z, x), atol=1e-12)
    assert_allclose(gradient.P, np.outer(x, x) / 2, atol=1e-12)
    assert gradient.offset == 1


@pytest.mark.parametrize("middle", [2.0, NAN])
def test_failed_member_adds_zero_to_every_gradient(middle):
    lower = jnp.array([0.0, middle, 0.0])
    (shared, own), status = interval_gradients(jnp.array([0.5, 1.0]), lower)
    failure = sj.Status.primal_infeasible if middle == 2 else sj.Status.invalid_data
    assert status.tolist() == [sj.Status.optimal, failure, sj.Status.optimal]
    # Each sound member has x = t/a and contributes t/a − t²/2a, here at t = 1/2 and a = 1.
    assert_allclose(shared, [2 * 0.5, 2 * -0.375], atol=1e-7)
    assert own[1] == 0


@jax.jit
@functools.partial(jax.grad, argnums=(0, 1), has_aux=True)
def interval_gradients(shared, lower):
    target, curvature = shared

    def solve(bound):
        P, b = curvature[None, None], jnp.stack([1.0, -bound])
        return sj.solve(sj.ConeProgram(-target[None], [[1], [-1]], b, sj.Nonnegative(2), P))

    solution = jax.vmap(solve)(lower)
    return jnp.sum(solution.x[:, 0] + solution.objective), solution.status


def test_members_of_very_different_scale():
    base = small([[4, 1], [1, 2]], [1, -3], [(1, 1, 1)], [(-1, 0, -0.2)])
    scales = np.array([1e-6, 1, 1e6])

    def scaled(scale):
        return eqx.tree_at(lambda p: (p.q, p.b), base, (scale * base.q, scale * base.b))

    batch = jax.jit(jax.vmap(lambda scale: sj.solve(scaled(scale))))(scales)
    assert np.all(batch.status == sj.Status.optimal)
    for x, scale in zip(batch.x, scales, strict=True):
        assert_allclose(x, scale * np.array([0.2, 0.8]), rtol=1e-7)
        assert_allclose(x, solve_small(scaled(scale))[0].x, rtol=1e-9)


def test_projection_at_a_repeated_eigenvalue_has_the_identity_jacobian():
    cone = sj.Semidefinite(3)

    def project(v):
        return sj.solve(sj.ConeProgram(-v, -np.eye(6), np.zeros(6), cone, np.eye(6))).x

    jacobian = jax.jit(jax.jacrev(project))(cone.pack(np.diag([4.0, 1.0, 1.0])))
    assert_allclose(jacobian, np.eye(6), atol=1e-9)


def test_hessian_through_a_ridge_regression():
    random = np.random.default_rng(0)
    X, y = random.normal(size=(7, 3)), random.normal(size=7)

    def loss(ridge):
        P = X.T @ X + ridge * np.eye(3)
        return jnp.sum(sj.solve(sj.ConeProgram(-X.T @ y, None, None, sj.Zero(0), P)).x ** 2)

    eigenvalues, vectors = np.linalg.eigh(X.T @ X)
    expected = np.sum(6 * (vectors.T @ X.T @ y) ** 2 / (eigenvalues + 0.5) ** 4)
    assert_allclose(jax.jit(jax.hessian(loss))(0.5), expected, rtol=1e-7)


def simplex(cost, **options):
    problem = sj.StandardProgram(cost, np.ones((1, 4)), [1], sj.Nonnegative(4))
    return sj.solve(problem, sj.ExponentialMultiplier(), **options).x


def test_exact_gradient_of_a_linear_cost_is_zero():
    assert_allclose(jax.jit(jax.jacrev(simplex))(jnp.arange(4.0)), 0, atol=1e-12)


def test_smoothing_trains_a_linear_cost_to_any_vertex():
    @jax.jit
    @jax.vmap
    def train(vertex):
        def descend(cost, _):
            x, pull_back = jax.vjp(lambda c: simplex(c, gradient_smoothing=1.0), cost)
            return cost - 4 * pull_back(x - vertex)[0], x

        return jax.lax.scan(descend, jnp.arange(4.0), length=60)[1][-1]

    assert_allclose(train(np.eye(4)), np.eye(4), atol=1e-7)


@pytest.mark.parametrize("x64", [True, False])
def test_float32_network_keeps_its_dtype(x64):
    def loss(weights):
        q = jnp.tanh(weights @ jnp.ones(2, jnp.float32))
        solution = sj.solve(sj.ConeProgram(q, -np.eye(2), [0, 0], sj.Nonnegative(2), np.eye(2)))
        return solution.x.sum(), solution

    with jax.enable_x64(x64):
        settings = dict(jax.config.values)
        weights = jnp.array([[-0.25, -0.25], [1, 1]], jnp.float32)
        gradient, solution = jax.jit(jax.grad(loss, has_aux=True))(weights)
        assert jax.config.values == settings
    floats = [leaf for leaf in jax.tree.leaves((gradient, solution)) if eqx.is_inexact_array(leaf)]
    assert {leaf.dtype.name for leaf in floats} == {"float32"}
    assert_allclose(gradient, [[-1 / np.cosh(0.5) ** 2] * 2, [0, 0]], atol=1e-4)


@pytest.mark.parametrize(
    "convert", [list, np.array, jnp.array, lambda v: scipy.sparse.csr_array(np.atleast_2d(v))]
)
@pytest.mark.parametrize("b", [[-2, 3], [[-2], [3]]], ids=["flat", "column"])
def test_integer_data_in_any_container(convert, b):
    problem = sj.ConeProgram([1, 1], convert([[-1, 0], [0, -1]]), b, sj.Nonnegative(2))
    assert_allclose(sj.solve(problem, sj.ExponentialMultiplier()).x, [2, -3], atol=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"b": [1, 2, 3]}, r"b has shape \(3,\) but must have shape \(2,\)"),
        ({"q": [1]}, r"q has shape \(1,\) but must have shape \(2,\)"),
        ({"A": np.ones((3, 2))}, r"A has shape \(3, 2\) but must have shape \(2, n\)"),
        ({"P": np.ones(2)}, r"P has shape \(2,\) but must have shape \(2, 2\)"),
        ({"q": np.ones((5, 2))}, r"q has shape \(5, 2\).*vmap"),
    ],
)
def test_wrong_shape_names_the_argument(changes, message):
    data = {"q": [1, 1], "A": np.eye(2), "b": [1, 1], "cone": sj.Nonnegative(2)} | changes
    with pytest.raises(ValueError, match=message):
        sj.solve(sj.ConeProgram(**data))


def test_warm_start_through_scan_and_after_failures():
    def problem(lower):
        base = small([[4, 1], [1, 2]], [1, -3], [(1, 1, 1)], [(-1, 0, 0), (1, 0, 0.9), (0, 1, INF)])
        return eqx.tree_at(lambda p: p.b, base, jnp.asarray(base.b).at[2].set(-lower))

    def step(previous, lower):
        solution = sj.solve(problem(lower), warm_start=previous)
        return solution, solution

    bounds = jnp.array([0.2, 0.21, 5.0, 0.3, NAN, 0.4, 0.9, 0.0, 0.0])
    _, warm = jax.lax.scan(step, solve_small(problem(0.1))[0], bounds)
    for index, lower in enumerate(bounds):
        cold = solve_small(problem(lower))[0]
        assert warm.status[index] == cold.status
        assert_allclose(warm.x[index], cold.x, atol=1e-7)
