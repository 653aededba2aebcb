"""Points that pass a test in norm, or by their terms alone, and are not solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scpjax as sj
from scpjax.driver.driver import Driver
from scpjax.form import Point
from scpjax.plan.restate import restate, restricted
from scpjax.solvers.settings import Limits

EYE, NONE = np.eye(4), np.zeros((4, 4))
FLOAT32 = sj.Automatic(precision=np.float32)


@jax.jit
def error_at(problem, x, z):
    """The least tolerance that the first pass of a solve would let this point pass."""
    restated = restate(problem, sj.Automatic.methods)
    driver = Driver.of(sj.Automatic(), np.float64, restated, Limits(jnp.zeros(()), 1))
    judge = driver.begin(driver.init())[0].judge
    point = restricted(restated.entry, judge.chain, Point(x, 0 * z, z))
    return judge(point.x, point.z).measures.error


def error_of(problem, x, z):
    return error_at(problem, np.array(x, float), np.array(z, float))


def sparsemax(mask):
    """min ‖r‖² with x − r = a and x on the simplex. Its x is (0.4, 0.6, 0, 0)."""
    A = np.block([[EYE, -EYE], [np.ones((1, 4)), np.zeros((1, 4))], [-EYE, NONE]])
    P, b = np.block([[NONE, NONE], [NONE, 2 * EYE]]), [0.1, 0.3, -mask, -mask, 1, 0, 0, 0, 0]
    return sj.ConeProgram(np.zeros(8), A, b, sj.Product(sj.Zero(5), sj.Nonnegative(4)), P)


def shortfall(price, curvature=2.0):
    """A demand of 3 meets a capacity of 1. With the curvature, that is split 0.3 to 0.7."""
    A, b = [[-1, -1, -1], [1, 1, 0], [0, 0, -1], [-1, 0, 0], [0, -1, 0]], [-3, 1, 0, 0, 0]
    P = np.diag([curvature, curvature, 0])
    return sj.ConeProgram([-0.6, -1.4, price], A, b, sj.Nonnegative(5), P)


@pytest.mark.parametrize("mask", [1e6, 1e12, 1e30])
def test_a_mask_excuses_no_other_row(mask):
    def at(x):
        r = np.array(x) - [0.1, 0.3, -mask, -mask]
        return np.r_[x, r], np.r_[2 * r, -0.6, 0, 0, 2 * r[2:] - 0.6]

    assert error_of(sparsemax(mask), *at([0.4, 0.6, 0, 0])) <= 1e-8
    assert error_of(sparsemax(mask), *at([0.5, 0.5, 0, 0])) > 1e-4
    solution = sj.solve(sparsemax(mask))
    assert solution.status == sj.Status.optimal and solution.stats.newton_steps < 20
    assert_allclose(solution.x[:4], [0.4, 0.6, 0, 0], atol=1e-7)


@pytest.mark.parametrize("price", [1e9, 1e12])
def test_multipliers_that_cancel_excuse_nothing(price):
    assert error_of(shortfall(price), [0.5, 0.5, 2], [price, price, 0, 0, 0]) > 1e-8


@pytest.mark.parametrize(("curvature", "split"), [(2.0, [0.3, 0.7]), (0.0, [0, 1])])
@pytest.mark.parametrize("price", [1e3, 1e6, 1e9, 1e12, 1e15, 1e20])
def test_a_price_between_two_rows_gives_the_right_split_or_no_claim(price, curvature, split):
    solution = sj.solve(shortfall(price, curvature))
    is_claimed = solution.status in (sj.Status.optimal, sj.Status.inaccurate)
    assert solution.status == sj.Status.optimal or price > 1e12
    assert not is_claimed or np.allclose(solution.x[:2], split, atol=3e-3)


@pytest.mark.parametrize("size", [1e9, 1e17])
def test_a_runaway_x_does_not_hide_a_contradiction(size):
    problem = sj.ConeProgram([0, 0], [[1, -1], [-1, 1]], [0, -1], sj.Nonnegative(2))
    assert error_of(problem, [size, size], [0, 0]) > 1e-4


@pytest.mark.parametrize("size", [1e9, 1e17])
def test_runaway_multipliers_do_not_make_the_worst_vertex_optimal(size):
    A, cone = [[1, 1], [1, 1], [-1, 0], [0, -1]], sj.Product(sj.Zero(2), sj.Nonnegative(2))
    problem = sj.ConeProgram([1, 2], A, [1, 1, 0, 0], cone)
    assert error_of(problem, [1, 0], [-1, 0, 0, 1]) <= 1e-8
    assert error_of(problem, [0, 1], [size, -size - 2, 0, 0]) > 1e-4


def test_a_half_line_has_one_side_at_exactly_zero():
    solution = sj.solve(sparsemax(1e3), sj.InteriorPoint())
    assert np.all(solution.s[5:7] > 0) and np.all(solution.z[7:] > 0)
    assert np.all(solution.s * solution.z == 0)


@pytest.mark.parametrize("growth", [1.2, 1.7, 2.0, 2.4, 3.0])
def test_an_unstable_plant_is_not_taken_for_infeasible(growth):
    """Any input is feasible and full braking is best, though the last state is up to 10¹⁵."""
    steps = 30
    states, inputs = np.eye(steps + 1, 2 * steps + 1), np.eye(steps, 2 * steps + 1, steps + 1)
    A = np.vstack([states[:1], states[1:] - growth * states[:-1] - inputs, inputs, -inputs])
    b = np.r_[10, np.zeros(steps), np.ones(2 * steps)]
    cone = sj.Product(sj.Zero(steps + 1), sj.Nonnegative(2 * steps))
    solution = sj.solve(sj.ConeProgram(np.zeros(A.shape[1]), A, b, cone, np.eye(A.shape[1])))
    assert solution.status not in (sj.Status.primal_infeasible, sj.Status.dual_infeasible)
    assert solution.status == sj.Status.optimal or growth > 1.5
    assert solution.status > sj.Status.inaccurate or np.allclose(solution.x[31:41], -1, atol=1e-3)


@pytest.mark.parametrize("solver", [sj.Automatic(), sj.InteriorPoint()], ids=repr)
def test_a_large_solution_in_a_curved_cone_is_no_proof_of_infeasibility(solver):
    """The least x with exp(t) ≤ x."""
    for t in (5.0, 20.0, 40.0):
        problem = sj.ConeProgram([1.0], [[0], [0], [-1]], [t, 1, 0], sj.Exponential())
        solution = sj.solve(problem, solver)
        assert solution.status not in (sj.Status.primal_infeasible, sj.Status.dual_infeasible)
        assert solution.status == sj.Status.optimal or t > 20
        assert solution.status > 1 or np.isclose(solution.x[0], np.exp(t), rtol=1e-4)


def test_smoothing_keeps_one_unit_for_a_matrix():
    cone, cost = sj.Semidefinite(3), np.diag([1.0, 2, 3]) + 0.3
    A = cone.pack(np.diag([1.0, 100, 1e4]))[None]
    solution = sj.solve(sj.StandardProgram(cone.pack(cost), A, [1.0], cone), smoothing=0.5)
    assert solution.status == sj.Status.optimal
    values, vectors = np.linalg.eigh(cone.unpack(solution.s))
    assert_allclose(cone.unpack(solution.x), vectors * np.exp(-2 * values) @ vectors.T, atol=1e-7)


@pytest.mark.parametrize("coupling", [0.995, 0.999995])
def test_a_small_and_nearly_singular_curvature_is_no_ray(coupling):
    P = 1e-6 * np.array([[1, -coupling], [-coupling, 1]])
    problem = sj.ConeProgram([-1, -1], -np.eye(2), [1, 1], sj.Nonnegative(2), P)
    solution = sj.solve(problem, sj.Automatic(history=True))
    assert solution.status == sj.Status.optimal
    assert_allclose(solution.x, 1e6 / (1 - coupling), rtol=1e-6)


def test_a_row_with_slack_may_lose_its_datum():
    solution = sj.solve(sj.ConeProgram([-1], [[1], [-1]], [1e6, -1], sj.Nonnegative(2)), FLOAT32)
    assert solution.status == sj.Status.optimal and np.isclose(solution.x[0], 1e6, rtol=1e-4)


def test_tiny_prices_keep_their_ratio():
    """min y + 10⁻¹²(|x| + 3|x − 1|) with y ≥ 0."""
    A = [[0, -1, 0, 0], [1, 0, -1, 0], [-1, 0, -1, 0], [1, 0, 0, -1], [-1, 0, 0, -1]]
    solution = sj.solve(
        sj.ConeProgram([0, 1, 1e-12, 3e-12], A, [0, 0, 0, 1, -1], sj.Nonnegative(5))
    )
    assert solution.status == sj.Status.optimal and np.isclose(solution.x[0], 1)


def test_a_large_smoothed_cost_is_not_held_to_less_than_its_rounding():
    P, q, bounds = 1e9 * np.array([[2.3, -1.1], [-1.1, 1.7]]), np.array([-1e9, 0]), [100, 100]
    solution = sj.solve(sj.ConeProgram(q, np.eye(2), bounds, sj.Nonnegative(2), P), smoothing=0.1)
    assert solution.status == sj.Status.optimal
    assert_allclose(solution.x, -np.linalg.solve(P, q), rtol=1e-6)
