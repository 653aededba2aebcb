"""A sparse matrix whose pattern is fixed and whose values may be traced."""

import functools
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from scpjax.fusion.arrays import FEW_TERMS, take
from scpjax.fusion.matmul import matmul
from scpjax.linalg.sparse.block import FullBlock, full_block

# Indices are 32-bit, so that they mean the same with x64 on or off.
MAX_SIZE = 2**31 - 1
# Rows are padded to one length if that leaves at most this many times the entries.
MAX_PADDING = 2.5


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

    @functools.cached_property
    def block(self) -> FullBlock | None:
        return full_block(self.rows, self.columns) if self.distinct[2] is None else None

    @functools.cached_property
    def short_rows(self) -> np.ndarray | None:
        """If all rows are short and alike: the first entry of each, and so on, padded with −1."""
        lengths = np.bincount(self.rows, minlength=self.shape[0])
        width = lengths.max(initial=0)
        if not 0 < width <= FEW_TERMS or width * len(lengths) > MAX_PADDING * len(self.rows):
            return None
        order, entries = np.argsort(self.rows, kind="stable"), np.full((width, len(lengths)), -1)
        slots = np.arange(len(order)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        entries[slots, self.rows[order]] = order
        return entries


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

    def __getstate__(self) -> dict[str, Any]:
        at = self.pattern
        return vars(self) | {"pattern": {"rows": at.rows, "columns": at.columns, "shape": at.shape}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Releases up to f80c824 pickled the pattern itself, with its caches.
        at = getattr(state["pattern"], "__dict__", state["pattern"])
        vars(self).update(state, pattern=Pattern(at["rows"], at["columns"], at["shape"]))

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
        if (table := pattern.short_rows) is not None:
            # These sums fuse with the work around them, where a scatter is three kernels.
            present = np.maximum(table, 0)
            slots = (
                take(self.data, entries) * take(other, pattern.columns[entries])
                for entries in present
            )
            return functools.reduce(jnp.add, map(jnp.where, table >= 0, slots, [0] * len(table)))
        if (block := pattern.block) is not None:
            full = take(self.data, block.entries.ravel()).reshape(block.entries.shape)
            sums = matmul(full, take(other, block.columns))
            rest = take(self.data, block.others) * take(other, pattern.columns[block.others])
            rows, terms = np.append(block.rows, pattern.rows[block.others]), jnp.append(sums, rest)
        else:
            rows, terms = pattern.rows, self.data * take(other, pattern.columns)
        product = jnp.zeros_like(terms, shape=pattern.shape[0])
        return product.at[rows].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)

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
