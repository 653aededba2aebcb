"""The change of units that brings A, b and the objective to size 1.

Every factor is a power of two, so this scaling rounds nothing.
"""

import dataclasses
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from scpjax.algebra.blocks import Element
from scpjax.algebra.layout import Layout
from scpjax.arrays import power_of_two
from scpjax.form import Form, Point, Softness
from scpjax.form.objective import Quadratic, Scalar
from scpjax.fusion import Flag, Packed, length, lowest, norm, together
from scpjax.linalg.matrix import Vector, diagonal, take_rows, transpose_times
from scpjax.linalg.scaled import Scaled, Shear
from scpjax.linalg.sparse import Matrix
from scpjax.reductions.automorphisms import automorphisms
from scpjax.reductions.equilibration import equilibrate
from scpjax.reductions.origin import Origin, cancel
from scpjax.reductions.reduction import Chain, Reduction

# An upper bound counts in full towards the size of x up to NEAR times the rest of b. From FAR times
# on it is taken to stand for infinity. Between them x may be near either, and gets their mean.
NEAR, FAR = 10.0, 1e6
# A scaled bound is at most this. A row with a larger one is scaled down.
LOOSEST = 256.0
# The share of Px that counts towards the size of the dual. Much of Px is balanced by q, not Aᵀz.
QUADRATIC_SHARE = 0.1


class Sizes(Packed):
    primal: Scalar
    dual: Scalar
    cancelled: Scalar
    """The size, in scaled units, of the cost that a change of origin took out."""
    outlier: Scalar
    """That of the costs that `dual` has left out, or 1."""


class Scaling(Reduction):
    """The scaled data are RA diag(column), Rb/primal and column·q/dual. R is diag(row)·shear."""

    row: Element
    column: Vector
    sizes: Sizes
    layout: Layout = eqx.field(static=True)

    @property
    def shear(self) -> Shear:
        return automorphisms(self.layout).shear(self.row)

    @property
    def units(self) -> Point:
        """What 1 in a scaled x, s and z is in the caller's units, but for the shear."""
        primal, dual = self.sizes.primal, self.sizes.dual
        return Point(primal * self.column, primal / self.row, dual * self.row)

    @property
    def objective_unit(self) -> Scalar:
        return self.sizes.primal * self.sizes.dual

    def reduce(self, form: Form, lazily: bool) -> Form:
        """The scaled form. If `lazily`, A is scaled at each product and can stay shared."""
        units, A = self.units, Scaled(form.A, self.row, self.column, self.shear)
        softness = form.softness
        if softness is not None:
            log_centre = jnp.where(form.active, softness.log_centre - jnp.log(units.z), 0)
            softness = Softness(softness.width / units.s, log_centre)
        return dataclasses.replace(
            form,
            objective=form.objective.scaled(units.x, 1 / self.objective_unit),
            A=cast(Matrix, A) if lazily else A.formed(),
            b=self.shear.times(form.b) / units.s,
            softness=softness,
        )

    def restrict(self, point: Point) -> Point:
        (x, s, z), units, shear = point, self.units, self.shear
        s, z = shear.times(s), shear.inverse.transpose_times(z)
        return Point(x / units.x, s / units.s, z / units.z)

    def recover(self, point: Point, is_ray: Bool[Array, ""] | bool) -> Point:
        (x, s, z), shear = map(jnp.multiply, point, self.units), self.shear
        return Point(x, shear.inverse.times(s), shear.transpose_times(z))

    def recover_value(self, value: Scalar) -> Scalar:
        return self.objective_unit * value


class Conditioning(NamedTuple):
    """An origin and units for a form. Any would give the same solution, so they are constants."""

    x: Vector | None
    z: Element | None
    scaling: Scaling
    reach: tuple[Vector, Element] | None
    """How large an x and a z the data suggest, if no far bound or outlying cost is discounted."""

    def moved(self, chain: Chain) -> Chain:
        return chain.then(*Origin.of(chain.form, self.x, self.z))

    def extend(self, chain: Chain) -> Chain:
        """The chain to the scaled form, in which A is scaled at each product."""
        chain = self.moved(chain)
        return chain.then(self.scaling, self.scaling.reduce(chain.form, lazily=True))


