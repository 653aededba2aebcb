"""The implicit derivative of a solution with respect to the data.

With v = z − s, and Π the Löwner operator that takes v to z, a solution satisfies

    ∇f(x) + AᵀΠ(v) = 0,    Ax + Π(v) − v − b = 0.

Let (g, h) be the change of the left sides with the data, and D = Π′(v). Then

    H dx + AᵀD dv = −g,    A dx + (D − I) dv = −h,

which dv = A dx + u turns into the symmetric system of `derivatives.system`. The rule is written
in differentiable terms around one linear solve, so reverse mode and second order follow from it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from scpjax.algebra.blocks import Element
from scpjax.algebra.lowner import LownerDerivative
from scpjax.algebra.spectrum import Spectrum
from scpjax.derivatives.least_squares import MAX_ERROR, Solved
from scpjax.derivatives.matrix_free import HessianProducts
from scpjax.derivatives.system import DerivativeSystem, doubt_at, gentle_curvature
from scpjax.form import Form, Point
from scpjax.form.objective import Scalar, Smooth
from scpjax.fusion.matmul import with_full_products
from scpjax.linalg.matrix import transpose_times
from scpjax.linalg.plan import NewtonPlan
from scpjax.xla.alarm import Alarm
from scpjax.xla.branches import select


class Attached(NamedTuple):
    """A solution that moves with the data."""

    point: Point
    value_change: Scalar
    """Zero, with the derivative of the optimal value. That needs no linear solve."""
    alarm: Alarm


def attach(
    form: Form,
    newton: NewtonPlan,
    point: Point,
    usable: Bool[Array, ""],
    alarm: Alarm,
    data_dtype: DTypeLike,
) -> Attached:
    """Give a solution of `form` its derivatives. They are exactly zero unless it is `usable`."""
    point = lax.stop_gradient(point)
    form = dataclasses.replace(form, objective=form.objective.frozen_unless(usable))
    stand_in = jax.tree.map(lambda part: jnp.where(usable, part, 0), point)
    constant = Attached(point, jnp.zeros((), point.x.dtype), lax.stop_gradient(alarm))
    attached = _attach(form, stand_in, usable, alarm, newton=newton, data_dtype=data_dtype)
    return select(usable, attached, constant)


def derivative_only(value: Array) -> Array:
    """Zero, with the derivatives of `value` where that is finite."""
    finite = jnp.where(jnp.isfinite(value), value, 0)
    return finite - lax.stop_gradient(finite)


def unmoved(point: Point, usable: Bool[Array, ""], alarm: Alarm) -> Attached:
    """The value of a function whose derivative rule attaches a solution."""
    # Under `vmap` the zeros must be batched, as their tangents are.
    zero = 0 * usable.astype(point.x.dtype)
    return Attached(point, zero, None if alarm is None else zero.astype(alarm.dtype))


def linear_solve(
    times: Callable[[Array], Array],
    solve: Callable[[Array], Solved],
    right_side: Array,
    usable: Bool[Array, ""],
    alarm: Alarm,
) -> tuple[Array, Alarm]:
    """A symmetric solve that autodiff can transpose, with the tangent of the alarm beside it."""

    @with_full_products
    def both(_: Any, sides: tuple[Array, Alarm]) -> tuple[Array, Alarm]:
        step, _, error, has_converged = solve(sides[0])
        has_failed = usable & ~(has_converged & (error <= MAX_ERROR[step.dtype.name]))
        # The system of a failed member may hold NaNs, which a zero cotangent would not remove.
        step = jnp.where(usable, jnp.where(has_converged, step, jnp.nan), 0)
        return step, None if alarm is None else has_failed.astype(alarm.dtype)

    return lax.custom_linear_solve(
        lambda unknowns: (times(unknowns[0]), unknowns[1]),
        (right_side, alarm),
        both,
        symmetric=True,
    )


def alarm_tangent(alarm: Alarm, tangent: Alarm) -> Alarm:
    return jnp.zeros_like(alarm) if alarm is not None and tangent is None else tangent


def linearise(
    form: Form, newton: NewtonPlan, point: Point, data_dtype: DTypeLike
) -> tuple[LownerDerivative, DerivativeSystem]:
    """Π′(v), and the system."""
    v = point.z - point.s
    phi, parameters = form.splitting
    derivative = LownerDerivative(phi, v, Spectrum.of(form.layout, v), *parameters)
    has_matrix = not (newton.is_matrix_free and form.variable_cone)
    hessian: Any = form.objective.hessian(point.x) if has_matrix else HessianProducts(form, point.x)
    weights = form.off_cone(1, derivative.pair_weights)
    # Smoothing leaves no flat direction that was not there in the data.
    s = point.s if form.softness is None else 0 * point.s
    residuals = form.conditions(point)[:2] if form.is_plain_conic else ()
    doubt = doubt_at(form.layout, s, point.z, form.A.shape[::-1], data_dtype, residuals)
    curvature = None
    if isinstance(form.objective, Smooth):
        curvature = gentle_curvature(hessian, point.x, form.objective.gradient(point.x))
    system = DerivativeSystem(
        hessian, curvature, form.A, derivative.spectrum, weights, doubt, newton
    )
    return derivative, lax.stop_gradient(system)


@eqx.filter_custom_jvp
def _attach(
    form: Form,
    point: Point,
    usable: Bool[Array, ""],
    alarm: Alarm,
    *,
    newton: NewtonPlan,
    data_dtype: DTypeLike,
) -> Attached:
    return unmoved(point, usable, alarm)


@_attach.def_jvp
@with_full_products
def _attach_jvp(
    primals: Any, tangents: Any, *, newton: NewtonPlan, data_dtype: DTypeLike
) -> tuple[Attached, Attached]:
    (form, _, usable, _), attached = (
        primals,
        _attach(*primals, newton=newton, data_dtype=data_dtype),
    )
    (x, s, z), A, n = attached.point, form.A, form.A.shape[1]
    derivative, system = linearise(form, newton, attached.point, data_dtype)
    spectrum: Spectrum = derivative.spectrum

    def conditions(form: Form) -> tuple[Array, Element, Scalar]:
        moved = z if form.softness is None else form.dual_part(z - s, spectrum)
        r = form.A @ x - form.b
        stationarity = form.objective.gradient(x) + transpose_times(form.A, moved)
        return -jnp.concatenate([stationarity, r + moved]), moved, form.objective.value(x) + z @ r

    values, changes = eqx.filter_jvp(conditions, (form,), (tangents[0],))
    right_side, direct, value_change = jax.tree.map(
        lambda value, change: jnp.zeros_like(value) if change is None else change, values, changes
    )

    def dual_change(dv: Element) -> Element:
        return form.off_cone(dv, derivative(dv))

    def times(step: Array) -> Array:
        dx, u = step[:n], step[n:]
        dz = dual_change(A @ dx + u)
        hessian_dx = jax.jvp(form.objective.gradient, (x,), (dx,))[1]
        return jnp.concatenate([hessian_dx + transpose_times(A, dz), dz - u])

    def solve(side: Array) -> Solved:
        found = system.solve(jnp.concatenate([side[:n], spectrum.to_peirce(side[n:])]))
        dx, u = jnp.split(found.solution, [n])
        return found._replace(solution=jnp.concatenate([dx, spectrum.from_peirce(u)]))

    alarm = alarm_tangent(primals[-1], tangents[-1])
    step, alarm = linear_solve(times, solve, right_side, usable, alarm)
    dx, u = step[:n], step[n:]
    dv = A @ dx + u
    dz = dual_change(dv) + direct
    ds = jnp.where(form.layout.is_equality, 0, dz - dv)
    return attached, Attached(Point(dx, ds, dz), value_change, alarm)
