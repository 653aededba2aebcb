"""A sparse matrix whose pattern is fixed and whose values may be traced."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from scpjax.algebra.layout import take


class Pattern:
    """The positions of a matrix's entries. Hashable, so that `jit` compiles once for each."""

    def __init__(self, rows: ArrayLike, columns: ArrayLike, shape: tuple[int, int]) -> None:
        self.rows, self.columns = np.array(rows, np.int32), np.array(columns, np.int32)
        self.shape = (int(shape[0]), int(shape[1]))
        self._key = (self.shape, self.rows.tobytes(), self.columns.tobytes())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"Pattern(shape={self.shape}, entries={len(self.rows)})"

    @functools.cached_property
    def transposed(self) -> "Pattern":
        return Pattern(self.columns, self.rows, self.shape[::-1])


class SparseMatrix(eqx.Module):
    """Entries `data` at the positions in `pattern`. Entries at one position add up.

    Problems convert SciPy and `jax.experimental.sparse` matrices to this. `data` is its only
    leaf, so gradients come back in the same form.
    """

    data: Float[Array, "*batch entries"]
    pattern: Pattern = eqx.field(static=True)

    @classmethod
    def from_scipy(cls, matrix: Any) -> "SparseMatrix":
        """Keep the stored entries of a SciPy matrix, in the order of its `tocoo()`."""
        entries = matrix.tocoo()
        return cls(entries.data.copy(), Pattern(entries.row, entries.col, entries.shape))

    def with_data(self, data: Any) -> "SparseMatrix":
        """Other values on the same pattern."""
        return SparseMatrix(data, self.pattern)

    def to_scipy(self) -> scipy.sparse.csc_array:
        where = (self.pattern.rows, self.pattern.columns)
        return scipy.sparse.csc_array((np.asarray(self.data), where), shape=self.pattern.shape)

    def todense(self) -> Float[Array, "*batch rows columns"]:
        zeros = jnp.zeros_like(self.data, shape=self.shape)
        return zeros.at[..., self.pattern.rows, self.pattern.columns].add(self.data)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.to_scipy().toarray(), dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.data.shape[:-1], *self.pattern.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self.data, self.pattern.transposed)

    def __neg__(self) -> "SparseMatrix":
        return self.with_data(-self.data)

    def __matmul__(self, vector: ArrayLike) -> Float[Array, " rows"]:
        vector = jnp.asarray(vector)
        if vector.shape != self.pattern.shape[1:]:
            raise ValueError(f"Cannot multiply shapes {self.shape} and {vector.shape}.")
        terms = self.data * take(vector, self.pattern.columns)
        return jnp.zeros(self.pattern.shape[0], terms.dtype).at[self.pattern.rows].add(terms)


Matrix = Float[Array, "rows columns"] | SparseMatrix
