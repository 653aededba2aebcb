"""Turn what a caller passes as problem data into arrays of one dtype and checked shapes."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jax_sparse

from scpjax.linalg.matrix import SMALL_MATRIX
from scpjax.linalg.sparse import Pattern, SparseMatrix
from scpjax.xla.internals import known_value

# A JAX sparse matrix with no fixed pattern is made dense up to this many elements: 128 MB in
# float64, of which a solve holds several copies.
MAX_DENSIFIED = 2**24


def as_arrays(**given: Any) -> list[Any]:
    """Convert each argument to a dense array or a `SparseMatrix`, and all to one dtype.

    JAX arrays decide the dtype, so a float32 network is not promoted by a NumPy constant. With
    no JAX array, NumPy data stay in NumPy and keep their precision until they are solved.
    """
    arrays = [_as_array(name, value) for name, value in given.items()]
    leaves = jax.tree.leaves(arrays)
    floating = [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    from_jax = [leaf for leaf in floating if isinstance(leaf, jax.Array) and not leaf.weak_type]
    typed = [
        leaf
        for value, array in zip(given.values(), arrays, strict=True)
        if not isinstance(value, int | float | list | tuple | jax.Array)
        for leaf in jax.tree.leaves(array)
        if jnp.issubdtype(leaf.dtype, jnp.floating)
    ]
    deciding = from_jax or typed
    wide = not deciding or any(leaf.dtype.itemsize > 4 for leaf in deciding)
    dtype = np.dtype(np.float64 if wide else np.float32)

    def cast(leaf: Any) -> Any:
        on_host = isinstance(leaf, np.ndarray)
        return leaf.astype(dtype if on_host else jax.dtypes.canonicalize_dtype(dtype))

    return jax.tree.map(cast, arrays)


def deciding_arrays(tree: Any) -> list[jax.Array]:
    """The JAX arrays in a pytree that have a say in the dtype."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return [a for a in arrays if jnp.issubdtype(a.dtype, jnp.inexact) and not a.weak_type]


def dtype_votes(tree: Any) -> dict[str, jax.Array]:
    """Arguments for `as_arrays` that stand for the `deciding_arrays` of a pytree."""
    dtypes = [jnp.finfo(array.dtype).dtype for array in deciding_arrays(tree)]
    return {f"args[{i}]": jnp.zeros((), dtype) for i, dtype in enumerate(dtypes)}


def is_tiny_pattern(matrix: Any) -> bool:
    """Whether to make a sparse matrix dense before `jit`, so that no new pattern compiles anew."""
    on_host = isinstance(matrix, SparseMatrix) and isinstance(matrix.data, np.ndarray)
    return on_host and math.prod(matrix.shape) <= SMALL_MATRIX


def as_vector(name: str, vector: Any, length: int | None, reason: str = "") -> Any:
    """Check the last axis of a vector or batch of vectors. A single column counts as a vector."""
    if isinstance(vector, SparseMatrix):
        vector = np.asarray(vector) if isinstance(vector.data, np.ndarray) else vector.todense()
    if length != 1 and vector.shape == (length, 1):
        return vector[:, 0]
    if vector.ndim == 0 or length not in (None, vector.shape[-1]):
        wanted = f"({'n' if length is None else length},)"
        raise ValueError(f"{name} has shape {vector.shape} but must have shape {wanted}{reason}.")
    return vector


def check_matrix(name: str, matrix: Any, shape: tuple[Any, Any], reason: str) -> None:
    """Check the last two axes of a matrix or batch of matrices. A string stands for any size."""
    found = matrix.shape[-2:]
    if len(found) < 2 or any(
        isinstance(w, int) and w != f for w, f in zip(shape, found, strict=True)
    ):
        wanted = f"({shape[0]}, {shape[1]})"
        raise ValueError(f"{name} has shape {matrix.shape} but must have shape {wanted}{reason}.")


def _as_array(name: str, value: Any) -> Any:
    if value is None:
        return None
    if scipy.sparse.issparse(value):
        value = SparseMatrix.from_scipy(value) if value.ndim == 2 else value.toarray()
    elif isinstance(value, jax_sparse.JAXSparse):
        value = _from_jax_sparse(name, value)
    if isinstance(value, SparseMatrix):
        if not isinstance(value.pattern, Pattern) or value.data is None:
            raise TypeError(f"{name} must be a SparseMatrix of values and a Pattern.")
        data = _as_array(name, value.data)
        entries = len(value.pattern.rows)
        return value.with_data(as_vector(f"{name}.data", data, entries, ", as its pattern has"))
    if not isinstance(value, jax.Array):
        holds_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        try:
            value = jnp.asarray(value) if holds_jax else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex. Data are real: use `pack` for a Hermitian matrix.")
    if not (jnp.issubdtype(value.dtype, jnp.number) or value.dtype == bool):
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}.")
    return value


def _from_jax_sparse(name: str, matrix: Any) -> Any:
    """Keep a matrix, or a batch, sparse if it has one pattern that is known while tracing."""
    positions = _positions(matrix)
    if positions is None:
        if matrix.ndim > 1 and math.prod(matrix.shape) > MAX_DENSIFIED:
            raise ValueError(
                f"{name} has no fixed pattern, and {matrix.shape} is too large to make dense. "
                "Its indices are traced, differ across the batch or address dense blocks. Build "
                "the problem, or a SparseMatrix, outside `jit` and pass that in."
            )
        return matrix.todense()
    shape = matrix.shape[-2:]
    rows, columns = (np.where(i < 0, i + n, i) for i, n in zip(positions, shape, strict=True))
    # JAX pads a pattern with indices past the end.
    real = np.flatnonzero((rows < shape[0]) & (columns < shape[1]))
    data = matrix.data if len(real) == len(rows) else matrix.data[..., real]
    if data.shape[:-1] != matrix.shape[:-2]:
        data = jnp.broadcast_to(data, (*matrix.shape[:-2], len(real)))
    return SparseMatrix(data, Pattern(rows[real], columns[real], shape))


def _positions(matrix: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The row and column of each stored entry, if they are fixed and shared by the batch."""
    batch = matrix.ndim - 2
    if batch < 0 or getattr(matrix, "n_dense", 0) or getattr(matrix, "n_batch", 0) != batch:
        return None
    indices = []
    for index in map(known_value, jax.tree.leaves(matrix)[1:]):
        if index is None or isinstance(index, jax.core.Tracer) or 0 in index.shape[:batch]:
            return None
        index = np.asarray(index, np.int64)
        indices.append(index[(0,) * batch])
        if not np.array_equal(index, np.broadcast_to(indices[-1], index.shape)):
            return None
    if isinstance(matrix, jax_sparse.BCOO):
        return indices[0][:, 0], indices[0][:, 1]
    if isinstance(matrix, jax_sparse.COO):
        return indices[0], indices[1]
    minor, pointers = indices
    major = np.searchsorted(pointers, np.arange(len(minor)), side="right") - 1
    return (minor, major) if isinstance(matrix, jax_sparse.CSC) else (major, minor)
