"""A change of origin that takes out of the cost what the equalities cancel.

Returns near 1 under a budget Σx = 1 are the usual case. What decides the solution is then a small
part of the cost, and a tolerance relative to the whole would not see it. Any z₀ on the equalities
gives an equivalent problem with the cost q + Aᵀz₀. In the dual of a standard form the cost is b,
and the origin of x moves instead, as it does for `copies.forced_values`.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Bool

from scpjax.algebra.blocks import Element
from scpjax.form import Form, Point
from scpjax.form.objective import Quadratic, Scalar
from scpjax.fusion import Flag, dot, highest, length, norm, together
from scpjax.linalg.krylov import Iterate, Operator, conjugate_gradients
from scpjax.linalg.matrix import Vector, transpose_times
from scpjax.reductions.reduction import Reduction

# The origin moves if that leaves less than this share of the cost.
WORTHWHILE = 0.125
# Unless it leaves only this many rounding units of the data: then any feasible point is optimal.
ROUNDING_UNITS = 100.0
# Conjugate gradients go on while each step removes this share of the squared remainder.
LEAST_GAIN = 0.1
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
            assert isinstance(form.objective, Quadratic)
            offset += form.objective.value(x)
            objective = Quadratic(form.objective.P, form.objective.gradient(x))
            b = form.b - jnp.where(form.active, form.A @ x, 0)
            form = dataclasses.replace(form, objective=objective, b=b)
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
    times: Operator, transposed: Operator, cost: Array, limits: Array, eps: float
) -> tuple[Array, Array, Scalar]:
    """The y that makes cost − My least, that remainder, and the largest entry of the cost.

    If little is won, or an entry of the remainder is over its limit, they are zero, the cost and
    zero. `times` and `transposed` apply M and Mᵀ, and `eps` is the rounding unit of the data.
    """
    info, (peak, size) = jnp.finfo(cost.dtype), together(norm(cost), length(cost))
    unit, noise = cost / jnp.maximum(size, info.tiny), ROUNDING_UNITS * info.eps

    def goes_on(iterate: Iterate) -> Flag:
        last = iterate.coefficients
        # The squared remainder is 1 less the gains, as far as rounding lets that be known.
        before = jnp.maximum(1 - last.total_gain + last.gain - noise, noise**2)
        return (last.gain > LEAST_GAIN * before) & (last.iterations < MAX_STEPS)

    normal = conjugate_gradients(
        lambda y: transposed(times(y)), lambda y: y, transposed(unit), goes_on
    )
    left = unit - times(normal.solution)
    share, excess = together(dot(left, left), highest(size * jnp.abs(left) - limits))
    moves = (share < WORTHWHILE**2) & (share > (ROUNDING_UNITS * eps) ** 2) & (excess == 0)
    y, remainder = jnp.where(moves, size * normal.solution, 0), jnp.where(moves, size * left, cost)
    return y, remainder, jnp.where(moves, peak, 0)
