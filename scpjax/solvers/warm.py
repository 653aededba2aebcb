"""A warm start, measured on the new data."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from scpjax.algebra.blocks import Element
from scpjax.form import Form, Point
from scpjax.form.objective import Scalar, Smooth
from scpjax.fusion import Flag, norm, together
from scpjax.solvers.step import Residuals

# After a larger change than this, in scaled units, a warm start is no better than a cold one.
MAX_CHANGE = 1.0


class Warm(NamedTuple):
    """An earlier solution. Unless it `is_near`, it has no effect.

    Attributes:
        change: Its largest residual on the new data.
    """

    point: Point
    primal_residual: Element
    change: Scalar
    is_near: Flag

    @classmethod
    def of(cls, form: Form, point: Point, is_usable: Flag, tol: Any) -> "Warm":
        at = Residuals.at(form, point.x, point.z)
        residual = at.primal + point.s
        # The earlier solution is itself accurate to no more than about √tol on a curved boundary.
        change = jnp.maximum(jnp.maximum(*together(norm(residual), norm(at.dual))), tol**0.5)
        is_near = is_usable & (change < MAX_CHANGE)
        if isinstance(form.objective, Smooth):
            is_near &= jnp.isfinite(form.objective.value(point.x))
        return cls(point, residual, change, is_near)
