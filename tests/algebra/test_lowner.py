"""Löwner operators under every transformation, and where their derivatives are delicate."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scpjax as sj
from scpjax.algebra import lowner
from scpjax.algebra.differences import LOG, ScalarFunction

CONE = sj.SecondOrder(3)
POINT = np.array([2.0, 0.6, -0.9])


def power(point):
    """xᵖ in closed form, for point = (x, p)."""
    radius = jnp.linalg.norm(point[1:3])
    high, low = (point[0] + radius) ** point[3], (point[0] - radius) ** point[3]
    return jnp.concatenate([(high + low)[None], (high - low) * point[1:3] / radius]) / 2


@pytest.mark.parametrize(
    ("outer", "inner"), [*itertools.product([jax.jacfwd, jax.jacrev], repeat=2)]
)
def test_second_derivatives_in_x_and_a_closed_over_value_through_scan_and_jit(outer, inner):
    @jax.jit
    def function(point):
        def body(_, count):
            return None, CONE.lowner(lambda t: t ** (point[3] * count), point[:3])

        return jax.lax.scan(body, None, jnp.ones(1, int))[1][0]

    # At p = 2 a quadrature of the slope is exact, and its derivative in p is not.
    points = np.array([[*POINT, 2.0], [*POINT, -0.7]])
    expected = jax.jit(jax.vmap(jax.hessian(power)))(points)
    assert_allclose(jax.jit(jax.vmap(outer(inner(function))))(points), expected, atol=1e-11)


def test_hessian_of_a_batch_with_a_mapped_closure():
    exponents = np.array([0.5, 3.0])

    def total(function):
        return jax.jit(jax.hessian(lambda x: jax.vmap(function, (None, 0))(x, exponents).sum()))

    assert_allclose(
        total(lambda x, p: CONE.lowner(lambda t: t**p, x))(POINT),
        total(lambda x, p: power(jnp.append(x, p)))(POINT),
        atol=1e-11,
    )


@pytest.mark.parametrize("order", ["xxx", "xxp", "xpx", "pxx"])
def test_a_third_derivative_is_refused_rather_than_wrong(order):
    def function(x, p):
        return CONE.lowner(lambda t: t**p, x)

    for argument in order:
        function = jax.jacfwd(function, "xp".index(argument))
    with pytest.raises(NotImplementedError, match="too high a derivative"):
        jax.eval_shape(function, POINT, 2.5)


@pytest.mark.parametrize(
    ("dtype", "first", "second"), [(np.float64, 1e-11, 1e-7), (np.float32, 1e-4, 1e-2)]
)
def test_divided_differences_at_every_gap_and_scale(dtype, first, second):
    scale, gap = (m.ravel() for m in np.meshgrid([1e-9, 1e-3, 1, 1e6], np.logspace(-16, 2, 73)))
    points = [(scale * (1 + step * gap)).astype(dtype) for step in (0, 1, 2.7)]
    a, b, c = (point.astype(float) for point in points)
    run = np.where(a == b, 1, b - a)
    expected = np.where(a == b, 1 / a, np.log1p(run / a) / run)
    assert_allclose(jax.jit(LOG.first_difference)(*points[:2]), expected, rtol=first)
    inverse = ScalarFunction(lambda t: 1 / t)
    assert_allclose(jax.jit(inverse.second_difference)(*points), 1 / (a * b * c), rtol=second)


@pytest.mark.parametrize(
    ("phi", "a", "b", "expected"),
    [
        (jnp.abs, -1e-7, 3e-7, 0.5),
        (jnp.sign, -1e-7, 1e-7, 1e7),
        (lambda t: t + jnp.sign(t), -1e-7, 1e-7, 1e7 + 1),
        (lambda t: jnp.exp(t) - 1, 1e-13, 2e-13, 1),
        (jnp.sqrt, 0.0, 4.0, 0.5),
    ],
)
def test_divided_differences_across_kinks_jumps_and_cancellation(phi, a, b, expected):
    assert_allclose(jax.jit(ScalarFunction(phi).first_difference)(a, b), expected, rtol=1e-10)


def test_projection_at_a_repeated_eigenvalue_has_the_identity_as_jacobian():
    cone = sj.Semidefinite(3)
    jacobian = jax.jit(jax.jacrev(cone.project))(np.array([4.0, 0, 1, 0, 0, 1]))
    assert_allclose(jacobian, np.eye(6), atol=1e-14)


@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivative_summed_one_idempotent_at_a_time(monkeypatch, inner):
    monkeypatch.setattr(lowner, "MAX_ENTRIES_AT_ONCE", 0)
    hessian = jax.jit(jax.jacrev(inner(lambda x: CONE.lowner(lambda t: t**2.5, x))))(POINT)
    expected = jax.jit(jax.hessian(lambda x: power(jnp.append(x, 2.5))))(POINT)
    assert_allclose(hessian, expected, atol=1e-11)


def test_hessian_vector_product_of_order_200_needs_a_few_matrices_of_memory():
    cone = sj.Semidefinite(200)
    gradient = jax.grad(lambda x: jnp.sum(cone.log(x) ** 2))
    x = jax.ShapeDtypeStruct((cone.dim,), float)
    compiled = jax.jit(lambda x, h: jax.jvp(gradient, (x,), (h,))).lower(x, x).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 8 * 200**2


def test_phi_must_be_scalar():
    with pytest.raises(ValueError, match="real scalar"):
        CONE.lowner(lambda t: jnp.stack([t, t]), POINT)
