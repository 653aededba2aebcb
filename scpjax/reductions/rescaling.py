"""An origin and units from a point, where equilibration could only take them from the data.

A level of 10⁶ in x, a price of 10¹² that is paid, or a budget of 10⁹ inside a logarithm leaves the
solution with sizes of its own. Two steps bring it back to size 1.

The origin takes over whatever x, and the multipliers of linear rows, have beyond the scale that is
still to be resolved. This is the iterative refinement of Gleixner, Steffy and Wolter.

Each row and column then has a primal and a dual size, and gets the factor that makes them equal.
Their product, which no factor changes, is its *level*. The central path starts from those levels,
and so resolves them all at one pace.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from scpjax.algebra.blocks import Element
from scpjax.form import Point
from scpjax.form.objective import Scalar
from scpjax.fusion import Flag, highest, norm, together
from scpjax.fusion.arrays import or_one, power_of_two
from scpjax.linalg.matrix import Vector, largest_entries, scale, transpose_times
from scpjax.reductions.origin import Origin
from scpjax.reductions.scaling import Scaling
from scpjax.reductions.terms import ALIKE, Magnitudes, Sides, Terms

# x and z may still move by this many times the residual.
RESIDUAL_REACH = 1e3
# The rows tell which inequalities hold if their error is under this, or this times the columns'.
RESOLVED, ROW_LAG = 1e-8, 100.0
# No level is below this share of the highest, so that a zero moves no factor without end.
LEAST_LEVEL = {"float64": 1e-14, "float32": 1e-6}


class Fit(NamedTuple):
    """New units, as factors on the present ones; and in those, the origin and the levels.

    Attributes:
        move: The most that any unit changes, as a ratio.
        shift: The most that the origin does, in the new units.
    """

    scaling: Scaling
    origin: Origin
    levels: Element
    move: Scalar | float
    shift: Scalar | float

    @classmethod
    def only(cls, scaling: Scaling) -> "Fit":
        """These units, for a pass that starts afresh."""
        origin = Origin(jnp.zeros_like(scaling.column), jnp.zeros_like(scaling.row))
        return cls(scaling, origin, jnp.ones_like(scaling.row), math.inf, 0.0)


def fit(
    data: Magnitudes, present: Scaling, origin: Origin, point: Point, is_near: Any, wants_pass: Any
) -> Fit:
    """Suit a point of `data.form`, which `is_near` a solution if its residuals are small in norm.

    With `wants_pass`, that is for a pass that will resolve more. Otherwise it is for the derivative
    at this point, where an error must stay far below the sizes.
    """
    form, maps, at = data.form, data.maps, data.at(point)
    layout, overlap = form.layout, jnp.abs(point.s @ point.z) / max(form.layout.degree, 1)

    def excess_at(x: Vector, s: Element, z: Element) -> Sides:
        dual = form.objective.gradient(x) + transpose_times(form.A, z)
        return data.excess(at, Sides(form.A @ x + s - form.b, dual))

    # With the lesser side of each half-line in them, the residuals show all that is unresolved.
    x, s, z = data.complementary(point, at, jnp.inf)
    excess = excess_at(x, s, z)
    errors, left = together(data.errors(at, excess_at(*point)), Sides(*map(norm, excess)))
    most_x, most_z = _reach(
        data, at, x, errors, Sides(*(wants_pass * size for size in left)), is_near
    )
    kept_x, kept_z = jnp.clip(x, -most_x, most_x), jnp.clip(z, -most_z, most_z)
    kept_z = jnp.where(layout.is_curved, z, kept_z)
    # If the rows lag, some price may have been lowered in error.
    kept_z += jnp.where(layout.is_half_line & wants_pass & _rows_lag(errors), origin.z, 0)

    # What is left of b and q is no larger than the other terms and the residual.
    in_x, in_z = jnp.abs(kept_x), jnp.where(layout.is_curved, at.z, jnp.abs(kept_z))
    rows, columns = data.sums(in_x, in_z, Sides(at.s + excess.rows, excess.columns))
    # An entry that happens to vanish is as large as it could be without showing in any row.
    in_x = jnp.maximum(in_x, _unnoticed(data, rows, 1))
    columns += data.bends * in_x
    in_z = maps.tied(jnp.maximum(in_z, _unnoticed(data, columns, 0)))
    primal, *tops = together(
        highest(in_x), highest(in_x * columns), highest(layout.is_curved * at.s * at.z)
    )
    primal, top = power_of_two(primal), or_one(jnp.maximum(*tops))
    dual = power_of_two(top / primal)

    blur = jnp.maximum(overlap / top, jnp.maximum(left.rows / primal, left.columns / dual))
    least = jnp.clip(ALIKE * blur, LEAST_LEVEL[x.dtype.name], 1)
    least = jnp.where(wants_pass, least, jnp.sqrt(least))
    rows, in_z = rows / primal, jnp.minimum(in_z / dual, 1 / (rows / primal))
    row = jnp.where(form.active, maps.rounded(_factor(rows, in_z, least)) / primal, 1)
    column = primal / power_of_two(_factor(in_x / primal, columns / dual, least))
    # A column may be faint at this point and not at the next, so its entries must not grow.
    most = ALIKE * _unnoticed(data, 1 / row, 1)
    column = jnp.where(most > 0, jnp.minimum(column, power_of_two(most)), column)
    scaling = present.with_units(row, column, primal * dual)
    origin = Origin(x - kept_x, z - kept_z).in_units(scaling)
    factors = [jnp.maximum(f, 1 / f) for f in (row, column, dual)]
    ratios, distances = together([*map(norm, factors)], [norm(origin.x), norm(origin.z)])
    move, shift = functools.reduce(jnp.maximum, ratios), jnp.maximum(*distances)
    return Fit(scaling, origin, layout.block_max(jnp.maximum(rows * in_z, least)), move, shift)


def _reach(
    data: Magnitudes, at: Terms, x: Vector, errors: Sides, left: Sides, is_near: Any
) -> Sides:
    """How much of x, and of the multipliers of linear rows, the origin should leave.

    To take from an inequality's multiplier lowers its price, which is harmless only if it holds at
    the solution. So that waits until the rows are no less resolved than the columns.
    """
    bent, largest = together(highest(data.bends * jnp.abs(x)), highest(at.z))
    most_z = RESIDUAL_REACH * jnp.maximum(jnp.maximum(left.columns, at.curved.z), bent)
    lowers = is_near & (most_z > 0) & ~_rows_lag(errors)
    # To move x is always harmless. On linear rows alone it serves only where lowering does not.
    moves = ~(lowers & (most_z < largest)) | (not data.form.layout.is_polyhedral)
    most_x = jnp.maximum(ALIKE * at.curved.s, moves * RESIDUAL_REACH * left.rows)
    # Only a quadratic has another origin for x.
    most_x *= data.stiffness is None
    return Sides(
        jnp.where(is_near & (most_x > 0), most_x, jnp.inf), jnp.where(lowers, most_z, jnp.inf)
    )


def _rows_lag(errors: Sides) -> Flag:
    return errors.rows > jnp.maximum(ROW_LAG * errors.columns, RESOLVED)


def _unnoticed(data: Magnitudes, sums: Array, side: int) -> Array:
    """For each row (side 0) or column, the multiple of it that is within the other side's sums."""
    factors = [jnp.ones(length, sums.dtype) for length in data.abs_A.shape]
    factors[1 - side] = 1 / (sums + jnp.finfo(sums.dtype).tiny ** 0.5)
    shares = largest_entries(scale(data.abs_A, *factors))[side]
    return jnp.where(shares > 0, 1 / shares, 0)


def _factor(primal: Array, dual: Array, least: Scalar) -> Array:
    """The factor that multiplies the primal size and divides the dual one.

    They end up equal, unless their level is below `least`: the smaller may then be a zero.
    """
    limit = jnp.sqrt(jnp.maximum(least, primal * dual))
    return or_one(jnp.maximum(dual, limit) / jnp.maximum(primal, limit))
