"""The exact finish: Newton's method on the optimality conditions, tried once they are nearly met.

With v = z − s, a solution has z = Π(v). The pair weights γ of that projection give dz = WA dx
with W = γ/(1 − γ). On an orthant this holds the active rows as equalities and drops the others, so
that one step solves an LP or a QP whose active set is plain. On a curved boundary it converges
quadratically, where either method alone leaves x with an error near the root of the gap.

From further away it need not converge at all. So a *trial* leaves the method's state as it is, and
the method goes on from there if the trial fails. A warm start begins with one.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from scpjax.algebra.blocks import Element
from scpjax.algebra.differences import positive_part_difference
from scpjax.algebra.spectrum import Spectrum
from scpjax.form import Form
from scpjax.form.objective import Scalar
from scpjax.fusion import Flag, Packed, lowest, norm, together, total
from scpjax.linalg.matrix import Vector
from scpjax.plan.tactics import Tactics
from scpjax.solvers.step import Candidate, LinearModel, Residuals
from scpjax.solvers.warm import Warm
from scpjax.xla.branches import only_if, select

# The least inverse weight in the factor, which must keep some correct digits.
LEAST_INVERSE_WEIGHT = {"float64": 1e-9, "float32": 1e-4}
# Refinement takes that out again, down to this share of the least residual that is asked for.
FINISH_ACCURACY = 0.1
# From this relative gap on, a multiplier and its slack are far enough apart to tell which vanishes.
FIRST_GAP = 1e-2
# After a failure the gap must shrink by this factor, which takes either method about two steps.
PATH_WAIT, MULTIPLIER_WAIT = 1e-2, 1 / 8
# A trial goes on while each step leaves less than this share of its error. At a degenerate solution
# Newton's method gains only about a half each step, and the methods do better.
CONTRACTION = 0.35
# Its first step may still be finding the active set, and may raise the error by this factor.
FIRST_RISE = 10.0
# From an error of this share of the least eigenvalue, one more step settles even that eigenvalue.
DECIDED = 0.03
# A degenerate semidefinite program has a singular Newton system. With a multiple of the error
# added to it, as by Levenberg and Marquardt, convergence is still quadratic. The second is for a
# system that counting shows to be singular. Any other may still be so.
DAMPING = (2e-3, 0.2)


class TrialSchedule(Packed):
    running: Flag
    bound: Scalar
    """The error that the trial's last step must have got below, or inf before its first."""
    damping: Scalar
    next_gap: Scalar
    """The method's gap at which the next trial begins."""
    is_undecided: Flag
    """Whether the error of the last trial could still have put an eigenvalue on the wrong side."""


class FinishState(NamedTuple):
    """The last candidate, and when to go on from it."""

    x: Vector
    z: Element
    schedule: TrialSchedule


class Projected(NamedTuple):
    """z = Π(v) at some x, with the frame and the pair weights of its derivative."""

    x: Vector
    z: Element
    frame: Spectrum
    gamma: Element
    schedule: TrialSchedule


@dataclasses.dataclass(frozen=True, eq=False)
class Finish:
    form: Form
    tactics: Tactics
    tol: Any
    finest: Any
    """The least residual that the stopping test may ask for."""

    def start(self, x: Vector, warm: Warm | None) -> FinishState:
        idle = _idle(x.dtype)
        if warm is None:
            return FinishState(x, jnp.zeros_like(self.form.b), idle)
        # With this z, the first projection is that of the earlier solution's own z − s.
        z = warm.point.z - warm.primal_residual
        return FinishState(warm.point.x, z, idle.replace(running=warm.is_near))

    def attempt(
        self, state: FinishState, iterate: Candidate, uses_path: Any, may_begin: Any
    ) -> tuple[TrialSchedule, Projected]:
        """Go on with a trial, or begin one at the method's `iterate` if it is time to.

        The projection means nothing unless the schedule says that the trial is running. `uses_path`
        tells whether that method is the interior-point one.
        """
        before = state.schedule
        due = before.running | (iterate.gap <= before.next_gap) & may_begin
        projection = only_if(due, lambda: self._project(state, iterate, uses_path))
        return select(due, projection.schedule, before), projection

    def model(self, projection: Projected, at: Residuals) -> LinearModel:
        form, gamma, dtype = self.form, projection.gamma, at.x.dtype
        # Rounded equalities may contradict each other, and their multipliers must not run away.
        least = LEAST_INVERSE_WEIGHT[dtype.name] + form.least_ridge * form.layout.is_equality
        damping = projection.schedule.damping
        weights = gamma / (1 - gamma + least.astype(dtype) + damping)
        inverse_weights = (1 - gamma) / jnp.maximum(gamma, jnp.finfo(dtype).tiny ** 0.25)
        side = -jnp.concatenate([at.dual, at.primal])
        # On a curved boundary a step leaves the square of the error, and only the last is refined.
        is_last = self.tactics.is_piecewise_linear | (projection.schedule.bound**2 < self.tol)
        accuracy = jnp.where(is_last, FINISH_ACCURACY * self.finest, jnp.inf)
        return LinearModel(projection.frame, weights, inverse_weights, side, accuracy, damping)

    def _project(self, state: FinishState, iterate: Candidate, uses_path: Any) -> Projected:
        form, before, is_equality = self.form, state.schedule, self.form.layout.is_equality
        x, z = select(before.running, (state.x, state.z), (iterate.x, iterate.z))
        frame = Spectrum.of(form.layout, z + form.A @ x - form.b)
        projected = frame.compose(jnp.where(is_equality, frame.left, jnp.maximum(frame.left, 0)))
        gamma = jnp.where(is_equality, 1, positive_part_difference(frame.left, frame.right))
        error, margin, held, felt = together(
            norm(z - projected),
            lowest(jnp.where(form.layout.is_diagonal, jnp.abs(frame.left), jnp.inf)),
            *(total(rows.astype(x.dtype)) for rows in (gamma == 1, gamma > 0)),
        )

        # x must be able to meet all the held rows and, in a linear problem, be determined by rows.
        is_plain = (held <= len(x)) & ((felt >= len(x)) | (form.objective.hessian(x) is not None))
        running = (is_plain | self.tactics.is_damped | (iterate.gap <= self.tol)) & (
            error < before.bound
        )
        is_first, gap = before.bound == jnp.inf, iterate.gap
        bound = jnp.where(is_first, FIRST_RISE * jnp.maximum(error, gap), CONTRACTION * error)
        # However the earlier trials fall, one comes as the method reaches the tolerance.
        wait = jnp.where(uses_path, PATH_WAIT, MULTIPLIER_WAIT)
        later = jnp.maximum(wait * gap, jnp.where(gap > self.tol, self.tol, 0))
        # A small eigenvalue is also ill-determined, by about its reciprocal.
        decided = margin * jnp.minimum(DECIDED, margin / DECIDED)
        schedule = before.replace(
            running=running,
            is_undecided=error > jnp.maximum(decided, self.finest / FINISH_ACCURACY),
            damping=jnp.where(is_plain, DAMPING[0] * self.tactics.is_damped, DAMPING[1]) * error,
            bound=jnp.where(running, bound, jnp.inf),
            next_gap=jnp.minimum(before.next_gap, jnp.where(running | uses_path, later, jnp.inf)),
        )
        return Projected(x, projected, frame, gamma, schedule)


def _idle(dtype: np.dtype) -> TrialSchedule:
    return TrialSchedule.of(dtype, bound=np.inf, next_gap=FIRST_GAP)
