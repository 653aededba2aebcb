"""The exact finish: what a trial gains, and that one which fails costs only its steps."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scpjax as sj
from tests.oracles import error, random_program, solve_with_clarabel

SOLVER = sj.ExponentialMultiplier()


def projection(y):
    """The point of the orthant nearest to y."""
    return sj.ConeProgram(-y, -np.eye(4), np.zeros(4), sj.Nonnegative(4), np.eye(4))


def test_one_warm_step_is_exact_while_the_active_set_stays():
    y = np.array([1.0, -2.0, 3.0, -0.5])
    warm = sj.solve(projection(1.01 * y), SOLVER, warm_start=sj.solve(projection(y), SOLVER))
    assert (warm.status, warm.stats.newton_steps) == (sj.Status.optimal, 1)
    assert_allclose(warm.x, np.maximum(1.01 * y, 0), atol=1e-12)


def test_a_warm_start_with_the_wrong_active_set_is_corrected():
    y = np.array([1.0, -2.0, 0.01, -0.01])
    moved = y * [1, 1, -1, -1]
    warm = sj.solve(projection(moved), SOLVER, warm_start=sj.solve(projection(y), SOLVER))
    assert warm.status == sj.Status.optimal
    assert_allclose(warm.x, np.maximum(moved, 0), atol=1e-8)


@pytest.mark.parametrize("excess", [-3, 3], ids=["several optima", "too many active rows"])
def test_degenerate_lps_are_solved_cold_and_warm(excess):
    size, m, n = 50, 20, 8
    random = np.random.default_rng(0)
    A, active = random.normal(size=(size, m, n)), np.arange(m) < n + excess
    s, z = (random.uniform(0.1, 1, (size, m)) * part for part in (~active, active))
    x = random.normal(size=(size, n))
    q, b = -np.einsum("kij,ki->kj", A, z), np.einsum("kij,kj->ki", A, x) + s
    problems = sj.ConeProgram(q, A, b, sj.Nonnegative(m))
    moved = dataclasses.replace(problems, b=b + 0.01 * random.uniform(size=b.shape))

    cold = jax.vmap(lambda p: sj.solve(p, SOLVER))(problems)
    warm = jax.vmap(lambda p, start: sj.solve(p, SOLVER, warm_start=start))(moved, cold)
    assert np.all(cold.status == sj.Status.optimal) and np.all(warm.status == sj.Status.optimal)
    assert_allclose(cold.objective, np.sum(q * x, axis=1), atol=1e-6)
    assert error(moved, warm) <= 1e-8


def test_a_warm_start_on_a_curved_boundary_converges_quadratically():
    problem = random_program(sj.Product(sj.SecondOrder(4), sj.Semidefinite(4)), 6)
    moved = dataclasses.replace(problem, q=problem.q + 1e-4)
    warm = sj.solve(moved, SOLVER, warm_start=sj.solve(problem, SOLVER))
    assert warm.status == sj.Status.optimal
    assert warm.stats.newton_steps <= 2
    assert_allclose(warm.objective, solve_with_clarabel(moved).objective, rtol=1e-7)
