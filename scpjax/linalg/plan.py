"""How a Newton system is to be solved. That follows from its patterns and its cone alone."""

import dataclasses
import functools
from typing import Any

from scpjax.algebra.hermitian import Semidefinite
from scpjax.algebra.layout import Layout
from scpjax.limits import newton_matrix_fits
from scpjax.linalg.dense.cholesky import FEW_ROWS
from scpjax.linalg.smaller_side import Variable, matrix_variable
from scpjax.linalg.sparse import Matrix, Pattern, SparseMatrix
from scpjax.linalg.sparse.gram.choice import kronecker_routes
from scpjax.linalg.sparse.gram.kronecker import MIN_ORDER, Kronecker
from scpjax.linalg.sparse.rows import Squares
from scpjax.linalg.sparse.saddle import FactorPlan, plan_for
from scpjax.small.dense import SMALL_ORDER

# On a CPU this many members go through a sparse factor side by side: one cache line of float64.
SPARSE_LANES = 8
# They have fewer if their factors would together hold more numbers than this.
MAX_IN_LANES = 2**24
# The first figure is for a small dense system with real matrix blocks, and the second their largest
# order. For larger blocks the library nearly keeps up, and compiles in half the time.
DENSE_LANES, LARGEST_IN_LANES = 16, 8
# With this many variables for each row of a matrix block, twenty factorisations cost as much as the
# multiplier method's conjugate gradients. Those are less sure, so the matrix must be large too.
COLUMNS_PER_ORDER, LARGE_NEWTON = 25, 8000
# An orthogonal factorisation holds A whole, with up to this many elements.
MOST_ORTHOGONAL = 2**21


@dataclasses.dataclass(frozen=True, eq=False)
class NewtonPlan:
    """The choices for ∇²f + AᵀWA. Where none applies, it is formed and factored as a dense matrix.

    Attributes:
        shape, pattern: Those of A. A dense one has no pattern.
        sparse: The plan of a sparse factor, where that is estimated to cost less.
        smaller_side: The matrix variable, if the central path can factor its other rows instead.
        is_matrix_free: Whether the matrix is too costly to form.
        may_be_careful: Whether an orthogonal factorisation may take over near the solution.
        lanes: How many members of a batch a CPU takes through it side by side.
    """

    shape: tuple[int, ...]
    pattern: Pattern | None
    layout: Layout
    sparse: FactorPlan | None
    smaller_side: Variable | None
    is_matrix_free: bool
    may_be_careful: bool
    lanes: int

    @classmethod
    def of(cls, hessian: Any, A: Matrix, layout: Layout) -> "NewtonPlan":
        """No value is read. Any `hessian` but None or a sparse one stands for a dense one."""
        (m, n), order = A.shape, layout.largest_rank
        pattern, sparse, is_matrix_free = getattr(A, "pattern", None), None, False
        if isinstance(A, SparseMatrix) and isinstance(hessian, SparseMatrix | None):
            sparse = plan_for(hessian and hessian.pattern, A.pattern, layout)
            is_costly = n > max(LARGE_NEWTON, COLUMNS_PER_ORDER * order) or not newton_matrix_fits(
                n
            )
            is_matrix_free = sparse is None and order >= MIN_ORDER and is_costly
        may_be_careful = hessian is None and layout.has_matrices and sparse is None
        may_be_careful &= n > SMALL_ORDER and (m + n) * n <= MOST_ORTHOGONAL
        smaller_side, lanes = matrix_variable(hessian, A, layout), _lanes(sparse, n, layout)
        return cls(
            (m, n), pattern, layout, sparse, smaller_side, is_matrix_free, may_be_careful, lanes
        )

    @functools.cached_property
    def low_rank(self) -> list[list[Kronecker]]:
        """For each stack, the routes that form its share for weights of low rank alone."""
        if self.sparse is None:
            return [] if self.pattern is None else kronecker_routes(self.pattern, self.layout)
        parts = (part.classes if isinstance(part, Squares) else [] for part in self.sparse.parts)
        return [[route for route, _ in classes] for classes in parts]

    @property
    def has_large_blocks(self) -> bool:
        """Whether some of the matrix is read off the scaling point."""
        return any(self.low_rank)

    @property
    def entries(self) -> int:
        """About how many numbers one member works on: its sparse factor, or its A and matrix."""
        m, n = self.shape
        return max(1, m * n + n**2) if self.sparse is None else self.sparse.elimination.size


def _lanes(sparse: FactorPlan | None, variables: int, layout: Layout) -> int:
    if sparse is not None:
        fitting = max(1, min(SPARSE_LANES, MAX_IN_LANES // sparse.elimination.size))
        return 1 if sparse.elimination.is_mostly_dense else fitting
    matrices = [block for block, *_ in layout.stacks if block.rank > 2]
    is_small = all(isinstance(b, Semidefinite) and b.k <= LARGEST_IN_LANES for b in matrices)
    is_small &= 0 < variables <= SMALL_ORDER and layout.dim <= FEW_ROWS
    return DENSE_LANES if matrices and is_small else 1
