"""Hermitian matrices of quaternions.

The complex embedding doubles every eigenvalue, and at a cluster its eigenvectors do not come in
quaternion pairs. So the matrix is reduced to a real one by quaternion reflections instead.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Element
from scpjax.algebra.eigh import eigh
from scpjax.algebra.hypercomplex import Hypercomplex, adjoint, multiply, polar
from scpjax.fusion.matmul import einsum

Matrix = Float[Array, "4 k k"]


class QuaternionSemidefinite(Hypercomplex):
    """Quaternion Hermitian k × k matrices with no negative eigenvalue.

    A matrix is a real array of shape (k, k, 4), with components along 1, i, j, k. An element is
    the packed real part, then √2 times each imaginary part above the diagonal.
    """

    components = 4

    def decompose(self, x: Element) -> tuple[Float[Array, " k"], Matrix]:
        tridiagonal, unitary = _tridiagonalise(self.to_components(x))
        eigenvalues, vectors = eigh(tridiagonal)
        return eigenvalues, einsum("aij,jl->ail", unitary, vectors)

    def to_peirce(self, basis: Matrix, h: Element) -> Element:
        return self.from_peirce(adjoint(basis), h)

    def from_peirce(self, basis: Matrix, h: Element) -> Element:
        half = multiply(basis, self.to_components(h))
        return self.from_components(multiply(basis, adjoint(half)))


def _tridiagonalise(matrix: Matrix) -> tuple[Float[Array, "k k"], Matrix]:
    """A real tridiagonal T and a unitary Q with QTQᴴ = matrix, by Householder's method."""
    k = matrix.shape[-1]
    index = jnp.arange(k)[None, :, None]
    one = jnp.asarray(np.eye(4, 1)[:, :, None], matrix.dtype)

    def eliminate(j: Array, carry: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
        """Leave one real entry below the diagonal of column j."""
        matrix, unitary = carry
        is_head = index == j + 1
        below = jnp.where(index > j, matrix[:, :, j, None], 0)
        _, column = polar(below, is_head * one)
        _, phase = polar(column[:, j + 1, None], one)
        _, normal = polar(column + is_head * phase, is_head * one)

        def reflect(rows: Matrix) -> Matrix:
            rows = rows - 2 * multiply(normal, multiply(adjoint(normal), rows))
            return jnp.where(is_head, multiply(adjoint(phase), rows[:, j + 1, None]), rows)

        return reflect(adjoint(reflect(matrix))), reflect(unitary)

    identity = one * jnp.eye(k, dtype=matrix.dtype)[None]
    reduced, inverse = jax.lax.fori_loop(0, k - 1, eliminate, (matrix, identity))
    return (reduced[0] + reduced[0].T) / 2, adjoint(inverse)
