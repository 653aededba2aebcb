"""The Newton system H + AᵀWA, for pair weights W in a Jordan frame.

The multiplier method, the interior-point method and the derivative all solve this system. They
differ in the frame and the weights alone.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from scpjax.algebra.layout import Element, Spectrum
from scpjax.linalg.matrix import dense, transpose_times
from scpjax.linalg.sparse import Matrix, SparseMatrix
from scpjax.linalg.sparse_gram import sparse_gram

Vector = Float[Array, " n"]
Square = Float[Array, "n n"]

# The diagonal grows by this many rounding units, which is about the error in forming the matrix.
FIRST_SHIFT = 4.0
# If the factorisation still fails, the shift grows by this factor until it reaches 1.
SHIFT_GROWTH = 100.0
# Up to this order, inverting a factor costs less than the overhead of a few library solves.
SMALL_ORDER = 40


class Rotated(eqx.Module):
    """A with its rows in the Peirce coordinates of a frame.

    With a `spectrum` the rotation is applied at each product. Without, `A` is already rotated.
    """

    A: Matrix
    spectrum: Spectrum | None

    def formed(self) -> "Rotated":
        """Rotate a dense A once, ahead of many products."""
        if self.spectrum is None or isinstance(self.A, SparseMatrix):
            return self
        return Rotated(self.spectrum.columns_to_peirce(self.A), None)

    def times(self, x: Vector) -> Element:
        image = self.A @ x
        return image if self.spectrum is None else self.spectrum.to_peirce(image)

    def transpose_times(self, h: Element) -> Vector:
        return transpose_times(self.A, h if self.spectrum is None else self.spectrum.from_peirce(h))

    def gram(self, pair_weights: Element) -> Square:
        """AᵀWA."""
        if isinstance(self.A, SparseMatrix):
            assert self.spectrum is not None
            return sparse_gram(self.A, self.spectrum, pair_weights)
        rotated = dense(self.formed().A)
        return (rotated.T * pair_weights[None, :]) @ rotated


class Cholesky(eqx.Module):
    """A factor of a semidefinite matrix, shifted just enough to be definite."""

    upper: Square
    """Lᵀ. Stored by rows, it is L as LAPACK wants it, so that no solve has to copy it."""

    def solve(self, right_side: Vector) -> Vector:
        return jax.scipy.linalg.cho_solve((self.upper.T, True), right_side)

    def for_many_solves(self) -> "Cholesky | InverseFactor":
        """The form in which a handful of solves is cheapest."""
        n = len(self.upper)
        if not 0 < n <= SMALL_ORDER:
            return self
        identity = jnp.eye(n, dtype=self.upper.dtype)
        return InverseFactor(
            jax.scipy.linalg.solve_triangular(self.upper.T, identity, lower=True).T
        )


class InverseFactor(eqx.Module):
    """L⁻ᵀ, with which a solve is two products that XLA can fuse with the work around them."""

    inverse: Square

    def solve(self, right_side: Vector) -> Vector:
        return self.inverse @ (right_side @ self.inverse)


def newton_matrix(hessian: Square | None, A: Rotated, pair_weights: Element) -> Square:
    """H + AᵀWA."""
    gram = A.gram(pair_weights)
    return gram if hessian is None else hessian + gram


def factor(matrix: Square, ridge: Float[Array, ""] | float) -> Cholesky:
    """Factor matrix + ridge·I."""
    n = len(matrix)
    on_diagonal = jnp.eye(n, dtype=bool)

    def attempt(carry: tuple[Array, Square]) -> tuple[Array, Square]:
        shift, _ = carry
        # The transpose of a symmetric matrix is free, and is in the order that LAPACK wants.
        shifted = jnp.where(on_diagonal, matrix * (1 + shift) + ridge, matrix).T
        return shift * SHIFT_GROWTH, lax.linalg.cholesky(shifted, symmetrize_input=False).T

    def failed(carry: tuple[Array, Square]) -> Array:
        shift, upper = carry
        return jnp.isnan(upper[-1, -1]) & (shift < SHIFT_GROWTH)

    if n == 0:
        return Cholesky(matrix)
    shift = jnp.asarray(FIRST_SHIFT * jnp.finfo(matrix.dtype).eps, matrix.dtype)
    return Cholesky(lax.while_loop(failed, attempt, (shift, jnp.full_like(matrix, jnp.nan)))[1])
