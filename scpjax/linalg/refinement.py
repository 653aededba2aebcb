"""Iterative refinement, which takes regularisation and rounding errors out of a solve."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from scpjax.fusion import Flag, Packed, norm, together
from scpjax.linalg.krylov import KrylovIterate, Operator, Scalar
from scpjax.linalg.matrix import Vector
from scpjax.xla.branches import only_if

# Refinement ends after IDLE_SWEEPS sweeps in a row that each leave this share of the least error so
# far, or after MAX_REFINEMENTS.
SLOW = 0.7
IDLE_SWEEPS = 5
MAX_REFINEMENTS, BRIEF_SWEEPS = 20, 3


class _Refinement(Packed):
    least_error: Scalar
    idle: Scalar
    improved: Flag


def refined_solve(
    times: Operator,
    solve: Operator,
    right_side: Vector,
    accuracy: Scalar,
    unit: Vector,
    *,
    is_damped: bool,
    is_brief: Flag | bool,
) -> Vector:
    """`solve`, and refine by conjugate gradients while that pays.

    They resolve directions that are much flatter than the regularisation. The error need not fall
    at each sweep, so the result is the best iterate.

    Args:
        accuracy: The error to reach. If it is infinite, the residual is not even computed.
        unit: What the residual is multiplied by in the error.
        is_damped: Take plain sweeps, which leave flat directions alone.
        is_brief: End after BRIEF_SWEEPS, the first solve included.
    """
    is_refined = accuracy < jnp.inf

    def sweep(carry: tuple) -> tuple:
        is_first, _, last, before, best = carry
        correction = solve(last.residual)

        def checked() -> tuple[KrylovIterate, _Refinement]:
            new = last.advance(times, correction, is_damped or is_first)
            (error,) = together(norm(unit * new.residual))
            return new, before.replace(
                least_error=jnp.fmin(error, before.least_error),
                idle=jnp.where(error < SLOW * before.least_error, 0, before.idle + 1),
                improved=error < before.least_error,
            )

        new, now = only_if(is_refined, checked, (last, before))
        best = jnp.where(is_first, correction, jnp.where(now.improved, new.solution, best))
        most = jnp.where(is_brief, BRIEF_SWEEPS, MAX_REFINEMENTS)
        pays = (now.idle < IDLE_SWEEPS) & (new.coefficients.iterations < most)
        return False, is_refined & pays & (now.least_error > accuracy), new, now, best

    first, progress = (
        KrylovIterate.at_zero(right_side),
        _Refinement.of(unit.dtype, least_error=np.inf),
    )
    start = True, True, first, progress, first.solution
    return lax.while_loop(lambda carry: carry[1], sweep, start)[-1]
