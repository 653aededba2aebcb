"""A primal-dual interior-point method.

It follows the central path of the homogeneous embedding

    Px + Aᵀz + qτ = 0,    Ax + s − bτ = 0,    qᵀx + bᵀz + xᵀPx/τ + κ = 0,

by Mehrotra's predictor and corrector. A limit with τ > 0 is a solution, and one with κ > 0 is a
certificate. A cone's scaling is a frame and a weight for each coordinate, so the step solves
the same Newton system as the multiplier method.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Element
from scpjax.form import Form
from scpjax.form.objective import Quadratic, Scalar
from scpjax.linalg.matrix import Vector, hessian_times, largest, transpose_times
from scpjax.linalg.newton import Factor, NewtonSystem
from scpjax.parallel.batching import select, when
from scpjax.solvers.interior_point.refinement import ConjugateSaddle
from scpjax.solvers.interior_point.scaling import Scaling, scaling_at
from scpjax.solvers.loop import Proposal

# A short step goes the first share of the way to the boundary, and a full step the second.
TO_BOUNDARY = (0.9, 0.99)
# These keep the Newton matrix definite and finite. Refinement removes their effect on the step.
RIDGE = {"float64": 1e-12, "float32": 1e-6}
CONE_COMPLIANCE = {"float64": 1e-14, "float32": 1e-6}
# An equality gives way by this much to its multiplier. Too much leaves an error in the equalities,
# and too little drowns the other weights in rounding. So the value follows the balance of the two
# errors, by at most ADAPTATION a step and RANGE in all.
EQUALITY_COMPLIANCE = {"float64": 1e-8, "float32": 1e-3}
ADAPTATION = 3.0
RANGE = 1e3
# Refinement stops at this share of the embedding's residuals, or when a sweep leaves the second
# share of the error, or after this many.
NEGLIGIBLE = 1e-4
SLOW_SWEEP = 0.7
MAX_SWEEPS = 10
# It would double the cost of a step, so it begins only once a step has left the residuals this
# share away from their target.
SLOPPY = 0.2
# An iterate is worth measuring within this factor of the tolerance, or once κ outweighs τ so far.
PROMISING = 10.0
DIVERGING = 1e3


class Iterate(NamedTuple):
    """A point of the embedding, or a direction."""

    x: Vector
    s: Element
    z: Element
    tau: Scalar
    kappa: Scalar


class Residuals(NamedTuple):
    """The first two equations of the embedding at an iterate, and Px/τ."""

    dual: Vector
    primal: Element
    bend: Vector


class State(NamedTuple):
    iterate: Iterate
    residuals: Residuals
    equality_compliance: Scalar
    refining: Scalar
    """The error at which refinement stops, or inf while there is none."""


class _Refined(NamedTuple):
    dx: Vector
    dz: Element
    imbalance: Scalar
    error: Scalar


class _Saddle(NamedTuple):
    """The system [P Aᵀ; A −compliance] in the Peirce coordinates of a scaling's frame."""

    system: NewtonSystem
    compliance: Element
    factor: Factor
    equalities: int

    def solve(
        self, top: Vector, bottom: Element, refining: Scalar
    ) -> tuple[Vector, Element, Scalar]:
        """Solve the regularised system and refine down to the error `refining`, while that pays.

        The last result is the error in the dual equations over that in the equalities, or 1.
        """
        A, equalities = self.system.A, self.equalities

        def sweep(carry: tuple) -> tuple:
            count, _, best, (dx, dz) = carry
            above = top - A.transpose_times(dz) - self.system.hessian_times(dx)
            below = bottom - A.times(dx) + self.compliance * dz
            error = largest(jnp.concatenate([above, below / (1 + self.compliance)]))
            imbalance = largest(above) / largest(below[:equalities])

            def corrected(solution: tuple) -> tuple:
                return jax.tree.map(jnp.add, solution, self.factor.solve_saddle(A, above, below))

            goes_on = (error < SLOW_SWEEP * best.error) & (error > refining) & (count < MAX_SWEEPS)
            best = select(error < best.error, _Refined(dx, dz, imbalance, error), best)
            return count + 1, goes_on, best, when(goes_on, corrected, (dx, dz))

        def refine(first: tuple) -> tuple:
            unknown = jnp.asarray(jnp.inf, top.dtype)
            start = (0, True, _Refined._make((*first, unknown)), first[:2])
            return lax.while_loop(lambda carry: carry[1], sweep, start)[2][:3]

        first = (*self.factor.solve_saddle(A, top, bottom), jnp.ones((), top.dtype))
        return when(refining < jnp.inf, refine, first)


