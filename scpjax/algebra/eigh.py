"""Eigendecomposition of Hermitian matrices that is safe and fast under `vmap`."""

import jax
from jaxtyping import Array, Float, Inexact

from scpjax.batching import per_member

Decomposition = tuple[Float[Array, " k"], Inexact[Array, "k k"]]


def eigh(matrix: Inexact[Array, "k k"]) -> Decomposition:
    """Eigenvalues in any order, and eigenvectors as columns. Constant to autodiff."""
    return _library_eigh(jax.lax.stop_gradient(matrix))


@per_member
def _library_eigh(matrix: Inexact[Array, "k k"]) -> Decomposition:
    vectors, values = jax.lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors
