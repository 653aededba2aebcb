"""The interior-point method's linear solves where there are nonsymmetric cones.

Each such block has weights from μ to 1/μ on axes that mix its rows, so eliminating it cancels
digits in a way that half-lines do not. The factor is therefore of a more regularised system, and
conjugate gradients take the regularisation out. Plain refinement would crawl along the few flat
directions that a geometric program tends to have.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from scpjax.algebra.blocks import Element
from scpjax.algebra.spectrum import Spectrum
from scpjax.form import Form
from scpjax.form.objective import Scalar
from scpjax.linalg.matrix import Vector, largest, transpose_times
from scpjax.linalg.newton import Factor, NewtonSystem
from scpjax.linalg.sparse import SparseMatrix
from scpjax.parallel.batching import select

Unknowns = Float[Array, " n+dim"]

# The diagonal grows by this many rounding units of AᵀWA, as a dense factor's does by itself.
SHIFT = 2.0
# A solve ends after PATIENCE sweeps in a row that each leave this share of the least error so far.
SLOW_SWEEP = 0.7
PATIENCE = 3
MAX_SWEEPS = 12


class _Sweep(NamedTuple):
    number: Int[Array, ""]
    idle: Int[Array, ""]
    solution: Unknowns
    residual: Unknowns
    direction: Unknowns
    size: Scalar
    best: Unknowns
    error: Scalar


class ConjugateSaddle(NamedTuple):
    """The system [P Aᵀ; A −compliance], factored with more compliance and a ridge."""

    system: NewtonSystem
    compliance: Element
    factor: Factor

    @classmethod
    def of(
        cls,
        form: Form,
        frame: Spectrum,
        compliance: Element,
        weights: Element,
        ridge: float,
    ) -> "ConjugateSaddle":
        A, shift = form.A, jnp.zeros((), weights.dtype)
        if isinstance(A, SparseMatrix):
            size = transpose_times(A.with_data(A.data**2), form.layout.block_max(weights))
            shift = SHIFT * jnp.finfo(size.dtype).eps * size
        system = NewtonSystem.of(form.objective.hessian(shift), A, frame)
        return cls(system, compliance, system.factor(weights, ridge + shift))

    def solve(self, top: Vector, bottom: Element, enough: Scalar) -> tuple[Vector, Element, Scalar]:
        """Solve until the error is small `enough`. The last result, an imbalance, is always 1."""
        A, n = self.system.A, len(top)
        unit = jnp.concatenate([jnp.ones_like(top), 1 / (1 + self.compliance)])

        def sweep(last: _Sweep) -> _Sweep:
            residual = last.residual
            change = jnp.concatenate(self.factor.solve_saddle(A, residual[:n], residual[n:]))
            # The first sweep is a plain solve, and the conjugate directions begin after it.
            size = residual @ change
            direction = change + jnp.where(last.number > 1, size / last.size, 0) * last.direction
            dx, dz = direction[:n], direction[n:]
            image = jnp.concatenate(
                [
                    A.transpose_times(dz) + self.system.hessian_times(dx),
                    A.times(dx) - self.compliance * dz,
                ]
            )
            length = jnp.where(last.number > 0, (residual @ direction) / (direction @ image), 1)
            solution, residual = last.solution + length * direction, residual - length * image
            error = largest(unit * residual)
            idle = jnp.where(error < SLOW_SWEEP * last.error, 0, last.idle + 1)
            better = (error < last.error) | (last.number == 0)
            best = select(better, (solution, error), (last.best, last.error))
            return _Sweep(last.number + 1, idle, solution, residual, direction, size, *best)

        def goes_on(last: _Sweep) -> Array:
            pays = (last.error > enough) & (last.idle < PATIENCE) & (last.number < MAX_SWEEPS)
            return pays | (last.number == 0)

        side, one = jnp.concatenate([top, bottom]), jnp.ones((), top.dtype)
        none, zero = jnp.zeros((), jnp.int32), jnp.zeros_like(side)
        first = _Sweep(none, none, zero, side, zero, one, zero, one * jnp.inf)
        best = lax.while_loop(goes_on, sweep, first).best
        return best[:n], best[n:], one