class _Direction(NamedTuple):
    """A direction, and the terms that it contributes to the one after it."""

    move: Iterate
    """Its s and z are in Peirce coordinates."""
    pace: Scalar
    """The reciprocal of the step that reaches the boundary."""
    share: Scalar
    """The part of the residuals that a full step removes."""
    centring: Scalar
    second_order: Element
    tau_second_order: Scalar
    imbalance: Scalar


@dataclasses.dataclass(frozen=True, eq=False)
class InteriorPointMethod:
    """The iteration on one scaled problem with a quadratic objective."""

    form: Form
    tol: float

    def start(self) -> State:
        form = self.form
        identity, one = jnp.asarray(form.layout.identity, form.b.dtype), jnp.ones((), form.b.dtype)
        iterate = Iterate(jnp.zeros(form.A.shape[1], one.dtype), identity, identity, one, one)
        compliance = one * EQUALITY_COMPLIANCE[one.dtype.name]
        return State(iterate, self._residuals(iterate), compliance, one * jnp.inf)

    def propose(self, state: State) -> Proposal:
        form = self.form
        scaling = scaling_at(form.layout, state.iterate.s, state.iterate.z)
        saddle = self._factor(scaling, state.equality_compliance)
        x, z, top, bottom = self._towards_rates(state, scaling)
        dx, dz, _ = saddle.solve(top, bottom, state.refining)
        return self.offer(self.move(state, scaling, saddle, x + dx, z + dz))

    def _towards_rates(
        self, state: State, scaling: Scaling
    ) -> tuple[Vector, Element, Vector, Element]:
        """A guess at the solution for −q and b, and the right-hand side for the change from it.

        Near a solution the iterate is a good guess. The error of a solve then shrinks with the
        residuals, and seldom needs refinement. On a curved block, rotating the iterate would mix
        the rounding error of its large eigenvalues into the small ones, so there the guess is zero.
        """
        (x, s, z, tau, kappa), residuals, frame = state.iterate, state.residuals, scaling.frame
        is_near = (kappa < tau) & self.form.layout.is_polyhedral
        unit = jnp.where(is_near, 1 / tau, 0)
        z = unit * frame.to_peirce(z)
        top = -jnp.where(is_near, unit * residuals.dual, self._objective.q)
        bottom = jnp.where(is_near, unit * (s - residuals.primal), self.form.b)
        return unit * x, z, top, frame.to_peirce(bottom) + scaling.compliance * z

    def advance(self, state: State, move: State, residuals: Float[Array, "3"]) -> State:
        return move

    def _residuals(self, iterate: Iterate) -> Residuals:
        form, (x, s, z, tau, _) = self.form, iterate
        curvature = hessian_times(self._objective.P, x)
        dual = curvature + tau * self._objective.q + transpose_times(form.A, z)
        return Residuals(dual, form.A @ x + s - tau * form.b, curvature / tau)

    def _mu(self, iterate: Iterate) -> Scalar:
        (_, s, z, tau, kappa), identity = iterate, self.form.layout.identity
        return (s @ z + tau * kappa) / (float(identity @ identity) + 1)

    def offer(self, state: State) -> Proposal:
        x, _, z, tau, kappa = state.iterate
        promising = (self.gap(state) <= PROMISING * self.tol) | (kappa > DIVERGING * tau)
        return Proposal((x / tau, z / tau), promising, state)

    def gap(self, state: State) -> Scalar:
        """An estimate of the relative gap."""
        x, s, z, tau, _ = state.iterate
        return s @ z / (tau * (tau + jnp.abs(self.form.b @ z) + jnp.abs(self._objective.q @ x)))

    def move(
        self,
        state: State,
        scaling: Scaling,
        saddle: _Saddle | ConjugateSaddle,
        x_rate: Vector,
        z_rate: Element,
    ) -> State:
        """Take the step. It is affine in dτ, with the rates that solve the system for −q and b."""
        form, (x, s, z, tau, kappa), residuals = self.form, state.iterate, state.residuals
        layout, q, frame, root = form.layout, self._objective.q, scaling.frame, scaling.root
        gap_residual = (q + residuals.bend) @ x + form.b @ z + kappa
        b, primal_residual = frame.to_peirce(form.b), frame.to_peirce(residuals.primal)
        mu = self._mu(state.iterate)
        slope = q + 2 * residuals.bend
        tau_pivot = (kappa + residuals.bend @ x) / tau - slope @ x_rate - b @ z_rate

        def direction(_: int, last: _Direction) -> _Direction:
            """The predictor, when `last` is zero, and then the corrector."""
            total = scaling.aim(last.centring * mu, last.second_order)
            tau_target = last.centring * mu - tau * kappa - last.tau_second_order

            share = 1 - last.centring
            top, bottom = -share * residuals.dual, -share * primal_residual - root * total
            pull = share * gap_residual + tau_target / tau
            if not layout.is_symmetric:
                # Near a certificate τ falls in full. Solving with that change in place keeps the
                # step from being a small difference of large ones.
                expected = jnp.where(kappa > tau, -share * tau, 0)
                top, bottom = top - expected * q, bottom + expected * b
                pull -= expected * (kappa + residuals.bend @ x) / tau
            dx, dz, imbalance = saddle.solve(top, bottom, state.refining)
            dtau = (pull + slope @ dx + b @ dz) / tau_pivot
            dx, dz = dx + dtau * x_rate, dz + dtau * z_rate
            dtau = dtau if layout.is_symmetric else dtau + expected
            dkappa = (tau_target - kappa * dtau) / tau

            scaled_ds = jnp.where(layout.is_equality, 0, total - root * dz)
            least = jnp.maximum(-dtau / tau, -dkappa / kappa)
            pace, second_order = scaling.follow(scaled_ds, root * dz, least)
            return _Direction(
                Iterate(dx, root * scaled_ds, dz, dtau, dkappa),
                pace,
                share,
                centring=(1 - 1 / jnp.maximum(pace, 1)) ** 3,
                second_order=second_order,
                tau_second_order=dtau * dkappa,
                imbalance=imbalance,
            )

        zero = jnp.zeros_like(tau)
        blank = _Direction(state.iterate, zero, zero, zero, jnp.zeros_like(s), zero, zero)
        move, pace, share, *_, imbalance = lax.fori_loop(0, 2, direction, blank)
        move = move._replace(s=frame.from_peirce(move.s), z=frame.from_peirce(move.z))
        cautious, bold = TO_BOUNDARY
        length = jnp.minimum(
            1, (cautious + (bold - cautious) / jnp.maximum(pace, 1)) / jnp.abs(pace)
        )
        moved = jax.tree.map(lambda value, change: value + length * change, state.iterate, move)

        new, left = self._residuals(moved), 1 - length * share
        before, after = (jnp.concatenate(both[:2]) for both in (residuals, new))
        target = jnp.maximum(left * largest(before), self._mu(moved))
        sloppy = (largest(after - left * before) > SLOPPY * length * target) | (
            state.refining < jnp.inf
        )
        change = jnp.clip(jnp.sqrt(jnp.nan_to_num(imbalance, nan=1)), 1 / ADAPTATION, ADAPTATION)
        middle = EQUALITY_COMPLIANCE[x.dtype.name]
        compliance = jnp.clip(change * state.equality_compliance, middle / RANGE, middle * RANGE)
        return State(moved, new, compliance, jnp.where(sloppy, NEGLIGIBLE * target, jnp.inf))

    def _factor(self, scaling: Scaling, on_equalities: Scalar) -> _Saddle:
        form, dtype = self.form, on_equalities.dtype
        least = jnp.where(form.layout.is_equality, on_equalities, CONE_COMPLIANCE[dtype.name])
        system = NewtonSystem.of(self._objective.P, form.A, scaling.frame)
        factor = system.factor(
            1 / (scaling.compliance + least), RIDGE[dtype.name] + self.form.least_ridge
        )
        return _Saddle(system, scaling.compliance, factor, form.layout.equalities)

    @property
    def _objective(self) -> Quadratic:
        assert isinstance(self.form.objective, Quadratic)
        return self.form.objective
