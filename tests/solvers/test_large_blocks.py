"""The routes for large matrix blocks, at the least sizes that take them."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scpjax as sj
from benchmarks import judge
from benchmarks.models.lovasz import half_of_all_edges, lovasz, paley
from scpjax.driver.carry import cold_start
from scpjax.linalg.dense.cholesky import DenseFactor
from scpjax.linalg.plan import NewtonPlan
from scpjax.linalg.rotated import Rotated


def test_the_lovasz_number_with_no_room_for_a_newton_matrix(monkeypatch):
    monkeypatch.setenv("SCPJAX_MEMORY_GB", "0.02")
    problem = lovasz(61, paley(61))
    assert NewtonPlan.of(None, problem.A, problem.cone.layout).is_matrix_free
    found = sj.solve(problem)
    assert found.status == sj.Status.optimal and found.objective == pytest.approx(61**0.5, 1e-7)
    assert judge.residuals(problem, found.x, found.s, found.z).worst <= 1e-8
    with pytest.raises(sj.TooLargeError, match="dense Newton matrix of order 916"):
        sj.solve(problem, sj.InteriorPoint())


def test_no_sparse_factor_is_planned_for_a_block_that_every_column_touches(monkeypatch):
    monkeypatch.setenv("SCPJAX_MEMORY_GB", "inf")
    monkeypatch.setattr("scpjax.linalg.sparse.saddle.part_for", lambda *_: pytest.fail("planned"))
    problem = lovasz(313, paley(313))
    assert NewtonPlan.of(None, problem.A, problem.cone.layout).is_matrix_free


def test_a_large_complex_block():
    """The least t for which tI − C is semidefinite is the largest eigenvalue."""
    cone, rng = sj.ComplexSemidefinite(41), np.random.default_rng(0)
    b = rng.normal(size=cone.dim)
    problem = sj.ConeProgram(np.ones(1), -cone.block_identity[:, None], b, cone)
    found = sj.solve(problem, sj.InteriorPoint(tol=1e-10))
    assert found.status == sj.Status.optimal
    assert found.objective == pytest.approx(np.linalg.eigvalsh(cone.unpack(-b)).max(), 1e-9)
    assert judge.residuals(problem, found.x, found.s, found.z).worst <= 1e-10


def test_conjugate_gradients_give_the_derivative_and_a_warm_start():
    problem = lovasz(36, half_of_all_edges(36))
    assert NewtonPlan.of(None, problem.A, problem.cone.layout).has_large_blocks
    weights, direction = np.random.default_rng(0).normal(size=(2, problem.cone.dim))

    def read(b, earlier):
        found = sj.solve(eqx.tree_at(lambda p: p.b, problem, b), warm_start=earlier)
        return found.z @ weights, found

    run, h = jax.jit(jax.value_and_grad(read, has_aux=True)), 1e-4
    (_, cold), gradient = run(problem.b, cold_start(problem, sj.Automatic()))
    ((above, warm), warm_gradient), ((below, _), _) = (
        run(problem.b + step * direction, cold) for step in (h, -h)
    )
    assert (
        warm.status == sj.Status.optimal and 2 * warm.stats.newton_steps < cold.stats.newton_steps
    )
    assert_allclose(gradient @ direction, (above - below) / (2 * h), 1e-2)
    # x is not unique, and the exact finish leaves a singular value that only rounding sets.
    assert np.linalg.norm(warm_gradient - gradient) < 1e-2 * np.linalg.norm(gradient)


def test_a_careful_factor_resolves_what_the_normal_equations_lose():
    rng = np.random.default_rng(0)
    A, x, weights = rng.normal(size=(90, 45)), rng.normal(size=45), np.r_[[1e9] * 20, [1e-9] * 70]

    def error(is_careful):
        lower = DenseFactor.of(None, Rotated(A, None), weights, 0.0, is_careful).schur.lower
        flat = x - np.linalg.pinv(A[:20]) @ A[:20] @ x
        return np.sum((lower.T @ flat) ** 2) / (weights @ (A @ flat) ** 2) - 1

    assert_allclose(error(True), 0, atol=1e-4)
    assert abs(error(False)) > 1
