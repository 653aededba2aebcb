"""AᵀWA for a sparse A."""

from jaxtyping import Array, Float

from scpjax.algebra.layout import Element, Spectrum
from scpjax.linalg.sparse import SparseMatrix


def sparse_gram(A: SparseMatrix, spectrum: Spectrum, pair_weights: Element) -> Float[Array, "n n"]:
    rotated = spectrum.columns_to_peirce(A.todense())
    return (rotated.T * pair_weights[None, :]) @ rotated
