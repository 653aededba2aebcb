"""A change of origin that takes out of the cost what the equalities cancel.

Returns near 1 under a budget Σx = 1 are the usual case. What decides the solution is then a small
part of the cost, and a tolerance relative to the whole would not see it. Any z₀ on the equalities
gives an equivalent problem with the cost q + Aᵀz₀. In the dual of a standard form the cost is b,
and the origin of x moves instead.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from scpjax.algebra.blocks import Element
from scpjax.form import Form, Point
from scpjax.form.objective import Quadratic, Scalar
from scpjax.linalg.matrix import Vector, transpose_times
from scpjax.reductions.reduction import Reduction

# The origin moves if that leaves less than this share of the cost.
WORTHWHILE = 0.125
# Unless it leaves only this many rounding units of the data: then any feasible point is optimal.
ROUNDING_UNITS = 100.0
# Conjugate gradients go on while each step leaves less than this share of the squared residual.
SLOW = 0.9
MAX_STEPS = 200


class Origin(Reduction):
    """The form's x or z is the caller's less this."""

    x: Vector | None
    z: Element | None
    offset: Scalar

    @classmethod
    def of(cls, form: Form, x: Vector | None, z: Element | None) -> tuple["Origin", Form]:
        offset = jnp.zeros((), form.b.dtype)
        if z is not None:
            objective, offset = form.objective.plus_linear(transpose_times(form.A, z)), -form.b @ z
            form = dataclasses.replace(form, objective=objective)
        if x is not None:
            assert isinstance(form.objective, Quadratic) and form.objective.P is None
            offset += form.objective.q @ x
            form = dataclasses.replace(form, b=form.b - jnp.where(form.active, form.A @ x, 0))
        return cls(x, z, offset), form

    def restrict(self, point: Point) -> Point:
        return self._moved(point, -1)

    def recover(self, point: Point, is_ray: Bool[Array, ""] | bool) -> Point:
        return self._moved(point, jnp.where(is_ray, 0, 1))

    def recover_value(self, value: Scalar) -> Scalar:
        return value + self.offset

    def _moved(self, point: Point, times: Array | int) -> Point:
        x, s, z = point
        return Point(
            x if self.x is None else x + times * self.x,
            s,
            z if self.z is None else z + times * self.z,
        )


def cancel(
    times: Callable[[Array], Array], transposed: Callable[[Array], Array], cost: Array, eps: float
) -> tuple[Array, Array]:
    """The y that makes cost − My least, and that remainder; or zero and the cost if little is won.

    `times` and `transposed` apply M and Mᵀ, and `eps` is the rounding unit of the data.
    """
    peak = jnp.maximum(jnp.max(jnp.abs(cost), initial=0), jnp.finfo(cost.dtype).tiny)

    def step(carry: tuple) -> tuple:
        count, _, y, residual, direction, last = carry
        gradient = transposed(residual)
        size = gradient @ gradient
        direction = gradient + size / last * direction
        image = times(direction)
        length = jnp.where(image @ image > 0, (gradient @ direction) / (image @ image), 0)
        after = residual - length * image
        gains = after @ after < SLOW * (residual @ residual)
        return count + 1, gains, y + length * direction, after, direction, size

    unit = cost / peak
    zero = jnp.zeros_like(transposed(unit))
    start = (0, True, zero, unit, zero, jnp.ones((), cost.dtype))
    _, _, y, left, *_ = lax.while_loop(lambda c: c[1] & (c[0] < MAX_STEPS), step, start)
    share = (left @ left) / (unit @ unit)
    moves = (share < WORTHWHILE**2) & (share > (ROUNDING_UNITS * eps) ** 2)
    return jnp.where(moves, peak * y, 0), jnp.where(moves, peak * left, cost)
