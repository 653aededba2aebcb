"""What `throw=True` raises, and what it advises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import scpjax as sj
from scpjax.driver.checks import advice
from scpjax.xla.precision import Precision


def test_a_gradient_that_uses_no_value_still_raises():
    @jax.jit
    @jax.grad
    def gradient(b, weights):
        """min x with −b₂ ≤ x ≤ b₁."""
        problem = sj.ConeProgram([1.0], [[1], [-1]], b, sj.Nonnegative(2))
        solution = sj.solve(problem, sj.ExponentialMultiplier(), throw=True)
        return weights[0] * solution.x.sum() + weights[1] * solution.objective

    np.testing.assert_allclose(gradient(jnp.ones(2), jnp.ones(2)), [0, -2], atol=1e-7)
    # JAX reports a failed callback as either, depending on how the call was dispatched.
    with pytest.raises((RuntimeError, ValueError), match="primal_infeasible"):
        jax.block_until_ready(gradient(-jnp.ones(2), jnp.ones(2)))


@pytest.mark.parametrize(
    ("data", "arithmetic", "tol", "said", "suggests_float64"),
    [
        ("float64", None, None, "stalled", False),
        ("float32", None, None, "stalled", False),
        ("float32", None, 1e-5, "stalled", False),
        ("float32", "float32", None, "arithmetic was float32", True),
        ("float64", None, 1e-20, "`tol` is 1e-20, but float64 arithmetic", False),
        ("float64", "float32", 1e-8, "`tol` is 1e-08, but float32 arithmetic", True),
        ("float32", None, 1e-9, "`tol` is 1e-09, but float32 results", True),
    ],
)
def test_advice_names_the_cause(data, arithmetic, tol, said, suggests_float64):
    precision = Precision.choose(data, arithmetic)
    text = advice(sj.Status.numerical_error, precision, tol)
    assert said in text
    assert ("=jnp.float64" in text or "float64 data" in text) == suggests_float64
    assert "float" not in advice(sj.Status.primal_infeasible, precision, tol)
