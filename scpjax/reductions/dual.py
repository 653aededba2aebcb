"""The conic dual of a standard form: min bᵀy with −Aᵀy + s = c, s in K*. Its multiplier is x."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from scpjax.algebra.layout import Layout
from scpjax.form import Form, Point, Standard
from scpjax.form.objective import Quadratic, Scalar
from scpjax.linalg.matrix import take_rows
from scpjax.reductions.reduction import Reduction
from scpjax.solution import Status


class Dual(Reduction):
    """x and z change places, as do the two certificates, and the rows go into stacked order."""

    is_dual = True
    summary = "take the dual"
    layout: Layout = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Standard) -> tuple["Dual", Form]:
        layout = problem.layout
        A = -take_rows(problem.transposed, layout.order)
        b, active = map(layout.to_stacked, (problem.c, problem.active))
        return cls(layout), Form(Quadratic(None, problem.b), A, b, active, layout.stacked.dual)

    def restrict(self, point: Point) -> Point:
        return Point(point.z, self.layout.to_stacked(point.s), self.layout.to_stacked(point.x))

    def recover(self, point: Point, is_ray: Bool[Array, ""] | bool) -> Point:
        return Point(self.layout.from_stacked(point.z), self.layout.from_stacked(point.s), point.x)

    def recover_value(self, value: Scalar) -> Scalar:
        return -value

    def recover_status(self, status: Int[Array, ""]) -> Int[Array, ""]:
        primal, dual = int(Status.primal_infeasible), int(Status.dual_infeasible)
        return jnp.where((status == primal) | (status == dual), primal + dual - status, status)
