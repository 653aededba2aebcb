"""Programs with exponential and power cones, against closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import scpjax as sj
from scpjax.xla.routing import lockstep

# It is the first pass of `Automatic` here, and under `jit` the rescue would double the compilation.
INTERIOR = sj.InteriorPoint()
MIXED = sj.Product(
    sj.Power(0.3),
    sj.SecondOrder(3),
    sj.Exponential(),
    sj.Zero(1),
    sj.Power(0.8),
    sj.Nonnegative(2),
    sj.Exponential(),
    sj.Semidefinite(2),
)
POINTS = np.random.default_rng(0).normal(size=(12, MIXED.dim))
project = jax.jit(MIXED.project)


def nearest_point(v):
    identity = np.eye(MIXED.dim)
    return sj.ConeProgram(-v, -identity, np.zeros(MIXED.dim), MIXED, identity)


@pytest.mark.parametrize("solver", [sj.Automatic(), sj.ExponentialMultiplier()], ids=type)
def test_the_nearest_point_of_a_product_is_its_projection(solver):
    cold = sj.solve(nearest_point(POINTS[0] * np.nan), solver, warm_start=_blank())
    assert cold.status == sj.Status.invalid_data
    steps = []
    for v in POINTS:
        solution = sj.solve(nearest_point(v), solver, warm_start=cold)
        assert solution.status == sj.Status.optimal and not solution.stats.rescued
        np.testing.assert_allclose(solution.x, project(v), atol=1e-6)
        np.testing.assert_allclose(solution.z, project(v) - v, atol=1e-6)

        moved = v + 1e-3 * POINTS[0]
        warm = sj.solve(nearest_point(moved), solver, warm_start=solution)
        np.testing.assert_allclose(warm.x, project(moved), atol=1e-6)
        assert warm.status == sj.Status.optimal and warm.stats.newton_steps <= 4
        steps.append([warm.stats.newton_steps, solution.stats.newton_steps])

        far = sj.solve(nearest_point(-100 * v), solver, warm_start=solution)
        np.testing.assert_allclose(far.x, project(-100 * v), atol=1e-4)
    warm_steps, cold_steps = np.sum(steps, axis=0)
    assert warm_steps < 0.75 * cold_steps


def _blank():
    shapes = jax.eval_shape(sj.solve, nearest_point(POINTS[0]))
    return jax.tree.map(lambda leaf: jnp.full(leaf.shape, sj.Status.max_steps, leaf.dtype), shapes)


FEATURES, LABELS = np.array([[1.0, 2], [-1, 0.5], [0.3, -1], [2, 1]]), np.array([1.0, -1, 1, -1])
ALPHA = 0.3


def _models():
    """Four programs side by side, each as A, b and a cone. Their costs are the parameters."""
    exponential = sj.Exponential()
    # Softmax: x sums to 1, and t ≤ −x ln x.
    A = np.zeros((10, 6))
    A[0, :3], A[1::3, 3:], A[2::3, :3] = 1, -np.eye(3), -np.eye(3)
    yield A, np.r_[1, [0, 0, 1] * 3], sj.Product(sj.Zero(1), *[exponential] * 3)
    # Logistic regression in (w, t, u, v): exp(−t) ≤ u, exp(−margin − t) ≤ v and u + v ≤ 1.
    A, (t, u, v) = np.zeros((28, 14)), (np.eye(14)[k : k + 4] for k in (2, 6, 10))
    A[:4], A[4:16:3], A[6:16:3], A[16::3], A[18::3] = u + v, t, -u, t, -v
    A[16::3, :2] = LABELS[:, None] * FEATURES
    yield A, np.r_[[1] * 4, [0, 1, 0] * 8], sj.Product(sj.Nonnegative(4), *[exponential] * 8)
    # The geometric program min a·x + b/x, in ln x.
    A = np.zeros((6, 3))
    A[0, 0], A[3, 0], A[2, 1], A[5, 2] = -1, 1, -1, -1
    yield A, np.array([0, 1, 0] * 2), sj.Product(exponential, exponential)
    # The cheapest x and y with x^α·y^(1−α) ≥ 1.
    yield -np.eye(3, 2), np.array([0, 0, 1]), sj.Power(ALPHA)


def solved(theta):
    """The probabilities, the weights, x, the two inputs and the sum of the optimal values."""
    matrices, sides, cones = zip(*_models(), strict=True)
    dtype, zero = theta.dtype, jnp.zeros(1, theta.dtype)
    parts = [-theta[:3], zero.repeat(3) - 1, zero.repeat(2), theta[3:7], zero.repeat(9), theta[7:]]
    A = scipy.sparse.csr_array(scipy.linalg.block_diag(*matrices).astype(dtype))
    b = np.concatenate(sides).astype(dtype)
    solution = sj.solve(sj.ConeProgram(jnp.concatenate(parts), A, b, sj.Product(*cones)), INTERIOR)
    x = solution.x
    return jnp.r_[x[:3], x[6:8], jnp.exp(x[20]), x[23:], solution.objective]


def closed_form(theta):
    def loss(w):
        return theta[3:7] @ jnp.logaddexp(0, -LABELS * (FEATURES @ w))

    def newton(_, w):
        return w - jnp.linalg.solve(jax.hessian(loss)(w), jax.grad(loss)(w))

    w, (a, b, p, r) = jax.lax.fori_loop(0, 10, newton, jnp.zeros(2)), theta[7:]
    cost = (p / ALPHA) ** ALPHA * (r / (1 - ALPHA)) ** (1 - ALPHA)
    value = -jax.nn.logsumexp(theta[:3]) + loss(w) + 2 * jnp.sqrt(a * b) + cost
    inputs = ALPHA * cost / p, (1 - ALPHA) * cost / r
    return jnp.r_[jax.nn.softmax(theta[:3]), w, jnp.sqrt(b / a), *inputs, value]


@functools.partial(jax.jit, static_argnums=0)
def to_second_order(f, theta):
    """The value, the Jacobian in reverse mode, and the Hessians in forward mode over that."""

    def first(theta):
        jacobian, value = jax.jacrev(lambda theta: (f(theta),) * 2, has_aux=True)(theta)
        return jacobian, (value, jacobian)

    hessians, rest = jax.jacfwd(first, has_aux=True)(theta)
    return *rest, hessians


@pytest.mark.parametrize(("x64", "tol"), [(True, 1e-6), (False, 1e-5)])
def test_models_match_closed_forms_to_second_order(x64, tol):
    for theta in np.random.default_rng(1).uniform(0.5, 3, (4, 11)).astype(np.float32):
        expected = to_second_order(closed_form, theta.astype(float))
        with jax.enable_x64(x64):
            found = to_second_order(solved, theta.astype(float if x64 else np.float32))
        for ours, theirs in zip(found, expected, strict=True):
            assert ours.dtype == (np.float64 if x64 else np.float32)
            np.testing.assert_allclose(ours, theirs, atol=tol, rtol=tol)


def test_a_standard_program_has_the_cone_for_x_and_its_dual_for_s():
    cone = sj.Product(sj.Exponential(), sj.Power(ALPHA))

    @jax.jit
    def cheapest(c, b):
        # With y = 1, min c·(x, z) over z ≥ exp(x); and the cheapest inputs for an output of 1.
        def value(c):
            solution = sj.solve(sj.StandardProgram(c, np.eye(6)[[1, 5]], b, cone), INTERIOR)
            return solution.x[0] + solution.x[3], solution

        return jax.grad(value, has_aux=True)(c)

    slope, solution = cheapest(np.array([-3.0, 0, 2, ALPHA, 1 - ALPHA, 0]), np.ones(2))
    assert solution.status == sj.Status.optimal
    np.testing.assert_allclose(solution.x, [np.log(1.5), 1, 1.5, 1, 1, 1], atol=1e-7)
    np.testing.assert_allclose(solution.s[:3], [-3, 3 * np.log(1.5) - 3, 2], atol=1e-7)
    np.testing.assert_allclose(slope, [-1 / 3, 0, -1 / 2, 1 - 1 / ALPHA, 1, 0], atol=1e-6)

    _, infeasible = cheapest(np.array([-3.0, 0, 2, 1, 1, 0]), np.array([-1.0, 1]))
    assert infeasible.status == sj.Status.primal_infeasible
    _, unbounded = cheapest(np.array([-3.0, 0, 2, -1, 1, 0]), np.ones(2))
    assert unbounded.status == sj.Status.dual_infeasible


def test_certificates_check_and_a_lockstep_batch_keeps_its_members_apart():
    # exp(x) ≤ y ≤ u and x ≥ 1, with |y| ≤ √t.
    cone = sj.Product(sj.Exponential(), sj.Nonnegative(2), sj.Power(0.5))
    A = np.zeros((8, 3))
    A[0, 0], A[2, 1], A[3, 1], A[4, 0], A[5, 2], A[7, 1] = -1, -1, 1, -1, -1, -1
    q = np.array([[0.0, 0, 1], [0, 0, 1], [0, 0, -1]])
    b = np.array([[0.0, 1, 0, u, -1, 0, 1, 0] for u in (3, 2, 3)])
    solve = jax.jit(jax.vmap(lambda q, b: sj.solve(sj.ConeProgram(q, A, b, cone), INTERIOR)))
    with lockstep():
        batch = solve(q, b)
    expected = [sj.Status.optimal, sj.Status.primal_infeasible, sj.Status.dual_infeasible]
    np.testing.assert_array_equal(batch.status, expected)
    np.testing.assert_allclose(batch.x[0], [1, np.e, np.e**2], rtol=1e-7)

    z, ray, onto = batch.z[1], batch.x[2], jax.jit(cone.project)
    np.testing.assert_allclose([b[1] @ z, q[2] @ ray], -1)
    np.testing.assert_allclose(np.r_[A.T @ z, onto(-z)], 0, atol=1e-7)
    np.testing.assert_allclose(onto(-A @ ray), -A @ ray, atol=1e-7)


def test_a_convex_program_and_its_derivative():
    def nearest(v):
        identity = np.eye(MIXED.dim)
        problem = sj.ConvexProgram(
            lambda x, v: jnp.sum((x - v) ** 2), -identity, np.zeros(MIXED.dim), MIXED, args=v
        )
        return sj.solve(problem).x

    ours, theirs = (
        jax.jit(lambda v, f=f: jax.jvp(f, (v,), (POINTS[0],))) for f in (nearest, MIXED.project)
    )
    for v in POINTS:
        np.testing.assert_allclose(ours(v), theirs(v), atol=1e-5)


def test_smoothing_softens_the_symmetric_cones_alone():
    cone, width = sj.Product(sj.Exponential(), sj.Nonnegative(1), sj.Power(ALPHA)), 0.1

    def nearest(v):
        problem = sj.ConeProgram(-v, -np.eye(7), np.zeros(7), cone, np.eye(7))
        return sj.solve(problem, smoothing=width).x

    def expected(v):
        def newton(_, x):
            pull = jnp.exp(-x / width)
            return x - (x - v[3] - pull) / (1 + pull / width)

        return cone.project(v).at[3].set(jax.lax.fori_loop(0, 30, newton, 0.0))

    @functools.partial(jax.jit, static_argnums=0)
    def two_derivatives(f, v):
        along = (POINTS[0, :7],)
        return jax.tree.leaves(jax.jvp(lambda v: jax.jvp(f, (v,), along), (v,), along))

    for v in POINTS[:, :7]:
        found, exact = two_derivatives(nearest, v), two_derivatives(expected, v)
        np.testing.assert_allclose(found, exact, atol=1e-4, rtol=1e-4)


def test_what_needs_an_algebra_refuses_them():
    cone, mu = sj.Product(sj.Nonnegative(1), sj.Exponential()), np.ones(2)
    for call in (
        lambda: sj.multiplier_steps(nearest_point(POINTS[0]), mu),
        lambda: sj.proximal_steps(lambda x, _: x @ x, cone, mu),
        lambda: jax.eval_shape(sj.nn.exponentiated_gradient(cone, 0.1).init, jnp.ones(4)),
    ):
        with pytest.raises(ValueError, match="needs a symmetric cone"):
            call()
