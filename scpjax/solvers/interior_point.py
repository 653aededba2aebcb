"""A primal-dual interior-point method with Nesterov-Todd scaling, on any symmetric cone.

It follows the central path of the homogeneous embedding

    Px + Aᵀz + qτ = 0,    Ax + s − bτ = 0,    qᵀx + bᵀz + xᵀPx/τ + κ = 0,

by Mehrotra's predictor and corrector. A limit with τ > 0 is a solution, and one with κ > 0 is a
certificate. The scaling point w has Q(w)z = s. In the frame of w, Q(w) is the pair weight λᵢλⱼ,
so the step solves the same Newton system as the multiplier method.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from scpjax.algebra.layout import Element, Spectrum
from scpjax.batching import select
from scpjax.form import Form
from scpjax.linalg.matrix import largest, transpose_times
from scpjax.linalg.newton import Cholesky, Rotated, Square, Vector, factor, newton_matrix
from scpjax.objective import Quadratic, Scalar
from scpjax.solvers.loop import Proposal

TO_BOUNDARY = 0.99
RIDGE = {"float64": 1e-12, "float32": 1e-6}
EQUALITY_SLACK = {"float64": 1e-8, "float32": 1e-3}
CONE_SLACK = {"float64": 1e-14, "float32": 1e-6}
REFINEMENTS = 10


class Iterate(NamedTuple):
    """A point of the embedding, or a direction."""

    x: Vector
    s: Element
    z: Element
    tau: Scalar
    kappa: Scalar


class _Saddle(NamedTuple):
    """The system [P Aᵀ; A −Q(w)] in the Peirce coordinates of w."""

    P: Square | None
    A: Rotated
    compliance: Element
    weights: Element
    cholesky: Cholesky

    def solve(self, top: Vector, bottom: Element) -> tuple[Vector, Element]:
        """Refine the regularised solution for as long as that halves the residual."""

        def refine(carry: tuple) -> tuple:
            count, _, best = carry
            dx, dz, top_residual, bottom_residual, error = best
            right_side = top_residual + self.A.transpose_times(self.weights * bottom_residual)
            change = self.cholesky.solve(right_side)
            dx, dz = dx + change, dz + self.weights * (self.A.times(change) - bottom_residual)
            top_residual = top - self.A.transpose_times(dz) - (0 if self.P is None else self.P @ dx)
            bottom_residual = bottom - self.A.times(dx) + self.compliance * dz
            new_error = jnp.maximum(
                largest(top_residual), largest(bottom_residual / (1 + self.compliance))
            )
            refined = (dx, dz, top_residual, bottom_residual, new_error)
            return count + 1, new_error < error * 0.7, select(new_error < error, refined, best)

        nothing = (0 * top, 0 * bottom, top, bottom, jnp.asarray(jnp.inf, top.dtype))
        return lax.while_loop(lambda c: c[1] & (c[0] < REFINEMENTS), refine, (0, True, nothing))[2][
            :2
        ]


@dataclasses.dataclass(frozen=True, eq=False)
class InteriorPointMethod:
    """The iteration on one scaled problem with a quadratic objective."""

    form: Form

    def start(self) -> Iterate:
        form = self.form
        identity, one = jnp.asarray(form.layout.identity, form.b.dtype), jnp.ones((), form.b.dtype)
        return Iterate(jnp.zeros(form.A.shape[1], one.dtype), identity, identity, one, one)

    def propose(self, state: Iterate) -> Proposal:
        state = self._step(state)
        return Proposal((state.x / state.tau, state.z / state.tau), True, state)

    def advance(self, state: Iterate, move: Iterate, residuals: Float[Array, "3"]) -> Iterate:
        return move

    def _step(self, state: Iterate) -> Iterate:
        form, (x, s, z, tau, kappa) = self.form, state
        assert isinstance(form.objective, Quadratic)
        layout, P, q, b, dtype = form.layout, form.objective.P, form.objective.q, form.b, x.dtype
        equality = layout.is_equality

        frame = self._scaling_point(s, z)
        root = jnp.where(equality, 0, jnp.sqrt(frame.left * frame.right))
        slack = jnp.where(equality, EQUALITY_SLACK[dtype.name], CONE_SLACK[dtype.name]).astype(
            dtype
        )
        A, weights = Rotated(form.A, frame).formed(), 1 / (root**2 + slack)
        cholesky = factor(newton_matrix(P, A, weights), RIDGE[dtype.name])
        saddle = _Saddle(P, A, root**2, weights, cholesky)
        scaled = self._decompose(frame.weigh(root, z))

        bend = jnp.zeros_like(x) if P is None else P @ x / tau
        dual_residual = tau * (bend + q) + transpose_times(form.A, z)
        primal_residual = form.A @ x + s - tau * b
        gap_residual = (q + bend) @ x + b @ z + kappa
        mu = (s @ z + tau * kappa) / (float(layout.identity @ layout.identity) + 1)
        rotated_b, rotated_residual = frame.to_peirce(b), frame.to_peirce(primal_residual)

        def direction(carry: tuple, _: None) -> tuple[tuple, None]:
            centring, correction, tau_correction, *_ = carry
            target = scaled.diagonal(centring * mu - scaled.left**2) - correction
            total = frame.to_peirce(scaled.from_peirce(2 * target / (scaled.left + scaled.right)))
            tau_target = centring * mu - tau * kappa - tau_correction
            keep = 1 - centring
            tops = jnp.stack([-q, -keep * dual_residual])
            bottoms = jnp.stack([rotated_b, -keep * rotated_residual - root * total])
            (x1, x2), (z1, z2) = lax.map(lambda sides: saddle.solve(*sides), (tops, bottoms))
            cost = q + 2 * bend
            dtau = (keep * gap_residual + tau_target / tau + cost @ x2 + rotated_b @ z2) / (
                (kappa + bend @ x) / tau - cost @ x1 - rotated_b @ z1
            )
            dkappa = (tau_target - kappa * dtau) / tau
            dx, dz = x2 + dtau * x1, z2 + dtau * z1
            scaled_dz = root * dz
            pair = jnp.where(equality[None], 0, jnp.stack([total - scaled_dz, scaled_dz]))
            pair = jax.vmap(frame.from_peirce)(pair)
            shrink = lax.rsqrt(scaled.left * scaled.right)
            lowest = jax.vmap(lambda h: layout.decompose(scaled.weigh(shrink, h)).left)(pair)
            pace = jnp.max(-lowest, initial=0)
            pace = jnp.maximum(pace, jnp.maximum(-dtau / tau, -dkappa / kappa))
            ds = frame.from_peirce(root * (total - scaled_dz))
            move = Iterate(dx, ds, frame.from_peirce(dz), dtau, dkappa)
            centring = (1 - 1 / jnp.maximum(pace, 1)) ** 3
            return (
                centring,
                scaled.to_peirce(layout.product(*pair)),
                dtau * dkappa,
                move,
                pace,
            ), None

        zero = jnp.zeros_like(tau)
        (*_, move, pace), _ = lax.scan(direction, (zero, 0 * s, zero, state, zero), length=2)
        length = jnp.minimum(1, (0.9 + (TO_BOUNDARY - 0.9) / jnp.maximum(pace, 1)) / pace)
        return jax.tree.map(lambda value, change: value + length * change, state, move)

    def _scaling_point(self, s: Element, z: Element) -> Spectrum:
        """The decomposition of w = Q(√s)(Q(√s)z)^(−½), for which Q(w)z = s."""
        of_s = self._decompose(s)
        root = jnp.sqrt(of_s.left * of_s.right)
        middle = self._decompose(of_s.weigh(root, z))
        return self._decompose(of_s.weigh(root, middle.compose(lax.rsqrt(middle.left))))

    def _decompose(self, interior: Element) -> Spectrum:
        """Decompose an interior point, whose eigenvalues are positive whatever rounding says."""
        layout = self.form.layout
        spectrum = layout.decompose(jnp.where(layout.is_equality, 1, interior))
        floor = jnp.finfo(interior.dtype).eps * layout.block_max(jnp.abs(spectrum.left))
        left, right = jnp.maximum(spectrum.left, floor), jnp.maximum(spectrum.right, floor)
        return Spectrum(layout, left, right, spectrum.bases)
