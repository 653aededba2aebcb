"""A with its rows in the Peirce coordinates of a frame."""

from typing import cast

import equinox as eqx

from scpjax.algebra.blocks import Element
from scpjax.algebra.spectrum import Spectrum
from scpjax.linalg.matrix import Square, Vector, dense, transpose_times
from scpjax.linalg.sparse import Matrix, SparseMatrix
from scpjax.linalg.sparse.gram.choice import sparse_gram


class Rotated(eqx.Module):
    """With a `spectrum` the rotation is applied at each product. Without, `A` is rotated."""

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
        formed = self.formed()
        if formed.spectrum is None:
            A = dense(formed.A)
            return (A.T * pair_weights[None, :]) @ A
        return sparse_gram(cast(SparseMatrix, self.A), formed.spectrum, pair_weights)
