"""A primal-dual interior-point method.

It follows the central path of the homogeneous embedding

    Px + Aᵀz + qτ = 0,    Ax + s − bτ = 0,    qᵀx + bᵀz + xᵀPx/τ + κ = 0,

by Mehrotra's predictor and corrector. A limit with τ > 0 is a solution, and one with κ > 0 is a
certificate. Each iterate is divided by its τ, so that it is a candidate as it stands.

A direction is affine in dτ. The first solve finds its *rates*: the solution for −q and b. Near a
solution the iterate is a good guess at them, and only the change from it is solved for. Near a
certificate the guess is zero, and τ is expected to fall in full. Either way the unknowns are small,
and so is the error that regularisation leaves.
"""

import dataclasses
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from scpjax.algebra.blocks import Element
from scpjax.form import Form
from scpjax.form.objective import Quadratic, Scalar
from scpjax.fusion import Flag, Packed, dot, norm, together
from scpjax.fusion.arrays import or_one
from scpjax.linalg.matrix import Vector, transpose_times
from scpjax.plan.plan import Plan
from scpjax.solvers.interior_point.scaling import ConeScaling
from scpjax.solvers.step import Candidate, LinearModel, Residuals, Unknowns

# A step solves for the rates, the predictor and the corrector.
SOLVES = 3
# A short step goes the first share of the way to the boundary, and a full step the second.
TO_BOUNDARY = (0.9, 0.99)
# The factor adds these to the inverse weights. More would leave an error in the rows, and less
# would drown the other weights in rounding.
ON_CONES = {"float64": 1e-11, "float32": 1e-6}
ON_EQUALITIES = {"float64": 1e-9, "float32": 1e-3}
# On the way to a certificate s may vanish beside z, and all inverse weights with it. Beyond this
# ratio the regularisation shrinks too.
IMBALANCE = 100.0
# Refinement would double the cost of a step. It begins once a step has left the residuals this
# share above their target, and stops at the second share of them.
SLOPPY = 0.2
PATH_ACCURACY = 1e-4
# Residuals below this share of the gap hold nothing up, whatever their target is.
HARMLESS = 0.1
# From this share of the tolerance in the gap on, τ stays as it is.
FROZEN_TAU = 0.1
# Near a solution with no kink, a step leaves less than this share of the gap.
QUICK_STEP = 1e-2
# Once κ outweighs τ so far, the iterate may be a certificate.
DIVERGING = 1e3
# How far x may go along a ray at no cost in steps. Rounding in s grows with it.
ROOM = 300.0


class PathScalars(Packed):
    kappa: Scalar
    first: Scalar
    """The size of s at the start, which is the unit of the primal residual."""
    gap: Scalar
    nominal: Scalar
    """The size that the residuals would have after exact solves, from a start of at least 1."""
    allowed: Scalar
    """The size beyond which solves are refined."""
    is_slow: Flag
    """Whether the last step gained less than convergence at a strict solution would."""
    is_careful: Flag
    """Whether the rest of the pass asks for an orthogonal factorisation."""
    is_centring: Flag
    """Whether the gap is to stay as it is. See `SmoothPath`."""


class PathState(NamedTuple):
    x: Vector
    s: Element
    z: Element
    scalars: PathScalars

    @property
    def candidate(self) -> Candidate:
        return Candidate(self.x, self.z, self.scalars.gap)

    @property
    def is_diverging(self) -> Flag:
        return self.scalars.kappa > DIVERGING

    def told(self, **flags: Flag) -> "PathState":
        """With what the stopping test has found out."""
        return self._replace(scalars=self.scalars.replace(**flags))


class CourseScalars(Packed):
    mu: Scalar
    gap_residual: Scalar
    """That of the embedding's third equation."""
    tau_slope: Scalar
    """Minus the derivative of that equation by τ, with dκ eliminated: κ + xᵀPx."""
    size: Scalar
    is_refined: Flag


