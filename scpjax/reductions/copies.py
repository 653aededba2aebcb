"""Variables that only copy another, as CVXPY makes them for the argument of `sum_squares`.

A *copy* t stands in one row alone, the equality dt + ax = b. So t = shift + slope·x, and its terms
in an objective with a diagonal P become those of x.
"""

import dataclasses
import functools
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from scpjax.algebra.layout import Layout
from scpjax.form import Form, Point
from scpjax.form.objective import Quadratic, Scalar
from scpjax.fusion.arrays import merge, sum_at, take
from scpjax.linalg.matrix import diagonal, take_rows
from scpjax.linalg.sparse import Pattern, SparseMatrix
from scpjax.linalg.sparse.gram.choice import PLANS_KEPT
from scpjax.reductions.reduction import Reduction
from scpjax.solution import Status

Indices = Int[np.ndarray, " count"]
Each = Float[Array, " copies"]

# The stopping test then measures two problems, which a smaller share of copies does not repay.
LEAST_SHARE = 0.25


@dataclasses.dataclass(frozen=True, eq=False)
class Places:
    """Where the copies are in a pattern.

    Attributes:
        of_copy, other: The places of d and of a among the entries of A.
        sources: That of each x among the `kept_columns`.
    """

    rows: Indices
    columns: Indices
    of_copy: Indices
    other: Indices
    sources: Indices
    kept_rows: Indices
    kept_columns: Indices


class Copies(Reduction):
    """The copies leave with their rows. A d that proves to be zero is a `numerical_error`."""

    summary = "remove variables that copy another"
    d: Each
    shift: Each
    slope: Each
    curvature: Each
    cost: Each
    places: Places = eqx.field(static=True)

    @classmethod
    def of(cls, form: Form, at: Places) -> tuple["Copies", Form]:
        objective, A = cast(Quadratic, form.objective), cast(SparseMatrix, form.A)
        p, q, d = diagonal(cast(SparseMatrix, objective.P)), objective.q, take(A.data, at.of_copy)
        inverse = jnp.where(d == 0, 0, 1 / jnp.where(d == 0, 1, d))
        shift, slope = take(form.b, at.rows) * inverse, -take(A.data, at.other) * inverse
        copies = cls(d, shift, slope, take(p, at.columns), take(q, at.columns), at)

        n, gains = len(at.kept_columns), (copies.curvature * slope, copies._gradient(shift))
        p, q = (
            take(terms, at.kept_columns) + sum_at(n, at.sources, slope * gain)
            for terms, gain in zip((p, q), gains, strict=True)
        )
        P = SparseMatrix(p, Pattern(np.arange(n), np.arange(n), (n, n)))
        A = cast(SparseMatrix, take_rows(take_rows(A, at.kept_rows).T, at.kept_columns)).T
        first, *runs = form.layout.runs
        layout = Layout((first._replace(copies=first.copies - len(d)), *runs)).stacked
        b, active = (take(rows, at.kept_rows) for rows in (form.b, form.active))
        return copies, Form(Quadratic(P, q), A, b, active, layout)

    def restrict(self, point: Point) -> Point:
        at = self.places
        return Point(take(point.x, at.kept_columns), *(take(v, at.kept_rows) for v in point[1:]))

    def recover(self, point: Point, is_ray: Bool[Array, ""] | bool) -> Point:
        (x, s, z), at = point, self.places
        t = jnp.where(is_ray, 0, self.shift) + self.slope * take(x, at.sources)
        multipliers = jnp.where(is_ray, 0, -self._gradient(t) / jnp.where(self.d == 0, 1, self.d))
        return Point(
            merge(at.kept_columns, x, at.columns, t),
            merge(at.kept_rows, s, at.rows, jnp.zeros_like(t)),
            merge(at.kept_rows, z, at.rows, multipliers),
        )

    def recover_value(self, value: Scalar) -> Scalar:
        return value + jnp.sum(self.shift * self._gradient(self.shift / 2))

    def recover_status(self, status: Int[Array, ""]) -> Int[Array, ""]:
        is_sound = jnp.all(self.d != 0) | (status == Status.invalid_data)
        return jnp.where(is_sound, status, int(Status.numerical_error))

    def _gradient(self, t: Each) -> Each:
        return self.curvature * t + self.cost


def find_copies(form: Form) -> Places | None:
    """Those of a form, if they are worth removing.

    They are beside matrix blocks, where that halves the time. Elsewhere it gains a fifth at most,
    and a copy keeps the digits of x − a for an a that has a large offset.
    """
    P = getattr(form.objective, "P", None) if form.layout.has_matrices else None
    if not isinstance(P, SparseMatrix) or not isinstance(form.A, SparseMatrix):
        return None
    if np.any(P.pattern.rows != P.pattern.columns) or form.A.pattern.distinct[2] is not None:
        return None
    return _places(form.A.pattern, form.layout.equalities)


def _entries(A: Pattern, equalities: int) -> tuple[Indices, Indices]:
    """The places of each copy's d and a."""
    m, n = A.shape
    lengths, uses = np.bincount(A.rows, minlength=m), np.bincount(A.columns, minlength=n)
    entries = np.flatnonzero((A.rows < equalities) & (lengths[A.rows] == 2))
    pairs = entries[np.argsort(A.rows[entries], kind="stable")].reshape(-1, 2)
    # Of two variables that stand nowhere else, the second is the copy.
    pairs = np.where(uses[A.columns[pairs[:, 1:]]] == 1, pairs[:, ::-1], pairs)
    of_copy, other = pairs[uses[A.columns[pairs[:, 0]]] == 1].T
    return of_copy, other


@functools.lru_cache(PLANS_KEPT)
def _places(A: Pattern, equalities: int) -> Places | None:
    (m, n), (of_copy, other) = A.shape, _entries(A, equalities)
    if len(of_copy) < LEAST_SHARE * n:
        return None
    rows, columns = A.rows[of_copy], A.columns[of_copy]
    kept = np.setdiff1d(np.arange(m), rows), np.setdiff1d(np.arange(n), columns)
    return Places(rows, columns, of_copy, other, np.searchsorted(kept[1], A.columns[other]), *kept)
