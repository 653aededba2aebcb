"""Objectives written in plain JAX, through `minimize` and `ConvexProgram`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import scpjax as sj

cp = pytest.importorskip("cvxpy")


def assert_solves(solution, found, expected):
    assert solution.status == sj.Status.optimal
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-6)


def reference(objective, constraints=()):
    """The optimal value by CVXPY. SCS, unlike an interior-point method, gets x as right as this."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver="SCS", eps=1e-11, max_iters=200_000)
    assert problem.status == "optimal"
    return problem.value


def test_nonnegative_least_squares():
    rng = np.random.default_rng(0)
    G, y = rng.normal(size=(30, 20)), rng.normal(size=30)
    solution = sj.minimize(lambda x, _: jnp.sum((G @ x - y) ** 2), sj.Nonnegative(20))
    expected = scipy.optimize.nnls(G, y)[0]
    assert 0 < np.count_nonzero(expected) < 20
    assert_solves(solution, solution.x, expected)


@pytest.mark.parametrize("matrix_free", [False, True])
def test_nearest_correlation_matrix(matrix_free):
    k = 21
    cone, C = sj.Semidefinite(k), np.random.default_rng(0).uniform(-0.5, 0.5, (k, k))
    C = C + C.T
    diagonal = scipy.sparse.eye_array(cone.dim).tocsr()[np.flatnonzero(cone.layout.identity)]
    solution = sj.minimize(
        lambda x, _: jnp.sum((cone.unpack(x) - C) ** 2),
        cone,
        A=diagonal,
        b=np.ones(k),
        solver=sj.EntropicProximal(matrix_free=matrix_free),
    )
    X = cp.Variable((k, k), PSD=True)
    reference(cp.sum_squares(X - C), [cp.diag(X) == 1])
    assert np.linalg.eigvalsh(X.value)[0] < 1e-8
    assert_solves(solution, cone.unpack(solution.x), X.value)


@pytest.mark.parametrize("route", ["minimize", "solve"])
def test_log_det_covariance_estimate(route):
    rng, cone = np.random.default_rng(0), sj.Semidefinite(4)
    samples = rng.normal(size=(12, 4)) * np.array([3, 1, 0.5, 0.2])
    S = samples.T @ samples / 12
    eigenvalues, Q = np.linalg.eigh(S)

    def f(x, S):
        precision = cone.unpack(x)
        log_det = 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(precision))))
        return jnp.vdot(S, precision) - log_det

    if route == "minimize":
        # `tol` is relative, and the answer has entries near 100 and a Hessian of condition 3e5.
        solution = sj.minimize(f, cone, args=S, solver=sj.EntropicProximal(tol=1e-10))
    else:
        # The precision is at most 2I. f is NaN outside the cone, which is no constraint here.
        identity = cone.layout.identity
        solution = sj.solve(sj.ConvexProgram(f, np.eye(cone.dim), 2 * identity, cone, S))
        eigenvalues = np.maximum(eigenvalues, 0.5)
    assert_solves(solution, cone.unpack(solution.x), (Q / eigenvalues) @ Q.T)


def test_maximum_likelihood_state_tomography():
    rng, cone = np.random.default_rng(0), sj.ComplexSemidefinite(3)
    bases = np.linalg.qr(rng.normal(size=(5, 3, 3)) + 1j * rng.normal(size=(5, 3, 3)))[0]
    vectors = bases.mT.reshape(15, 3)
    chances = np.abs(vectors.conj() @ np.array([0.6, 0.8j, 0])).reshape(5, 3) ** 2
    shares = rng.multinomial(200, chances / chances.sum(1, keepdims=True)).ravel() / 1000

    def f(x, _):
        return -shares @ jnp.log(
            jnp.einsum("ki,ij,kj->k", vectors.conj(), cone.unpack(x), vectors).real
        )

    solution = sj.minimize(f, cone, A=cone.layout.identity[None], b=[1])
    rho = cp.Variable((3, 3), hermitian=True)
    outcomes = cp.hstack([cp.real(v.conj() @ rho @ v) for v in vectors])
    value = reference(-shares @ cp.log(outcomes), [rho >> 0, cp.real(cp.trace(rho)) == 1])
    assert np.linalg.eigvalsh(rho.value)[0] < 1e-8
    assert_solves(solution, cone.unpack(solution.x), rho.value)
    assert_solves(solution, solution.objective, value)


