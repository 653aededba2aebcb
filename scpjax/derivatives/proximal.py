"""The implicit derivative of `minimize`, with no dim × dim matrix on the matrix-free route.

The conditions are those of `derivatives.implicit` for the rows [A; −I]. With D the derivative of
the projection at s − x, and ds = D(u − dx), their linearisation is symmetric:

    ∇²f dx + Aᵀdz − ds = top,    A dx = middle,    ds − u = bottom.

Here the identity rows are never stored. Eliminating u leaves the system of the Newton steps.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from scpjax.algebra.blocks import Element
from scpjax.algebra.differences import POSITIVE_PART
from scpjax.algebra.lowner import LownerDerivative
from scpjax.algebra.spectrum import Spectrum
from scpjax.derivatives.implicit import Attached, alarm_tangent, linear_solve, unmoved
from scpjax.derivatives.least_squares import Solved, least_squares
from scpjax.derivatives.system import MOST_DOUBT, REGULARISATION
from scpjax.form import Point
from scpjax.form.objective import Scalar
from scpjax.fusion.matmul import with_full_products
from scpjax.linalg.matrix import largest
from scpjax.solvers.proximal.program import Program
from scpjax.solvers.proximal.system import ProximalSystem
from scpjax.xla.alarm import Alarm
from scpjax.xla.branches import select
from scpjax.xla.members import per_member

# Conjugate gradients stop at this residual, for a right-hand side whose largest entry is 1.
SOLVE_TOL = {"float64": 1e-12, "float32": 1e-6}
# The Hessian is scaled to size 1, unless s would then outweigh x by more than the reciprocal.
LEAST_CURVATURE = {"float64": 1e-4, "float32": 1e-1}


def attach(
    program: Program, point: Point, usable: Bool[Array, ""], alarm: Alarm, matrix_free: bool
) -> Attached:
    """Give a solution its derivatives. They are exactly zero unless it is `usable`."""
    point = lax.stop_gradient(point)
    x, s, z = jax.tree.map(lambda part: jnp.where(usable, part, 0), point)
    unit = jnp.where(usable, _curvature(program, x, s), 1)
    objective = program.objective.frozen_unless(usable).scaled(jnp.ones_like(x), 1 / unit)
    scaled = dataclasses.replace(program, objective=objective)
    (x, s, z), change, heard = _attach(
        scaled, Point(x, s / unit, z / unit), usable, alarm, matrix_free=matrix_free
    )
    moving = Attached(Point(x, unit * s, unit * z), unit * change, heard)
    return select(usable, moving, Attached(point, jnp.zeros_like(change), lax.stop_gradient(alarm)))


@per_member
def _curvature(program: Program, x: Element, s: Element) -> Scalar:
    """The unit of f in which its Hessian has size 1 or, for a linear f, s has the size of x."""
    gradient, hessian_x = jax.jvp(program.objective.gradient, (x,), (x,))
    slope, curvature = jnp.maximum(largest(gradient), largest(s)), largest(hessian_x)
    least = LEAST_CURVATURE[x.dtype.name] * slope
    unit = jnp.where(curvature > 0, jnp.maximum(curvature, least), slope) / largest(x)
    return jnp.where((unit > 0) & (unit < jnp.inf), unit, 1)


class _Linearised(eqx.Module):
    """The system, for dx, dz and then u in Peirce coordinates."""

    system: ProximalSystem
    pair_weights: Element

    def times(self, step: Array) -> Array:
        program, spectrum = self.system.program, self.system.spectrum
        dx, dz, u = self._split(step)
        ds = self.pair_weights * (u - spectrum.to_peirce(dx))
        top = self.system.hessian_times(dx) + program.transpose_times(dz) - spectrum.from_peirce(ds)
        return jnp.concatenate([top, program.image(dx), ds - u])

    def regularised_solve(self, right_side: Array) -> Array:
        system, weights = self.system, self.pair_weights
        spectrum, root = system.spectrum, system.root
        top, middle, bottom = self._split(right_side)
        top = root * spectrum.to_peirce(top) - weights * bottom / root
        y, dz = system.solve(top, middle, 0.0, SOLVE_TOL[top.dtype.name])
        u = -(bottom + weights * root * y) / root**2
        return jnp.concatenate([spectrum.from_peirce(root * y), dz, u])

    def _split(self, vector: Array) -> list[Array]:
        return jnp.split(vector, [len(self.pair_weights), len(vector) - len(self.pair_weights)])


@per_member
@with_full_products
def _least_squares(system: _Linearised, right_side: Array) -> Solved:
    n, unit = len(system.pair_weights), jnp.ones_like(right_side)
    # With no exact finish, the constraints that hold are known only to the root of the gap.
    doubt = (np.arange(len(unit)) >= n).astype(unit.dtype) * MOST_DOUBT
    return least_squares(system.times, system.regularised_solve, right_side, unit, n, doubt)


@with_full_products
def _linearise(
    matrix_free: bool, program: Program, x: Element, spectrum: Spectrum, weights: Element
) -> _Linearised:
    """Factor the system with δ added to its first diagonal block and −δ to the others."""
    delta = jnp.asarray(REGULARISATION[x.dtype.name], x.dtype)
    pivot = 1 - weights + delta
    reduced = jnp.sqrt(pivot), weights * (1 + delta) + delta * pivot
    return _Linearised(ProximalSystem(program, x, spectrum, reduced, delta, matrix_free), weights)


@eqx.filter_custom_jvp
def _attach(
    program: Program, point: Point, usable: Array, alarm: Alarm, *, matrix_free: bool
) -> Attached:
    return unmoved(point, usable, alarm)


@_attach.def_jvp
@with_full_products
def _attach_jvp(primals: Any, tangents: Any, *, matrix_free: bool) -> tuple[Attached, Attached]:
    (program, _, usable, _), attached = primals, _attach(*primals, matrix_free=matrix_free)
    x, s, z = attached.point
    n, m = len(x), len(z)
    spectrum = Spectrum.of(program.layout, s - x)
    derivative = LownerDerivative(POSITIVE_PART, s - x, spectrum)
    linearised = per_member(functools.partial(_linearise, matrix_free))(
        program, x, spectrum, derivative.pair_weights
    )

    def conditions(program: Program) -> tuple[Array, Scalar]:
        r = program.image(x) - program.b
        stationarity = program.objective.gradient(x) + program.transpose_times(z)
        left_sides = jnp.concatenate([stationarity, r, jnp.zeros_like(x)])
        return -left_sides, program.objective.value(x) + z @ r

    values, changes = eqx.filter_jvp(conditions, (program,), (tangents[0],))
    right_side, value_change = (
        jnp.zeros_like(value) if change is None else change
        for value, change in zip(values, changes, strict=True)
    )

    def times(step: Array) -> Array:
        dx, dz, u = jnp.split(step, [n, n + m])
        ds, hessian_dx = derivative(u - dx), jax.jvp(program.objective.gradient, (x,), (dx,))[1]
        return jnp.concatenate(
            [hessian_dx + program.transpose_times(dz) - ds, program.image(dx), ds - u]
        )

    def solve(side: Array) -> Solved:
        size = jnp.maximum(largest(side), jnp.finfo(side.dtype).tiny)
        rest, bottom = jnp.split(side / size, [n + m])
        found = _least_squares(linearised, jnp.concatenate([rest, spectrum.to_peirce(bottom)]))
        rest, u = jnp.split(size * found.solution, [n + m])
        return found._replace(solution=jnp.concatenate([rest, spectrum.from_peirce(u)]))

    alarm = alarm_tangent(primals[-1], tangents[-1])
    step, alarm = linear_solve(times, solve, right_side, usable, alarm)
    dx, dz, u = jnp.split(step, [n, n + m])
    return attached, Attached(Point(dx, u, dz), value_change, alarm)
