"""Conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from scpjax.fusion import Flag, Packed, dot, together
from scpjax.linalg.matrix import Vector
from scpjax.xla.branches import either

Operator = Callable[[Vector], Vector]
Scalar = Float[Array, ""]


class Coefficients(Packed):
    iterations: Scalar
    length: Scalar
    inverse_size: Scalar
    """The reciprocal of rᵀM⁻¹r before the last iteration, or 0 to begin the directions afresh."""
    gain: Scalar
    """How much that iteration lowered the squared energy norm of the error."""
    total_gain: Scalar


class KrylovIterate(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    coefficients: Coefficients

    @classmethod
    def at_zero(cls, right_side: Vector) -> "KrylovIterate":
        zero = jnp.zeros_like(right_side)
        return cls(zero, right_side, zero, Coefficients.of(zero.dtype, length=1))

    def advance(
        self, times: Operator, preconditioned: Vector, is_plain: Flag | bool
    ) -> "KrylovIterate":
        """One iteration, given M⁻¹r. A plain one adds that as it is, and the next begins afresh."""
        solution, residual, direction, last = self
        if is_plain is True:
            now = last.replace(iterations=last.iterations + 1)
            return KrylovIterate(
                solution + preconditioned, residual - times(preconditioned), direction, now
            )
        (size,) = together(dot(residual, preconditioned))
        direction = preconditioned + size * last.inverse_size * direction
        image = times(direction)
        # `size` equals this slope until rounding takes over, and would then give a wild step.
        slope, curvature = together(dot(residual, direction), dot(image, direction))
        length = jnp.where(is_plain, 1, _ratio(slope, curvature))
        now = last.replace(
            iterations=last.iterations + 1,
            length=length,
            inverse_size=jnp.where(is_plain, 0, _ratio(1.0, size)),
            gain=length * slope,
            total_gain=last.total_gain + length * slope,
        )
        return KrylovIterate(
            solution + now.length * direction, residual - now.length * image, direction, now
        )


def conjugate_gradients(
    times: Operator,
    precondition: Operator,
    right_side: Vector,
    goes_on: Callable[[KrylovIterate], Flag],
    is_exact: Flag | bool = False,
) -> KrylovIterate:
    """Iterate from zero on a semidefinite system: once, and then while `goes_on`.

    A preconditioner that `is_exact` gives the solution with no product, and no residual.
    """

    def step(last: KrylovIterate) -> KrylovIterate:
        correction, before = precondition(last.residual), last.coefficients
        return either(
            is_exact,
            lambda: KrylovIterate(
                correction, 0 * correction, correction, before.replace(iterations=1)
            ),
            lambda: last.advance(times, correction, False),
        )

    return lax.while_loop(
        lambda last: (last.coefficients.iterations == 0) | goes_on(last),
        step,
        KrylovIterate.at_zero(right_side),
    )


def _ratio(numerator: Scalar | float, denominator: Scalar) -> Scalar:
    return jnp.where(denominator == 0, 0, numerator / denominator)
