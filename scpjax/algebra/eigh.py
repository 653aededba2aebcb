"""Eigendecomposition of Hermitian matrices that is safe and fast under `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from scpjax.parallel.batching import per_member

Matrix = Inexact[Array, "k k"]
Decomposition = tuple[Float[Array, " k"], Matrix]

# One rotation diagonalises order 2. Order 3 converges quadratically, to rounding in five sweeps.
# The cubic formula would be shorter, but it loses half the digits at close eigenvalues.
ROTATIONS = {2: 1, 3: 15}


def eigh(matrix: Matrix) -> Decomposition:
    """Eigenvalues in any order, and eigenvectors as columns. Constant to autodiff."""
    matrix = jax.lax.stop_gradient(matrix)
    return _jacobi(matrix) if len(matrix) in ROTATIONS else _library_eigh(matrix)


@per_member
def _library_eigh(matrix: Matrix) -> Decomposition:
    vectors, values = jax.lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


def _jacobi(matrix: Matrix) -> Decomposition:
    """Jacobi's method in entrywise operations, so that a stack of tiny blocks is one kernel."""
    k = len(matrix)

    def rotate(_: int, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        """Annihilate entry (0, 1), then shift the indices so that the next pair comes there."""
        matrix, vectors = carry
        coupling, half_gap = matrix[0, 1], (matrix[0, 0] - matrix[1, 1]).real / 2
        pivot = half_gap + jnp.copysign(jnp.hypot(half_gap, jnp.abs(coupling)), half_gap)
        tangent = coupling / jnp.where(pivot == 0, 1, pivot)
        cosine = 1 / jnp.sqrt(1 + (tangent * tangent.conj()).real)

        def rotate_rows(rows: Matrix) -> Matrix:
            first = cosine * (rows[0] + tangent * rows[1])
            second = cosine * (rows[1] - tangent.conj() * rows[0])
            return jnp.stack([second, *rows[2:], first])

        return rotate_rows(rotate_rows(matrix).conj().T), rotate_rows(vectors)

    start = (matrix, jnp.asarray(np.eye(k), matrix.dtype))
    diagonal, adjoint = jax.lax.fori_loop(0, ROTATIONS[k], rotate, start)
    return jnp.diagonal(diagonal).real, adjoint.conj().T
