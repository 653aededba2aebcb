"""The standard form, whose dual is a `Form`."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from scpjax.algebra.blocks import Element
from scpjax.algebra.layout import Layout
from scpjax.form.conditions import Balance, Conditions, Point
from scpjax.form.objective import Scalar
from scpjax.linalg.matrix import Vector, largest, transpose_times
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
        dual_image, s = (jnp.where(self.active, rows, 0) for rows in (self.transposed @ z, s))
        cost = layout.from_stacked(layout.block_max(layout.to_stacked(jnp.abs(self.c))))
        value = self.c @ x
        return Conditions(
            Balance(image - self.b, largest(jnp.stack([image, self.b]))),
            Balance(self.c + dual_image - s, jnp.maximum(largest(dual_image), cost)),
            Balance(value + self.b @ z, jnp.abs(value)),
            value,
        )