def choose_conditioning(data_dtype: DTypeLike, chain: Chain, start: Vector) -> Conditioning:
    """The conditioning for the form of a chain, as one member of a batch."""
    form, eps = chain.form, float(jnp.finfo(data_dtype).eps)
    layout, gradient, curvature = form.layout, form.objective.gradient(start), _curvature(form)
    row, column = equilibrate(layout, form.A, curvature, form.b, gradient)
    b, gradient, cancelled = row * form.b, column * gradient, jnp.zeros((), row.dtype)
    x = z = None
    if chain.is_dual:
        A = Scaled(form.A, jnp.where(form.active, row, 0), column)
        x, b, cancelled = cancel(A.__matmul__, A.__rmatmul__, b, _near(b, row), eps)
        x = column * x
    elif k := layout.equalities:
        A = Scaled(take_rows(form.A, np.arange(k)), row[:k], column)
        limits = _near(gradient, column)
        y, gradient, cancelled = cancel(A.__rmatmul__, A.__matmul__, gradient, limits, eps)
        z = jnp.pad(-row[:k] * y, (0, layout.dim - k))

    curvature = jnp.zeros_like(column) if curvature is None else column**2 * curvature
    costs = (jnp.abs(gradient), column), (curvature, column**2)
    plain_slope, *ordinary = together(_size(gradient), *(_ordinary(*own) for own in costs))
    slope, curvature = together(
        *(_size(_tamed(own, size)) for (own, _), size in zip(costs, ordinary, strict=True))
    )
    # x lies somewhere between the size of b and that of the unconstrained minimiser. The data
    # cannot tell a tiny margin in b from a tiny ridge in P, so the caller's own units decide.
    free = jnp.where(curvature > 0, slope / curvature, 0)
    (bound,) = together(_size(_near_bounds(b, row, layout, free)))
    primal = power_of_two(jnp.where(bound > 0, jnp.maximum(bound, jnp.minimum(free, 1)), free))
    dual = power_of_two(jnp.maximum(slope, QUADRATIC_SHARE * primal * curvature))
    cancelled /= primal if chain.is_dual else dual
    outlier = jnp.where(plain_slope > slope, jnp.maximum(plain_slope / dual, 1), 1)
    sizes = Sizes.of(b.dtype, primal=primal, dual=dual, cancelled=cancelled, outlier=outlier)
    far = layout.is_half_line & (b > LOOSEST * sizes.primal)
    shrink = power_of_two(jnp.where(far, LOOSEST * sizes.primal / b, 1))
    factors = row * shrink, column
    if not chain.is_dual:
        factors = _for_masks(form, *factors, b, gradient / sizes.dual, sizes.outlier > 1)
    reach = sizes.primal * column, sizes.outlier * sizes.dual * row
    return Conditioning(x, z, Scaling(*factors, sizes, layout), reach)


def _for_masks(
    form: Form, row: Element, column: Vector, b: Element, cost: Vector, has_masks: Flag
) -> tuple[Element, Vector]:
    """Small units for the variables that a huge cost presses against a bound of zero.

    Such a variable is as small as its cost is large, and so is a slack that depends on no other.
    That row's factor grows, as do those that are tied to it, and their columns shrink to match.
    """
    maps, sizes = automorphisms(form.layout), jax.tree.map(jnp.abs, form.A)
    is_bound = (form.layout.identity > 0) & ~maps.is_rigid
    if not is_bound.any():
        return row, column
    x = column / jnp.maximum(jnp.abs(cost) / LOOSEST, 1)
    slack = row * (sizes @ x) + jnp.abs(b)
    grows = has_masks & is_bound & (form.A @ (jnp.sign(cost) * x) < 0) & (slack < 1 / LOOSEST)
    growth = maps.rounded(maps.tied(jnp.where(grows, 1 / slack, 1)))
    pull = column * transpose_times(sizes, jnp.where(growth > 1, growth * row, 0))
    return row * growth, column / power_of_two(jnp.maximum(pull, 1))


def _curvature(form: Form) -> Vector | None:
    P = form.objective.P if isinstance(form.objective, Quadratic) else None
    return None if P is None else jnp.abs(diagonal(P))


def _near(costs: Vector, unit: Vector) -> Vector:
    """The most that each may grow to. Beyond that, it has been drowned in another's huge cost."""
    return FAR * jnp.maximum(jnp.abs(costs), unit)


def _ordinary(costs: Vector, unit: Vector) -> Scalar:
    """The least cost, pending. It may be rounding error, so it is at least the caller's `unit`."""
    return lowest(jnp.where(costs > 0, jnp.maximum(costs, unit), jnp.inf))


def _tamed(costs: Vector, ordinary: Scalar) -> Vector:
    """The costs, with no say for such as a mask of 1e9, which only hold a variable down."""
    return jnp.where(costs > FAR * ordinary, ordinary, costs)


def _near_bounds(b: Element, row: Element, layout: Layout, free: Scalar) -> Element:
    """b, with less say for bounds such as x ≤ 1e20, which only stand for infinity."""
    if not layout.is_half_line.any():
        return b
    loose = layout.is_half_line & (b > 0)
    upper = jnp.where(loose, b, jnp.inf)
    rest, least, unit = together(
        norm(jnp.where(loose, 0, b)), lowest(upper), lowest(jnp.where(loose, row, jnp.inf))
    )
    rest = jnp.maximum(rest, free)
    # The rest of b may be rounding error, so a bound of at most 1 in the caller's units is not far.
    reference = jnp.maximum(rest, jnp.where(rest > 0, jnp.minimum(least, unit), least))
    tempered = jnp.minimum(b, jnp.sqrt(NEAR * reference) * jnp.sqrt(b))
    return jnp.where(loose, jnp.where(b > FAR * reference, reference, tempered), b)


def _size(vector: Array) -> Scalar:
    """The root mean square, pending."""
    return length(vector / max(len(vector), 1) ** 0.5)
