"""Status, x and gradient change under a restatement only as the mathematics says.

Each program is built around a known, strictly complementary solution. The expected gradient is that
of the program as first stated, which another test here holds to differences of Clarabel's solves.
"""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scpjax as sj
from tests.oracles import solve_with_clarabel

N, EQUALITIES, LINES, SEEDS = 8, 2, 18, range(40)
# The last two half-lines are spare: they read 0 ≤ 1 until a restatement uses them.
CONE = sj.Product(sj.Zero(EQUALITIES + 1), sj.Nonnegative(LINES + 2), sj.SecondOrder(3))
SPARE_EQUALITY, FIRST, SPARE = EQUALITIES, EQUALITIES + 1, EQUALITIES + 1 + LINES
LOSS = np.random.default_rng(1).normal(size=N)


def program(seed):
    """P, q, A, b and the solution x. Every other one is linear, and each variable has a bound."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(CONE.dim, N)) * (rng.uniform(size=(CONE.dim, N)) < 0.8)
    A[SPARE - N : SPARE], A[[SPARE_EQUALITY, SPARE, SPARE + 1]] = -np.eye(N), 0
    G = rng.normal(size=(N, N)) * (seed % 2)
    s, z = np.zeros((2, CONE.dim))
    held = FIRST + np.r_[0, 1 + rng.permutation(LINES - 1)[: 2 if seed % 2 else 3]]
    s[FIRST:-3], z[:EQUALITIES] = rng.uniform(0.5, 2, LINES + 2), rng.normal(size=EQUALITIES)
    s[held], z[held] = 0, rng.uniform(0.5, 2, len(held))
    s[-3:], z[-3:] = [1, 0.6, 0.8], [1, -0.6, -0.8]
    x, P = rng.normal(size=N), G.T @ G / N
    return P, -P @ x - A.T @ z, A, A @ x + s, x


@functools.partial(jax.jit, static_argnums=0)
def solve(solver, P, q, A, b, weights):
    def loss(q, b, P, A, weights):
        solution = sj.solve(sj.ConeProgram(q, A, b, CONE, P), solver)
        return weights @ solution.x, solution

    return jax.vmap(jax.grad(loss, (0, 1), has_aux=True))(q, b, P, A, weights)


def restated(kinds, seed):
    """The data, and the units of x, of the rows and of the cost."""
    (P, q, A, b, _), rng = program(seed), np.random.default_rng([seed, 1])
    row, column, cost = np.ones(CONE.dim), np.ones(N), 1.0
    if "far bound" in kinds:
        A[SPARE + 1, rng.integers(N)], b[SPARE + 1] = 1, 10 ** rng.uniform(3, 30)
    if "duplicate" in kinds:
        A[[SPARE_EQUALITY, SPARE]], b[[SPARE_EQUALITY, SPARE]] = A[[0, FIRST]], b[[0, FIRST]]
    if "cancelled cost" in kinds:
        q = q + 10 ** rng.uniform(2, 6) * rng.normal(size=EQUALITIES) @ A[:EQUALITIES]
    if "rows" in kinds:
        row = 10 ** rng.uniform(-5, 5, CONE.dim)
        row[-3:] = row[-1]
    if "columns" in kinds:
        column = 10 ** rng.uniform(-5, 5, N)
    if "cost" in kinds:
        cost = 10 ** rng.uniform(-8, 8)
    P, A = cost * column[:, None] * P * column, row[:, None] * A * column
    return P, cost * column * q, A, row * b, column * LOSS, column, row, cost


def in_first_units(solver, kinds):
    *data, column, row, cost = map(np.array, zip(*(restated(kinds, s) for s in SEEDS), strict=True))
    (by_q, by_b), solution = jax.device_get(solve(solver, *data))
    by_b = row * by_b
    if "duplicate" in kinds:
        by_b[:, [0, FIRST]] += by_b[:, [SPARE_EQUALITY, SPARE]]
    by_b[:, [SPARE_EQUALITY, SPARE]] = 0
    return solution, column * solution.x, np.c_[cost[:, None] * column * by_q, by_b]


KINDS = ["rows", "columns", "cost", "far bound", "duplicate", "cancelled cost"]


@pytest.mark.parametrize("kinds", [*([kind] for kind in KINDS), KINDS[:3], KINDS[:5]], ids=" ".join)
@pytest.mark.parametrize(
    "solver", [sj.Automatic(), sj.InteriorPoint()], ids=lambda s: type(s).__name__
)
def test_a_restatement_changes_nothing(solver, kinds):
    solution, x, gradient = in_first_units(solver, kinds)
    expected = in_first_units(sj.Automatic(), [])[2]
    assert np.all(solution.status == sj.Status.optimal)
    # A second pass would mend bad units, at several times the steps.
    plain, most = in_first_units(solver, [])[0], 3 if {"rows", "far bound"} & {*kinds} else 1.5
    assert solution.stats.newton_steps.mean() <= most * plain.stats.newton_steps.mean()
    # On a curved boundary, the interior-point method knows x to the root of its gap.
    assert_allclose(x, [program(seed)[4] for seed in SEEDS], atol=5e-4)
    size = np.abs(expected).max(axis=1, keepdims=True)
    assert_allclose(gradient / size, expected / size, atol=2e-3)


@pytest.mark.parametrize("seed", [0, 1])
def test_the_first_statement_has_the_gradient_of_differences(seed):
    (P, q, A, b, _), step = program(seed), 1e-3
    dq, db = np.split(np.random.default_rng(2).normal(size=N + CONE.dim), [N])
    db[[SPARE_EQUALITY, SPARE]] = 0
    ends = [
        LOSS @ solve_with_clarabel(sj.ConeProgram(q + t * dq, A, b + t * db, CONE, P)).x
        for t in (step, -step)
    ]
    found = in_first_units(sj.Automatic(), [])[2][seed] @ np.r_[dq, db]
    assert found == pytest.approx((ends[0] - ends[1]) / (2 * step), rel=2e-2)
