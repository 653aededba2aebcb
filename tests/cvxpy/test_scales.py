"""Models with closed forms, whose solutions have sizes that their data do not show."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import scpjax as sj
from scpjax.cvxpy import Layer, Solver


def solved(layer, loss, *batches, worst=sj.Status.optimal):
    """For each member, the first variable and the gradient of a loss in it by the first parameter.

    No status may be beyond the `worst`.
    """

    def member(*values):
        (x,), solution = layer.solve(*values)
        return loss(x), (x, solution.status)

    run = jax.jit(jax.vmap(jax.grad(member, has_aux=True)))
    gradient, (x, status) = jax.device_get(run(*(np.array(own, float) for own in batches)))
    assert np.all(status <= worst), status
    return x, gradient


@pytest.mark.parametrize(
    ("cost", "share"),
    [(lambda x: np.array([1, 4]) @ cp.inv_pos(x), 1 / 3), (lambda x: -cp.sqrt(x) @ [1, 2], 1 / 5)],
    ids=["inv_pos", "sqrt"],
)
def test_a_budget_of_any_size_is_shared_alike(cost, share):
    x, budget, budgets = cp.Variable(2), cp.Parameter(), np.geomspace(1e-6, 1e9, 31)
    layer = Layer(cp.Problem(cp.Minimize(cost(x)), [cp.sum(x) <= budget]), [budget], [x])
    found, slopes = solved(layer, lambda x: x[0], budgets)
    assert_allclose(found[:, 0], share * budgets, rtol=1e-3)
    assert_allclose(slopes, share, rtol=1e-2)


def test_a_trend_has_the_same_gradient_at_any_level():
    """The weight leaves the least-squares line."""
    x, y, t = cp.Variable(400), cp.Parameter(400), np.linspace(0, 1, 400)
    cost = cp.sum_squares(x - y) / 2 + 1e5 * cp.norm1(cp.diff(x, 2))
    levels, lines = np.array([[0], [30], [1e3], [1e5], [1e6]]), np.linalg.qr(np.c_[t**0, t])[0]
    series, projection = np.sin(6 * t) + 0.3 * np.cos(40 * t), lines @ lines.T
    layer = Layer(cp.Problem(cp.Minimize(cost)), [y], [x])
    found, gradients = solved(layer, lambda x: x[-1], levels + series)
    assert np.abs(found - levels - projection @ series).max() < 1e-3
    assert np.abs(gradients - projection[-1]).max() < 1e-2 * projection[-1].max()


def test_a_mask_in_a_sum_of_squares_beside_no_plain_bound():
    x, a, masks = cp.Variable(4), cp.Parameter(4), [1e3, 3e4, 1e5, 1e6, 1e9, 1e12]
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(x - a)), [cp.norm_inf(x) <= 1]), [a], [x])
    found, gradients = solved(layer, jnp.sum, [[0.1, 0.3, -mask, -mask] for mask in masks])
    assert np.abs(found - [0.1, 0.3, -1, -1]).max() < 1e-3
    assert np.abs(gradients - np.array([1, 1, 0, 0])).max() < 1e-3


def test_a_weight_of_zero_beside_a_mask_is_no_weight():
    x, scores, weight = cp.Variable(4), cp.Parameter(4), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(x) / 2 - scores @ x + weight * cp.norm1(x - np.eye(4)[0])
    layer = Layer(cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, x >= 0]), [weight, scores], [x])
    batch = [[0.1, 0.3, -mask, -mask] for mask in (1e4, 1e9, 1e12, 1e30)]
    found, slopes = solved(layer, lambda x: x[0], np.zeros(4), batch)
    assert np.abs(found - [0.4, 0.6, 0, 0]).max() < 1e-6
    assert_allclose(slopes, 1, rtol=1e-3)


def test_one_term_of_a_geometric_program_may_dwarf_the_others():
    """Each x is √(b/a)."""
    x, a, b = cp.Variable(3, pos=True), cp.Parameter(3, pos=True), cp.Parameter(3, pos=True)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.multiply(a, x) + cp.multiply(b, x**-1))))
    first = np.ones((400, 3))
    first[:, 0] = np.geomspace(1, 1e12, 400)
    layer = Layer(problem, [a, b], [x], gp=True)
    found, gradients = solved(layer, lambda x: x[1], first, first * [4, 9, 2])
    assert np.abs(found / np.sqrt([4, 9, 2]) - 1).max() < 1e-3
    assert_allclose(gradients[:, 1], -1.5, rtol=1e-2)


def test_the_nearest_covariance_with_variances_far_apart():
    """The least entries barely move the objective."""
    X, C = cp.Variable((4, 4), PSD=True), cp.Parameter((4, 4), symmetric=True)
    noise, roots = np.random.default_rng(0).normal(size=(16, 4, 4)), np.geomspace(1e-3, 1e3, 4)
    correlations = np.eye(4) + 0.5 * (noise + noise.mT) * (1 - np.eye(4))
    targets, loss = roots[:, None] * correlations * roots, 1 / np.outer(roots, roots)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(X - C))), [C], [X])
    found, gradients = solved(
        layer, lambda X: jnp.sum(loss * X), targets, worst=sj.Status.inaccurate
    )
    for target, own, gradient in zip(targets, found, gradients, strict=True):
        values, frame = np.linalg.eigh(target)
        kept, gaps = np.maximum(values, 0), values[:, None] - values + np.eye(4)
        slopes = (kept[:, None] - kept) / gaps + np.diag(values > 0)
        wanted = frame @ (slopes * (frame.T @ loss @ frame)) @ frame.T
        assert np.abs(loss * (own - frame * kept @ frame.T)).max() < 1e-2
        assert np.abs((gradient - wanted) / loss).max() < 1e-2 * np.abs(wanted / loss).max()


@pytest.mark.parametrize("bays", [12, 25, pytest.param(50, marks=pytest.mark.slow)])
def test_a_long_cantilever(bays):
    """Its displacements grow as the length cubed. The compliance is also an LP's value, squared."""
    nodes = np.array([(a, b) for a in range(bays + 1) for b in range(2)], float)
    i, j = np.nonzero(np.triu(np.linalg.norm(nodes[:, None] - nodes, axis=2) < 1.5, 1))
    along, bars = nodes[j] - nodes[i], np.arange(len(i))
    B = np.zeros((len(i), len(nodes), 2))
    B[bars, j] = along / (along**2).sum(axis=1, keepdims=True)
    B[bars, i] = -B[bars, j]
    B = scipy.sparse.csr_array(B[:, 2:].reshape(len(i), -1))
    load, forces = 0.01 * np.random.default_rng(0).normal(size=(B.shape[1], 1)), cp.Variable(len(i))
    least = cp.Problem(cp.Minimize(cp.norm1(forces)), [B.T @ forces == load[:, 0]]).solve(
        "CLARABEL"
    )
    volumes, compliance = cp.Variable(len(i), nonneg=True), cp.Variable((1, 1))
    is_stiff = cp.bmat([[B.T @ cp.diag(volumes) @ B, load], [load.T, compliance]]) >> 0
    problem = cp.Problem(cp.Minimize(compliance[0, 0]), [cp.sum(volumes) <= len(i), is_stiff])
    assert problem.solve(solver=Solver()) == pytest.approx(least**2 / len(i), rel=1e-4)
    # From about 25 bays on, the factor runs out of digits within a step or two of the tolerance.
    assert problem.status == "optimal" or bays >= 25 and problem.status == "optimal_inaccurate"
