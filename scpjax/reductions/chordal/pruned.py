"""A problem without its absent entries. It has the caller's own residuals, at far less cost."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from scpjax.form import Form, Point, Standard
from scpjax.form.objective import Quadratic
from scpjax.fusion.arrays import sum_at, take
from scpjax.linalg.matrix import as_sparse, picked
from scpjax.linalg.sparse import SparseMatrix
from scpjax.reductions.chordal.plan import Decomposition
from scpjax.reductions.dual import Dual
from scpjax.reductions.reduction import Reduction


class Pruned(Reduction):
    """On the way back the absent entries, and the variables that fill them, are zero."""

    plan: Decomposition = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, form: Form, plan: Decomposition) -> tuple["Pruned", Form]:
        (sources, factors, layout, columns), objective = plan.pruning, form.objective
        assert isinstance(objective, Quadratic) and isinstance(form.A, SparseMatrix)
        gains = (1 / factors[0]).astype(form.b.dtype)
        A = picked(form.A, sources[0], columns)
        A = A.with_data(A.data * gains[A.pattern.rows])
        P = None if objective.P is None else picked(as_sparse(objective.P), columns, columns)
        b, active = take(form.b, sources[0]) * gains, take(form.active, sources[0])
        pruned = Form(Quadratic(P, take(objective.q, columns)), A, b, active, layout)
        return cls(plan, form.A.shape), pruned

    def restrict(self, point: Point) -> Point:
        sources, factors, _, columns = self.plan.pruning
        s, z = (jnp.sum(take(v, sources) * factors.astype(v.dtype), axis=0) for v in point[1:])
        return Point(take(point.x, columns), s, z)

    def recover(self, point: Point, is_ray: Bool[Array, ""] | bool) -> Point:
        (sources, factors, _, columns), (m, n) = self.plan.pruning, self.shape
        which, rows = np.nonzero(factors)
        s, z = (
            sum_at(m, sources[which, rows], take(v, rows) * factors[which, rows].astype(v.dtype))
            for v in point[1:]
        )
        return Point(sum_at(n, columns, point.x), s, z)


def prune(stated: Form | Standard, plan: Decomposition) -> tuple[list[Reduction], Form | Standard]:
    """The reductions, and a problem of the same kind."""
    if isinstance(stated, Form):
        pruned, form = Pruned.of(stated, plan)
        return [pruned], form
    dual, form = Dual.of(stated)
    pruned, form = Pruned.of(form, plan)
    assert isinstance(form.objective, Quadratic)
    standard = Standard(form.b, -form.A, form.objective.q, form.active, form.layout)
    return [dual, pruned, Dual(form.layout)], standard
