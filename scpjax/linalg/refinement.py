"""Iterative refinement, which takes regularisation and rounding errors out of a solve."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from scpjax.fusion import Flag, Packed, norm, together
from scpjax.linalg.krylov import Operator, Scalar
from scpjax.linalg.matrix import Vector
from scpjax.parallel.batching import only_if

# Refinement ends when a sweep leaves this share of the error, or after this many sweeps.
SLOW = 0.7
MAX_SWEEPS = 10


class _Sweep(Packed):
    error: Scalar
    improved: Flag
    goes_on: Flag


def refined_solve(
    times: Operator, solve: Operator, right_side: Vector, unit: Vector, accuracy: Scalar
) -> Vector:
    """`solve`, and refine while that pays, until `unit` times the residual is within `accuracy`.

    If that is infinite, the residual is not even computed. Directions that are much flatter than
    the regularisation stay damped. A Krylov method would resolve them, and would then follow
    rounding errors on problems that have no interior.
    """
    is_refined = accuracy < jnp.inf

    def sweep(carry: tuple) -> tuple:
        count, _, before, solution, residual = carry
        new = solution + solve(residual)

        def check() -> tuple[_Sweep, Vector]:
            left = right_side - times(new)
            (error,) = together(norm(unit * left))
            pays = (error < SLOW * before.error) & (count + 1 < MAX_SWEEPS)
            goes_on = pays & (error > accuracy)
            return before.replace(error=error, improved=error < before.error, goes_on=goes_on), left

        now, residual = only_if(is_refined, check, (before, residual))
        solution = jnp.where((count == 0) | now.improved, new, solution)
        return count + 1, is_refined & now.goes_on, now, solution, residual

    start = 0, True, _Sweep.of(unit.dtype, error=np.inf), jnp.zeros_like(right_side), right_side
    return lax.while_loop(lambda carry: carry[1], sweep, start)[3]
