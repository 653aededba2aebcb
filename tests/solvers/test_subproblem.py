"""The structured gradient and Newton matrix of (28) are what autodiff gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import scpjax as sj
from scpjax.algebra.spectrum import Spectrum
from scpjax.linalg.rotated import Rotated
from scpjax.reductions.canonical import canonical
from scpjax.solvers.subproblem import multiplier, penalty_rates, sensitivity, subproblem
from tests.derivatives.test_implicit import EVERY_ALGEBRA

CONE, N = sj.Product(sj.Zero(2), EVERY_ALGEBRA), 5


@jax.jit
def both_ways(problem, x, log_multiplier, mu):
    form = canonical(problem).stated
    rates = penalty_rates(form.layout, mu)
    spectrum = Spectrum.of(form.layout, log_multiplier + rates * (form.A @ x - form.b))
    A = Rotated(form.A, spectrum)
    gradient = form.objective.gradient(x) + A.transpose_times(multiplier(spectrum))
    matrix = form.objective.P + A.gram(rates * sensitivity(spectrum))
    automatic = [d(subproblem)(x, form, log_multiplier, mu) for d in (jax.grad, jax.hessian)]
    return (gradient, matrix), automatic


@pytest.mark.parametrize("spread", [0.0, 1e-9, 0.3], ids=["repeated", "close", "distinct"])
def test_newton_model_equals_autodiff(spread):
    random = np.random.default_rng(0)
    q, x = random.normal(size=(2, N))
    b, log_multiplier = spread * random.normal(size=(2, CONE.dim))
    problem = sj.ConeProgram(q, random.normal(size=(CONE.dim, N)), b, CONE, np.eye(N))
    for structured, automatic in zip(
        *both_ways(problem, spread * x, log_multiplier, jnp.array(0.7)), strict=True
    ):
        assert_allclose(structured, automatic, rtol=1e-10)


def test_value_is_equation_28():
    cone, random = sj.Semidefinite(3), np.random.default_rng(1)
    A, (b, w), (q, x) = (
        random.normal(size=(6, 2)),
        random.normal(size=(2, 6)),
        random.normal(size=(2, 2)),
    )
    exponent = np.asarray(cone.unpack(w + 0.5 * (A @ x - b)))
    form = canonical(sj.ConeProgram(q, A, b, cone)).stated
    found = jax.jit(subproblem)(x, form, w, jnp.array(0.5))
    assert_allclose(found, q @ x + np.trace(scipy.linalg.expm(exponent)) / 0.5, rtol=1e-12)
