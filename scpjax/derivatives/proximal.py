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
from jax import lax
from jaxtyping import Array, Bool

from scpjax.algebra.blocks import Element
from scpjax.algebra.differences import POSITIVE_PART
from scpjax.algebra.lowner import LownerDerivative
from scpjax.algebra.spectrum import Spectrum
from scpjax.derivatives.implicit import Attached
from scpjax.derivatives.system import REGULARISATION, least_squares
from scpjax.form import Point
from scpjax.form.objective import Scalar
from scpjax.linalg.matrix import largest
from scpjax.parallel.batching import per_member, select
from scpjax.solvers.proximal.program import Program
from scpjax.solvers.proximal.system import System

Pair = tuple[Element, Array]

# Conjugate gradients stop at this residual, for a right-hand side whose largest entry is 1.
SOLVE_TOL = {"float64": 1e-12, "float32": 1e-6}
# The Hessian is scaled to size 1, unless s would then outweigh x by more than the reciprocal.
LEAST_CURVATURE = {"float64": 1e-4, "float32": 1e-1}


def attach(program: Program, point: Point, usable: Bool[Array, ""], matrix_free: bool) -> Attached:
    """Give a solution its derivatives. They are exactly zero unless it is `usable`."""
    point = lax.stop_gradient(point)
    x, s, z = jax.tree.map(lambda part: jnp.where(usable, part, 0), point)
    unit = jnp.where(usable, _curvature(program, x, s), 1)
    objective = program.objective.frozen_unless(usable).scaled(jnp.ones_like(x), 1 / unit)
    scaled = dataclasses.replace(program, objective=objective)
    (x, s, z), change = _attach(
        scaled, Point(x, s / unit, z / unit), usable, matrix_free=matrix_free
    )
    moving = Attached(Point(x, unit * s, unit * z), unit * change)
    return select(usable, moving, Attached(point, jnp.zeros_like(change)))


@per_member
def _curvature(program: Program, x: Element, s: Element) -> Scalar:
    """The unit of f in which its Hessian has size 1 or, for a linear f, s has the size of x."""
    gradient, hessian_x = jax.jvp(program.objective.gradient, (x,), (x,))
    slope, curvature = jnp.maximum(largest(gradient), largest(s)), largest(hessian_x)
    least = LEAST_CURVATURE[x.dtype.name] * slope
    unit = jnp.where(curvature > 0, jnp.maximum(curvature, least), slope) / largest(x)
    return jnp.where((unit > 0) & (unit < jnp.inf), unit, 1)


class _Linearised(eqx.Module):
    """The system for `least_squares`. Its second part is dz, then u in Peirce coordinates."""

    system: System
    pair_weights: Element

    def residual(self, right_side: Pair, solution: Pair) -> Pair:
        program, spectrum = self.system.program, self.system.spectrum
        dx, (dz, u) = solution[0], jnp.split(solution[1], [len(program.b)])
        ds = self.pair_weights * (u - spectrum.to_peirce(dx))
        top = self.system.hessian_times(dx) + program.transpose_times(dz) - spectrum.from_peirce(ds)
        return right_side[0] - top, right_side[1] - jnp.concatenate([program.image(dx), ds - u])

    def regularised_solve(self, right_side: Pair) -> Pair:
        system, weights = self.system, self.pair_weights
        spectrum, root = system.spectrum, system.root
        middle, bottom = jnp.split(right_side[1], [len(system.program.b)])
        top = root * spectrum.to_peirce(right_side[0]) - weights * bottom / root
        y, dz = system.solve(top, middle, 0.0, SOLVE_TOL[top.dtype.name])
        u = -(bottom + weights * root * y) / root**2
        return spectrum.from_peirce(root * y), jnp.concatenate([dz, u])


@jax.default_matmul_precision("highest")
def _linearise(
    matrix_free: bool, program: Program, x: Element, spectrum: Spectrum, weights: Element
) -> _Linearised:
    """Factor the system with δ added to its first diagonal block and −δ to the others."""
    delta = jnp.asarray(REGULARISATION[x.dtype.name], x.dtype)
    pivot = 1 - weights + delta
    reduced = jnp.sqrt(pivot), weights * (1 + delta) + delta * pivot
    return _Linearised(System(program, x, spectrum, reduced, delta, matrix_free), weights)


@eqx.filter_custom_jvp
def _attach(program: Program, point: Point, usable: Array, *, matrix_free: bool) -> Attached:
    # Under `vmap` the zero must be batched, as its tangent is.
    return Attached(point, 0 * usable.astype(point.x.dtype))


@_attach.def_jvp
@jax.default_matmul_precision("highest")
def _attach_jvp(primals: Any, tangents: Any, *, matrix_free: bool) -> tuple[Attached, Attached]:
    (program, _, usable), attached = primals, _attach(*primals, matrix_free=matrix_free)
    x, s, z = attached.point
    n, m = len(x), len(z)
    spectrum = program.layout.decompose(s - x)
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

    @jax.default_matmul_precision("highest")
    def solve(_: Any, side: Array) -> Array:
        size = jnp.maximum(largest(side), jnp.finfo(side.dtype).tiny)
        top, middle, bottom = jnp.split(side / size, [n, n + m])
        rest = jnp.concatenate([middle, spectrum.to_peirce(bottom)])
        dx, rest = least_squares(linearised, (top, rest))
        step = size * jnp.concatenate([dx, rest[:m], spectrum.from_peirce(rest[m:])])
        # The system of a failed member may hold NaNs, which a zero cotangent would not remove.
        return jnp.where(usable, step, 0)

    dx, dz, u = jnp.split(
        lax.custom_linear_solve(times, right_side, solve, symmetric=True), [n, n + m]
    )
    return attached, Attached(Point(dx, u, dz), value_change)
