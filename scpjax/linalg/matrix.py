"""The few operations on A that differ between dense and sparse storage."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from scpjax.fusion import norm, together
from scpjax.fusion.arrays import sum_at, take
from scpjax.fusion.norms import reduce_axes
from scpjax.linalg.sparse import Matrix, Pattern, SparseMatrix

Vector = Float[Array, " n"]
Square = Float[Array, "n n"]

# A matrix this small stays in the cache, where dense products beat gathers and scatters.
SMALL_MATRIX = 1024
# At this share of entries, dense storage is no larger than values with two indices each.
DENSE_SHARE = 0.5


def dense(matrix: Matrix) -> Float[Array, "m n"]:
    return matrix.todense() if isinstance(matrix, SparseMatrix) else matrix


def is_worth_sparse(matrix: SparseMatrix) -> bool:
    return matrix.shape[0] * matrix.shape[1] > max(SMALL_MATRIX, matrix.data.size / DENSE_SHARE)


def in_best_storage(matrix: Matrix) -> Matrix:
    """The matrix, made dense if sparsity would gain nothing."""
    return matrix if isinstance(matrix, SparseMatrix) and is_worth_sparse(matrix) else dense(matrix)


def as_sparse(matrix: Matrix) -> SparseMatrix:
    """A dense matrix, with a pattern that holds every position."""
    if isinstance(matrix, SparseMatrix):
        return matrix
    rows, columns = np.indices(matrix.shape).reshape(2, -1)
    return SparseMatrix(matrix.ravel(), Pattern(rows, columns, (len(matrix), matrix.shape[1])))


def added(first: Matrix, second: Matrix | None) -> Matrix:
    """Their sum. It is sparse if both are, and then no position repeats."""
    if second is None:
        return first
    if not (isinstance(first, SparseMatrix) and isinstance(second, SparseMatrix)):
        return dense(first) + dense(second)
    n, patterns = first.shape[1], (first.pattern, second.pattern)
    keys = np.concatenate([at.rows.astype(np.int64) * n + at.columns for at in patterns])
    keys, places = np.unique(keys, return_inverse=True)
    data = sum_at(len(keys), places, jnp.concatenate([first.data, second.data]))
    return SparseMatrix(data, Pattern(keys // n, keys % n, first.pattern.shape))


def transpose_times(matrix: Any, z: Float[Array, " m"]) -> Float[Array, " n"]:
    """Aᵀz, without a transposed copy of a dense A. It takes a `Scaled` matrix too."""
    return z @ matrix if isinstance(matrix, np.ndarray | Array) else matrix.__rmatmul__(z)


def hessian_times(hessian: Matrix | None, x: Vector) -> Vector:
    """Hx, where None stands for the Hessian of a linear function."""
    return jnp.zeros_like(x) if hessian is None else hessian @ x


def diagonal(matrix: Matrix) -> Vector:
    if not isinstance(matrix, SparseMatrix):
        return jnp.diagonal(matrix)
    rows, columns = matrix.pattern.rows, matrix.pattern.columns
    entries = np.flatnonzero(rows == columns)
    if not len(entries) or len(np.unique(rows[entries])) < len(entries):
        return sum_at(matrix.shape[0], rows[entries], take(matrix.data, entries))
    first, end = rows[entries].min(), rows[entries].max() + 1
    places = np.full(end - first, -1)
    places[rows[entries] - first] = entries
    values = jnp.where(places >= 0, take(matrix.data, np.maximum(places, 0)), 0)
    return jnp.pad(values, (first, matrix.shape[0] - end))


def take_rows(matrix: Matrix, rows: np.ndarray) -> Matrix:
    """The given distinct rows, in the given order."""
    if not isinstance(matrix, SparseMatrix):
        return matrix[: len(rows)] if np.all(rows == np.arange(len(rows))) else take(matrix, rows)
    pattern = matrix.pattern
    place = np.full(pattern.shape[0], -1)
    place[rows] = np.arange(len(rows))
    kept = np.flatnonzero(place[pattern.rows] >= 0)
    shape = (len(rows), pattern.shape[1])
    taken = Pattern(place[pattern.rows[kept]], pattern.columns[kept], shape)
    return SparseMatrix(take(matrix.data, kept), taken)


def picked(matrix: SparseMatrix, rows: np.ndarray, columns: np.ndarray) -> SparseMatrix:
    """These distinct columns of these rows, which may repeat. A row of −1 is empty."""
    pattern, (m, n) = matrix.pattern, matrix.pattern.shape
    place, is_wanted = np.full(n, -1), np.zeros(m + 1, bool)
    place[columns], is_wanted[rows] = np.arange(len(columns)), True
    kept = np.flatnonzero(is_wanted[pattern.rows] & (place[pattern.columns] >= 0))
    kept = kept[np.argsort(pattern.rows[kept], kind="stable")]
    first, end = (np.searchsorted(pattern.rows[kept], rows, side) for side in ("left", "right"))
    new_rows = np.repeat(np.arange(len(rows)), end - first)
    entries = kept[first[new_rows] + np.arange(len(new_rows)) - np.searchsorted(new_rows, new_rows)]
    shape = len(rows), len(columns)
    return SparseMatrix(
        take(matrix.data, entries), Pattern(new_rows, place[pattern.columns[entries]], shape)
    )


def scale(matrix: Matrix, rows: Float[Array, " m"], columns: Float[Array, " n"]) -> Matrix:
    """diag(rows) A diag(columns)."""
    if not isinstance(matrix, SparseMatrix):
        return rows[:, None] * matrix * columns[None, :]
    pattern = matrix.pattern
    return matrix.with_data(take(rows, pattern.rows) * matrix.data * take(columns, pattern.columns))


def largest_entries(matrix: Matrix) -> tuple[Float[Array, " m"], Float[Array, " n"]]:
    """The largest magnitude in each row, and in each column."""
    if not isinstance(matrix, SparseMatrix):
        by_row, by_column = (reduce_axes([norm(matrix)], [axis])[0] for axis in (1, 0))
        return by_row, by_column
    # One scatter serves both.
    (m, n), pattern = matrix.pattern.shape, matrix.pattern
    places, sizes = np.append(pattern.rows, m + pattern.columns), jnp.tile(jnp.abs(matrix.data), 2)
    both = (
        jnp.zeros(m + n, sizes.dtype)
        .at[places]
        .max(sizes, mode="promise_in_bounds", wrap_negative_indices=False)
    )
    return both[:m], both[m:]


def largest(vector: Array) -> Float[Array, ""]:
    """The maximum norm, which is 0 for an empty array."""
    return together(norm(vector))[0]
