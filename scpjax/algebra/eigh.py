"""Eigenvalues of Hermitian matrices: by a library for one, and entrywise for many small ones."""

import functools

from jax import lax
from jaxtyping import Array, Float, Inexact

from scpjax.small.jacobi import jacobi
from scpjax.xla.by_size import BySize

Matrix = Inexact[Array, "k k"]
Eigenpairs = tuple[Float[Array, " k"], Matrix]

# The largest orders at which Jacobi's method beats a CPU's library, and an accelerator's.
JACOBI_ORDERS = 16, 32
# What a rough decomposition may leave off the diagonal, as a share of the largest entry.
ROUGH_OFF_DIAGONAL = 1e-3


def eigh(matrix: Matrix, near: Matrix | None = None) -> Eigenpairs:
    """Eigenvalues in any order, and eigenvectors as columns. Constant to autodiff.

    `near` may hold the eigenvectors of a similar matrix, which can only save time.
    """
    values, vectors = _exact(matrix) if near is None else _exact(matrix, near)
    return values, vectors


def rough_eigh(matrix: Matrix) -> Eigenpairs:
    """As `eigh` for a definite matrix, but many small ones are only good to a few digits."""
    values, vectors = _rough(matrix)
    return values, vectors


def _library_eigh(matrix: Matrix, near: Matrix | None = None) -> Eigenpairs:
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


_exact = BySize(_library_eigh, jacobi, JACOBI_ORDERS)
_rough = BySize(_library_eigh, functools.partial(jacobi, accuracy=ROUGH_OFF_DIAGONAL), (24, 32))
