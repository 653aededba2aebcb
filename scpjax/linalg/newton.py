"""The Newton system, for pair weights W in a Jordan frame:

    ⎡ H + ridge    Aᵀ  ⎤ ⎡dx⎤   ⎡top   ⎤
    ⎣ A          −W⁻¹ ⎦ ⎣dz⎦ = ⎣bottom⎦,     whose Schur complement is H + ridge + AᵀWA.

The multiplier method, the interior-point method and the derivative all solve it, and differ in the
frame and the weights alone. None of them sees how it is stored. A new linear solver is a `Factor`,
and a branch in `NewtonSystem.factor`.
"""

from typing import NamedTuple, Protocol, cast

import equinox as eqx
import jax
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Element
from scpjax.algebra.hermitian import Semidefinite
from scpjax.algebra.layout import Layout
from scpjax.algebra.spectrum import Spectrum
from scpjax.fusion import Flag
from scpjax.limits import newton_matrix_fits
from scpjax.linalg.dense.cholesky import FEW_ROWS, DenseFactor
from scpjax.linalg.iterative import IterativeFactor
from scpjax.linalg.matrix import Vector, hessian_times
from scpjax.linalg.rotated import Rotated
from scpjax.linalg.smaller_side import SmallerSide, matrix_variable
from scpjax.linalg.sparse import Matrix, SparseMatrix
from scpjax.linalg.sparse.gram.choice import kronecker_routes
from scpjax.linalg.sparse.gram.kronecker import MIN_ORDER, Kronecker
from scpjax.linalg.sparse.rows import Squares
from scpjax.linalg.sparse.saddle import FactorPlan, SparseFactor, plan_for
from scpjax.small.dense import SMALL_ORDER

# On a CPU this many members go through a sparse factor side by side: one cache line of float64.
MAX_LANES = 8
# They have fewer if their factors would together hold more numbers than this.
MAX_IN_LANES = 2**24
# This many go through a small dense system with real matrix blocks of up to the second order. For
# larger blocks the library nearly keeps up, and compiles in half the time.
DENSE_LANES, LARGEST_IN_LANES = 16, 8
# With this many variables for each row of a matrix block, twenty factorisations cost as much as the
# multiplier method's conjugate gradients. Those are less sure, so the matrix must be large too.
COLUMNS_PER_ORDER, LARGE_NEWTON = 25, 8000
# An orthogonal factorisation holds A whole, with up to this many elements.
MOST_ORTHOGONAL = 2**21


class Wishes(NamedTuple):
    """How a system is to be solved.

    Attributes:
        forcing: The share of a right side that an iterative solve may leave.
        has_path: Whether the central path is among the users. Its weights have rank one, and its
            matrix is factored however large it is.
        is_careful: Whether to factor √W A itself, where it `may_be_careful`.
        is_brief: Whether an iterative solve is worth only a few iterations.
    """

    forcing: float = 1e-11
    has_path: bool = False
    is_careful: Flag | bool = False
    is_brief: Flag | bool = False


class Factor(Protocol):
    """A factored system. It is a pytree, and holds no copy of A."""

    @property
    def is_cheap(self) -> bool:
        """Whether a solve costs about as little as a product with A."""

    def solve(self, top: Vector) -> Vector:
        """dx, where `bottom` is zero."""

    def solve_saddle(self, A: Rotated, top: Vector, bottom: Element) -> tuple[Vector, Element]:
        """dx and dz."""


