"""A symmetric solve that tells a singular system from one that is only ill-conditioned.

It refines a regularised solve M⁻¹. A plain sweep takes KM⁻¹r off the residual r, and so the share
σ/(σ + δ) of its part along a singular value σ. If no more than rounding error comes off, then r is
the least-squares residual. If some does, but slowly, conjugate residuals take over. Should they
not converge either, nothing is known about the solution.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from scpjax.form.objective import Scalar
from scpjax.fusion import Flag, Packed, dot, highest, norm, together
from scpjax.fusion.arrays import or_one
from scpjax.linalg.krylov import Operator
from scpjax.linalg.matrix import Vector

# A solve aims at the first relative residual. Above the second, the system counts as singular.
SWEEP_ACCURACY = {"float64": 1e-10, "float32": 1e-5}
MAX_ERROR = {"float64": 1e-5, "float32": 1e-2}
# A sweep that takes less than this share off the residual has met rounding error alone.
SINGULAR = {"float64": 1e-7, "float32": 1e-2}
# The regularised solve errs by less than this share.
ROUGHEST = 0.1
# Plain sweeps go on while each takes off less than this share of what the one before did.
QUICK_SWEEP = 0.25
# So do they where the residual is this nearly orthogonal to what would come off it.
STAGNANT = 1e-3
# A product with the system errs by about this many rounding units of the solution.
PRODUCT_NOISE = 10.0
# Once that is this share of the right side, the solution has no digits to speak of.
MOST_NOISE = 0.1
# Within this many times that error, another sweep is not worth its time.
ENOUGH = 100.0
MAX_SWEEPS = 300


class Solved(NamedTuple):
    """The solution, its residual, and the size of that relative to the right side's.

    Attributes:
        has_converged: Whether it solves the system, or at least its least-squares problem.
    """

    solution: Vector
    residual: Vector
    error: Scalar
    has_converged: Flag


class _Scalars(Packed):
    count: Scalar
    taken: Scalar
    """The square of the last KM⁻¹r."""
    square: Scalar
    """That of the last direction's image, or 0 after a plain sweep."""
    null_in_direction: Scalar
    null: Scalar
    """How many times the solution holds M⁻¹ of the part of the right side that has no solution."""
    is_singular: Flag
    error: Scalar
    noise: Scalar
    is_within: Flag
    is_explained: Flag
    """Whether the error of the matrix, or rounding, explains all that is left."""
    goes_on: Flag


def least_squares(
    times: Operator,
    regularised: Operator,
    right_side: Vector,
    unit: Vector,
    n: int,
    doubt: Any,
    flat: Any = 0.0,
) -> Solved:
    """Solve, leaving out the part of the right side that has no solution.

    Args:
        unit: The system is measured with its rows and columns multiplied by this.
        n: The first so many unknowns are dx.
        doubt: For each row, the error of the matrix itself. A residual of that share of dx may come
            from a singular value that should be zero, and to resolve it would be wrong.
        flat: What a sweep takes off along a singular value of the size of that error.
    """
    dtype, (size,) = unit.dtype, together(norm(unit * right_side))
    side, is_dx = unit * right_side / or_one(size), np.arange(len(unit)) < n

    def sweep(carry: tuple) -> tuple:
        last, solution, residual, direction, image, _ = carry
        correction = regularised(residual / unit)
        taken = unit * times(correction)
        whole, square, slope, overlap = together(
            dot(residual, residual), dot(taken, taken), dot(residual, taken), dot(taken, image)
        )
        is_quick = (square < QUICK_SWEEP**2 * last.taken) & (last.square == 0)
        # The solve's own errors come off in full, and are new at each sweep. A slow part is not.
        is_noise = (jnp.abs(slope) <= 2 * (square + last.taken)) & (2 * overlap < square)
        is_noise &= ~is_quick & (last.square == 0) & (square <= ROUGHEST**2 * whole)
        least = jnp.where(last.error <= MAX_ERROR[dtype.name], jnp.minimum(flat, ROUGHEST), 0)
        is_singular = is_noise | (square <= jnp.maximum(least, SINGULAR[dtype.name]) ** 2 * whole)
        is_plain = is_quick | is_singular | last.is_explained
        is_plain |= slope**2 <= STAGNANT**2 * square * whole
        beta = jnp.where(is_plain | (last.square == 0), 0, -overlap / last.square)
        now = last.replace(taken=square, square=~is_plain * jnp.abs(square + beta * overlap))
        length, null = jnp.where(is_plain, 1, slope / now.square), 1 + beta * last.null_in_direction
        direction, image = correction + beta * direction, taken + beta * image
        solution, residual = solution + length * direction, residual - length * image

        sizes = jnp.abs(solution / unit)
        error, largest, of_dx = together(norm(residual), norm(sizes), norm(sizes * is_dx))
        explained = doubt * jnp.where(is_dx, of_dx, jnp.minimum(of_dx, 1))
        (excess,) = together(highest(jnp.abs(residual) - explained))
        noise, is_within = (
            PRODUCT_NOISE * jnp.finfo(dtype).eps * largest,
            excess <= SWEEP_ACCURACY[dtype.name],
        )
        # An exact matrix may have singular values that a small residual still hides.
        is_explained = is_within & ((excess < error) | (error <= ENOUGH * noise))
        # The least unknowns may be those that matter, so sweeps go on for as long as they gain.
        has_stalled = (error > last.error / 2) & ~is_quick
        is_done = is_explained & ((error <= ENOUGH * noise) | has_stalled) | is_singular
        now = now.replace(
            count=last.count + 1,
            null_in_direction=null,
            null=last.null + length * null,
            is_singular=is_singular,
            **dict(error=error, noise=noise, is_within=is_within, is_explained=is_explained),
            goes_on=~is_done & (last.count + 1 < MAX_SWEEPS) & (error < jnp.inf),
        )
        return now, solution, residual, direction, image, correction

    first, zero = _Scalars.of(dtype, taken=np.inf, error=np.inf, goes_on=True), jnp.zeros_like(side)
    start = first, zero, side, zero, zero, zero
    last, solution, *_, correction = lax.while_loop(lambda carry: carry[0].goes_on, sweep, start)
    is_short = last.is_singular | (last.error > MAX_ERROR[dtype.name])
    solution = size * (solution - is_short * last.null * correction)
    has_converged = (last.is_within | last.is_singular) & (last.noise < MOST_NOISE)
    return Solved(solution, right_side - times(solution), last.error + last.noise, has_converged)
