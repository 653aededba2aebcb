"""Smoothing against softmax, Sinkhorn's plan and the Gibbs state."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scpjax as sj
from tests.derivatives.test_implicit import EVERY_ALGEBRA, assert_matches_differences

RANDOM = np.random.default_rng(0)


@functools.cache
def with_jacobians(function):
    """The value, and its Jacobians in the cost and in ε."""
    return jax.jit(jax.jacrev(lambda *inputs: (function(*inputs),) * 2, (0, 1), has_aux=True))


def assert_same(ours, expected, cost, widths):
    ours, expected = with_jacobians(ours), with_jacobians(expected)
    for width in widths:
        for found, wanted in zip(
            *(jax.tree.leaves(f(cost, width)) for f in (ours, expected)), strict=True
        ):
            assert_allclose(found, wanted, atol=1e-7)


def simplex(cost):
    return sj.StandardProgram(cost, np.ones((1, 5)), [1], sj.Nonnegative(5))


def softmax(cost, width):
    return jax.nn.softmax(-cost / width)


def test_softmax():
    def ours(cost, width):
        return sj.solve(simplex(cost), smoothing=width).x

    assert_same(ours, softmax, RANDOM.normal(size=5), [1e-4, 0.01, 0.1, 1.0, 100.0])


def test_sinkhorn_plan():
    sources, sinks = np.array([0.2, 0.3, 0.5]), np.array([0.1, 0.2, 0.3, 0.4])
    A = np.vstack([np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))])

    def ours(cost, width):
        problem = sj.StandardProgram(cost.ravel(), A, [*sources, *sinks], sj.Nonnegative(12))
        return sj.solve(problem, smoothing=width).x.reshape(3, 4)

    def sinkhorn(cost, width):
        def sweep(_, plan):
            plan *= (sources / plan.sum(1))[:, None]
            return plan * (sinks / plan.sum(0))[None, :]

        return jax.lax.fori_loop(0, 3000, sweep, jnp.exp(-cost / width))

    assert_same(ours, sinkhorn, RANDOM.uniform(size=(3, 4)), [0.05, 0.3, 2.0])


@pytest.mark.parametrize("repeated", [False, True])
def test_gibbs_state(repeated):
    energy = DENSITY.pack(np.diag([1.0, 1.0, 2.0])) if repeated else RANDOM.normal(size=9)
    assert_same(smoothed_state, gibbs_state, energy, [0.1, 1.0])


DENSITY = sj.ComplexSemidefinite(3)


def smoothed_state(energy, width):
    problem = sj.StandardProgram(energy, DENSITY.identity()[None], [1], DENSITY)
    return sj.solve(problem, smoothing=width).x


def gibbs_state(energy, width):
    weight = jax.scipy.linalg.expm(-DENSITY.unpack(energy) / width)
    return DENSITY.pack(weight / jnp.trace(weight))


def test_minimises_cost_plus_entropy_on_every_algebra():
    """With no equality, the minimiser of cᵀx + εH(x, e) has c + ε∇H = 0. Then two derivatives."""
    cone = EVERY_ALGEBRA
    cost, change = RANDOM.normal(size=(2, cone.dim))

    def state(t):
        problem = sj.StandardProgram(cost + t * change, None, None, cone)
        return sj.solve(problem, sj.ExponentialMultiplier(1e-12), smoothing=2 + t).x

    x = assert_matches_differences(state)
    entropy_gradient = jax.jit(jax.grad(lambda x: cone.distance(x, cone.identity())))
    assert_allclose(2 * entropy_gradient(x), -cost, atol=1e-8)


def test_cone_program_is_one_step_of_the_printed_iteration():
    """min x subject to x ≥ 0 and x ≤ +inf smooths to min x + ε exp(−x/ε), whose minimiser is 0."""

    def smoothed(q, width):
        problem = sj.ConeProgram(q, [[-1], [1]], [0, np.inf], sj.Nonnegative(2))
        solution = sj.solve(problem, smoothing=width)
        return jnp.stack([solution.x[0], *solution.z, solution.objective])

    def expected(q, width):
        x = -width * jnp.log(q[0])
        return jnp.stack([x, q[0], 0, q[0] * x])

    assert_same(smoothed, expected, np.array([3.0]), [0.01, 1.0])


def test_gradient_smoothing_keeps_the_vertex():
    @jax.jit
    def ours(cost, width):
        def vertex(cost):
            solution = sj.solve(simplex(cost), sj.ExponentialMultiplier(), gradient_smoothing=width)
            return solution.x, solution

        return jax.jacfwd(vertex, has_aux=True)(cost)

    cost = np.array([0.3, -0.2, 0.1, 0.9, 0.0])
    jacobian, solution = ours(cost, 0.5)
    assert_allclose(solution.x, np.eye(5)[1], atol=1e-7)
    assert_allclose(jacobian, jax.jacfwd(softmax)(cost, 0.5), atol=1e-7)
    jacobian, solution = ours(cost, -0.5)
    assert solution.status == sj.Status.invalid_data
    assert np.all(jacobian == 0)


@pytest.mark.parametrize("width", [0, -1.0, np.inf, np.nan, [0.1, 0.2]])
def test_bad_width_is_refused(width):
    with pytest.raises(ValueError, match="smoothing must be"):
        sj.solve(simplex(np.zeros(5)), smoothing=width)
