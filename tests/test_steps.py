"""The iterations as printed, and what the paper proves about them, on every algebra."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import scpjax as sj
from tests.algebras import ALGEBRAS, name, random_frame, random_interior

MU = 0.3 * 1.7 ** np.arange(24)
SIGMA = np.cumsum(MU)
ROUNDING = 1e-9

every_algebra = pytest.mark.parametrize("cone", ALGEBRAS, ids=name)


def complementary_pair(cone, rng):
    """Two boundary points with a product of zero and an interior sum."""
    frame, first = random_frame(cone, rng), np.arange(cone.rank) % 2 == 0
    eigenvalues = rng.uniform(0.5, 2, cone.rank)
    return (eigenvalues * first) @ frame, (eigenvalues * ~first) @ frame


def metric(cone):
    """The κ of tr(x∘y) = κ xᵀy, for each coordinate."""
    factors = cone.cones if isinstance(cone, sj.Product) else [cone]
    return np.concatenate([np.full(c.dim, 1 + isinstance(c, sj.SecondOrder)) for c in factors])


@functools.cache
def spectral_sums(cone):
    """The eigenvalues and the exponential of each row."""
    return jax.jit(lambda rows: jax.lax.map(lambda w: (cone.eigenvalues(w), cone.exp(w)), rows))


def eigenvalues(cone, rows):
    return np.asarray(spectral_sums(cone)(np.resize(rows, (len(MU), cone.dim)))[0])[: len(rows)]


def distance(cone, x, log_y):
    """H(x, y) of (12) for each row of ln y, whose smallest eigenvalues y itself cannot hold."""
    x = np.broadcast_to(x, log_y.shape)
    own = np.maximum(eigenvalues(cone, x), 0)
    entropy = np.sum(scipy.special.xlogy(own, own) - own, axis=1)
    return entropy - (x * log_y) @ metric(cone) + np.exp(eigenvalues(cone, log_y)).sum(axis=1)


def assert_is_exponential(cone, x, log_x):
    np.testing.assert_allclose(x, spectral_sums(cone)(log_x)[1], atol=ROUNDING)


@functools.cache
def proximal_run(cone):
    """(11) on a coupled function that is not quadratic, with a known minimiser on the boundary."""
    rng = np.random.default_rng(0)
    best, slack = complementary_pair(cone, rng)
    G = rng.normal(size=(2 * cone.dim, cone.dim)) / np.sqrt(cone.dim)
    log_start = rng.normal(size=cone.dim) / 4

    def f(x, _=None, np=jnp):
        return np.sum(np.sqrt(1 + ((x - best) @ G.T) ** 2), axis=-1) + x @ slack

    start = spectral_sums(cone)(np.resize(log_start, (len(MU), cone.dim)))[1][0]
    steps = jax.tree.map(np.asarray, sj.proximal_steps(f, cone, MU, start))
    assert steps.converged.all()
    r = (steps.x - best) @ G.T
    return SimpleNamespace(
        f=functools.partial(f, np=np),
        gradient=(r / np.sqrt(1 + r**2)) @ G + slack,
        best=best,
        start=np.asarray(start),
        x=steps.x,
        log_x=steps.log_x,
        log_before=np.vstack([log_start, steps.log_x[:-1]]),
        rivals=[best, random_interior(cone, rng), slack],
    )


@every_algebra
def test_proposition_4_1_each_step_is_interior_and_meets_condition_19(cone):
    run = proximal_run(cone)
    assert_is_exponential(cone, run.x, run.log_x)
    subgradient = metric(cone) * (run.log_before - run.log_x) / MU[:, None]
    np.testing.assert_allclose(subgradient, run.gradient, atol=1e-11)


@every_algebra
def test_proposition_4_2_descent_inequalities(cone):
    run = proximal_run(cone)
    values = run.f(run.x)
    assert np.all(np.diff([run.f(run.start), *values]) <= 1e-12)
    for x in run.rivals:
        before, after = distance(cone, x, run.log_before), distance(cone, x, run.log_x)
        excess, slack = values - run.f(x), ROUNDING + 1e-12 * SIGMA
        assert np.all(MU * excess <= before - after + slack)
        assert np.all(SIGMA * excess <= before[0] - after + slack)
    to_best = distance(cone, run.best, run.log_x)
    assert np.all(np.diff(to_best) <= ROUNDING)
    moves = distance(cone, run.x, run.log_before)
    assert moves[0] > 1e-3 and abs(moves[-1]) < 1e-6
    assert abs(np.diff(eigenvalues(cone, run.x[-2:]).sum(axis=1))[0]) < 1e-6


@every_algebra
def test_proposition_4_3_rate_and_convergence(cone):
    run = proximal_run(cone)
    excess = run.f(run.x) - run.f(run.best)
    bound = distance(cone, run.best, run.log_before[:1]) / SIGMA
    assert np.all(excess >= -1e-12) and np.all(excess <= bound)
    assert excess[0] > 1e-2 and excess[-1] < 1e-10
    np.testing.assert_allclose(run.x[-1], run.best, atol=1e-6)


@functools.cache
def multiplier_run(cone):
    """(28)-(29) on a program with a known unique solution, and with Slater points on both sides."""
    rng = np.random.default_rng(1)
    s, z = complementary_pair(cone, rng)
    inside_s, inside_z = random_interior(cone, rng), random_interior(cone, rng)
    # A(x − x′) = s′ − s and Aᵀz = Aᵀz′ need (s′ − s)ᵀ(z′ − z) = 0, which fixes the size of s′.
    inside_z *= 20 * (z @ inside_s) / (inside_s @ inside_z)
    inside_s *= (s @ inside_z) / (inside_s @ (inside_z - z))
    across = (inside_z - z) / np.linalg.norm(inside_z - z)
    A = np.column_stack([inside_s - s, rng.normal(size=(cone.dim, 1))])
    A -= np.outer(across, across @ A)
    x = rng.normal(size=2)
    problem = sj.ConeProgram(q=-A.T @ z, A=A, b=A @ x + s, cone=cone)
    steps = jax.tree.map(np.asarray, sj.multiplier_steps(problem, MU))
    assert steps.converged.all()
    log_before = np.vstack([np.zeros(cone.dim), steps.log_z[:-1]])
    return problem, steps, log_before, x, z


@every_algebra
def test_lemma_5_4_the_multipliers_are_proximal_steps_on_the_dual(cone):
    problem, steps, log_before, _, best = multiplier_run(cone)
    A, b, q = problem.A, problem.b, problem.q
    assert_is_exponential(cone, steps.z, steps.log_z)
    # z minimises bᵀz + H(z, z′)/μ over Aᵀz + q = 0: it is feasible, with a gradient in range(A).
    np.testing.assert_allclose(steps.z @ A + q, 0, atol=1e-8)
    gradient = b + metric(cone) * (steps.log_z - log_before) / MU[:, None]
    np.testing.assert_allclose(gradient - gradient @ A @ np.linalg.pinv(A), 0, atol=1e-11)

    def value(z):
        return z @ b + distance(cone, z, log_before) / MU

    assert np.all(value(steps.z) <= value((steps.z + best) / 2) + 1e-8)


@every_algebra
def test_proposition_5_1_convergence_of_the_multiplier_method(cone):
    problem, steps, log_before, x, z = multiplier_run(cone)
    A, b, q = problem.A, problem.b, problem.q
    optimum, close = q @ x, functools.partial(np.testing.assert_allclose, atol=1e-4)
    np.testing.assert_allclose(steps.x_average[5], np.average(steps.x[:6], 0, MU[:6]))
    close(-b @ steps.z[-1], optimum)
    close(steps.z[-1] @ (b - A @ steps.x[-1]), 0)
    # Part (c), with the rate that its proof gives from z⁰ = e.
    least = eigenvalues(cone, (b - steps.x_average @ A.T) / metric(cone))[:, -1]
    assert np.all(least >= -eigenvalues(cone, steps.log_z)[:, 0] / SIGMA - 1e-12)
    assert least[-1] > -1e-4
    close([q @ steps.x[-1], q @ steps.x_average[-1]], optimum)
    close(steps.x_average[-1], x)
    # The closing estimate of Section 5, with its sign put right.
    excess = (steps.z - z) @ b
    assert excess[0] > 1e-3
    assert np.all(excess <= distance(cone, z, log_before[:1]) / SIGMA)


def test_proximal_steps_in_a_batch_against_the_wright_function_and_its_failures():
    target, mu = np.array([2.0, -1.0, 0.5]), np.array([1e4, 0.5])

    def f(x, kink):
        return jnp.sum((x - target) ** 2 / 2 + kink * jnp.abs(x - 0.9))

    def run(x0, kink, mu):
        return sj.proximal_steps(f, sj.Nonnegative(3), mu, x0, args=kink)

    starts = np.array([[1, 1, 1], [1, 1, 1], [1, 0, 1], [1, 1, 1]], float)
    schedules = np.array([mu, mu, mu, [1, -1]])
    steps = jax.jit(jax.vmap(run))(starts, np.array([0, 5.0, 0, 0]), schedules)
    np.testing.assert_array_equal(steps.converged, [[1, 1], [0, 0], [0, 0], [1, 0]])
    log_x = np.zeros(3)
    for k, step in enumerate(mu):
        # x + (ln x − ln x′)/μ = target
        x = scipy.special.wrightomega(step * target + log_x + np.log(step)) / step
        log_x = log_x + step * (target - x)
        np.testing.assert_allclose(steps.x[0, k], x, atol=1e-12)
        np.testing.assert_allclose(steps.log_x[0, k], log_x, atol=1e-9)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-10), (np.float32, 2e-3)])
def test_multiplier_steps_in_a_batch_against_a_closed_form_and_its_failures(dtype, tol):
    # min qx with x ≥ 3 and an absent bound: z¹ = q and x¹ = 3 − ln(q/z⁰)/μ. exp overflows at 0.
    A, b = np.array([[-1.0], [1.0]], dtype), np.array([-3, np.inf], dtype)

    def run(q, z0):
        return sj.multiplier_steps(sj.ConeProgram(q, A, b, sj.Nonnegative(2)), [400.0, 1.0], z0)

    q = np.array([[2], [-2], [np.nan], [2]], dtype)
    z0 = np.array([[0.5, 1], [0.5, 1], [0.5, 1], [-1, 1]], dtype)
    steps = jax.jit(jax.vmap(run))(q, z0)
    assert steps.x.dtype == steps.z.dtype == steps.x_average.dtype == dtype
    np.testing.assert_array_equal(steps.converged, [[1, 1], [0, 0], [0, 0], [0, 0]])
    np.testing.assert_allclose(steps.x[0, :, 0], [3 - np.log(4) / 400, 3], atol=tol)
    np.testing.assert_allclose(steps.z[0], [[2, 0], [2, 0]], atol=tol)


def test_multiplier_steps_on_a_convex_program_with_an_equality():
    cone = sj.Product(sj.Nonnegative(1), sj.Zero(1))
    A, b = [[1, 0, 0], [1, 1, 1]], [0.2, 1]
    problem = sj.ConvexProgram(lambda x, _: x @ jnp.log(x), A, b, cone)
    steps = sj.multiplier_steps(problem, MU[:14])
    assert steps.converged.all()
    np.testing.assert_allclose(steps.x[-1], [0.2, 0.4, 0.4], atol=1e-8)
    np.testing.assert_allclose(steps.z[-1], [np.log(2), -1 - np.log(0.4)], atol=1e-7)


def test_bad_input_is_named():
    cone = sj.Nonnegative(2)
    problem = sj.ConeProgram([1, 1], -np.eye(2), [0, 0], cone)
    with pytest.raises(ValueError, match="one entry for each step"):
        sj.multiplier_steps(problem, 1.0)
    with pytest.raises(ValueError, match="must be positive"):
        sj.proximal_steps(lambda x, _: x @ x, cone, [1, 0])
    with pytest.raises(ValueError, match=r"z0 has shape \(3,\)"):
        sj.multiplier_steps(problem, [1], np.ones(3))
    with pytest.raises(TypeError, match="dual of a StandardProgram"):
        sj.multiplier_steps(sj.StandardProgram([1, 1], [[1, 1]], [1], cone), [1])