@pytest.mark.parametrize("route", ["minimize", "solve"])
def test_logistic_regression_under_a_norm_bound(route):
    rng, cone = np.random.default_rng(0), sj.SecondOrder(6)
    features = rng.normal(size=(40, 5))
    signed = features * np.sign(features @ rng.normal(size=5))[:, None]

    def loss(w, _):
        return jnp.mean(jax.nn.softplus(-signed @ w))

    if route == "minimize":
        solution = sj.minimize(lambda x, _: loss(x[1:], None), cone, A=np.eye(1, 6), b=[2])
    else:
        solution = sj.solve(sj.ConvexProgram(loss, -np.eye(6, 5, -1), 2 * np.eye(6)[0], cone))
    w = cp.Variable(5)
    value = reference(cp.mean(cp.logistic(-signed @ w)), [cp.norm(w) <= 2])
    assert_solves(solution, solution.x[-5:], w.value)
    assert_solves(solution, solution.objective, value)


def test_an_l1_term_by_splitting_the_variable():
    rng = np.random.default_rng(0)
    G, y = rng.normal(size=(8, 12)), rng.normal(size=8)

    def f(x, _):
        return jnp.sum((G @ (x[:12] - x[12:]) - y) ** 2) / 2 + 0.8 * jnp.sum(x)

    solution, w = sj.minimize(f, sj.Nonnegative(24)), cp.Variable(12)
    value = reference(cp.sum_squares(G @ w - y) / 2 + 0.8 * cp.norm1(w))
    assert np.sum(np.abs(w.value) < 1e-9) >= 4
    assert_solves(solution, solution.x[:12] - solution.x[12:], w.value)
    assert_solves(solution, solution.objective, value)


def test_a_maximum_of_affine_functions_by_its_epigraph():
    rng = np.random.default_rng(0)
    C, d = rng.normal(size=(9, 3)), rng.normal(size=9)
    w = cp.Variable(3)
    value = reference(cp.sum(cp.exp(w)) + cp.max(C @ w + d))
    assert np.sum(C @ w.value + d > np.max(C @ w.value + d) - 1e-8) > 1

    lifted = sj.ConvexProgram(
        lambda x, _: jnp.sum(jnp.exp(x[:3])) + x[3],
        np.column_stack([C, -np.ones(9)]),
        -d,
        sj.Nonnegative(9),
    )
    solution = sj.solve(lifted)
    assert_solves(solution, solution.x[:3], w.value)
    assert_solves(solution, solution.objective, value)


def test_convex_program_is_not_optimal_on_a_kink():
    def f(x, _):
        return jnp.abs(x[0] - np.pi * x[1]) + jnp.sum((x - 0.3) ** 2)

    solution = sj.solve(sj.ConvexProgram(f, -np.eye(2), np.zeros(2), sj.Nonnegative(2)))
    assert int(solution.status) in (sj.Status.numerical_error, sj.Status.max_steps)


def test_convex_program_in_a_batch_has_derivatives_in_args_closures_and_constraints():
    weights = np.array([1.0, -2.0, 0.5])

    def solved(shares, power, a, budget):
        def f(x, shares):
            return -(shares**power) @ jnp.log(x)

        solution = sj.solve(sj.ConvexProgram(f, a[None], budget[None], sj.Nonnegative(1), shares))
        return weights @ solution.x + solution.z[0], solution.status

    def closed_form(shares, power, a, budget):
        total = jnp.sum(shares**power)
        return weights @ (budget * shares**power / (total * a)) + total / budget, sj.Status.optimal

    def differentiate(function):
        gradient = jax.value_and_grad(function, argnums=(0, 1, 2, 3), has_aux=True)
        return jax.jit(jax.vmap(gradient, in_axes=(None, 0, None, 0)))

    data = (
        np.array([1.0, 2, 3]),
        np.array([1, 0.5, 2]),
        np.array([2, 1, 0.5]),
        np.array([1, 4, np.nan]),
    )
    (value, status), gradients = differentiate(solved)(*data)
    (expected_value, _), expected = differentiate(closed_form)(*data)
    assert list(status) == [sj.Status.optimal, sj.Status.optimal, sj.Status.invalid_data]
    np.testing.assert_allclose(value[:2], expected_value[:2], rtol=1e-6)
    for found, right in zip(gradients, expected, strict=True):
        np.testing.assert_allclose(found[:2], right[:2], rtol=1e-5, atol=1e-6)
        assert not np.any(found[2])
