"""Iterative refinement, which takes regularisation and rounding errors out of a solve."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from scpjax.fusion import Flag, Packed, norm, together
from scpjax.linalg.krylov import Iterate, Operator, Scalar
from scpjax.linalg.matrix import Vector
from scpjax.parallel.batching import only_if

# Refinement ends after PATIENCE sweeps in a row that each leave this share of the least error so
# far, or after MAX_SWEEPS.
SLOW = 0.7
PATIENCE = 5
MAX_SWEEPS, BRIEF_SWEEPS = 20, 3
# A plain sweep that leaves less than this share needs no help.
QUICK = 0.25


class _Progress(Packed):
    least_error: Scalar
    idle: Scalar
    improved: Flag
    is_slow: Flag
    is_damped: Flag
    may_polish: Flag


class Refined(NamedTuple):
    """The best iterate. The other two mean nothing unless it was refined.

    Attributes:
        least_norm: The first solve less the second. Where the system is singular, each of them has
            the same null vector for the part of the right side that has no solution.
    """

    solution: Vector
    error: Scalar
    least_norm: Vector


def refined_solve(
    times: Operator,
    solve: Operator,
    right_side: Vector,
    accuracy: Scalar,
    unit: Vector,
    *,
    noise: float = 0.0,
    is_damped: bool = False,
    slight: tuple[float, np.ndarray] | None = None,
    is_brief: Flag | bool = False,
) -> Refined:
    """`solve`, and refine by conjugate gradients while that pays.

    They resolve directions that are much flatter than the regularisation. The error need not fall
    at each sweep, so the result is the best iterate.

    Args:
        accuracy: The error to reach. If it is infinite, the residual is not even computed.
        unit: What the residual is multiplied by in the error.
        noise: The share of the solution that counts as error too. The residual is only ever
            updated, and does not show the rounding error of a huge step. With it, plain sweeps go
            on beyond `accuracy` while they gain, since the least unknowns may be those that matter.
        is_damped: Take plain sweeps, which leave flat directions alone.
        slight: Take them too once the error is within this multiple of `accuracy`, and within
            this share of some entry of the solution; and before that, while they are quick. The
            system is indefinite, so on a residual that is not yet flat, conjugate gradients may
            break down and leap along a direction that was to be left alone.
        is_brief: End after BRIEF_SWEEPS, the first solve included.
    """
    is_refined = bool(noise) or accuracy < jnp.inf

    def sweep(carry: tuple) -> tuple:
        is_first, _, last, before, best, least_norm = carry
        correction = solve(last.residual)

        def checked() -> tuple[Iterate, _Progress]:
            is_plain = is_first if slight is None else before.is_damped | ~before.is_slow
            new = last.advance(times, correction, is_damped or is_plain)
            errors, sizes = jnp.abs(unit * new.residual), jnp.abs(new.solution / unit)
            error, floor, size = together(
                norm(errors + noise * sizes if noise else errors),
                norm(noise * sizes) if noise else np.inf,
                0.0 if slight is None else norm(slight[1] * sizes),
            )
            gains = error < SLOW * before.least_error
            is_slight = slight is not None and error <= jnp.minimum(slight[0] * accuracy, size)
            return new, before.replace(
                least_error=jnp.fmin(error, before.least_error),
                idle=jnp.where(gains, 0, before.idle + 1),
                improved=error < before.least_error,
                is_slow=before.is_slow | (error > QUICK * before.least_error),
                is_damped=before.is_damped | is_slight | (error <= accuracy),
                may_polish=gains & (SLOW * error > floor),
            )

        new, now = only_if(is_refined, checked, (last, before))
        best = jnp.where(is_first, correction, jnp.where(now.improved, new.solution, best))
        least_norm = jnp.where(
            last.coefficients.iterations == 1, last.solution - correction, least_norm
        )
        most = jnp.where(is_brief, BRIEF_SWEEPS, MAX_SWEEPS)
        pays = (now.idle < PATIENCE) & (new.coefficients.iterations < most)
        is_short = (now.least_error > accuracy) | now.may_polish
        return False, is_refined & pays & is_short, new, now, best, least_norm

    first, progress = Iterate.at_zero(right_side), _Progress.of(unit.dtype, least_error=np.inf)
    start = True, True, first, progress, first.solution, first.solution
    *_, progress, best, least_norm = lax.while_loop(lambda carry: carry[1], sweep, start)
    return Refined(best, progress.least_error, least_norm)
