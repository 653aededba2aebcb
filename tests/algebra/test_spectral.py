"""Derivatives of eigenvalues, frames and spectral functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scpjax as sj
from tests.algebras import MIXED, name, with_eigenvalues

CONE = sj.SecondOrder(3)
POINT = np.array([2.0, 0.6, -0.9])


def closed_eigenvalues(x):
    return x[0] + jnp.array([1, -1]) * jnp.linalg.norm(x[1:])


@pytest.mark.parametrize("cone", [MIXED, sj.Albert()], ids=name)
def test_derivatives_of_eigenvalues_and_frame(cone):
    @jax.jit
    def derivatives(x, h):
        gradients, curvatures = jax.jvp(jax.jacrev(cone.eigenvalues), (x,), (h,))
        return cone.eigenvalues(x), gradients, curvatures, *jax.jvp(cone.frame, (x,), (h,))

    x, h = np.random.default_rng(0).normal(size=(2, cone.dim))
    _, gradients, curvatures, _, turn = derivatives(x, h)
    ahead, behind = derivatives(x + 1e-6 * h, h), derivatives(x - 1e-6 * h, h)
    for found, index in (gradients @ h, 0), (curvatures, 1), (turn, 3):
        assert_allclose(found, (ahead[index] - behind[index]) / 2e-6, atol=1e-7)

    for tie in np.zeros(cone.dim), np.asarray(cone.identity()):
        _, gradients, curvatures, _, turn = derivatives(tie, h)
        assert_allclose(np.sum(gradients @ h), jax.jit(cone.trace)(h))
        assert np.isfinite(curvatures).all() and not np.any(turn)


def test_a_simple_eigenvalue_has_its_hessian_while_the_others_are_tied():
    cone, rng = sj.Semidefinite(3), np.random.default_rng(1)
    x, h = with_eigenvalues(cone, [3, 1, 1], rng), rng.normal(size=6)
    hessian = jax.jit(jax.jacrev(jax.grad(lambda x: cone.eigenvalues(x)[0])))(x)
    top = np.linalg.eigvalsh(jax.jit(cone.unpack)(x + np.outer([-1e-4, 0, 1e-4], h)))[:, -1]
    assert_allclose(h @ hessian @ h, np.diff(top, 2)[0] / 1e-8, rtol=1e-5)


@pytest.mark.parametrize("gap", [1e-3, 1e-9, 1e-14, 0])
def test_a_symmetric_function_of_the_eigenvalues_has_its_hessian_at_a_tie(gap):
    cone = sj.Product(sj.Semidefinite(3), sj.SecondOrder(3))
    x = cone.identity() + gap * np.array([1, 0, 0, 0, 0, 0, 0, 1, 0])
    hessian = jax.jit(jax.hessian(lambda x: jnp.log(cone.eigenvalues(x)).sum()))(x)
    assert_allclose(hessian, -np.diag([1] * 6 + [2] * 3), atol=1e-4 + 5 * gap)


def test_spectral_function_differentiates_what_f_closes_over():
    def norm(point, spectral):
        return spectral(lambda values: jnp.sum(values ** point[3]) ** (1 / point[3]), point[:3])

    def hessian(spectral):
        return jax.jit(jax.jacrev(jax.grad(lambda p: norm(p, spectral))))(np.append(POINT, 2.0))

    expected = hessian(lambda f, x: f(closed_eigenvalues(x)))
    assert_allclose(hessian(CONE.spectral), expected, atol=1e-12)


def test_determinant_has_a_constant_hessian_even_at_zero():
    hessian = jax.jit(jax.hessian(lambda x: CONE.spectral(lambda v: v[0] * v[1], x)))
    for x in POINT, np.zeros(3), np.array([1, 1e-16, 0]), POINT.astype(np.float32):
        assert hessian(x).dtype == x.dtype
        assert_allclose(hessian(x), np.diag([2, -2, -2]), atol=20 * np.finfo(x.dtype).eps)


def test_log_determinant_has_three_derivatives_at_the_identity():
    def third(function):
        return jax.jit(jax.jacfwd(jax.hessian(function)))

    ours = third(lambda x: CONE.spectral_sum(jnp.log, x))
    closed = third(lambda x: jnp.log(x[0] ** 2 - x[1:] @ x[1:]))
    for x in POINT, np.array([1.0, 0, 0]):
        assert_allclose(ours(x), closed(x), atol=1e-11)


def test_spectral_sum_differentiates_what_phi_closes_over():
    ours = jax.hessian(lambda p: CONE.spectral_sum(lambda t: t ** p[3], p[:3]))
    closed = jax.hessian(lambda p: jnp.sum(closed_eigenvalues(p[:3]) ** p[3]))
    point = np.append(POINT, 2.0)
    assert_allclose(jax.jit(ours)(point), jax.jit(closed)(point), atol=1e-11)


def test_distance_has_its_joint_hessian():
    def closed(x, y):
        of_x, of_y = closed_eigenvalues(x), closed_eigenvalues(y)
        along = x[0] + jnp.array([1, -1]) * (x[1:] @ y[1:]) / jnp.linalg.norm(y[1:])
        return jnp.sum(of_x * jnp.log(of_x) - along * jnp.log(of_y) + of_y - of_x)

    def hessian(distance):
        point = np.append(POINT, [1.0, 0.2, 0.3])
        return jax.jit(jax.hessian(lambda p: distance(p[:3], p[3:])))(point)

    assert_allclose(hessian(CONE.distance), hessian(closed), atol=1e-11)


@pytest.mark.parametrize(
    ("function", "orders"),
    [
        (CONE.frame, 1),
        (CONE.eigenvalues, 2),
        (lambda x: CONE.spectral(jax.nn.logsumexp, x), 2),
        (CONE.entropy, 3),
    ],
)
def test_a_derivative_beyond_the_last_is_refused(function, orders):
    for _ in range(orders + 1):
        function = jax.jacfwd(function)
    with pytest.raises(NotImplementedError, match="too high a derivative"):
        jax.eval_shape(function, POINT)
