"""The linearised optimality conditions, and a least-squares solve that survives their singularity.

In the Peirce coordinates of v = z − s the system is symmetric:

    ⎡ H + AᵀDA    AᵀD  ⎤ ⎡dx⎤   ⎡top   ⎤
    ⎣ DA         D − I ⎦ ⎣u ⎦ = ⎣bottom⎦,     with pair weights 0 ≤ D ≤ 1.

With dz = D(A dx + u) it is the Newton system for the weights D/(1 − D). Those are infinite where a
constraint holds, so they and H are regularised, and refinement then removes the regularisation.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from scpjax.algebra.blocks import Element
from scpjax.algebra.spectrum import Spectrum
from scpjax.form.objective import Scalar
from scpjax.fusion import Flag, Packed, highest, lowest, norm, together
from scpjax.linalg.matrix import Scaled, Vector, diagonal
from scpjax.linalg.newton import Factor, NewtonSystem, lanes_for, sparse_plan
from scpjax.linalg.rotated import Rotated
from scpjax.linalg.sparse import Matrix
from scpjax.parallel.batching import per_member

Pair = tuple[Vector, Element]

# δ² must stand well above rounding error, as the Newton matrix spans δ to 1/δ. Singular values
# of the scaled system well below δ count as zero.
REGULARISATION = {"float64": 3e-7, "float32": 1.5e-3}
# H gets δt and the rows δ/t, where t is a typical curvature. This bounds t and its reciprocal.
MAX_CURVATURE = {"float64": 1e6, "float32": 1.0}
# Each sweep gains δ/σ for a singular value σ. They end once a correction is this share of the
# solution, which leaves about its square.
CONVERGED = {"float64": 1e-5, "float32": 1e-3}
# On a singular system they end once the corrections differ by no less than this share of the last
# difference, but not before the first of these counts.
STEADY = 0.9
MIN_SWEEPS, MAX_SWEEPS = 4, 40


class System(eqx.Module):
    """The system. It is a constant to autodiff."""

    hessian: Matrix | None
    A: Any
    spectrum: Spectrum
    pair_weights: Element

    def residual(self, right_side: Pair, solution: Pair) -> Pair:
        return _residual(self.newton, self.pair_weights, right_side, solution)

    @property
    def newton(self) -> NewtonSystem:
        return NewtonSystem(self.hessian, Rotated(self.A, self.spectrum))

    def solve(self, right_side: Pair) -> Pair:
        """Factor, and solve by `least_squares`. Right sides under one `vmap` share the factor."""
        A = self.A.matrix if isinstance(self.A, Scaled) else self.A
        lanes = lanes_for(sparse_plan(self.hessian, A, self.spectrum.layout))
        return per_member(_solve, lanes)(self, right_side)


class _Factored(NamedTuple):
    newton: NewtonSystem
    pair_weights: Element
    factor: Factor

    def residual(self, right_side: Pair, solution: Pair) -> Pair:
        return _residual(self.newton, self.pair_weights, right_side, solution)

    def regularised_solve(self, right_side: Pair) -> Pair:
        top, bottom = right_side
        dx, dz = self.factor.solve_saddle(self.newton.A, top, bottom)
        return dx, dz - bottom


def _residual(newton: NewtonSystem, weights: Element, right_side: Pair, solution: Pair) -> Pair:
    (top, bottom), (dx, u) = right_side, solution
    dz = weights * (newton.A.times(dx) + u)
    return top - newton.hessian_times(dx) - newton.A.transpose_times(dz), bottom - dz + u


@jax.default_matmul_precision("highest")
def _solve(system: System, right_side: Pair) -> Pair:
    hessian, A, spectrum, weights = system.hessian, system.A, system.spectrum, system.pair_weights
    delta, curvature = (
        REGULARISATION[weights.dtype.name],
        _typical_curvature(hessian, spectrum, weights),
    )
    newton = NewtonSystem.of(hessian, A.formed() if isinstance(A, Scaled) else A, spectrum)
    factor = newton.factor(weights / (1 - weights + delta / curvature * weights), delta * curvature)
    return _refine(_Factored(newton, weights, factor), right_side)


def _typical_curvature(hessian: Matrix | None, spectrum: Spectrum, weights: Element) -> Scalar:
    """The geometric mean of the least and the greatest curvature, of f and of the cones' faces.

    The units were chosen before the solution was known, and may leave all of it far from 1.
    """
    curved = (weights > 0) & (weights < 1) & ~spectrum.layout.is_diagonal
    sizes = jnp.where(curved, weights / (1 - weights), 0)
    sizes = sizes if hessian is None else jnp.concatenate([sizes, diagonal(hessian)])
    most, least = together(highest(sizes), lowest(jnp.where(sizes > 0, sizes, jnp.inf)))
    limit = MAX_CURVATURE[weights.dtype.name]
    least = jnp.maximum(least, most / limit**1.5)
    return jnp.where(most > 0, jnp.clip(jnp.sqrt(least * most), 1 / limit, limit), 1)


def least_squares(system: Any, right_side: Pair) -> Pair:
    """Solve the system, leaving out the part of the right-hand side that has no solution.

    That part survives every sweep of refinement and adds the same null vector, of size 1/δ, each
    time. The last correction is this vector alone, so subtracting it once for each sweep leaves
    the solution of least norm.
    """
    return per_member(_refine)(system, right_side)


class _Sweeps(Packed):
    count: Scalar
    change: Scalar
    converged: Flag
    done: Flag


@jax.default_matmul_precision("highest")
def _refine(system: Any, right_side: Pair) -> Pair:
    dtype, n = right_side[0].dtype, len(right_side[0])

    def sweep(carry: tuple) -> tuple:
        before, solution, last = carry
        residual = system.residual(right_side, (solution[:n], solution[n:]))
        correction = jnp.concatenate(system.regularised_solve(residual))
        solution, count = solution + correction, before.count + 1
        change, step, size = together(norm(correction - last), norm(correction), norm(solution))
        converged = step <= CONVERGED[dtype.name] * size
        steady = ~(change < STEADY * before.change) & (count >= MIN_SWEEPS)
        done = converged | steady | (count >= MAX_SWEEPS) | jnp.isnan(step)
        now = before.replace(count=count, change=change, converged=converged, done=done)
        return now, solution, correction

    zero = jnp.zeros_like(jnp.concatenate(right_side))
    start = _Sweeps.of(dtype, change=float("inf")), zero, zero
    sweeps, solution, correction = lax.while_loop(lambda carry: ~carry[0].done, sweep, start)
    solution -= jnp.where(sweeps.converged, 0, sweeps.count * correction)
    return solution[:n], solution[n:]
