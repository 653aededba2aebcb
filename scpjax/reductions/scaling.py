"""The change of units that brings A, b and the objective to size 1.

The factors are powers of two wherever the cone allows, and then round nothing.
"""

import dataclasses
from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from scpjax.algebra.blocks import Element
from scpjax.algebra.layout import Layout
from scpjax.form import Form, Point, Softness
from scpjax.form.objective import Quadratic, Scalar
from scpjax.fusion import Flag, highest, length, lowest, norm, together
from scpjax.fusion.arrays import power_of_two, take
from scpjax.linalg.matrix import Vector, diagonal, scale, take_rows, transpose_times
from scpjax.linalg.scaled import Scaled
from scpjax.linalg.sparse import Matrix
from scpjax.reductions.automorphisms import Automorphisms, automorphisms, kind_of
from scpjax.reductions.equilibration import equilibrate
from scpjax.reductions.origin import Origin, absorbed, cancel
from scpjax.reductions.reduction import Chain, Reduction
from scpjax.xla.branches import either

# An upper bound counts in full towards the size of x up to the first multiple of the rest of b.
# From the second on it is taken for infinity. Between them x may be near either: it gets the mean.
NEAR_RATIO, FAR_RATIO = 10.0, 1e6
# A scaled bound is at most this. A row with a larger one is scaled down.
LOOSEST = 256.0
# The share of Px that counts towards the size of the dual. Much of Px is balanced by q, not Aᵀz.
QUADRATIC_SHARE = 0.1


class Scaling(Reduction):
    """The scaled data are RA·diag(column), Rb and column·q/cost, where R has the factors `row`."""

    row: Element
    column: Vector
    cost: Scalar
    kind: tuple[Layout, bool, bool] = eqx.field(static=True)

    @property
    def maps(self) -> Automorphisms:
        return automorphisms(*self.kind)

    @property
    def ones(self) -> tuple[Element, Vector]:
        """What 1 in the caller's b and q becomes."""
        return self.row, self.column / self.cost

    @property
    def sides_apart(self) -> Scalar | float:
        """The largest ratio between the factors of a second-order cone's two sides."""
        turns = self.maps.turns
        if not len(turns.rows):
            return 1.0
        return together(highest(take(self.row, turns.rows) / take(self.row, turns.columns)))[0]

    def with_units(self, row: Element, column: Vector, cost: Scalar) -> "Scaling":
        return dataclasses.replace(self, row=row, column=column, cost=cost)

    def then(self, other: "Scaling") -> "Scaling":
        return jax.tree.map(jnp.multiply, self, other)

    def reduce(self, form: Form, lazily: bool) -> Form:
        """The scaled form. If `lazily`, A is scaled at each product and can stay shared."""
        A, softness = Scaled(form.A, self.maps.of(self.row), self.column), form.softness
        if softness is not None:
            log_centre = softness.log_centre - jnp.log(self.cost * self.row)
            softness = Softness(softness.epsilon * self.row, jnp.where(form.active, log_centre, 0))
        return dataclasses.replace(
            form,
            objective=form.objective.scaled(self.column, 1 / self.cost),
            A=cast(Matrix, A) if lazily else A.formed(),
            b=A.rows.times(form.b),
            softness=softness,
        )

    def restrict(self, point: Point) -> Point:
        (x, s, z), rows = point, self.maps.of(self.row)
        return Point(x / self.column, rows.times(s), rows.inverse.transpose_times(z) / self.cost)

    def recover(self, point: Point, is_ray: Bool[Array, ""] | bool) -> Point:
        (x, s, z), rows = point, self.maps.of(self.row)
        return Point(x * self.column, rows.inverse.times(s), rows.transpose_times(z) * self.cost)

    def recover_value(self, value: Scalar) -> Scalar:
        return self.cost * value

    def extend(self, chain: Chain) -> Chain:
        """The chain to the scaled form, in which A is scaled at each product."""
        return chain.then(self, self.reduce(chain.form, lazily=True))


class Conditioning(NamedTuple):
    """Units for a form, and an origin in them. Any give the same solution, so they are constants.

    Attributes:
        has_masks: Whether the units take the largest costs for masks, which is a guess.
        unmasked: The further scaling that takes that guess back.
    """

    scaling: Scaling
    origin: Origin
    has_masks: Flag
    unmasked: Scaling


