"""Submatrices of packed matrices, at traced rows and columns. A node of −1 is padding."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Inexact

from scpjax.algebra.blocks import Element
from scpjax.fusion.arrays import add_at, gather
from scpjax.linalg.sparse.ordering import Indices
from scpjax.reductions.chordal.absence import coordinate


class Window(NamedTuple):
    """A matrix of some `order` whose coordinates begin at `start` in a vector."""

    start: Any
    order: Any
    components: int

    def read(self, vector: Element, rows: Array, columns: Array) -> Inexact[Array, "r c"]:
        parts = [
            gather(vector, places) * factors
            for places, factors in self._places(rows, columns, vector.dtype)
        ]
        return parts[0] if len(parts) == 1 else lax.complex(*parts)

    def add(self, vector: Element, rows: Array, columns: Array, matrix: Array) -> Element:
        """Add the Hermitian part of a matrix that is zero elsewhere."""
        pairs = zip(
            self._places(rows, columns, vector.dtype), (matrix.real, matrix.imag), strict=False
        )
        for (places, factors), part in pairs:
            vector = add_at(vector, places.ravel(), (factors * part).ravel())
        return vector

    def _places(self, rows: Array, columns: Array, dtype: Any) -> list[tuple[Array, Array]]:
        i, j = rows[:, None], columns[None, :]
        low, high = jnp.minimum(i, j), jnp.maximum(i, j)
        size = (low >= 0) * jnp.where(i == j, 1, 0.5**0.5).astype(dtype)
        return [
            (
                self.start + jnp.where(factors == 0, 0, coordinate(self.order, low, high, part)),
                factors,
            )
            for part, factors in enumerate(
                [size, size * jnp.sign(j - i).astype(dtype)][: self.components]
            )
        ]


def node_table(lists: Sequence[Indices]) -> np.ndarray:
    """A row for each list, padded with −1."""
    table = np.full((len(lists), max([1, *map(len, lists)])), -1, np.int32)
    for row, nodes in zip(table, lists, strict=True):
        row[: len(nodes)] = nodes
    return table


def unit_scale(matrix: Inexact[Array, "k k"]) -> Array:
    """The factors that give a semidefinite matrix a unit diagonal, or 0 for an empty row."""
    diagonal = lax.stop_gradient(jnp.diagonal(matrix).real)
    is_there = diagonal > jnp.finfo(diagonal.dtype).tiny ** 0.5
    return jnp.where(is_there, lax.rsqrt(jnp.where(is_there, diagonal, 1)), 0).astype(matrix.dtype)
