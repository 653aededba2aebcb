"""The implicit derivative of a solution with respect to the data.

With v = z − s, and Π the Löwner operator that takes v to z, a solution satisfies

    ∇f(x) + AᵀΠ(v) = 0,    Ax + Π(v) − v − b = 0.

Let (g, h) be the change of the left sides with the data, and D = Π′(v). Then

    H dx + AᵀD dv = −g,    A dx + (D − I) dv = −h,

which dv = A dx + u turns into the symmetric system of `derivatives.system`. The rule is written
in differentiable terms around one linear solve, so reverse mode and second order follow from it.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from scpjax.algebra.blocks import Element
from scpjax.algebra.lowner import LownerDerivative
from scpjax.algebra.spectrum import Spectrum
from scpjax.derivatives.system import System
from scpjax.form import Form, Point
from scpjax.form.objective import Scalar
from scpjax.linalg.matrix import transpose_times
from scpjax.parallel.batching import select


class Attached(NamedTuple):
    """A solution that moves with the data."""

    point: Point
    value_change: Scalar
    """Zero, with the derivative of the optimal value. That needs no linear solve."""


def attach(form: Form, point: Point, usable: Bool[Array, ""]) -> Attached:
    """Give a solution of `form` its derivatives. They are exactly zero unless it is `usable`."""
    point = lax.stop_gradient(point)
    form = dataclasses.replace(form, objective=form.objective.frozen_unless(usable))
    stand_in = jax.tree.map(lambda part: jnp.where(usable, part, 0), point)
    constant = Attached(point, jnp.zeros((), point.x.dtype))
    return select(usable, _attach(form, stand_in, usable), constant)


def derivative_only(value: Array) -> Array:
    """Zero, with the derivatives of `value` where that is finite."""
    finite = jnp.where(jnp.isfinite(value), value, 0)
    return finite - lax.stop_gradient(finite)


def linearise(form: Form, point: Point) -> tuple[LownerDerivative, System]:
    """Π′(v), and the system."""
    v = point.z - point.s
    phi, parameters = form.splitting
    derivative = LownerDerivative(phi, v, form.layout.decompose(v), *parameters)
    hessian = form.objective.hessian(point.x)
    weights = form.off_cone(1, derivative.pair_weights)
    return derivative, lax.stop_gradient(System(hessian, form.A, derivative.spectrum, weights))


@eqx.filter_custom_jvp
def _attach(form: Form, point: Point, usable: Bool[Array, ""]) -> Attached:
    # Under `vmap` the zero must be batched, as its tangent is.
    return Attached(point, 0 * usable.astype(point.x.dtype))


@_attach.def_jvp
@jax.default_matmul_precision("highest")
def _attach_jvp(primals: Any, tangents: Any) -> tuple[Attached, Attached]:
    (form, _, usable), attached = primals, _attach(*primals)
    (x, s, z), A, n = attached.point, form.A, form.A.shape[1]
    derivative, system = linearise(form, attached.point)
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

    @jax.default_matmul_precision("highest")
    def solve(_: Any, side: Array) -> Array:
        dx, u = system.solve((side[:n], spectrum.to_peirce(side[n:])))
        # The system of a failed member may hold NaNs, which a zero cotangent would not remove.
        return jnp.where(usable, jnp.concatenate([dx, spectrum.from_peirce(u)]), 0)

    step = lax.custom_linear_solve(times, right_side, solve, symmetric=True)
    dx, u = step[:n], step[n:]
    dv = A @ dx + u
    dz = dual_change(dv) + direct
    ds = jnp.where(form.layout.is_equality, 0, dz - dv)
    return attached, Attached(Point(dx, ds, dz), value_change)