def choose_conditioning(data_dtype: DTypeLike, chain: Chain, start: Vector) -> Conditioning:
    """The conditioning that the data of a chain's form suggest, as one member of a batch."""
    form, eps = chain.form, float(jnp.finfo(data_dtype).eps)
    layout, gradient, curvature = form.layout, form.objective.gradient(start), _curvature(form)
    maps = automorphisms(*kind_of(form))
    turned, b = maps.turn(form.b.dtype).of_matrix(form.A), maps.turned(form.b)
    is_quadratic = isinstance(form.objective, Quadratic)
    # Balancing may set the rows of a matrix far apart, and nothing shows what that does to f.
    may_balance = is_quadratic or not layout.has_matrices
    row, column = equilibrate(maps, turned, curvature, b, gradient if may_balance else None)
    b, gradient, x, z = row * b, column * gradient, jnp.zeros_like(column), jnp.zeros_like(row)
    curvature = jnp.zeros_like(column) if curvature is None else column**2 * curvature
    if chain.is_dual:
        A = scale(turned, jnp.where(form.active, row, 0), column)
        x, b = cancel(A.__matmul__, partial(transpose_times, A), b, _near(b, row), eps)
    elif k := layout.equalities:
        A, y = scale(take_rows(form.A, np.arange(k)), row[:k], column), z[:k]
        if _curvature(form) is not None:
            x, y, b, gradient = _without_masks(form, A, row, b, gradient, curvature)
        limits = _near(gradient, column)
        more, gradient = cancel(partial(transpose_times, A), A.__matmul__, gradient, limits, eps)
        z = jnp.pad(-y - more, (0, layout.dim - k))

    costs = (jnp.abs(gradient), column), (curvature, column**2)
    plain_slope, *ordinary = together(_size(gradient), *(_ordinary(*pair) for pair in costs))
    slope, curvature = together(
        *(_size(_tamed(cost, size)) for (cost, _), size in zip(costs, ordinary, strict=True))
    )
    # x lies somewhere between the size of b and that of the unconstrained minimiser. The data
    # cannot tell a tiny margin in b from a tiny ridge in P, so the caller's own units decide.
    free = jnp.where(curvature > 0, slope / curvature, 0)
    (bound,) = together(_size(_near_bounds(b, row, layout, free)))
    primal = power_of_two(jnp.where(bound > 0, jnp.maximum(bound, jnp.minimum(free, 1)), free))
    dual = power_of_two(jnp.maximum(slope, QUADRATIC_SHARE * primal * curvature))
    if not is_quadratic:
        # The start may happen to be a stationary point.
        bends = column * jax.jvp(form.objective.gradient, (start,), (start,))[1]
        (bend,) = together(_size(_tamed(jnp.abs(bends), ordinary[0])))
        dual = power_of_two(jnp.fmax(slope, bend))
    far = layout.is_half_line & (b > LOOSEST * primal)
    shrink = power_of_two(jnp.where(far, LOOSEST * primal / b, 1))
    has_masks, plain = plain_slope > jnp.maximum(slope, dual), (row * shrink, column)
    factors = (
        plain if chain.is_dual else _for_masks(form, maps, *plain, b, gradient / dual, has_masks)
    )
    units = factors[0] / primal, factors[1] * primal, primal * dual
    scaling = Scaling(*units, kind_of(form))
    origin = Origin(x * column / scaling.column, z * row / (factors[0] * dual))
    rows, columns = map(jnp.divide, plain, factors)
    unmasked = scaling.with_units(rows, columns, power_of_two(plain_slope / dual))
    return Conditioning(scaling, origin, has_masks, unmasked)


def _for_masks(
    form: Form,
    maps: Automorphisms,
    row: Element,
    column: Vector,
    b: Element,
    cost: Vector,
    has_masks: Flag,
) -> tuple[Element, Vector]:
    """Small units for the variables that a huge cost presses against a bound of zero.

    Such a variable is as small as its cost is large, and so is a slack that depends on no other.
    That row's factor grows, as do those that are tied to it, and their columns shrink to match.
    """
    sizes, is_turned = jax.tree.map(jnp.abs, form.A), np.isin(np.arange(len(b)), maps.turns.rows)
    is_bound = (form.layout.identity > 0) & ~maps.is_rigid & ~is_turned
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


def _without_masks(
    form: Form, A: Matrix, row: Element, b: Element, q: Vector, curvature: Vector
) -> tuple[Vector, Array, Element, Vector]:
    """If the equalities A hold a mask, the x and multipliers that absorb b; and the new b and q."""
    k, (ordinary, largest) = A.shape[0], together(_ordinary(jnp.abs(b), row), norm(b[: A.shape[0]]))

    def moved() -> tuple[Vector, Array, Element, Vector]:
        pattern = jax.tree.map(lambda entries: jnp.sign(jnp.abs(entries)), form.A)
        is_residual = transpose_times(pattern, jnp.ones_like(b)) == 1
        x, y = absorbed(A, b[:k], is_residual * curvature)
        return x, y, b - jnp.pad(A @ x, (0, len(b) - k)), q + curvature * x - transpose_times(A, y)

    return either(largest > FAR_RATIO * ordinary, moved, lambda: (0 * q, 0 * b[:k], b, q))


def _near(costs: Vector, unit: Vector) -> Vector:
    """The most that each may grow to. Beyond that, it has been drowned in another's huge cost."""
    return FAR_RATIO * jnp.maximum(jnp.abs(costs), unit)


def _ordinary(costs: Vector, unit: Vector) -> Scalar:
    """The least cost, pending. It may be rounding error, so it is at least the caller's `unit`."""
    return lowest(jnp.where(costs > 0, jnp.maximum(costs, unit), jnp.inf))


def _tamed(costs: Vector, ordinary: Scalar) -> Vector:
    """The costs, with no say for such as a mask of 1e9, which only hold a variable down."""
    return jnp.where(costs > FAR_RATIO * ordinary, ordinary, costs)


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
    tempered = jnp.minimum(b, jnp.sqrt(NEAR_RATIO * reference) * jnp.sqrt(b))
    return jnp.where(loose, jnp.where(b > FAR_RATIO * reference, reference, tempered), b)


def _size(vector: Array) -> Scalar:
    """The root mean square, pending."""
    return length(vector / max(len(vector), 1) ** 0.5)
