"""Conjugate gradients: the one Krylov method of the package."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from scpjax.fusion import Flag, Packed, dot, together
from scpjax.linalg.matrix import Vector

Operator = Callable[[Vector], Vector]
Scalar = Float[Array, ""]


class Coefficients(Packed):
    iterations: Scalar
    length: Scalar
    size: Scalar
    """rᵀM⁻¹r before the last iteration."""
    gain: Scalar
    """How much that iteration lowered the squared energy norm of the error."""
    total_gain: Scalar


class Iterate(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    coefficients: Coefficients


def conjugate_gradients(
    times: Operator,
    precondition: Operator,
    right_side: Vector,
    goes_on: Callable[[Coefficients], Flag],
) -> Iterate:
    """Iterate from zero on a semidefinite system: once, and then while `goes_on`."""

    def iteration(before: Iterate) -> Iterate:
        solution, residual, direction, last = before
        preconditioned = precondition(residual)
        (size,) = together(dot(residual, preconditioned))
        direction = preconditioned + _ratio(size, last.size) * direction
        image = times(direction)
        # `size` equals this slope until rounding takes over, and would then give a wild step.
        slope, curvature = together(dot(residual, direction), dot(image, direction))
        length = _ratio(slope, curvature)
        now = last.replace(
            iterations=last.iterations + 1,
            length=length,
            size=size,
            gain=length * slope,
            total_gain=last.total_gain + length * slope,
        )
        return Iterate(
            solution + now.length * direction, residual - now.length * image, direction, now
        )

    zero = jnp.zeros_like(right_side)
    return lax.while_loop(
        lambda last: (last.coefficients.iterations == 0) | goes_on(last.coefficients),
        iteration,
        Iterate(zero, right_side, zero, Coefficients.of(zero.dtype)),
    )


def _ratio(numerator: Scalar, denominator: Scalar) -> Scalar:
    return jnp.where(denominator > 0, numerator / denominator, 0)
