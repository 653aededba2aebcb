"""An ill-conditioned derivative is right or NaN, and a singular one is the least-squares one."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scpjax as sj

N = 40


@jax.jit
@jax.vmap
def fitted(P, loss):
    """The gradient of a loss in the minimiser of a quadratic, and the report on it."""

    def problem(q):
        return sj.ConeProgram(q, np.ones((1, N)), [1e6], sj.Nonnegative(1), P)

    def total(q):
        solution = sj.solve(problem(q))
        return loss @ solution.x, solution

    gradient, solution = jax.grad(total, has_aux=True)(-P.sum(axis=1))
    return gradient, sj.check_derivative(problem(-P.sum(axis=1)), solution)


def test_least_squares_is_right_or_nan_in_each_member_alone():
    rng, conditions = np.random.default_rng(0), np.array([1e6, 3e9, 1e11, 1e15])
    frame, loss = np.linalg.qr(rng.normal(size=(N, N)))[0], rng.normal(size=(4, N))
    P = np.array([frame * np.geomspace(1, 1 / own, N) @ frame.T for own in conditions])
    gradients, report = fitted((P + P.mT) / 2, loss)
    wanted = -np.linalg.solve(P, loss[..., None])[..., 0]
    errors = np.linalg.norm(gradients - wanted, axis=1) / np.linalg.norm(wanted, axis=1)
    assert np.all(errors[:3] < 1e-3) and np.isnan(gradients[3]).all()
    assert report.converged.tolist() == [True, True, True, False]
    assert not report.x_well_defined[3]


def test_a_singular_system_keeps_its_least_squares_derivative():
    # Each pair of variables counts only by its sum.
    P = np.broadcast_to(np.kron(np.eye(N // 2), np.ones((2, 2))), (4, N, N))
    loss = np.random.default_rng(0).normal(size=(4, N))
    gradients, report = fitted(P, loss)
    assert_allclose(gradients, -loss @ np.linalg.pinv(P[0]), atol=1e-5)
    assert report.converged.all() and not report.x_well_defined.any()


def planted_cut(rng, n, rank, small):
    """A cost whose max-cut relaxation has a `small` eigenvalue, a loss, and the loss's gradient."""
    root, loss = rng.normal(size=(n, rank)), rng.normal(size=(n, n))
    root[:, -1] *= (small / n) ** 0.5
    frame, singular, _ = np.linalg.svd(root / np.linalg.norm(root, axis=1, keepdims=True))
    slacks = np.r_[np.zeros(rank), rng.uniform(0.5, 2, n - rank)]
    # On the manifold of its rank, the solution minimises a quadratic under the equalities.
    i, j = (own[np.tril_indices(n)[1] < rank] for own in np.tril_indices(n))
    halves = np.einsum("ak,bk->kab", frame[:, i], frame[:, j])
    basis = (halves + halves.mT) / np.where(i == j, 2, 2**0.5)[:, None, None]
    rows = np.einsum("kaa->ak", basis)
    system = np.block([[np.diag(slacks[i] / singular[j] ** 2), rows.T], [rows, np.zeros((n, n))]])
    moves = np.linalg.solve(system, np.r_[np.einsum("kab,ab->k", basis, loss), np.zeros(n)])
    cost = frame * slacks @ frame.T + np.diag(rng.normal(size=n))
    return cost, loss, -np.einsum("k,kab->ab", moves[: len(i)], basis)


@pytest.mark.parametrize("small", [1e-4, 1e-6, 1e-7])
def test_a_matrix_solution_with_a_small_eigenvalue(small):
    rng = np.random.default_rng(0)
    costs, losses, wanted = map(
        np.array, zip(*(planted_cut(rng, 12, 4, small) for _ in range(40)), strict=True)
    )
    found = cut_gradients(costs, losses)
    errors = np.linalg.norm((found + found.mT) / 2 - wanted, axis=(1, 2))
    assert np.all(errors < 0.01 * np.linalg.norm(wanted, axis=(1, 2)))


@jax.jit
@jax.vmap
@jax.grad
def cut_gradients(cost, loss):
    cone, eye = sj.Semidefinite(len(cost)), np.eye(len(cost))
    rows = cone.pack(eye[:, :, None] * eye[:, None])
    problem = sj.StandardProgram(cone.pack(cost), rows, np.ones(len(cost)), cone)
    return (loss * cone.unpack(sj.solve(problem).x)).sum()


@pytest.mark.parametrize(("z", "is_smooth"), [(0.5, True), (0.0, False), (-0.5, True)])
def test_the_kink_of_the_exponential_cone_is_reported(z, is_smooth):
    """For negative x and y, the projection of (x, y, z) is (x, 0, max(z, 0))."""
    problem = sj.ConeProgram([1, 1, -z], -np.eye(3), np.zeros(3), sj.Exponential(), np.eye(3))
    assert sj.check_derivative(problem, sj.solve(problem)).x_well_defined == is_smooth