class Course(NamedTuple):
    """The linearisation at one iterate.

    Attributes:
        residuals: Those of the first two equations, without τ's terms if it is expected to fall.
        gap_row: The derivative of the third equation by x and z.
        primal: Ax + s − b.
        dual: The part of ∇f + Aᵀz that `SmoothPath` removes in full.
    """

    model: LinearModel
    scaling: ConeScaling
    residuals: Unknowns
    gap_row: Unknowns
    primal: Element
    terms: CourseScalars
    dual: Any = None


class Lengths(Packed):
    centring: Scalar
    """Mehrotra's σ. A full step leaves this share of the residuals."""
    dtau: Scalar
    dkappa: Scalar
    inverse_step: Scalar
    """The reciprocal of the step that reaches the boundary."""
    next_centring: Scalar


class Direction(NamedTuple):
    """A direction. Its `change` of x and z leaves out dτ times the guess.

    Attributes:
        target: The right side of the linearised complementarity, as in `ConeScaling`.
        correction: Its second-order term, for the direction after it.
    """

    change: Unknowns
    target: Element
    correction: Element
    lengths: Lengths

    @classmethod
    def blank(cls, unknowns: Unknowns, rows: Element) -> "Direction":
        """The one before the predictor. Its change and its target are never read."""
        return cls(unknowns, rows, jnp.zeros_like(rows), Lengths.of(rows.dtype, inverse_step=1))


