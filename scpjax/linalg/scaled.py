"""A in other units: a factor for each row and column, and maps between pairs of rows."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from scpjax.fusion.arrays import sum_at, take
from scpjax.linalg.matrix import Vector, scale, transpose_times
from scpjax.linalg.sparse import Matrix, Pattern, SparseMatrix
from scpjax.linalg.sparse.gram.choice import PLANS_KEPT

Rows = Float[Array, " m"]


class Shear(eqx.Module):
    """I + L, which adds a multiple of one row to another. A row has one partner at most.

    Attributes:
        amounts: The entry of L in each row, or None if there are no pairs.
    """

    amounts: Rows | None
    pairs: Pattern = eqx.field(static=True)

    @property
    def opposite(self) -> "Shear":
        """I − L."""
        return self if self.amounts is None else Shear(-self.amounts, self.pairs)

    def times(self, v: Rows) -> Rows:
        return v if self.amounts is None else v + self.amounts * take(v, partners(self.pairs))

    def transpose_times(self, z: Rows) -> Rows:
        return z if self.amounts is None else z + take(self.amounts * z, partners(self.pairs))

    def of_matrix(self, A: Matrix) -> Matrix:
        """(I + L)A. A pattern that has been sheared once does not grow again."""
        if self.amounts is None:
            return A
        if not isinstance(A, SparseMatrix):
            return A + self.amounts[:, None] * take(A, partners(self.pairs))
        if not np.isin(A.pattern.rows, self.pairs.columns).any():
            return A
        (pattern, kept, added), merged = _sheared(A.pattern, self.pairs), A.pattern.distinct[2]
        data = A.data if merged is None else sum_at(int(merged.max()) + 1, merged, A.data)
        data = jnp.pad(data, (1, 0))
        return SparseMatrix(
            take(data, kept) + take(self.amounts, pattern.rows) * take(data, added), pattern
        )


class RowMap(eqx.Module):
    """T⁻¹·diag(factors)·T·shear. The `turn` T takes sums and differences of pairs of rows.

    Those come before the factors, since a difference may be far smaller than its two terms.
    """

    factors: Rows
    shear: Shear
    turn: Shear

    @property
    def inverse(self) -> "RowMap":
        return RowMap(1 / self.factors, self.shear.opposite, self.turn)

    def times(self, v: Rows) -> Rows:
        return self._weighted(self.shear.times(v))

    def transpose_times(self, z: Rows) -> Rows:
        return self.shear.transpose_times(self._weighted(z))

    def of_matrix(self, A: Matrix, columns: Vector) -> Matrix:
        """Its product with A·diag(columns)."""
        turned = self.turn.of_matrix(self.shear.of_matrix(A))
        return self.turn.opposite.of_matrix(scale(turned, self._halved, columns))

    def with_room(self, A: Matrix) -> Matrix:
        """A, with a pattern that such a map leaves as it is."""
        if not isinstance(A, SparseMatrix):
            return A
        for step in self.shear, self.turn:
            A = jax.tree.map(jnp.zeros_like, step).of_matrix(A)
        return A

    @property
    def _halved(self) -> Rows:
        amounts = self.turn.amounts
        return self.factors if amounts is None else self.factors / (1 + amounts**2)

    def _weighted(self, v: Rows) -> Rows:
        return self.turn.opposite.times(self._halved * self.turn.times(v))


class Scaled(eqx.Module):
    """rows·A·diag(columns), applied at each product. A batch can then share its A."""

    matrix: Matrix
    rows: RowMap
    columns: Vector

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    def __matmul__(self, x: Vector) -> Rows:
        return self.rows.times(self.matrix @ (self.columns * x))

    def __rmatmul__(self, z: Rows) -> Vector:
        return self.columns * transpose_times(self.matrix, self.rows.transpose_times(z))

    def formed(self) -> Matrix:
        return self.rows.of_matrix(self.matrix, self.columns)


def partners(pairs: Pattern) -> np.ndarray:
    """For each row, the other of its pair, or itself."""
    other = np.arange(pairs.shape[0])
    other[pairs.rows], other[pairs.columns] = pairs.columns, pairs.rows
    return other


@functools.lru_cache(PLANS_KEPT)
def _sheared(A: Pattern, pairs: Pattern) -> tuple[Pattern, np.ndarray, np.ndarray]:
    """The pattern of (I + L)A, and the two distinct entries of A in each place, from 1; or 0."""
    (rows, columns, _), n = A.distinct, A.shape[1]
    copied = np.flatnonzero(np.isin(rows, pairs.columns))
    keys = rows.astype(np.int64) * n + columns, partners(pairs)[rows[copied]] * n + columns[copied]
    places, where = np.unique(np.concatenate(keys), return_inverse=True)
    kept, added = np.zeros((2, len(places)), int)
    kept[where[: len(rows)]], added[where[len(rows) :]] = 1 + np.arange(len(rows)), 1 + copied
    return Pattern(places // n, places % n, A.shape), kept, added
