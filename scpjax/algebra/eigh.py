"""Eigenvalues of Hermitian matrices: by a library for one, and entrywise for many small ones."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from scpjax.arrays import or_one, single
from scpjax.small.jacobi import jacobi
from scpjax.small.route import Routes

Matrix = Inexact[Array, "k k"]
Decomposition = tuple[Float[Array, " k"], Matrix]

# The largest orders at which Jacobi's method beats a CPU's library, and an accelerator's.
JACOBI_ORDERS = 16, 32
# What a rough decomposition may leave off the diagonal, as a share of the largest entry.
ROUGH = 1e-3
# Above this order, work that may be rough is done in single precision, in about half the time.
FULL_PRECISION = 40


def eigh(matrix: Matrix, near: Matrix | None = None) -> Decomposition:
    """Eigenvalues in any order, and eigenvectors as columns. Constant to autodiff.

    `near` may hold the eigenvectors of a similar matrix, which can only save time.
    """
    values, vectors = _exact(matrix) if near is None else _exact(matrix, near)
    return values, vectors


def rough_eigh(matrix: Matrix) -> Decomposition:
    """As `eigh` for a definite matrix, but only to a few digits."""
    values, vectors = _rough(matrix)
    return values, vectors


def _library_eigh(matrix: Matrix, near: Matrix | None = None) -> Decomposition:
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


def _rough_library_eigh(matrix: Matrix) -> Decomposition:
    if len(matrix) <= FULL_PRECISION:
        return _library_eigh(matrix)
    unit = or_one(jnp.max(jnp.abs(jnp.diagonal(matrix))))
    values, vectors = _library_eigh(single(matrix / unit.astype(matrix.dtype)))
    return unit * values.astype(unit.dtype), vectors.astype(matrix.dtype)


_exact = Routes(_library_eigh, jacobi, JACOBI_ORDERS)
_rough = Routes(_rough_library_eigh, functools.partial(jacobi, accuracy=ROUGH), (24, 32))
