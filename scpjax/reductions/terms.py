"""A point, measured by the terms of each row, column and pair alone.

After Oettli and Prager, a residual is set beside the sizes of the terms that it is the sum of:

    |Ax + s − b|  beside  |A||x| + |b|,        |∇f + Aᵀz|  beside  |P||x| + |q| + |A|ᵀ|z|.

No unit changes those ratios. But another origin for x, or for the multipliers of linear rows, makes
the terms as large as one likes. Only the s and z of curved blocks are the same from any origin. So
a residual may be `tol` of the terms as far as those two reach, and `tol`² of them beyond. That
second share is what a Newton step, regularised by `tol`, would answer with a move of `tol`.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from scpjax.algebra.blocks import Element
from scpjax.form import Form, Point
from scpjax.form.objective import Quadratic, Scalar
from scpjax.fusion import highest, lowest, norm, together
from scpjax.linalg.matrix import Vector, diagonal, hessian_times, transpose_times
from scpjax.linalg.sparse import Matrix
from scpjax.reductions.automorphisms import Automorphisms
from scpjax.reductions.origin import Origin
from scpjax.reductions.scaling import Scaling

# The share of its terms that any residual may be. float32 has no digits to spare beyond its `tol`.
LEAST_RESIDUAL = {"float64": 2e-15, "float32": 1e-4}
# Sizes within this factor of each other are alike.
ALIKE = 16.0
# A solve leaves rounding errors of the size of the scaled data in small rows too. So the reach is
# at least this, which is `LEAST_RESIDUAL` over the default `tol`.
LEAST_REACH = 2e-7
# Data may hold rounding errors in place of zeros. An entry is taken for one under this share of
# both the largest and the caller's 1.
STRAY = 1e-13


class Sides(NamedTuple):
    """Something for each row, and for each column."""

    rows: Any
    columns: Any


class Partners(NamedTuple):
    """Something for the slack, and for the multiplier."""

    s: Any
    z: Any


class Terms(NamedTuple):
    """The sizes at a point. Rows are turned, as `Automorphisms` says.

    Attributes:
        sums: Those of the terms.
        floors: The least sum that holds a datum. It stands in where all terms vanish.
        curved: The largest s and z of a curved block.
        shares: Of each block, the share that s has in its rows, and that z has in its columns.
    """

    s: Element
    z: Element
    sums: Sides
    floors: Sides
    curved: Partners
    shares: Partners

    @property
    def sizes(self) -> Sides:
        return Sides(*map(jnp.add, self.sums, self.floors))

    @property
    def holds(self) -> Array:
        """Where s is the lesser side."""
        return jnp.less(*self.shares)

    @property
    def reach(self) -> Sides:
        """Up to this size, terms may leave `tol` of themselves as a residual."""
        return Sides(*(jnp.maximum(ALIKE * size, LEAST_REACH) for size in self.curved))


@dataclasses.dataclass(frozen=True, eq=False)
class Magnitudes:
    """The absolute values of a form's data.

    Attributes:
        cancelled: The terms that an origin has taken out of each row and column.
        noise: The rounding errors that those have left.
        has_datum: Where b is more than rounding error, and where q or P is.
        stiffness: A typical curvature of a smooth f.
    """

    form: Form
    maps: Automorphisms
    abs_A: Matrix
    abs_P: Matrix | None
    abs_b_q: Sides
    most_floor: Sides
    cancelled: Sides = Sides(0, 0)
    noise: Sides = Sides(0, 0)
    has_datum: Sides = Sides(False, False)
    stiffness: Any = None

    @classmethod
    def of(
        cls, form: Form, scaling: Scaling, origin: Origin, data_dtype: DTypeLike
    ) -> "Magnitudes":
        """For a form in these units and from this origin. For a smooth f, see `tangent_at`."""
        maps, objective, is_plain_conic = scaling.maps, form.objective, form.is_plain_conic
        A = jax.tree.map(jnp.abs, maps.turn(form.b.dtype).of_matrix(form.A))
        P = jax.tree.map(jnp.abs, getattr(objective, "P", None))
        q = objective.q if isinstance(objective, Quadratic) else jnp.zeros_like(origin.x)
        # A linear row with no entries has no terms to go by, so it has the caller's 1.
        is_empty = (A @ jnp.ones_like(q) == 0) & ~form.layout.is_curved
        b = jnp.abs(maps.turned(form.b)) + is_empty * scaling.ones[0]
        data = Sides(b * form.active, jnp.abs(q))
        # The floor of any but a plain cone program is at most 1, scaled or not. A smoothed one's
        # stays above the rounding errors of the solve.
        least = 0.0 if form.softness is None else 10 * LEAST_REACH
        most = (1.0, 1.0) if is_plain_conic else (jnp.clip(one, least, 1) for one in scaling.ones)
        magnitudes = cls(form, maps, A, P, data, Sides(*most))
        cancelled = magnitudes.sums(jnp.abs(origin.x), jnp.abs(origin.z), Sides(0, 0))
        noise = Sides(*(float(jnp.finfo(data_dtype).eps) * terms for terms in cancelled))
        magnitudes = dataclasses.replace(magnitudes, cancelled=cancelled, noise=noise)
        if not is_plain_conic:
            return magnitudes
        # P has no origin, and its unit is that of q over that of x.
        bends = jnp.zeros_like(q) if P is None else diagonal(P)
        sizes, ones = (*data, bends), (*scaling.ones, scaling.ones[1] * scaling.column)
        parts = zip(sizes, ones, together(*map(norm, sizes)), (*cancelled, 0), strict=True)
        in_b, in_q, in_P = (
            size > STRAY * (jnp.minimum(one, largest) + more) for size, one, largest, more in parts
        )
        return dataclasses.replace(magnitudes, has_datum=Sides(in_b, in_q | in_P))

    def sums(self, x: Vector, z: Element, data: Sides) -> Sides:
        """The sums of the terms, for the absolute values of x, of the turned z, and of b and q."""
        pull = transpose_times(self.abs_A, self.maps.spread(z))
        rows = self.maps.spread(self.abs_A @ x + data.rows)
        return Sides(rows, hessian_times(self.abs_P, x) + data.columns + pull)

    @property
    def bends(self) -> Vector:
        """The curvature of the objective in each variable."""
        if self.abs_P is not None:
            return diagonal(self.abs_P)
        return jnp.full_like(self.abs_b_q.columns, 0 if self.stiffness is None else self.stiffness)

    def forces(self, z: Element) -> Vector:
        """Roughly the terms of each column, at an x of size 1."""
        pull = transpose_times(self.abs_A, jnp.abs(self.maps.turned(z)))
        return self.bends + self.abs_b_q.columns + pull

    def at(self, point: Point) -> Terms:
        layout, (s, z) = self.form.layout, (jnp.abs(self.maps.turned(v)) for v in point[1:])
        rows, columns = self.sums(jnp.abs(point.x), z, self.abs_b_q)
        curved: Any = [
            0.0 if layout.is_polyhedral else highest(layout.is_curved * v) for v in (s, z)
        ]
        least, curved = together(
            lowest(jnp.where(self.has_datum.rows, rows, 1), 1),
            curved if self.form.softness is None else (math.inf, math.inf),
        )
        if self.stiffness is not None and self.form.softness is None:
            # No finish makes a slack vanish exactly, so each is set beside the others. Those too
            # are the same from any origin, as is the force that moves x so far.
            (slack,) = together(highest(~layout.is_equality * self.form.active * s))
            curved = slack, jnp.maximum(curved[1], self.stiffness * slack)
        in_rows = jnp.minimum(least, self.most_floor.rows)
        if self.abs_P is not None:
            columns += diagonal(self.abs_P) * in_rows
        (least,) = together(lowest(jnp.where(self.has_datum.columns, columns, 1), 1))
        tiny = jnp.finfo(s.dtype).tiny ** 0.5
        floors = Sides(in_rows + tiny, jnp.minimum(least, self.most_floor.columns) + tiny)
        shares = s / (rows + floors.rows), z * (self.abs_A @ (1 / (columns + floors.columns)))
        shares = Partners(*map(layout.block_max, shares))
        return Terms(s, z, Sides(rows, columns), floors, Partners(*curved), shares)

    def excess(self, at: Terms, residuals: Sides) -> Sides:
        """What rounding cannot explain of each residual."""
        layout, (rows, columns) = self.form.layout, residuals
        rows = jnp.abs(self.maps.turned(rows))
        if not layout.is_polyhedral:
            # A projection leaves the error of a block's largest entry in all of them.
            rows += jnp.finfo(rows.dtype).eps * layout.is_curved * layout.block_max(at.s)
        parts = zip((rows, jnp.abs(columns)), at.sizes, self.noise, strict=True)
        rounding = LEAST_RESIDUAL[rows.dtype.name]
        return Sides(*(jnp.maximum(r - rounding * size - known, 0) for r, size, known in parts))

    def errors(self, at: Terms, excess: Sides) -> Sides:
        """The least `tol` that the rows pass, and the columns, pending."""
        pairs = zip(excess, at.sizes, at.reach, strict=True)
        return Sides(
            *(
                highest(jnp.fmin(jnp.sqrt(left / size), left / jnp.minimum(size, reach)))
                for left, size, reach in pairs
            )
        )

    def pair_errors(self, at: Terms, overlaps: Element) -> Element:
        """The least `tol` that each block passes: by a side that vanishes, or by its sᵀz."""
        layout, rounding = self.form.layout, LEAST_RESIDUAL[overlaps.dtype.name]
        errors = self._vanishing(at)
        if not (layout.is_polyhedral and self.form.is_plain_conic):
            size, z = at.sizes.rows, self.maps.spread(at.z)
            left = jnp.maximum(overlaps - rounding * layout.block_max(size * z), 0)
            level = layout.block_max(jnp.minimum(size, at.reach.rows) * z)
            share = jnp.fmin(at.shares.z + layout.block_max(z) / at.reach.columns, 1)
            errors = jnp.fmin(errors, share * left / level)
        return jnp.where(layout.is_equality, 0, errors)

    def faintness(self, at: Terms, excess: Sides, overlaps: Element, is_dual: bool) -> Scalar:
        """The largest error of a caller's variable, by its terms with no floor, pending.

        It is near 1 where a variable is held by nothing, or by a force too faint to have shown yet.
        """
        if is_dual:
            z = self.form.layout.block_max(at.z)
            error = excess.rows + jnp.where(z > 0, overlaps * at.shares.z / z, 0)
        else:
            error = excess.columns + transpose_times(self.abs_A, overlaps / at.sizes.rows)
        terms, floor = at.sums[not is_dual], at.floors[not is_dual]
        is_felt = terms > LEAST_RESIDUAL[terms.dtype.name] * floor
        # The derivative tells that a cone holds by its z against its s, so a faint z needs more.
        size = terms * jnp.sqrt(jnp.minimum(terms, 1))
        return highest(jnp.where(is_felt, jnp.minimum(error / size, 1), 0))

    def complementary(self, point: Point, at: Terms, tol: Any) -> Point:
        """The point with a zero for the side of each half-line that vanishes to within `tol`."""
        vanishes = self.form.layout.is_half_line & (self._vanishing(at) <= tol)
        s = jnp.where(vanishes & at.holds, 0, point.s)
        return Point(point.x, s, jnp.where(vanishes & ~at.holds, 0, point.z))

    def _vanishing(self, at: Terms) -> Element:
        """The error that a zero for the lesser side of each block would leave as a residual."""
        share = jnp.minimum(*at.shares)
        size = self.form.layout.block_max(jnp.where(at.holds, at.s, at.z))
        left = jnp.maximum(share - LEAST_RESIDUAL[share.dtype.name], 0)
        return jnp.minimum(jnp.sqrt(left), share + size / LEAST_REACH)