class NewtonSystem(eqx.Module):
    """H and A. Everything with an entry for each row is in the Peirce coordinates of a frame."""

    hessian: Matrix | None
    A: Rotated

    @classmethod
    def of(cls, hessian: Matrix | None, A: Matrix, spectrum: Spectrum) -> "NewtonSystem":
        """The system in the frame of `spectrum`, ready for many products."""
        return cls(hessian, Rotated(A, spectrum).formed())

    def hessian_times(self, dx: Vector) -> Vector:
        return hessian_times(self.hessian, dx)

    def factor(
        self, weights: Element, ridge: Float[Array, "*n"] | float, wishes: Wishes | None = None
    ) -> Factor:
        """Factor for weights that are not negative. `ridge` is added to the diagonal of H."""
        forcing, has_path, is_careful, is_brief = wishes or Wishes()
        hessian, A = self.hessian, self.A
        if A.spectrum is None:
            return DenseFactor.of(hessian, A, weights, ridge, is_careful)
        layout = A.spectrum.layout
        if not has_path and is_matrix_free(hessian, A.A, layout):
            return IterativeFactor.with_diagonal(hessian, A, weights, ridge, forcing)
        if has_path and (at := matrix_variable(hessian, A.A, layout)) is not None:
            side = SmallerSide.of(at, cast(Matrix, hessian), A, weights, ridge)
            return IterativeFactor(hessian, A, weights, ridge, side, False, forcing, is_brief)

        def formed(weights: Element) -> Factor:
            if (plan := sparse_plan(hessian, A.A, layout)) is None:
                return DenseFactor.of(hessian, A, weights, ridge, is_careful)
            assert isinstance(hessian, SparseMatrix | None)
            return SparseFactor.of(plan, hessian, A, weights, ridge)

        if any(routes := low_rank_routes(hessian, A.A, layout)):
            return IterativeFactor.with_factor(
                hessian, A, weights, ridge, forcing, routes, formed
            ).within(is_brief)
        return formed(weights)


def low_rank_routes(hessian: Matrix | None, A: Matrix, layout: Layout) -> list[list[Kronecker]]:
    """For each stack, the routes that form its share of AᵀWA for weights of low rank alone."""
    if (plan := sparse_plan(hessian, A, layout)) is not None:
        return [[own for own, _ in p.classes] if isinstance(p, Squares) else [] for p in plan.parts]
    return kronecker_routes(A.pattern, layout) if isinstance(A, SparseMatrix) else []


def may_be_careful(hessian: Matrix | None, A: Matrix, layout: Layout) -> bool:
    """Whether a linear semidefinite program is of a size for an orthogonal factorisation."""
    m, n = A.shape
    fits = n > SMALL_ORDER and (m + n) * n <= MOST_ORTHOGONAL
    return fits and hessian is None and layout.has_matrices and sparse_plan(None, A, layout) is None


def is_matrix_free(hessian: Matrix | None, A: Matrix, layout: Layout) -> bool:
    """Whether the Newton matrix of a large semidefinite program is too costly to form."""
    n, order = A.shape[1], max((stack.block.rank for stack in layout.stacks), default=0)
    if order < MIN_ORDER or not isinstance(A, SparseMatrix) or isinstance(hessian, jax.Array):
        return False
    is_costly = n > max(LARGE_NEWTON, COLUMNS_PER_ORDER * order) or not newton_matrix_fits(n)
    return is_costly and sparse_plan(hessian, A, layout) is None


def sparse_plan(hessian: Matrix | None, A: Matrix, layout: Layout) -> FactorPlan | None:
    """The plan of a sparse factor, where that is estimated to cost less than a dense one."""
    if not isinstance(A, SparseMatrix) or not isinstance(hessian, SparseMatrix | None):
        return None
    return plan_for(None if hessian is None else hessian.pattern, A.pattern, layout)


def lanes_for(plan: FactorPlan | None, variables: int, layout: Layout) -> int:
    """How many members of a batch a CPU should take through such a system at a time."""
    if plan is not None:
        fitting = max(1, min(MAX_LANES, MAX_IN_LANES // plan.elimination.size))
        return 1 if plan.elimination.is_mostly_dense else fitting
    matrices = [block for block, *_ in layout.stacks if block.rank > 2]
    is_small = all(isinstance(b, Semidefinite) and b.k <= LARGEST_IN_LANES for b in matrices)
    is_small &= 0 < variables <= SMALL_ORDER and layout.dim <= FEW_ROWS
    return DENSE_LANES if matrices and is_small else 1
