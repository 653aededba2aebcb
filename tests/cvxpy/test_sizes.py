"""Ordinary models whose solutions have sizes of their own, against closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from numpy.testing import assert_allclose

import scpjax as sj
from scpjax.cvxpy import Layer, Solver

TARGET = np.array([3, -2, 1, 0.5])


def solved(problem, parameter, variable, values, dtype=float, entry=0):
    """For each value, the status, and an entry of the variable with its gradient."""
    layer = Layer(problem, [parameter], [variable])

    def read(value):
        (output,), solution = layer.solve(value)
        return output.ravel()[entry], solution.status

    both = jax.jit(jax.vmap(jax.value_and_grad(read, has_aux=True)))
    (entries, status), gradients = jax.device_get(both(jnp.asarray(np.array(values), dtype)))
    return status, entries, gradients


def gradients_of(*arguments, **options):
    status, _, gradients = solved(*arguments, **options)
    assert np.all(status == sj.Status.optimal)
    return gradients


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_softmax_with_a_long_tail_or_a_mask(dtype):
    x, scores = cp.Variable(12), cp.Parameter(12)
    problem = cp.Problem(cp.Maximize(scores @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    values = [[0, 1, *[-k] * 10] for k in (20, 40, 700, 1e4, *np.logspace(7, 9, 21), 1e30)]
    values += [[0, 1, *[-10] * 9, -40], [*np.linspace(1, -1, 11), -1e9]]
    p = scipy.special.softmax(values, axis=1)
    expected = p[:, :1] * (np.eye(12)[0] - p)
    assert_allclose(gradients_of(problem, scores, x, values, dtype), expected, atol=1e-4)


def test_a_mask_on_nearly_all_scores():
    x, scores = cp.Variable(200), cp.Parameter(200)
    problem = cp.Problem(cp.Maximize(scores @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    found = gradients_of(problem, scores, x, [[0, 0, *[-k] * 198] for k in (1e9, 1e20)])
    assert_allclose(found, np.tile(np.pad([0.25, -0.25], (0, 198)), (2, 1)), atol=1e-4)


def test_transport_with_forbidden_routes():
    n, rng = 12, np.random.default_rng(0)
    plan, costs = cp.Variable((n, n)), cp.Parameter((n, n))
    total = cp.sum(cp.multiply(costs, plan)) - cp.sum(cp.entr(plan))
    problem = cp.Problem(cp.Minimize(total), [cp.sum(plan, 0) == 1, cp.sum(plan, 1) == 1])
    is_open = (rng.random((4, n, n)) > 0.25) | np.eye(n, dtype=bool)
    values = np.where(is_open, rng.random((4, n, n)), np.array([[[1e9, 1e9, 1e12, 1e30]]]).T)

    def by_sinkhorn(costs):
        K = jnp.exp(-costs)
        v = jax.lax.fori_loop(0, 200, lambda _, v: 1 / (1 / (K @ v) @ K), jnp.ones(n))
        return K[0, 0] * v[0] / (K[0] @ v)

    expected = jax.jit(jax.vmap(jax.grad(by_sinkhorn)))(values)
    assert_allclose(gradients_of(problem, costs, plan, values), expected, atol=1e-4)


def test_a_huge_penalty_that_must_be_paid():
    x, excess, prices = cp.Variable(2), cp.Variable(2), cp.Parameter(2)
    rules = [excess >= 0, x + excess >= [2, -3], x <= 1]
    problem = cp.Problem(cp.Minimize(cp.norm(x) + prices @ excess), rules)
    status, entries, _ = solved(problem, prices, excess, [[k, k] for k in (1e7, 1e9, 1e12)])
    assert np.all(status == sj.Status.optimal)
    assert_allclose(entries, 1, atol=1e-6)


def test_a_projection_on_the_simplex_with_a_mask():
    x, scores = cp.Variable(4), cp.Parameter(4)
    problem = cp.Problem(cp.Maximize(scores @ x - cp.sum_squares(x) / 2), [cp.sum(x) == 1, x >= 0])
    values = [[0.1, 0.3, -k, -k] for k in (1e4, 1e9, 1e20, 1e30)]
    status, entries, gradients = solved(problem, scores, x, values)
    assert np.all(status == sj.Status.optimal)
    assert_allclose(entries, 0.4, atol=1e-5)
    assert_allclose(gradients, np.tile([0.5, -0.5, 0, 0], (4, 1)), atol=1e-5)


@pytest.mark.parametrize("size", [4, 40], ids=["dense", "sparse"])
def test_a_mask_inside_a_sum_of_squares(size):
    x, scores = cp.Variable(size), cp.Parameter(size)
    rules = [cp.sum(x) == 2, x >= 0, x <= 1, x >= -1]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - scores)), rules)
    values = [[0.1, 0.3, k, *[-k] * (size - 3)] for k in (2, 1e4, 1e7, 1e9)]
    status, entries, gradients = solved(problem, scores, x, values)
    assert np.all(status == sj.Status.optimal)
    assert_allclose(entries, 0.4, atol=1e-3)
    assert_allclose(gradients, np.tile(np.pad([0.5, -0.5], (0, size - 2)), (4, 1)), atol=1e-5)


def test_that_mask_in_a_tiny_model_without_a_layer():
    x, scores = cp.Variable(4), np.array([0.1, 0.3, -1e9, -1e9])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - scores)), [cp.sum(x) == 1, x >= 0])
    problem.solve(solver=Solver())
    assert_allclose(x.value, [0.4, 0.6, 0, 0], atol=1e-4)


def test_the_value_and_its_gradient_where_a_bound_holds_a_square_off_zero():
    x, scores, floor = cp.Variable(2), cp.Parameter(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - scores)), [x >= floor])
    layer = Layer(problem, [scores, floor], [x])
    value = jax.value_and_grad(lambda *values: layer.solve(*values)[1].objective, (0, 1))
    found, gradients = jax.jit(value)(np.array([-3.0, 2]), np.array([1.0, -np.inf]))
    assert found == pytest.approx(16)
    assert_allclose(gradients, [[-8, 0], [8, 0]], atol=1e-6)


@pytest.mark.parametrize(
    ("utility", "share"), [(cp.log, 1 / 4), (lambda x: cp.power(x, 0.5, approx=False), 1 / 10)]
)
def test_a_budget_in_any_currency(utility, share):
    x, budget = cp.Variable(2), cp.Parameter()
    problem = cp.Problem(cp.Maximize(np.array([1, 3]) @ utility(x)), [cp.sum(x) <= budget])
    assert_allclose(gradients_of(problem, budget, x, [1e-6, 1e-5, 1, 3e5, 1e7, 1e9]), share, 1e-3)


@pytest.mark.parametrize("entry", [0, 1])
def test_a_precision_matrix_in_any_units(entry):
    """An entry that vanishes has no size of its own, so some have no correlation."""
    X, S = cp.Variable((3, 3), symmetric=True), cp.Parameter((3, 3), symmetric=True)
    problem = cp.Problem(cp.Maximize(cp.log_det(X) - cp.trace(S @ X)))
    alike = np.outer([1e-2, 1e-3, 1e-4, 1e3, 1e4, 1e5], np.ones(3))
    deviations = np.array([*alike, [1e-2, 1, 1e2], [1, 1e-3, 1e-3]] * 2)
    units = deviations[:, None] * deviations[..., None]
    correlations = np.repeat([(1 + np.eye(3)) / 2, np.eye(3)], len(units) // 2, axis=0)
    found = gradients_of(problem, S, X, correlations * units, entry=entry)
    inverse = np.linalg.inv(correlations)
    wanted = -inverse[:, 0, :, None] * inverse[:, None, entry]
    assert_allclose(found * units * units[:, :1, [entry]], (wanted + wanted.mT) / 2, atol=5e-3)


@pytest.mark.parametrize(
    ("penalty", "slope"),
    [
        (cp.norm1, 1),
        (cp.norm2, 3 / np.linalg.norm(TARGET)),
        (lambda x: cp.norm(x, 3), 9 / np.linalg.norm(TARGET, 3) ** 2),
        (lambda x: cp.normNuc(x.reshape((2, 2), "C")), 3.5 / np.hypot(3.5, 3)),
        (cp.log_sum_exp, scipy.special.softmax(TARGET)[0]),
        (lambda x: cp.sum(cp.huber(x)), 2),
        (lambda x: cp.sum(cp.exp(x)), np.exp(3)),
    ],
    ids=["1", "2", "3", "nuclear", "log-sum-exp", "huber", "exp"],
)
def test_a_weight_down_to_zero(penalty, slope):
    x, weight = cp.Variable(4), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET) / 2 + weight * penalty(x)))
    assert_allclose(gradients_of(problem, weight, x, [1e-5, 1e-8, 1e-10, 0]), -slope, rtol=2e-3)


def test_a_weight_of_zero_in_a_cone_program():
    """min ½(x − 3)² + λt with |x| ≤ t."""

    def x(weight):
        A, q = np.array([[1.0, -1], [-1, -1]]), jnp.array([-3, weight])
        problem = sj.ConeProgram(q, A, np.zeros(2), sj.Nonnegative(2), np.diag([1.0, 0]))
        return sj.solve(problem).x[0]

    assert_allclose(jax.jit(jax.grad(x))(0.0), -1, rtol=1e-4)


def test_a_stable_oscillator_has_a_lyapunov_matrix():
    P, A = cp.Variable((2, 2), symmetric=True), cp.Parameter((2, 2))
    problem = cp.Problem(cp.Minimize(cp.trace(P)), [A.T @ P + P @ A << -np.eye(2), P >> 0])
    values = [np.array([[0, 1], [-w * w, -0.1 * w]]) for w in (2e3, 3e3, 1e4)]
    status, entries, _ = solved(problem, A, P, [*values, np.array([[0, 1], [-1, 0.1]])])
    assert list(status) == [sj.Status.optimal] * 3 + [sj.Status.primal_infeasible]
    expected = [scipy.linalg.solve_continuous_lyapunov(v.T, -np.eye(2))[0, 0] for v in values]
    assert_allclose(entries[:3], expected, rtol=1e-5)


def test_a_large_solution_is_not_taken_for_none():
    x, t, low = cp.Variable(), cp.Variable(), cp.Parameter()
    problem, values = cp.Problem(cp.Minimize(t), [x >= low, t >= cp.exp(x)]), [18, 22, 30]
    assert_allclose(gradients_of(problem, low, t, values), np.exp(values), rtol=1e-4)


def test_poisson_regression_on_large_counts():
    X, counts, beta = np.c_[np.ones(4), [-1.5, -0.5, 0.5, 1.5]], cp.Parameter(4), cp.Variable(2)
    problem = cp.Problem(cp.Maximize(counts @ X @ beta - cp.sum(cp.exp(X @ beta))))
    means = np.logspace(3, 11, 17)
    values = np.outer(means, np.exp(0.5 * X[:, 1]))
    status, entries, gradients = solved(problem, counts, beta, values)
    assert np.all(status == sj.Status.optimal)
    assert_allclose(entries, np.log(means), rtol=1e-5)
    assert_allclose(gradients, [np.linalg.solve(X.T * y @ X, X.T)[0] for y in values], rtol=1e-2)


@pytest.mark.parametrize("last", [[0, 0, 0], [1, 1, 1]], ids=["empty row", "sum of rows"])
def test_a_small_contradiction_is_found(last):
    x, gap, A = cp.Variable(3), cp.Parameter(), np.array([[1, 0.3, 0], [0, 0.7, 1], last])
    rows = [A @ x == A @ [2, 0, 1] + gap * np.array([0, 0, 1]), cp.abs(x) <= 10]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - np.arange(1, 4) @ x), rows)
    status, *_ = solved(problem, gap, x, [0, 1e-12, 1e-6, 1e-5, 1e-3])
    assert list(status) == [sj.Status.optimal] * 2 + [sj.Status.primal_infeasible] * 3


def test_a_weight_of_zero_changes_no_status():
    x, weight = cp.Variable(2), cp.Parameter(nonneg=True)
    flat = cp.Problem(cp.Maximize(weight * cp.sum(x)), [x >= 0])
    assert list(solved(flat, weight, x, [0, 1])[0]) == [
        sj.Status.optimal,
        sj.Status.dual_infeasible,
    ]
    sloped = cp.Problem(cp.Minimize(weight * cp.sum_squares(x) + cp.sum(x)))
    assert list(solved(sloped, weight, x, [0, 1])[0]) == [
        sj.Status.dual_infeasible,
        sj.Status.optimal,
    ]
