"""Conjugate gradients: the one Krylov method of the package."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from scpjax.fusion import Flag, Packed, dot, norm, together
from scpjax.linalg.matrix import Vector
from scpjax.parallel.batching import only_if

Operator = Callable[[Vector], Vector]
Scalar = Float[Array, ""]

# A refined solve ends after PATIENCE iterations in a row that each leave this share of the least
# error so far, or after MAX_ITERATIONS.
SLOW = 0.7
PATIENCE = 3
MAX_ITERATIONS = 12


class Coefficients(Packed):
    iterations: Scalar
    length: Scalar
    inverse_size: Scalar
    """The reciprocal of rᵀM⁻¹r, or 0 to begin the directions afresh."""
    gain: Scalar
    """How much the last iteration lowered the squared energy norm of the error."""
    total_gain: Scalar


class Iterate(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    coefficients: Coefficients

    @classmethod
    def at_zero(cls, right_side: Vector) -> "Iterate":
        zero = jnp.zeros_like(right_side)
        return cls(zero, right_side, zero, Coefficients.of(zero.dtype))

    def advance(self, times: Operator, preconditioned: Vector, in_full: Flag | bool) -> "Iterate":
        """One iteration, given M⁻¹r. `in_full` adds that as it is, and begins afresh after it."""
        last = self.coefficients
        (size,) = together(dot(self.residual, preconditioned))
        direction = preconditioned + size * last.inverse_size * self.direction
        image = times(direction)
        # `size` equals this slope until rounding takes over, and would then give a wild step.
        slope, curvature = together(dot(self.residual, direction), dot(image, direction))
        length = jnp.where(in_full, 1, jnp.where(curvature == 0, 0, slope / curvature))
        now = last.replace(
            iterations=last.iterations + 1,
            length=length,
            inverse_size=jnp.where(in_full | (size == 0), 0, 1 / size),
            gain=length * slope,
            total_gain=last.total_gain + length * slope,
        )
        solution = self.solution + now.length * direction
        return Iterate(solution, self.residual - now.length * image, direction, now)


def conjugate_gradients(
    times: Operator,
    precondition: Operator,
    right_side: Vector,
    goes_on: Callable[[Coefficients], Flag],
) -> Iterate:
    """Iterate from zero on a semidefinite system: once, and then while `goes_on`."""
    return lax.while_loop(
        lambda last: (last.coefficients.iterations == 0) | goes_on(last.coefficients),
        lambda last: last.advance(times, precondition(last.residual), False),
        Iterate.at_zero(right_side),
    )


class _Progress(Packed):
    least_error: Scalar
    idle: Scalar
    improved: Flag


def refined_solve(
    times: Operator, solve: Operator, right_side: Vector, unit: Vector, accuracy: Scalar
) -> Vector:
    """`solve` a regularised system, and take the regularisation out by conjugate gradients.

    They go on, while that pays, until `unit` times the residual is within `accuracy`. If that is
    infinite, the residual is not even computed. The system may be indefinite, so the result is the
    best iterate and not the last.
    """
    is_refined = accuracy < jnp.inf

    def iteration(carry: tuple) -> tuple:
        is_first, _, last, before, best = carry
        correction = solve(last.residual)

        def checked() -> tuple[Iterate, _Progress]:
            new = last.advance(times, correction, is_first)
            (error,) = together(norm(unit * new.residual))
            return new, before.replace(
                least_error=jnp.fmin(error, before.least_error),
                idle=jnp.where(error < SLOW * before.least_error, 0, before.idle + 1),
                improved=error < before.least_error,
            )

        new, now = only_if(is_refined, checked, (last, before))
        best = jnp.where(is_first, correction, jnp.where(now.improved, new.solution, best))
        pays = (now.idle < PATIENCE) & (new.coefficients.iterations < MAX_ITERATIONS)
        return False, is_refined & pays & (now.least_error > accuracy), new, now, best

    first, progress = Iterate.at_zero(right_side), _Progress.of(unit.dtype, least_error=np.inf)
    start = True, True, first, progress, first.solution
    return lax.while_loop(lambda carry: carry[1], iteration, start)[-1]
