"""Cholesky factors of H + AᵀWA, shifted just enough to exist."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Element
from scpjax.fusion.matmul import matmul
from scpjax.linalg.matrix import Square, Vector, dense
from scpjax.linalg.rotated import Rotated
from scpjax.linalg.sparse import Matrix
from scpjax.small import dense as small
from scpjax.small.dense import SMALL_ORDER
from scpjax.xla.branches import either

Ridge = Float[Array, "*n"] | float

# The diagonal grows by this many rounding units, which is about the error in forming the matrix.
FIRST_SHIFT = 4.0
# If the factorisation still fails, the shift grows by this factor until it reaches 1.
SHIFT_GROWTH = 100.0
# Up to this many rows, a plain loop forms a small AᵀWA sooner than a CPU's library does.
FEW_ROWS = 128


class Cholesky(eqx.Module):
    """A factor of a semidefinite matrix, shifted just enough to be definite."""

    lower: Square

    def solve(self, right_side: Vector) -> Vector:
        return self.backward(self.forward(right_side))

    def forward(self, right_side: Array) -> Array:
        """L⁻¹ times a vector or a matrix."""
        return jax.scipy.linalg.solve_triangular(self.lower, right_side, lower=True)

    def backward(self, right_side: Vector) -> Vector:
        """L⁻ᵀ times a vector."""
        return jax.scipy.linalg.solve_triangular(self.lower, right_side, lower=True, trans=1)


class InverseFactor(eqx.Module):
    """L⁻¹, with which a solve is two products that XLA can fuse with the work around them."""

    inverse: Square

    def solve(self, right_side: Vector) -> Vector:
        return self.backward(self.forward(right_side))

    def forward(self, right_side: Array) -> Array:
        return matmul(self.inverse, right_side)

    def backward(self, right_side: Vector) -> Vector:
        return matmul(right_side, self.inverse)


class DenseFactor(eqx.Module):
    """The Newton system with all its rows eliminated."""

    schur: Cholesky | InverseFactor
    weights: Element

    @classmethod
    def of(
        cls,
        hessian: Matrix | None,
        A: Rotated,
        weights: Element,
        ridge: Ridge,
        is_careful: Any = False,
    ) -> "DenseFactor":
        """Take the route on which the factorisation and a handful of solves are fastest."""
        (m, n), A = A.A.shape, A.formed()

        def normal() -> Cholesky | InverseFactor:
            if 0 < n <= SMALL_ORDER and 0 < m <= FEW_ROWS and A.spectrum is None:
                matrix = small.gram(dense(A.A), weights)
            else:
                matrix = A.gram(weights)
            return fastest_factor(matrix if hessian is None else dense(hessian) + matrix, ridge)

        return cls(either(is_careful, lambda: _orthogonal(A, weights, ridge), normal), weights)

    def solve(self, top: Vector) -> Vector:
        return self.schur.solve(top)

    def solve_saddle(self, A: Rotated, top: Vector, bottom: Element) -> tuple[Vector, Element]:
        dx = self.solve(top + A.transpose_times(self.weights * bottom))
        return dx, self.weights * (A.times(dx) - bottom)


def factor(matrix: Square, ridge: Ridge) -> Cholesky:
    """Factor a semidefinite matrix, with `ridge` added to its diagonal."""
    return Cholesky(_with_least_shift(_lower_factor, matrix, ridge))


def fastest_factor(matrix: Square, ridge: Ridge) -> Cholesky | InverseFactor:
    """As `factor`, in the form that takes the least time for a handful of solves."""
    if not 0 < len(matrix) <= SMALL_ORDER:
        return factor(matrix, ridge)
    return InverseFactor(_with_least_shift(small.inverse_factor, matrix, ridge))


def _orthogonal(A: Rotated, weights: Element, ridge: Ridge) -> Cholesky:
    """The factor of AᵀWA + ridge by Householder's reflections, which keep twice the digits."""
    rotated = dense(A.A) if A.spectrum is None else A.spectrum.columns_to_peirce(dense(A.A))
    floor = jnp.sqrt(jnp.atleast_2d(ridge)) * jnp.eye(rotated.shape[1], dtype=weights.dtype)
    rows = jnp.concatenate([jnp.sqrt(weights)[:, None] * rotated, floor])
    return Cholesky(jnp.linalg.qr(rows, mode="r").T)


def _with_least_shift(
    decompose: Callable[[Square], Square], matrix: Square, ridge: Ridge
) -> Square:
    """`decompose` matrix + ridge·I, with the diagonal raised until the result is finite."""
    on_diagonal, ridge = jnp.eye(len(matrix), dtype=bool), jnp.atleast_2d(ridge)

    def attempt(carry: tuple[Array, Square]) -> tuple[Array, Square]:
        shift, _ = carry
        shifted = jnp.where(on_diagonal, matrix * (1 + shift) + ridge, matrix)
        return shift * SHIFT_GROWTH, decompose(shifted)

    def failed(carry: tuple[Array, Square]) -> Array:
        shift, result = carry
        return (shift == first) | ~jnp.isfinite(result[-1, -1]) & (shift < SHIFT_GROWTH)

    if not len(matrix):
        return matrix
    first = jnp.asarray(FIRST_SHIFT * jnp.finfo(matrix.dtype).eps, matrix.dtype)
    return lax.while_loop(failed, attempt, (first, matrix))[1]


def _lower_factor(matrix: Square) -> Square:
    # The transpose of a symmetric matrix is free, and is in the order that LAPACK wants.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)