@dataclasses.dataclass(frozen=True, eq=False)
class InteriorPointMethod:
    """The iteration on one scaled problem with a quadratic objective.

    Attributes:
        levels: The path has s∘z = μ·levels, which is constant within each block.
    """

    form: Form
    plan: Plan
    levels: Element
    tol: Any

    def start(self, x: Vector, is_fitted: Flag) -> PathState:
        """Units that `is_fitted` to an earlier iterate already have room for its x."""
        form, dtype = self.form, self.form.b.dtype
        identity = jnp.asarray(form.layout.identity, dtype)
        size = jnp.where(is_fitted, 1, self._first_slack(identity)).astype(dtype)
        scalars = PathScalars.of(dtype, kappa=size, first=size, gap=1, nominal=1, allowed=np.inf)
        z = jnp.sqrt(self.levels) * identity
        return PathState(jnp.zeros_like(x), size * z, z, scalars)

    def linearise(self, state: PathState, at: Residuals, hessian: Any) -> Course:
        """The scaling, and the system for the rates."""
        (x, s, z, scalars), layout, b = state, self.form.layout, self.form.b
        scaling, q = ConeScaling.at(layout, s, z), self._linear_cost(at, hessian)
        frame, inverse_weights = scaling.frame, scaling.inverse_weights
        overlap, slope, curvature, support, dual, primal, of_s, of_z, degree = together(
            *(dot(s, z), dot(at.gradient, x), dot(at.gradient - q, x), dot(b, z)),
            *(norm(at.dual), norm(at.primal + s), norm(s), norm(z)),
            dot(self.levels, layout.identity.astype(x.dtype) ** 2),
        )
        size = jnp.maximum(dual, primal / scalars.first)
        terms = CourseScalars.of(
            x.dtype,
            mu=(overlap + scalars.kappa) / (degree + 1),
            gap_residual=slope + support + scalars.kappa,
            tau_slope=scalars.kappa + curvature,
            size=jnp.maximum(size, scalars.nominal),
            is_refined=size >= scalars.allowed,
        )

        shrink = jnp.where(of_s > 0, jnp.minimum(1, IMBALANCE * of_s / of_z), 1)
        weights = 1 / (inverse_weights + shrink * self._least_inverse_weights(x.dtype))
        near, far = jnp.concatenate([-at.dual, s - at.primal]), jnp.concatenate([-q, b])
        side = jnp.where(self._guess(state) > 0, near, far)
        accuracy = jnp.where(terms.is_refined, PATH_ACCURACY * terms.size, jnp.inf)
        model, falls = (
            LinearModel(frame, weights, inverse_weights, side, accuracy),
            scalars.kappa >= 1,
        )
        primal = frame.to_peirce(at.primal + s + jnp.where(falls, b, 0))
        residuals = jnp.concatenate([at.dual - jnp.where(falls, q, 0), primal])
        gap_row = jnp.concatenate(
            [2 * at.gradient - q, frame.to_peirce(b) if self.plan.tactics.guesses_rates else b]
        )
        return Course(model, scaling, residuals, gap_row, at.primal + s, terms)

    def completed(self, course: Course, right_side: Unknowns) -> Course:
        """With no guess the rates' side is b itself, which is rotated only there."""
        if self.plan.tactics.guesses_rates:
            return course
        n = self.form.A.shape[1]
        return course._replace(gap_row=jnp.concatenate([course.gap_row[:n], right_side[n:]]))

    def next_side(
        self, state: PathState, course: Course, last: Direction
    ) -> tuple[Direction, Unknowns]:
        """The right side of the predictor, when `last` is blank, and then of the corrector."""
        scaling, centring = course.scaling, last.lengths.next_centring
        mu = course.terms.mu * self.levels
        target = scaling.target(state.s, state.z, centring * mu, last.correction)
        top, bottom = (
            (centring - 1) * part for part in jnp.split(course.residuals, [len(state.x)])
        )
        return last._replace(target=target), jnp.concatenate([top, bottom - scaling.root * target])

    def direct(
        self, state: PathState, course: Course, last: Direction, rates: Unknowns, solution: Unknowns
    ) -> Direction:
        """The direction for the `solution` of that side, and how far it may go."""
        scaling, terms, kappa = course.scaling, course.terms, state.scalars.kappa
        centring, guess, before = last.lengths.next_centring, self._guess(state), last.lengths
        share, expected = 1 - centring, (centring - 1) * (kappa >= 1)
        tau_target = centring * terms.mu - kappa - before.dtau * before.dkappa

        along, along_rates = together(dot(course.gap_row, solution), dot(course.gap_row, rates))
        along_guess = guess * (terms.gap_residual + terms.tau_slope - 2 * kappa)
        defect = share * terms.gap_residual + tau_target - expected * terms.tau_slope + along
        if course.dual is not None:
            defect += centring * together(dot(state.x, course.dual))[0]
        slope = terms.tau_slope - along_guess - along_rates
        dtau = jnp.where(self._is_tau_frozen(state), 0, expected + defect / slope)
        now = before.replace(centring=centring, dtau=dtau, dkappa=tau_target - kappa * dtau)
        change = solution + (now.dtau - expected) * rates

        of_z = scaling.root * change[len(state.x) :]
        if self.plan.tactics.guesses_rates:
            of_z += guess * now.dtau * scaling.scaled
        least = jnp.maximum(-now.dtau, -now.dkappa / kappa)
        inverse_step, correction = scaling.follow(state.s, state.z, last.target - of_z, of_z, least)
        centring = (1 - 1 / jnp.maximum(inverse_step, 1)) ** 3
        now = now.replace(inverse_step=inverse_step, next_centring=centring)
        return Direction(change, last.target, correction, now)

    def advance(
        self, course: Course, direction: Direction, at: Residuals, hessian: Any, state: PathState
    ) -> PathState:
        """Take the step, and divide by the new τ."""
        (x, s, z, before), frame, lengths = state, course.scaling.frame, direction.lengths
        length, cost = self._length(state, direction, at, hessian)
        tau, growth = 1 + length * lengths.dtau, length * lengths.dtau * self._guess(state)

        (dx, dz), A, b = jnp.split(direction.change, [len(x)]), self.form.A, self.form.b
        ds = course.scaling.slack_change(
            direction.target - course.scaling.root * dz,
            lambda: lengths.dtau * b - A @ dx - (1 - lengths.centring) * course.primal,
        )
        x = self._moved(state, direction, length)
        s = ((1 - growth) * s + length * ds) / tau
        z = ((1 + growth) * z + length * frame.from_peirce(dz)) / tau

        overlap, support, cost = together(dot(s, z), dot(self.form.b, z), dot(cost, x))
        nominal = course.terms.size * (1 - length * (1 - lengths.centring)) / tau
        gap = overlap / (1 + jnp.abs(support) + jnp.abs(cost))
        nominal = jnp.maximum(nominal, HARMLESS * jnp.minimum(gap, 1))
        # Far below the tolerance, residuals may trail the gap for as long as they fall.
        trailing = jnp.minimum(QUICK_STEP * self.tol, course.terms.size / 2)
        scalars = before.replace(
            kappa=(before.kappa + length * lengths.dkappa) / tau,
            gap=gap,
            is_slow=gap > QUICK_STEP * before.gap,
            nominal=nominal,
            allowed=jnp.where(
                course.terms.is_refined, 0, jnp.maximum((1 + SLOPPY * length) * nominal, trailing)
            ),
        )
        return PathState(x, s, z, scalars)

    def _linear_cost(self, at: Residuals, hessian: Any) -> Vector:
        return self._q

    def _least_inverse_weights(self, dtype: np.dtype) -> np.ndarray:
        is_equality = self.form.layout.is_equality
        return np.where(is_equality, ON_EQUALITIES[dtype.name], ON_CONES[dtype.name]).astype(dtype)

    def _is_tau_frozen(self, state: PathState) -> Flag:
        """The third equation adds up all terms, so in the end its rounding error would decide τ."""
        return (self._guess(state) > 0) & (state.scalars.gap < FROZEN_TAU * self.tol)

    def _length(
        self, state: PathState, direction: Direction, at: Residuals, hessian: Any
    ) -> tuple[Scalar, Vector]:
        """Most of the way to the boundary; and the linear cost that the gap is set beside."""
        (short, full), lengths = TO_BOUNDARY, direction.lengths
        longest, most = 1 / jnp.abs(lengths.inverse_step), cast(Any, full)
        if self.plan.tactics.is_piecewise_linear:
            # The pair that blocks the step may shrink as much as the predictor has shrunk all.
            # Convergence is then quadratic.
            least = jnp.finfo(longest.dtype).eps ** 0.5
            left = jnp.maximum(jnp.cbrt(lengths.centring), state.scalars.gap)
            most = jnp.clip(1 - left, full, 1 - least)
        length = jnp.minimum(1, (short + (most - short) * jnp.minimum(longest, 1)) * longest)
        return length, self._linear_cost(at, hessian)

    def _moved(self, state: PathState, direction: Direction, length: Scalar) -> Vector:
        """x after a step of this length."""
        change, dx = length * direction.lengths.dtau, direction.change[: len(state.x)]
        return ((1 + change * self._guess(state)) * state.x + length * dx) / (1 + change)

    def _first_slack(self, identity: Element) -> Scalar | float:
        """The size of s at the start, where z = e.

        If the dual of a semidefinite program has no interior, x must go far along a ray. It settles
        at μ over the dual residual, and from there only creeps. So μ begins well above that
        residual, unless a multiple of e is feasible. On small blocks the finish does better.
        """
        form, q = self.form, self._q
        if form.objective.hessian(q) is not None or not self.plan.newton.has_large_blocks:
            return 1.0
        pull = transpose_times(form.A, identity)
        along, square = together(dot(pull, q), dot(q, q))
        return 1 + ROOM * together(norm(pull - jnp.minimum(along, 0) / or_one(square) * q))[0]

    def _guess(self, state: PathState) -> Scalar:
        """The multiple of the iterate that is the guess at the rates."""
        is_near = self.plan.tactics.guesses_rates and state.scalars.kappa < 1
        return jnp.asarray(is_near, state.x.dtype)

    @property
    def _q(self) -> Vector:
        assert isinstance(self.form.objective, Quadratic)
        return self.form.objective.q
