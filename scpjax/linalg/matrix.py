"""The few operations on A that differ between dense and sparse storage."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from scpjax.algebra.layout import take
from scpjax.linalg.sparse import Matrix, Pattern, SparseMatrix

# A matrix this small stays in the cache, where dense products beat gathers and scatters.
SMALL_MATRIX = 4096
# At this share of entries, dense storage is no larger than values with two indices each.
DENSE_SHARE = 0.5


def dense(matrix: Matrix) -> Float[Array, "m n"]:
    return matrix.todense() if isinstance(matrix, SparseMatrix) else matrix


def in_best_storage(matrix: Matrix) -> Matrix:
    """The matrix, made dense if sparsity would gain nothing."""
    size = matrix.shape[0] * matrix.shape[1]
    if isinstance(matrix, SparseMatrix) and size > max(
        SMALL_MATRIX, matrix.data.size / DENSE_SHARE
    ):
        return matrix
    return dense(matrix)


def transpose_times(matrix: Matrix, z: Float[Array, " m"]) -> Float[Array, " n"]:
    """Aᵀz, without a transposed copy of a dense A."""
    return matrix.T @ z if isinstance(matrix, SparseMatrix) else z @ matrix


def take_rows(matrix: Matrix, rows: np.ndarray) -> Matrix:
    """The given distinct rows, in the given order."""
    if not isinstance(matrix, SparseMatrix):
        return take(matrix, rows)
    pattern = matrix.pattern
    place = np.full(pattern.shape[0], -1)
    place[rows] = np.arange(len(rows))
    kept = np.flatnonzero(place[pattern.rows] >= 0)
    shape = (len(rows), pattern.shape[1])
    taken = Pattern(place[pattern.rows[kept]], pattern.columns[kept], shape)
    return SparseMatrix(take(matrix.data, kept), taken)


def scale(matrix: Matrix, rows: Float[Array, " m"], columns: Float[Array, " n"]) -> Matrix:
    """diag(rows) A diag(columns)."""
    if not isinstance(matrix, SparseMatrix):
        return rows[:, None] * matrix * columns[None, :]
    pattern = matrix.pattern
    return matrix.with_data(take(rows, pattern.rows) * matrix.data * take(columns, pattern.columns))


def largest_entries(matrix: Matrix) -> tuple[Float[Array, " m"], Float[Array, " n"]]:
    """The largest magnitude in each row, and in each column."""
    if not isinstance(matrix, SparseMatrix):
        size = jnp.abs(matrix)
        return size.max(1, initial=0), size.max(0, initial=0)
    size, pattern = jnp.abs(matrix.data), matrix.pattern
    by_row = jnp.zeros(pattern.shape[0], size.dtype).at[pattern.rows].max(size)
    return by_row, jnp.zeros(pattern.shape[1], size.dtype).at[pattern.columns].max(size)


def largest(vector: Array) -> Float[Array, ""]:
    """The maximum norm, which is 0 for an empty array."""
    return jnp.max(jnp.abs(vector), initial=0)


def root_mean_square(vector: Array) -> Float[Array, ""]:
    return jnp.sqrt(jnp.sum(vector * vector) / max(vector.size, 1))
