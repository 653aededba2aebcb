"""A sparse matrix whose pattern is fixed and whose values may be traced."""

import functools
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from scpjax.arrays import sum_at, take
from scpjax.linalg.sparse.product import Tables

# Indices are 32-bit, so that they mean the same with x64 on or off.
MAX_SIZE = 2**31 - 1
# The patterns whose plan of a product is remembered.
TABLES_KEPT = 64


class Pattern:
    """The positions of a matrix's entries. Hashable, so that `jit` compiles once for each."""

    def __init__(self, rows: ArrayLike, columns: ArrayLike, shape: tuple[int, int]) -> None:
        self.shape = _checked_shape(shape)
        stored = (
            _as_bytes("row", rows, self.shape[0]),
            _as_bytes("column", columns, self.shape[1]),
        )
        # These are read-only views, so the hash cannot go stale.
        self.rows, self.columns = (np.frombuffer(indices, np.int32) for indices in stored)
        if len(self.rows) != len(self.columns):
            raise ValueError(
                f"A pattern has {len(self.rows)} row indices but {len(self.columns)} for columns."
            )
        self._key = (self.shape, *stored)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"Pattern(shape={self.shape}, entries={len(self.rows)})"

    @functools.cached_property
    def transposed(self) -> "Pattern":
        return Pattern(self.columns, self.rows, self.shape[::-1])

    @functools.cached_property
    def distinct(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The rows and columns with no position twice and, if any repeats, that of each entry."""
        keys = self.rows.astype(np.int64) * self.shape[1] + self.columns
        _, first, merged = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) == len(keys):
            return self.rows, self.columns, None
        return self.rows[first], self.columns[first], merged.astype(np.int32)


class SparseMatrix(eqx.Module):
    """Entries `data` at the positions in `pattern`. Entries at one position add up.

    Problems convert SciPy and `jax.experimental.sparse` matrices to this. `data` is its only
    leaf, so gradients come back in the same form.
    """

    data: Float[Array, "*batch entries"]
    pattern: Pattern = eqx.field(static=True)

    # Makes NumPy leave `vector @ matrix` to this class, rather than form the dense matrix.
    __array_priority__ = 100

    @classmethod
    def from_scipy(cls, matrix: Any) -> "SparseMatrix":
        """Keep the stored entries of a SciPy matrix, in the order of its `tocoo()`."""
        if not scipy.sparse.issparse(matrix):
            raise TypeError(f"from_scipy takes a SciPy sparse matrix, not {type(matrix).__name__}.")
        entries = matrix.tocoo()
        return cls(entries.data.copy(), Pattern(entries.row, entries.col, entries.shape))

    def with_data(self, data: Any) -> "SparseMatrix":
        """Other values on the same pattern."""
        return SparseMatrix(data, self.pattern)

    def to_scipy(self) -> scipy.sparse.csc_array:
        """One matrix with concrete values, as a SciPy array."""
        self._check_single("to_scipy")
        where = (self.pattern.rows, self.pattern.columns)
        return scipy.sparse.csc_array((np.asarray(self.data), where), shape=self.pattern.shape)

    def todense(self) -> Float[Array, "*batch rows columns"]:
        """The matrix, or batch of matrices, as a JAX array."""
        zeros = jnp.zeros_like(self.data, shape=self.shape)
        return zeros.at[..., self.pattern.rows, self.pattern.columns].add(self.data)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        dense = np.zeros(self.shape, self.dtype)
        where: Any = (..., self.pattern.rows, self.pattern.columns)
        np.add.at(dense, where, np.asarray(self.data))
        return np.asarray(dense, dtype)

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

    def __matmul__(self, other: ArrayLike) -> Float[Array, "rows ..."]:
        """The product with a dense vector or matrix."""
        other, pattern = jnp.asarray(other), self.pattern
        self._check_single("A product")
        if other.ndim not in (1, 2) or len(other) != pattern.shape[1]:
            raise ValueError(f"Cannot multiply shapes {self.shape} and {other.shape}.")
        if other.ndim == 2:
            return jax.vmap(self.__matmul__, in_axes=1, out_axes=1)(other)
        return _product(pattern, self.data, other)

    def __rmatmul__(self, other: ArrayLike) -> Float[Array, "... columns"]:
        other = jnp.asarray(other)
        if other.shape[-1:] != self.pattern.shape[:1]:
            raise ValueError(f"Cannot multiply shapes {other.shape} and {self.shape}.")
        return (self.T @ other.T).T

    def _check_single(self, action: str) -> None:
        if self.data.shape != self.pattern.rows.shape:
            raise ValueError(
                f"{action} needs data of shape {self.pattern.rows.shape}, one value for each entry "
                f"of the pattern, not {self.data.shape}. Use `jax.vmap` for a batch."
            )


Matrix = Float[Array, "rows columns"] | SparseMatrix


@functools.lru_cache(TABLES_KEPT)
def _tables(pattern: Pattern, may_have_block: bool) -> Tables:
    return Tables.of(pattern.rows, pattern.columns, pattern.shape[0], may_have_block)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _product(pattern: Pattern, data: Array, x: Array) -> Array:
    return _tables(pattern, pattern.distinct[2] is None).times(data, x)


@functools.partial(_product.defjvp, symbolic_zeros=True)
def _product_jvp(pattern: Pattern, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The change is a scatter, since reverse mode turns that into a gather."""
    (data, x), (by_data, by_x) = primals, tangents
    pairs = [pair for pair in ((by_data, x), (data, by_x)) if SymbolicZero not in map(type, pair)]
    terms: Any = sum(entries * take(vector, pattern.columns) for entries, vector in pairs)
    return _product(pattern, data, x), sum_at(pattern.shape[0], pattern.rows, terms)


def largest_in_rows(matrix: SparseMatrix) -> Float[Array, " rows"]:
    """The largest magnitude among the stored entries of each row."""
    return _tables(matrix.pattern, False).largest(matrix.data)


def _checked_shape(shape: Any) -> tuple[int, int]:
    try:
        m, n = map(operator.index, shape)
    except (TypeError, ValueError):
        raise TypeError(f"The shape of a pattern is two integers, not {shape!r}.") from None
    if not (0 <= m <= MAX_SIZE and 0 <= n <= MAX_SIZE):
        raise ValueError(f"The sizes of a pattern lie between 0 and {MAX_SIZE}, unlike {(m, n)}.")
    return m, n


def _as_bytes(axis: str, given: ArrayLike, size: int) -> bytes:
    if isinstance(given, jax.core.Tracer):
        raise TypeError(f"The {axis} indices of a pattern are fixed, so they cannot be traced.")
    indices = np.asarray(given)
    if indices.ndim != 1 or (indices.size and not np.issubdtype(indices.dtype, np.integer)):
        raise TypeError(
            f"The {axis} indices of a pattern are a vector of integers, not {indices.dtype} of "
            f"shape {indices.shape}."
        )
    outside = indices[(indices < 0) | (indices >= size)]
    if outside.size:
        raise ValueError(f"The {axis} index {outside[0]} is outside a matrix of {size} {axis}s.")
    return indices.astype(np.int32).tobytes()
