"""The central path for any smooth convex f.

The embedding is Andersen and Ye's, with τ∇f(x/τ) in the place of Px + qτ. At an iterate it has the
linearisation of a quadratic with P = ∇²f and q = ∇f − Px, so the direction is found as before. What
that linear model misses is dealt with in four ways:

- A block that the start is inside has s = b − Ax from the first, and so x never leaves it.
- Near a solution each step aims at no dual residual at all, since the next gradient brings more.
- The gap may not fall far below what f still has to gain, and a line search guards that gain.
- Once the gap is small enough, the steps are *centring* ones. Where ∇f is infinite on the boundary,
  as an entropy's is, only those let Newton's method converge.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from scpjax.algebra.spectrum import Spectrum
from scpjax.form.objective import Scalar
from scpjax.fusion import Flag, dot, together
from scpjax.linalg.matrix import Vector, hessian_times
from scpjax.solvers.interior_point.method import (
    PATH_ACCURACY,
    Course,
    Direction,
    InteriorPointMethod,
    PathScalars,
    PathState,
)
from scpjax.solvers.step import Residuals, Unknowns

# The start is inside a block if its slack exceeds this many rounding units of the terms.
INSIDE_UNITS = 8.0
# Below this gap τ stays as it is. Its equation holds xᵀ∇²f x, whose error grows as the gap falls.
SETTLED_GAP = 1e-5
# A step aims at a gap of at least this share of the predictor's work against the dual residual,
# unless that would not even halve it.
WORK_SHARE, SLOWEST = 0.1, 0.5
# The second-order term of a shorter predictor would drive the iterate against the boundary.
FAIR_STEP = 0.3
# Armijo's test. The rise of f above its tangent may take these shares of what the step gains from
# the curvature of f, and from the gap.
OF_CURVATURE, OF_GAP = 0.9, 0.1
# Values of f are compared with this many rounding units of slack.
SEARCH_NOISE = 30.0
# The search halves a step this many times before the method gives up.
MAX_HALVINGS = 40


@dataclasses.dataclass(frozen=True, eq=False)
class SmoothPath(InteriorPointMethod):
    """The iteration on one scaled problem."""

    def start(self, x: Vector, is_fitted: Flag) -> PathState:
        form, layout = self.form, self.form.layout
        identity, slack = jnp.asarray(layout.identity, x.dtype), form.b - form.A @ x
        noise = INSIDE_UNITS * jnp.finfo(x.dtype).eps * (jnp.abs(form.b) + jnp.abs(slack))
        depth = -layout.block_max(Spectrum.of(layout, -slack).left)
        s = jnp.where((depth > layout.block_max(noise)) & ~layout.is_equality, slack, identity)
        kappa = (together(dot(s, identity))[0] + 1) / (layout.degree + 1)
        scalars = PathScalars.of(x.dtype, kappa=kappa, first=1, gap=1, nominal=1)
        return PathState(x, s, identity, scalars)

    def linearise(self, state: PathState, at: Residuals, hessian: Any) -> Course:
        course = super().linearise(state, at, hessian)
        # The dual residual stays large, so a solve is refined to the size of what else is left.
        accuracy = PATH_ACCURACY * jnp.minimum(course.terms.size, course.terms.mu)
        # On the way to a certificate, all residuals must fall at one pace.
        dual = jnp.where(state.scalars.kappa < 1, at.dual, 0)
        return course._replace(model=course.model._replace(accuracy=accuracy), dual=dual)

    def next_side(
        self, state: PathState, course: Course, last: Direction
    ) -> tuple[Direction, Unknowns]:
        centring = jnp.where(state.scalars.is_centring, 1, last.lengths.next_centring)
        last = last._replace(lengths=last.lengths.replace(next_centring=centring))
        last, side = super().next_side(state, course, last)
        return last, side - centring * jnp.pad(course.dual, (0, len(state.z)))

    def direct(
        self, state: PathState, course: Course, last: Direction, rates: Unknowns, solution: Unknowns
    ) -> Direction:
        found = super().direct(state, course, last, rates, solution)
        dx = found.change[: len(state.x)] - found.lengths.dtau * (1 - self._guess(state)) * state.x
        (work,) = together(dot(dx, course.dual))
        least = WORK_SHARE * jnp.abs(work) / (course.terms.mu * (self.form.layout.degree + 1))
        # The root makes Mehrotra's rule more cautious, since f spoils the centring too.
        centring = jnp.maximum(jnp.sqrt(found.lengths.next_centring), jnp.minimum(least, SLOWEST))
        is_fair = (found.lengths.inverse_step < 1 / FAIR_STEP) & ~state.scalars.is_centring
        correction = jnp.where(is_fair, found.correction, 0)
        lengths = found.lengths.replace(next_centring=centring)
        return found._replace(correction=correction, lengths=lengths)

    def _linear_cost(self, at: Residuals, hessian: Any) -> Vector:
        return at.gradient - hessian_times(hessian, at.x)

    def _least_inverse_weights(self, dtype: np.dtype) -> np.ndarray:
        """None on the cones, where it would let x cross the boundary."""
        return super()._least_inverse_weights(dtype) * self.form.layout.is_equality

    def _is_tau_frozen(self, state: PathState) -> Flag:
        scalars = state.scalars
        return (scalars.kappa < 1) & (scalars.is_centring | (scalars.gap < SETTLED_GAP))

    def _length(
        self, state: PathState, direction: Direction, at: Residuals, hessian: Any
    ) -> tuple[Scalar, Vector]:
        """It is NaN if no step passes the test."""
        objective, longest = self.form.objective, super()._length(state, direction, at, hessian)[0]
        (before, size), gap = together(
            objective.terms_along(at.x, at.x, at.gradient), dot(state.s, state.z)
        )
        noise = SEARCH_NOISE * objective.coarseness * jnp.finfo(gap.dtype).eps

        def attempt(carry: tuple) -> tuple:
            length = carry[0] / 2
            x = self._moved(state, direction, length)
            value, gradient = jax.value_and_grad(objective.value)(x)
            slope, curvature, zero_or_nan = together(
                dot(at.gradient, x - at.x),
                dot(x - at.x, hessian_times(hessian, x - at.x)),
                dot(0 * gradient, x),
            )
            allowed = OF_CURVATURE * jnp.abs(curvature) / length + OF_GAP * length * gap
            rise = jnp.abs(value - before - slope) + zero_or_nan
            return length, gradient, rise <= allowed + noise * (jnp.abs(before) + size)

        length, gradient, passes = lax.while_loop(
            lambda carry: ~carry[2] & (carry[0] > longest * 2.0**-MAX_HALVINGS),
            attempt,
            (2 * longest, at.gradient, jnp.asarray(False)),
        )
        return jnp.where(passes, length, jnp.nan), gradient
