"""Units from a solution, where equilibration could only take them from the data.

A budget of 10⁶ inside a logarithm, a mask of −10⁹ or a weight of 10⁻¹⁰ leaves the solution with
sizes of its own. Two rules bring them back.

The unit of the cost is the *least* that matters to any variable with a cost, so no outlier can set
it. That variable's *level* is the size of the terms in its row of ∇f + Aᵀz, times its own size.

Each row and column then has a primal and a dual size, of which a factor lowers one and raises the
other. A small size may be a zero and says nothing, so only a large one moves the factor.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from scpjax.algebra.blocks import Element
from scpjax.arrays import power_of_two
from scpjax.form import Form, Point
from scpjax.form.objective import Quadratic, Scalar
from scpjax.fusion import Flag, Packed, highest, lowest, together, total
from scpjax.linalg.matrix import Vector, diagonal, transpose_times
from scpjax.reductions.automorphisms import automorphisms
from scpjax.reductions.scaling import Scaling

# A size up to this is as good as 1, and so is a level within this factor of it.
LARGE = 16.0
# A factor moves by at most this at a time, so that a runaway point overflows nothing.
MAX_MOVE = {"float64": 1e30, "float32": 1e6}
# A cost below this share of the largest term of the objective cannot be told from zero.
FAINTEST = {"float64": 1e-10, "float32": 1e-5}


class Rescaled(NamedTuple):
    """New units, and the cost to iterate on in them.

    Attributes:
        is_unresolved: Some level lay below what the point's accuracy can tell.
        move: The most that any factor has changed, as a ratio.
    """

    scaling: Scaling
    cost: Vector
    is_unresolved: Flag
    move: Scalar


class _Terms(NamedTuple):
    """The sizes of a point and of the data at it, in the present units."""

    x: Vector
    z: Element
    q: Vector
    b: Element
    in_rows: Element
    """|A||x| + |b|."""
    pull: Vector
    """|A|ᵀ|z|. An entry of z that vanishes inside a block has the size of its neighbours here."""
    curvature: Vector
    reach: Vector
    """|x|, or more: an entry that vanishes in a matrix has the size of its neighbours here."""


class _Levels(Packed):
    floor: Scalar
    """The least that can be told from zero."""
    error: Scalar
    resolved: Scalar
    """The least that this error leaves accurate."""
    unit: Scalar
    is_unresolved: Flag


@dataclasses.dataclass(frozen=True, eq=False)
class Rescaler:
    """For one unscaled form with a quadratic objective. In a dual one, the caller's cost is b."""

    form: Form
    is_dual: bool
    tol: Any
    epigraph_signs: Vector

    @classmethod
    def of(cls, form: Form, is_dual: bool, tol: Any) -> "Rescaler":
        """A variable that can only make room in the cone is an epigraph, or a hypograph."""
        inward, signs = np.sign(form.layout.identity), jax.tree.map(jnp.sign, form.A)
        room = transpose_times(signs, jnp.asarray(inward, form.b.dtype))
        pattern = jax.tree.map(lambda entries: jnp.sign(jnp.abs(entries)), form.A)
        entries = transpose_times(pattern, jnp.ones_like(form.b))
        return cls(form, is_dual, tol, jnp.where(jnp.abs(room) == entries, -jnp.sign(room), 0))

    def __call__(
        self, scaling: Scaling, cost: Vector, point: Point, error: Any, aims: Flag | bool
    ) -> Rescaled:
        """Fit the units to a point that was found for this `cost`, with this `error` in it.

        If it `aims`, they are for a solve that will resolve every level. Otherwise they go no
        further than the point has.
        """
        layout, at = self.form.layout, self._terms(scaling, cost, point)
        overlaps = jnp.where(self.form.active, point.s * point.z, 0) / scaling.objective_unit
        levels = self._levels(at, overlaps, error)
        if self.is_dual:
            each = jnp.where(at.b > 0, layout.block_max(at.in_rows * jnp.maximum(at.z, 1)), jnp.inf)
            is_faint = jnp.zeros(len(each), bool)
        else:
            # The faintest cost keeps an epigraph on its boundary, as any greater weight would.
            sign = jnp.where(cost == 0, self.epigraph_signs, jnp.sign(cost))
            each, is_faint, q = self._of_variables(at, levels, sign != 0)
            cost = jnp.where(is_faint, sign * q * scaling.objective_unit / scaling.units.x, cost)
            at = at._replace(q=q)

        least, faint = together(lowest(each), highest(is_faint.astype(cost.dtype)))
        least = jnp.where(least < jnp.inf, jnp.maximum(least, levels.floor), 1)
        is_unresolved = (least**2 < self.tol) & ((least < levels.resolved) | (faint > 0))
        least = jnp.where(aims, least, jnp.maximum(least, jnp.fmin(levels.error, 1)))
        unit = power_of_two(jnp.clip(1, least / LARGE, least * LARGE))
        levels = levels.replace(unit=unit, is_unresolved=is_unresolved)
        scaling, move = self._moved(scaling, at, levels)
        return Rescaled(scaling, cost, levels.is_unresolved, move)

    def _terms(self, scaling: Scaling, cost: Vector, point: Point) -> _Terms:
        form, units, maps = self.form, scaling.units, automorphisms(scaling.layout)
        assert isinstance(form.objective, Quadratic)
        sizes, P = jax.tree.map(jnp.abs, form.A), form.objective.P
        active, per_x = form.active.astype(cost.dtype), units.x / scaling.objective_unit
        x, z, b = jnp.abs(point.x), active * jnp.abs(point.z), active * jnp.abs(form.b) / units.s
        pulling = z if form.layout.is_polyhedral else units.z * maps.spread(z / units.z)
        in_rows, reach = active * (sizes @ x) / units.s + b, x / units.x
        if maps.is_matrix.any():
            felt = transpose_times(sizes, active / (units.s * jnp.maximum(maps.spread(in_rows), 1)))
            reach = jnp.maximum(reach, jnp.where(felt > 0, 1 / (units.x * felt), 0))
        return _Terms(
            *(x / units.x, z / units.z, per_x * jnp.abs(cost), b),
            in_rows=in_rows,
            reach=reach,
            pull=per_x * transpose_times(sizes, pulling),
            curvature=jnp.zeros_like(x) if P is None else per_x * units.x * jnp.abs(diagonal(P)),
        )

    def _levels(self, at: _Terms, overlaps: Element, error: Any) -> _Levels:
        *terms, flattest, overlap = together(
            *(highest(at.x * at.q), highest(at.b * at.z)),
            lowest(jnp.where(at.curvature > 0, at.curvature, jnp.inf)),
            total(overlaps),
        )
        # Where a quadratic fits exactly, all terms vanish.
        flattest = jnp.where(flattest < jnp.inf, jnp.minimum(flattest, 1), 0)
        floor = FAINTEST[at.x.dtype.name] * jnp.maximum(jnp.maximum(*terms), flattest)
        error = jnp.maximum(jnp.abs(overlap) / max(self.form.layout.degree, 1), error)
        return _Levels.of(at.x.dtype, floor=floor, error=error, resolved=error / self.tol**0.5)

    def _of_variables(
        self, at: _Terms, levels: _Levels, may_rise: Array
    ) -> tuple[Vector, Array, Vector]:
        """Each level, or inf; whether it is too faint; and |q|, raised to the floor there."""
        size = jnp.maximum(at.x, 1)
        # A smaller pull may be all error.
        is_felt = at.pull * size > jnp.maximum(levels.resolved, levels.floor / self.tol**0.5)
        is_faint = may_rise & (at.curvature == 0) & ~is_felt & (at.q * size < levels.floor)
        q = jnp.where(is_faint, levels.floor / size, at.q)
        each = (q + at.curvature * size + jnp.where(is_felt, at.pull, 0)) * size
        return jnp.where((q > 0) | (at.curvature > 0), each, jnp.inf), is_faint, q

    def _moved(self, scaling: Scaling, at: _Terms, levels: _Levels) -> tuple[Scaling, Scalar]:
        """The scaling with this unit for the objective, and the largest change in it."""
        unit, own, maps = levels.unit, scaling.sizes, automorphisms(scaling.layout)
        primal, dual = (unit, 1) if self.is_dual else (1, unit)
        s, z = maps.tied(at.in_rows), maps.tied(at.z)
        # In a matrix, the error in the larger of s and z would hide the smaller from z − s.
        is_paired = (
            maps.is_matrix & (s * z > LARGE * levels.error) if maps.is_matrix.any() else False
        )
        least = jnp.where(is_paired, 1 / LARGE, LARGE).astype(unit.dtype)
        of_rows = maps.rounded(_factor(s / primal, z / dual, least))
        of_columns = power_of_two(1 / _factor(at.reach / primal, (at.q + at.pull) / dual))
        of_rows, of_columns = lax.optimization_barrier((of_rows, of_columns))
        own = own.replace(
            primal=own.primal * primal, dual=own.dual * dual, cancelled=own.cancelled / unit
        )
        moves = together(*(highest(jnp.maximum(f, 1 / f)) for f in (of_rows, of_columns)))
        move = jnp.maximum(jnp.maximum(*moves), jnp.maximum(unit, 1 / unit))
        return Scaling(scaling.row * of_rows, scaling.column * of_columns, own, maps.layout), move


def _factor(primal: Array, dual: Array, least: Array | float = LARGE) -> Array:
    """The factor that multiplies the primal size and divides the dual one.

    They end up equal, unless that takes the larger one below `least`.
    """
    most = MAX_MOVE[primal.dtype.name]
    primal, dual = (jnp.fmin(jnp.fmax(size, 0), most) for size in (primal, dual))
    limit = jnp.maximum(least, jnp.sqrt(primal * dual))
    return jnp.maximum(dual, limit) / jnp.maximum(primal, limit)
