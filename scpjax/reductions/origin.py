"""A change of origin, for x and for the multipliers of linear rows.

Returns near 1 under a budget Σx = 1 are the usual case. What decides the solution is then a small
part of the cost. Any z₀ on the equalities gives an equivalent problem with the cost q + Aᵀz₀, and
so does one on inequalities that hold at both solutions. In the dual of a standard form the cost is
b, and the origin of x moves instead.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from scpjax.algebra.blocks import Element
from scpjax.form import Form, Point
from scpjax.form.objective import Quadratic
from scpjax.fusion import Flag, dot, highest, length, together
from scpjax.linalg.krylov import KrylovIterate, Operator, conjugate_gradients
from scpjax.linalg.matrix import Vector, transpose_times
from scpjax.linalg.sparse import Matrix
from scpjax.reductions.reduction import Reduction

# The origin moves if that leaves less than this share of the cost.
WORTHWHILE_REMAINDER = 0.125
# Unless it leaves only this many rounding units of the data: then any feasible point is optimal.
NOISE_REMAINDER = 100.0
# Conjugate gradients go on while each step removes this share of the squared remainder.
LEAST_REMOVED = 0.1
MAX_CANCELLING_STEPS = 200


class Origin(Reduction):
    """The form's x or z is the caller's less this."""

    x: Vector
    z: Element

    def reduce(self, form: Form) -> Form:
        """Only a quadratic objective allows an origin for x."""
        objective = form.objective.plus_linear(transpose_times(form.A, self.z))
        if isinstance(objective, Quadratic):
            objective = Quadratic(objective.P, objective.gradient(self.x))
        return dataclasses.replace(form, objective=objective, b=form.b - form.A @ self.x)

    def then(self, other: "Origin") -> "Origin":
        return Origin(self.x + other.x, self.z + other.z)

    def in_units(self, scaling: Reduction) -> "Origin":
        x, _, z = scaling.restrict(Point(self.x, jnp.zeros_like(self.z), self.z))
        return Origin(x, z)

    def restrict(self, point: Point) -> Point:
        return Point(point.x - self.x, point.s, point.z - self.z)

    def recover(self, point: Point, is_ray: Bool[Array, ""] | bool) -> Point:
        x, z = (jnp.where(is_ray, 0, shift) for shift in (self.x, self.z))
        return Point(point.x + x, point.s, point.z + z)


def absorbed(A: Matrix, b: Array, curvature: Vector) -> tuple[Vector, Array]:
    """The x of least cost with Ax = b, and its multipliers, among variables with a `curvature`.

    Each of them must be in one row alone, as the residual of a sum of squares is. A mask in that
    sum then becomes a linear cost, without the huge constant that would hide all other terms.
    """
    softness = jnp.where(curvature > 0, 1 / curvature, 0)
    in_rows = jax.tree.map(jnp.square, A) @ softness
    y = jnp.where(in_rows > 0, b / in_rows, 0)
    return softness * transpose_times(A, y), y


def cancel(
    times: Operator, transposed: Operator, cost: Array, limits: Array, eps: float
) -> tuple[Array, Array]:
    """The y that makes cost − My least, and that remainder.

    If little is won, or an entry of the remainder is over its limit, they are zero and the cost.
    `times` and `transposed` apply M and Mᵀ, and `eps` is the rounding unit of the data.
    """
    info, (size,) = jnp.finfo(cost.dtype), together(length(cost))
    unit, noise = cost / jnp.maximum(size, info.tiny), NOISE_REMAINDER * info.eps

    def goes_on(iterate: KrylovIterate) -> Flag:
        last = iterate.coefficients
        # The squared remainder is 1 less the gains, as far as rounding lets that be known.
        before = jnp.maximum(1 - last.total_gain + last.gain - noise, noise**2)
        return (last.gain > LEAST_REMOVED * before) & (last.iterations < MAX_CANCELLING_STEPS)

    normal = conjugate_gradients(
        lambda y: transposed(times(y)), lambda y: y, transposed(unit), goes_on
    )
    left = unit - times(normal.solution)
    share, excess = together(dot(left, left), highest(size * jnp.abs(left) - limits))
    moves = (
        (share < WORTHWHILE_REMAINDER**2) & (share > (NOISE_REMAINDER * eps) ** 2) & (excess == 0)
    )
    return jnp.where(moves, size * normal.solution, 0), jnp.where(moves, size * left, cost)
