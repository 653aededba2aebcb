"""The change of units that brings A, b and the objective to size 1.

Every factor is a power of two, so scaling rounds nothing.
"""

import dataclasses
import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from scpjax.algebra.blocks import Element
from scpjax.algebra.layout import Layout
from scpjax.form import Form, Point, Softness
from scpjax.form.objective import Quadratic, Scalar
from scpjax.linalg.matrix import (
    Scaled,
    Vector,
    diagonal,
    largest,
    root_mean_square,
    take_rows,
)
from scpjax.linalg.sparse import Matrix
from scpjax.parallel.batching import per_member, select
from scpjax.reductions.equilibration import Factors, equilibrate, or_one, power_of_two, unevenness
from scpjax.reductions.origin import Origin, cancel
from scpjax.reductions.reduction import Chain, Reduction

# Balancing is chosen if it leaves less than this share of the unevenness that Ruiz's method does.
EVENER = 0.7
# An upper bound counts in full towards the size of x up to NEAR times the rest of b. From FAR times
# on it is taken to stand for infinity. Between them x may be near either, and gets their mean.
NEAR, FAR = 10.0, 1e6
# A scaled bound is at most this. A row with a larger one is scaled down.
LOOSEST = 256.0
# The share of Px that counts towards the size of the dual. Much of Px is balanced by q, not Aᵀz.
QUADRATIC_SHARE = 0.1


class Scaling(Reduction):
    """The scaled data are diag(row) A diag(column), row·b/primal and column·q/dual.

    Attributes:
        shrink: The part of `row` that is there for the sake of a far bound.
        cancelled: The size, in scaled units, of the cost that a change of origin took out.
    """

    row: Element
    column: Vector
    primal: Scalar
    dual: Scalar
    shrink: Element
    cancelled: Scalar

    @property
    def units(self) -> Point:
        """What 1 in a scaled x, s and z is in the caller's units."""
        return Point(self.primal * self.column, self.primal / self.row, self.dual * self.row)

    @property
    def objective_unit(self) -> Scalar:
        return self.primal * self.dual

    def reduce(self, form: Form, lazily: bool) -> Form:
        """The scaled form. If `lazily`, A is scaled at each product and can stay shared."""
        units, A = self.units, Scaled(form.A, self.row, self.column)
        softness = form.softness
        if softness is not None:
            log_centre = jnp.where(form.active, softness.log_centre - jnp.log(units.z), 0)
            softness = Softness(softness.width / units.s, log_centre)
        return dataclasses.replace(
            form,
            objective=form.objective.scaled(units.x, 1 / self.objective_unit),
            A=cast(Matrix, A) if lazily else A.formed(),
            b=form.b / units.s,
            softness=softness,
        )

    def restrict(self, point: Point) -> Point:
        return jax.tree.map(jnp.divide, point, self.units)

    def recover(self, point: Point, is_ray: Bool[Array, ""] | bool) -> Point:
        return jax.tree.map(jnp.multiply, point, self.units)

    def recover_value(self, value: Scalar) -> Scalar:
        return self.objective_unit * value


class Conditioning(NamedTuple):
    """An origin and units for a form. Any would give the same solution, so they are constants."""

    x: Vector | None
    z: Element | None
    scaling: Scaling

    def extend(self, chain: Chain, lazily: bool = False) -> Chain:
        chain = chain.then(*Origin.of(chain.form, self.x, self.z))
        return chain.then(self.scaling, self.scaling.reduce(chain.form, lazily))


def choose_conditioning(chain: Chain, start: Vector, eps: float, lanes: int) -> Conditioning:
    """The conditioning for the form of a chain, whose data have the rounding unit `eps`."""
    form, start = lax.stop_gradient((chain.form, start))
    objective, curvature = form.objective, None
    if isinstance(objective, Quadratic) and objective.P is not None:
        curvature = jnp.abs(diagonal(objective.P))
    candidates = per_member(functools.partial(equilibrate, form.layout), lanes)(form.A, curvature)
    choose = per_member(functools.partial(_choose, chain.is_dual, eps), lanes)
    return choose(form, start, curvature, *candidates)


def _choose(
    is_dual: bool,
    eps: float,
    form: Form,
    start: Vector,
    curvature: Vector | None,
    *candidates: Factors,
) -> Conditioning:
    objective, layout = form.objective, form.layout
    gradient = objective.q if isinstance(objective, Quadratic) else objective.gradient(start)

    def total(factors: Factors) -> Scalar:
        return (
            factors.unevenness
            + unevenness(factors.row * form.b)
            + unevenness(factors.column * gradient)
        )

    plain, balanced = candidates
    row, column, _ = select(total(balanced) < EVENER * total(plain), balanced, plain)
    b, gradient, x, z = row * form.b, column * gradient, None, None
    before = largest(b if is_dual else gradient)
    if is_dual:
        A = Scaled(form.A, jnp.where(form.active, row, 0), column)
        x, b = cancel(A.__matmul__, A.__rmatmul__, b, eps)
        before, x = jnp.where(x.any(), before, 0), column * x
    elif k := layout.equalities:
        A = Scaled(take_rows(form.A, np.arange(k)), row[:k], column)
        y, gradient = cancel(A.__rmatmul__, A.__matmul__, gradient, eps)
        before, z = jnp.where(y.any(), before, 0), jnp.pad(-row[:k] * y, (0, layout.dim - k))
    else:
        before = jnp.zeros_like(before)

    slope = _size(gradient)
    if curvature is None:
        primal = power_of_two(_size(_near_bounds(b, row, layout, 0)))
    else:
        hessian_size = _size(column**2 * curvature)
        # x lies somewhere between the size of b and that of the unconstrained minimiser. The data
        # cannot tell a tiny margin in b from a tiny ridge in P, so the caller's own units decide.
        free = jnp.where(hessian_size > 0, slope / hessian_size, 0)
        bound = _size(_near_bounds(b, row, layout, free))
        primal = power_of_two(jnp.where(bound > 0, jnp.maximum(bound, jnp.minimum(free, 1)), free))
        slope = jnp.maximum(slope, QUADRATIC_SHARE * primal * hessian_size)
    dual = power_of_two(slope)
    far = layout.is_half_line & (b > LOOSEST * primal)
    shrink = power_of_two(jnp.where(far, LOOSEST * primal / b, 1))
    cancelled = before / (primal if is_dual else dual)
    return Conditioning(x, z, Scaling(row * shrink, column, primal, dual, shrink, cancelled))


def _near_bounds(b: Element, row: Element, layout: Layout, free: Scalar | float) -> Element:
    """b, with less say for bounds such as x ≤ 1e20, which only stand for infinity."""
    loose = layout.is_half_line & (b > 0)
    rest = jnp.maximum(largest(jnp.where(loose, 0, b)), free)
    # The rest of b may be rounding error, so a bound of at most 1 in the caller's units is not far.
    least = jnp.min(jnp.where(rest > 0, jnp.minimum(b, row), b), where=loose, initial=jnp.inf)
    reference = jnp.maximum(rest, least)
    tempered = jnp.minimum(b, jnp.sqrt(NEAR * reference) * jnp.sqrt(b))
    return jnp.where(loose, jnp.where(b > FAR * reference, reference, tempered), b)


def _size(vector: Array) -> Scalar:
    """The root mean square, computed so that it cannot overflow."""
    peak = or_one(largest(vector))
    return peak * root_mean_square(vector / peak)
