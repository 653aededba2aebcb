"""A pruned problem with a block for each clique.

In a matrix variable each clique has a copy of the rows of its entries. In a sparse inequality only
the owner has, and a new variable for each other copy moves a part of the entry there.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from scpjax.algebra.blocks import Element
from scpjax.form import Form, Point
from scpjax.form.objective import Quadratic
from scpjax.fusion.arrays import sum_at, take
from scpjax.linalg.matrix import picked
from scpjax.linalg.sparse import Pattern, SparseMatrix
from scpjax.reductions.automorphisms import automorphisms
from scpjax.reductions.chordal.plan import Decomposition
from scpjax.reductions.chordal.summands import summands
from scpjax.reductions.reduction import Reduction
from scpjax.solution import Status


class Cliques(Reduction):
    """Padding is an identity in s.

    Attributes:
        is_faithful: False if a traced coefficient proves to be zero, and its entry not free.
    """

    summary = "split matrix blocks into cliques"
    is_faithful: Bool[Array, ""]
    plan: Decomposition = eqx.field(static=True)

    @classmethod
    def of(cls, form: Form, plan: Decomposition, is_faithful: Array) -> tuple["Cliques", Form]:
        (entry, _, _, joints, layout), objective = plan.copying, form.objective
        assert isinstance(objective, Quadratic) and isinstance(form.A, SparseMatrix)
        n, count, dtype = form.A.shape[1], joints.shape[1], form.b.dtype
        source = entry.copy()
        source[joints[0]] = -1
        copied_rows = picked(form.A, source, np.arange(n))
        rows = np.append(copied_rows.pattern.rows, joints)
        columns = np.append(copied_rows.pattern.columns, np.tile(n + np.arange(count), 2))
        data = jnp.append(copied_rows.data, np.repeat([-1, 1], count).astype(dtype))
        A = SparseMatrix(data, Pattern(rows, columns, (len(entry), n + count)))
        b = _spread(form.b, source) + _padding(plan).astype(dtype)
        P = objective.P
        if isinstance(P, SparseMatrix):
            P = SparseMatrix(P.data, Pattern(P.pattern.rows, P.pattern.columns, (n + count,) * 2))
        active = ~_spread(~form.active, entry)
        reduced = Form(Quadratic(P, jnp.pad(objective.q, (0, count))), A, b, active, layout)
        return cls(is_faithful, plan), reduced

    def restrict(self, point: Point) -> Point:
        entry, owner, is_inequality, joints, _ = self.plan.copying
        s, z = (_spread(v, entry) for v in point[1:])
        in_s, is_owner = is_inequality[entry], owner[entry] == np.arange(len(entry))
        parts, moved = summands(self.plan, jnp.where(is_owner, jnp.where(in_s, s, z), 0))
        s, z = jnp.where(in_s, parts, s), jnp.where(in_s, z, parts)
        x = jnp.append(point.x, take(moved, joints[0]))
        return Point(x, s + _padding(self.plan).astype(s.dtype), z)

    def recover(self, point: Point, is_ray: Bool[Array, ""] | bool) -> Point:
        (entry, owner, is_inequality, joints, _), (x, s, z) = self.plan.copying, point
        in_s, real = is_inequality[entry], np.flatnonzero(entry >= 0)
        total = sum_at(len(owner), entry[real], take(jnp.where(in_s, s, z), real))
        copies = jnp.where(in_s, z, s)
        partial = take(copies, owner) + self._shift(lax.stop_gradient(copies))
        s, z = jnp.where(is_inequality, total, partial), jnp.where(is_inequality, partial, total)
        return Point(x[: len(x) - joints.shape[1]], s, z)

    def recover_status(self, status: Int[Array, ""]) -> Int[Array, ""]:
        is_sound = self.is_faithful | (status == Status.invalid_data)
        return jnp.where(is_sound, status, int(Status.numerical_error))

    def without_padding(self, rows: Element) -> Element:
        return jnp.where(self.plan.copying.entry < 0, 0, rows)

    def _shift(self, copies: Element) -> Element:
        """What the owners' diagonal must gain, by Gershgorin, to be semidefinite on each clique.

        The copies of an entry agree only to the tolerance, and the stopping test sees this too.
        """
        entry, owner, *_, layout = self.plan.copying
        rows = np.flatnonzero((entry >= 0) & (owner[entry] != np.arange(len(entry))))
        ends = automorphisms(layout).parents[:, rows]
        share = np.where(ends[0] == ends[1], 0.5, 0.5**0.5).astype(copies.dtype)
        errors = share * jnp.abs(take(copies, rows) - take(copies, owner[entry[rows]]))
        diagonal, places = np.unique(ends.ravel(), return_inverse=True)
        radii = sum_at(len(diagonal), places, jnp.tile(errors, 2))
        return jnp.zeros(len(owner), radii.dtype).at[entry[diagonal]].max(radii)


def _spread(values: Array, sources: np.ndarray) -> Array:
    """The values at these places, and zero for −1."""
    return take(jnp.pad(values, (1, 0)), sources + 1)


def _padding(plan: Decomposition) -> np.ndarray:
    return np.where(plan.copying.entry < 0, plan.copying.layout.identity, 0)
