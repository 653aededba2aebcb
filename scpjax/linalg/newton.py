"""The Newton system, for pair weights W in a Jordan frame:

    ⎡ H + ridge    Aᵀ  ⎤ ⎡dx⎤   ⎡top   ⎤
    ⎣ A          −W⁻¹ ⎦ ⎣dz⎦ = ⎣bottom⎦,     whose Schur complement is H + ridge + AᵀWA.

The multiplier method, the interior-point method and the derivative all solve it, and differ in the
frame and the weights alone. None of them sees how it is stored. A new linear solver is a `Factor`,
a field of `NewtonPlan`, and a branch in `NewtonSystem.factor`.
"""

from typing import Protocol, cast

import equinox as eqx
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Element
from scpjax.algebra.spectrum import Spectrum
from scpjax.fusion import Flag
from scpjax.linalg.dense.cholesky import DenseFactor
from scpjax.linalg.iterative import IterativeFactor
from scpjax.linalg.matrix import Vector, hessian_times
from scpjax.linalg.plan import NewtonPlan
from scpjax.linalg.rotated import Rotated
from scpjax.linalg.smaller_side import SmallerSide
from scpjax.linalg.sparse import Matrix, SparseMatrix
from scpjax.linalg.sparse.saddle import SparseFactor


class Factor(Protocol):
    """A factored system. It is a pytree, and holds no copy of A."""

    def solve(self, top: Vector) -> Vector:
        """dx, where `bottom` is zero."""

    def solve_saddle(self, A: Rotated, top: Vector, bottom: Element) -> tuple[Vector, Element]:
        """dx and dz."""


class NewtonSystem(eqx.Module):
    """H and A. Everything with an entry for each row is in the Peirce coordinates of a frame."""

    hessian: Matrix | None
    A: Rotated
    plan: NewtonPlan = eqx.field(static=True)

    @classmethod
    def of(
        cls, plan: NewtonPlan, hessian: Matrix | None, A: Matrix, spectrum: Spectrum
    ) -> "NewtonSystem":
        """The system in the frame of `spectrum`, ready for many products."""
        return cls(hessian, Rotated(A, spectrum).formed(), plan)

    def hessian_times(self, dx: Vector) -> Vector:
        return hessian_times(self.hessian, dx)

    def factor(
        self,
        weights: Element,
        ridge: Float[Array, "*n"] | float,
        forcing: float = 1e-11,
        *,
        has_path: bool = False,
        is_careful: Flag | bool = False,
        is_brief: Flag | bool = False,
    ) -> Factor:
        """Factor for weights that are not negative. `ridge` is added to the diagonal of H.

        Args:
            forcing: The share of a right side that an iterative solve may leave.
            has_path: Whether the central path is among the users. Its weights have rank one, and
                its matrix is factored however large it is.
            is_careful: Whether to factor √W A itself, if the plan `may_be_careful`.
            is_brief: Whether an iterative solve is worth only a few iterations.
        """
        hessian, A, plan = self.hessian, self.A, self.plan
        if plan.is_matrix_free and not has_path:
            return IterativeFactor.with_diagonal(hessian, A, weights, ridge, forcing)
        if plan.smaller_side is not None and has_path:
            side = SmallerSide.of(plan.smaller_side, cast(Matrix, hessian), A, weights, ridge)
            return IterativeFactor(hessian, A, weights, ridge, side, False, forcing, is_brief)

        def formed(weights: Element) -> Factor:
            if plan.sparse is None:
                return DenseFactor.of(hessian, A, weights, ridge, is_careful)
            assert isinstance(hessian, SparseMatrix | None)
            return SparseFactor.of(plan.sparse, hessian, A, weights, ridge)

        if not plan.has_large_blocks:
            return formed(weights)
        near = IterativeFactor.with_factor(
            hessian, A, weights, ridge, forcing, plan.low_rank, formed
        )
        return near.within(is_brief)
