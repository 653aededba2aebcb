"""The standard form, whose dual is a `Form`."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from scpjax.algebra.blocks import Element
from scpjax.algebra.layout import Layout
from scpjax.form.conditions import Balance, Conditions, Point
from scpjax.form.objective import Scalar
from scpjax.fusion import dot, highest, norm
from scpjax.linalg.matrix import Vector, transpose_times
from scpjax.linalg.sparse import Matrix


class Standard(eqx.Module):
    """min cᵀx with Ax = b and x in the cone, with finite data, in the layout's own order.

    x is free on the layout's equality rows, and fixed at zero where it is not `active`.
    """

    c: Element
    transposed: Matrix
    b: Vector
    active: Bool[Array, " dim"]
    layout: Layout = eqx.field(static=True)

    def value(self, x: Element, usable: Bool[Array, ""]) -> Scalar:
        return self.c @ x

    def conditions(self, point: Point) -> Conditions:
        """Ax = b, c + Aᵀz = s and cᵀx + bᵀz = 0."""
        (x, s, z), layout = point, self.layout
        image = transpose_times(self.transposed, x)
        A_z, s = (jnp.where(self.active, rows, 0) for rows in (self.transposed @ z, s))
        cost = layout.from_stacked(layout.block_max(layout.to_stacked(jnp.abs(self.c))))
        return Conditions(
            Balance(image - self.b, highest(jnp.maximum(jnp.abs(image), jnp.abs(self.b)))),
            Balance(self.c + A_z - s, norm(A_z), cost),
            slope=dot(self.c, x),
            support=dot(self.b, z),
            value=dot(self.c, x),
        )
