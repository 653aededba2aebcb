"""float32 data with x64 off, as a new user has them: the arithmetic is float64 all the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scpjax as sj

SOLVER = sj.ExponentialMultiplier()
PLANE = sj.Nonnegative(2)


@pytest.fixture(autouse=True)
def without_x64():
    with jax.enable_x64(False):
        yield


def portfolio(returns, risk, fee):
    """max μᵀw − c‖w‖² − k‖w − (½, ½)‖₁ with w₁ + w₂ = 1, in w and the sizes of the trades."""
    eye = np.eye(2)
    A = np.block([[np.ones((1, 2)), np.zeros((1, 2))], [eye, -eye], [-eye, -eye]])
    q, P = jnp.append(-returns, jnp.full(2, fee)), 2 * risk * np.diag(np.float32([1, 1, 0, 0]))
    return sj.ConeProgram(
        q, A, [1, 0.5, 0.5, -0.5, -0.5], sj.Product(sj.Zero(1), sj.Nonnegative(4)), P
    )


def test_small_curvature_and_small_margins():
    def weight(returns, risk, fee):
        problem = portfolio(returns, risk, fee)
        solution = sj.solve(problem)
        return solution.x[0], solution

    returns = jnp.array([[1.0006, 1], [1.0015, 1]])
    solve = jax.jit(jax.vmap(jax.grad(weight, has_aux=True)))
    gradient, solution = solve(returns, jnp.array([1e-3, 1e-2]), jnp.array([1e-4, 1e-3]))
    assert solution.status.tolist() == [sj.Status.optimal] * 2
    assert_allclose(solution.x[:, 0], [0.6, 0.5], atol=1e-4)
    assert_allclose(gradient[:, 0], [250, 0], atol=0.05)
    dtypes = {leaf.dtype.name for leaf in jax.tree.leaves((gradient, solution))}
    assert dtypes == {"float32", "int32", "bool"}


def in_slack_form(cost, A, b):
    n = len(cost)
    cone = sj.Product(sj.Zero(len(b)), sj.Nonnegative(n))
    return sj.solve(sj.ConeProgram(cost, np.vstack([A, -np.eye(n)]), jnp.pad(b, (0, n)), cone))


def in_standard_form(cost, A, b):
    return sj.solve(sj.StandardProgram(cost, A, b, sj.Nonnegative(len(cost))), SOLVER)


def by_minimize(cost, A, b):
    return sj.minimize(lambda x, _: cost @ x, sj.Nonnegative(len(cost)), A=A, b=b)


@pytest.mark.parametrize("transport", [in_slack_form, in_standard_form, by_minimize])
def test_marginals_that_agree_only_up_to_rounding(transport):
    n, rng = 6, np.random.default_rng(0)
    A = np.vstack([np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))])
    weights = rng.uniform(0.1, 1, (20, 2, n)).astype(np.float32)
    marginals = weights / weights.sum(-1, keepdims=True)
    assert np.ptp(marginals.astype(float).sum(-1), axis=1).max() > 5e-8
    cost = np.abs(np.arange(n)[:, None] - np.arange(n)).ravel()
    # On a line, the cost of transport is the area between the two distribution functions.
    expected = np.abs(np.cumsum(marginals[:, 0] - marginals[:, 1], -1)).sum(-1)
    solution = jax.jit(jax.vmap(lambda b: transport(cost, A, b.ravel())))(marginals)
    assert solution.status.tolist() == [sj.Status.optimal] * 20
    assert_allclose(solution.objective, expected, atol=1e-5)


@pytest.mark.parametrize("bounds", [(1, 1), (np.inf, 1), (np.inf, np.inf)])
def test_a_singular_quadratic_that_was_formed_in_float32(bounds):
    """Least squares with more unknowns than equations, and a point in the bounds that fits."""
    rng = np.random.default_rng(0)
    G = rng.normal(size=(20, 3, 8)).astype(np.float32)
    y = G @ rng.uniform(-0.5, 0.5, 8).astype(np.float32)
    P, q = G.mT @ G, -np.einsum("kij,ki->kj", G, y)
    assert np.linalg.eigvalsh(P.astype(float)).min() < -1e-7
    box = np.vstack([np.eye(8), -np.eye(8)]).astype(np.float32)
    solution = sj.solve_batch(
        sj.ConeProgram(q, box, np.repeat(np.float32(bounds), 8), sj.Nonnegative(16), P)
    )
    assert solution.status.tolist() == [sj.Status.optimal] * 20
    assert_allclose(np.einsum("kij,kj->ki", G, solution.x), y, atol=1e-4)


def test_second_order_and_forward_mode_under_strict_promotion():
    def solved(y):
        problem = sj.ConeProgram(-y, -np.eye(3), np.zeros(3), sj.SecondOrder(3), np.eye(3))
        return sj.solve(problem, SOLVER, throw=True).x[1]

    def closed_form(y):
        radius = jnp.linalg.norm(y[1:])
        return (y[0] + radius) / 2 * y[1] / radius

    y = jnp.array([0.3, 1.0, -0.7])
    with jax.numpy_dtype_promotion("strict"):
        found, expected = (
            jax.jit(jax.jacfwd(jax.value_and_grad(f)))(y) for f in (solved, closed_form)
        )
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-6, strict=True), found, expected)


def test_a_convex_program_that_closes_over_what_is_differentiated():
    def root(c):
        """The minimiser of x⁴/4 − cx, hidden from float32 by a large constant."""
        problem = sj.ConvexProgram(
            lambda x, scale: jnp.sum(scale * x**4 + (1e7 * x - c * x) - 1e7 * x),
            -np.eye(2),
            [-0.1, -0.1],
            PLANE,
            jnp.float32(0.25),
        )
        return sj.solve(problem).x.sum()

    value, gradient = jax.jit(jax.value_and_grad(root))(jnp.array([8.0, 27]))
    assert_allclose([value, *gradient], [5, 1 / 12, 1 / 27], rtol=1e-5)


def arithmetic(function, *arguments):
    """The dtypes in which a program factors matrices."""
    lines = jax.jit(function).lower(*arguments).as_text().splitlines()
    names = {"spotrf": "float32", "dpotrf": "float64"}
    return {dtype for call, dtype in names.items() if any(call in line for line in lines)}


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def with_a_float32_carry(x, target):
    return jax.lax.scan(lambda a, d: (a + d**2, None), jnp.float32(0), x - target)[0]


def with_a_cast(x, target):
    return distance(x.astype(jnp.float32), target)


def with_a_draw(x, target):
    return distance(x, target + jax.random.uniform(jax.random.key(0), (2,)))


@pytest.mark.parametrize("f", [with_a_float32_carry, with_a_cast, with_a_draw])
@pytest.mark.parametrize("by_solve", [True, False])
def test_a_function_that_cannot_use_float64_runs_alone_in_float32(f, by_solve):
    """A weight of 10⁻⁴ is a curvature that float32 arithmetic would take for zero."""
    weights = np.float32([1, 1e-2])

    def weighted(x, target):
        return f(weights * x, weights * target)

    def total(target):
        problem = sj.ConvexProgram(weighted, -np.eye(2), [0, 0], PLANE, target)
        found = sj.solve(problem) if by_solve else sj.minimize(weighted, PLANE, args=target)
        return found.x.sum(), found

    target = jnp.array([1.0, 2])
    assert by_solve or arithmetic(total, target) == {"float64"}
    gradient, solution = jax.jit(jax.grad(total, has_aux=True))(target)
    assert solution.status == sj.Status.optimal and solution.stats.newton_steps < 30
    assert_allclose(gradient, [1, 1], rtol=1e-3)
    assert f is with_a_draw or np.allclose(solution.x, target, atol=1e-2)


def test_random_draws_are_those_of_the_caller():
    problem = sj.ConvexProgram(with_a_draw, -np.eye(2), [0, 0], PLANE, jnp.ones(2))
    expected = 1 + jax.random.uniform(jax.random.key(0), (2,))
    assert_allclose(sj.solve(problem).x, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("x64", "data", "precision", "expected"),
    [
        (True, np.float32, None, "float64"),
        (True, np.float64, jnp.float32, "float32"),
        (False, np.float32, "float32", "float32"),
    ],
)
def test_precision_sets_the_arithmetic_and_the_data_set_the_results(x64, data, precision, expected):
    def solve(target):
        solver = sj.EntropicProximal(precision=precision)
        return sj.minimize(distance, PLANE, args=target, solver=solver).x

    with jax.enable_x64(x64):
        solve = jax.jit(solve)
        assert arithmetic(solve, np.ones(2, data)) == {expected}
        assert solve.eval_shape(np.ones(2, data)).dtype == data


@pytest.mark.parametrize("precision", [np.float16, int, "double precision", 64])
def test_a_bad_precision_is_named(precision):
    with pytest.raises(ValueError, match="precision must be float32, float64 or None"):
        sj.Automatic(precision=precision)
