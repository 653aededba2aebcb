"""The Newton matrix of a matrix variable with a diagonal H, factored on the side of its other rows.

Each variable is one entry of the block, so the matrix is H + W + RᵀVR for the other rows R and
their weights V. If H is X ↦ ΩXΩ for a diagonal Ω, as in ‖X − G‖² in any units, and W has rank one,
one congruence makes both diagonal, after Toh. Woodbury's formula then leaves a system with a row
for each of R's. For any other H or W this is a preconditioner. It is a poor one where Ω is uneven
and some weights stand for infinity, so the derivative does not use it.
"""

import dataclasses
import functools
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from scpjax.algebra.blocks import Element
from scpjax.algebra.eigh import eigh
from scpjax.algebra.hermitian import RealOrComplex
from scpjax.algebra.layout import Layout
from scpjax.algebra.spectrum import Spectrum
from scpjax.fusion.arrays import or_one, take
from scpjax.fusion.matmul import chain
from scpjax.linalg.dense.cholesky import Cholesky, Ridge, factor
from scpjax.linalg.matrix import Vector, dense, diagonal, take_rows
from scpjax.linalg.rotated import Rotated
from scpjax.linalg.sparse import Matrix, Pattern, SparseMatrix
from scpjax.linalg.sparse.gram.choice import PLANS_KEPT
from scpjax.linalg.sparse.gram.group import Indices
from scpjax.linalg.sparse.gram.terms import RankOneTerms

# From this many variables on, a dense factor costs as much as the iterations for a general H.
LEAST_VARIABLES = 1000
# The other rows may number this share of them.
MOST_ROWS = 0.25


@dataclasses.dataclass(frozen=True, eq=False)
class Variable:
    """Where the block is.

    Attributes:
        entries, columns: For each of its rows, the place of its entry in A, and its variable.
        others: The other rows.
    """

    stack: int
    block: RealOrComplex
    entries: Indices
    columns: Indices
    others: Indices


class SmallerSide(eqx.Module):
    """In the coordinates that `frame` and `scale` lead to, the matrix is I + BBᵀ."""

    d: Element
    frame: Inexact[Array, "k k"]
    scale: Element
    B: Float[Array, "n others"]
    small: Cholesky
    at: Variable = eqx.field(static=True)

    @classmethod
    def of(
        cls, at: Variable, hessian: Matrix, A: Rotated, weights: Element, ridge: Ridge
    ) -> "SmallerSide":
        block, matrix, spectrum = at.block, cast(SparseMatrix, A.A), cast(Spectrum, A.spectrum)
        d = take(matrix.data, at.entries)
        d = jnp.where(d == 0, 1, d)
        sums = take(take(diagonal(hessian) + ridge, at.columns) / d**2, block.coordinates).sum(1)
        roots = or_one(sums / jnp.sqrt(or_one(sums.sum()))) ** -0.5

        T = roots.astype(spectrum.bases[at.stack].dtype)[:, None] * spectrum.bases[at.stack][0]
        terms = RankOneTerms.of(block, spectrum.layout.split(weights)[at.stack][0])
        _, U = eigh(chain(T * terms.vectors[0].astype(T.dtype)[None], T.conj().T))
        terms = terms._replace(vectors=chain(terms.vectors, jnp.abs(chain(T.conj().T, U)) ** 2))
        frame = roots.astype(U.dtype)[:, None] * U
        scale = (1 + jnp.maximum(terms.summed(block), 0)) ** -0.5

        rows = take(dense(take_rows(matrix, at.others)), at.columns, axis=1)
        rows = rows.T / d[:, None] * jnp.sqrt(take(weights, at.others))[None]
        B = scale[:, None] * block.columns_to_peirce(frame, rows)
        return cls(d, frame, scale, B, factor(chain(B.T, B), 1.0), at)

    def solve(self, top: Vector) -> Vector:
        block, columns, B = self.at.block, self.at.columns, self.B
        side = self.scale * block.to_peirce(self.frame, take(top, columns) / self.d)
        y = self.small.solve(chain(side, B))
        side -= chain(B, y)
        # Equalities make most of the side cancel. A second sweep removes the rounding that is left.
        side -= chain(B, self.small.solve(chain(side, B) - y))
        return take(block.from_peirce(self.frame, self.scale * side) / self.d, np.argsort(columns))


def matrix_variable(hessian: Matrix | None, A: Matrix, layout: Layout) -> Variable | None:
    """The block of a system that has a smaller side."""
    if not isinstance(hessian, SparseMatrix) or not isinstance(A, SparseMatrix):
        return None
    m, n = A.shape
    is_worth = n >= LEAST_VARIABLES and m - n <= MOST_ROWS * n
    return _matrix_variable(hessian.pattern, A.pattern, layout) if is_worth else None


@functools.lru_cache(PLANS_KEPT)
def _matrix_variable(H: Pattern, A: Pattern, layout: Layout) -> Variable | None:
    curved = [
        (index, candidate)
        for index, candidate in enumerate(layout.stacks)
        if candidate.block.dim > 1
    ]
    if len(curved) != 1 or np.any(H.rows != H.columns):
        return None
    ((index, stack),), (m, n) = curved, A.shape
    if not isinstance(stack.block, RealOrComplex) or stack.copies > 1:
        return None
    block_rows = np.arange(m)[stack.rows]
    entries = np.flatnonzero(np.isin(A.rows, block_rows))
    entries = entries[np.argsort(A.rows[entries])]
    columns = A.columns[entries]
    if not np.array_equal(A.rows[entries], block_rows) or not np.array_equal(
        np.sort(columns), range(n)
    ):
        return None
    return Variable(index, stack.block, entries, columns, np.setdiff1d(np.arange(m), block_rows))
