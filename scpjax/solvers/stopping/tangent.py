"""A smooth f at a candidate, as the stopping test needs it.

The gradient of a quadratic is the sum of Px and q, and is measured against both. Here ∇²f·x stands
for the first. Beside a kink or the edge of the domain it is huge, and would excuse any residual. So
it counts only as far as the gradient really changes over a long distance.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scpjax.algebra.blocks import Element
from scpjax.form import Form, Point
from scpjax.form.objective import Scalar, Smooth, Tangent
from scpjax.fusion import dot, norm, together
from scpjax.fusion.arrays import or_one
from scpjax.linalg.matrix import Vector
from scpjax.reductions.terms import LEAST_RESIDUAL, Magnitudes, Sides
from scpjax.solvers.monitor import CERTIFICATE_TOL
from scpjax.xla.branches import when

# Terms that vanish count as the largest do, up to 1. If all vanish, those of a row count as this,
# and those of a column as its square.
VANISHED = {"float64": 1e-4, "float32": 3e-1}
# x moves by this many rounding units to show the noise in ∇f, which may be as many times more.
NUDGE = 4.0
# Along a ray, x·∇f keeps its value for −ln x, the slowest fall that still counts as unbounded.
STEADY_FALL = 0.99


def tangent_at(data: Magnitudes, start: Vector, x: Vector, tol: Scalar) -> Magnitudes:
    """The magnitudes with the `Tangent` at x for an objective, and with its terms and its noise.

    That noise is what the last digits of x do to ∇f. Where a matrix is all but singular, it is far
    above `tol`. It counts up to √tol of the terms.
    """
    form, f, name = data.form, data.form.objective, x.dtype.name
    assert isinstance(f, Smooth)
    (value, gradient), (_, bends) = jax.jvp(jax.value_and_grad(f.value), (x,), (x,))
    # Half of x is inside any cone that holds both x and 0.
    layout, b = form.layout, form.b
    may_halve = jnp.all((b == 0) | layout.is_equality | layout.is_half_line & (b > 0))
    eps = f.coarseness * float(jnp.finfo(x.dtype).eps)
    probes = jnp.stack([jnp.where(may_halve, x / 2, start), start, x * (1 + NUDGE * eps)])
    changes = jax.lax.map(lambda probe: jnp.abs(f.gradient(probe) - gradient), probes)
    halved, since_start, jitter = jnp.nan_to_num(changes, posinf=0)
    kept = jnp.fmin(jnp.abs(bends), jnp.maximum(2 * halved, since_start))
    terms = jnp.abs(gradient) + kept
    peak, reach, jitter, bend, turn, way, slope, *energies = together(
        *map(norm, (terms, x, jitter, kept, since_start, x - start)),
        dot(x, gradient),
        dot(x, bends),
        dot(jnp.abs(x), kept),
    )

    share, one = VANISHED[name], data.most_floor
    floors = Sides(
        jnp.clip(reach, share * one.rows, one.rows),
        jnp.clip(peak, share**2 * one.columns, one.columns),
    )
    noise = NUDGE * (jitter + eps * peak)
    noise = jnp.fmin(noise, jnp.sqrt(tol) * (terms + jnp.minimum(peak, one.columns)))
    size = jnp.abs(slope) + jnp.fmin(jnp.abs(energies[0]), energies[1])
    tangent: Any = Tangent(value, gradient, terms + noise / tol, size)
    return dataclasses.replace(
        data,
        form=dataclasses.replace(form, objective=tangent),
        abs_b_q=data.abs_b_q._replace(columns=terms),
        most_floor=floors,
        # An f that is homogeneous has no curvature along x.
        stiffness=jnp.maximum(bend / or_one(reach), turn / or_one(jnp.maximum(way, reach))),
        noise=data.noise._replace(columns=data.noise.columns + noise),
    )


def smooth_ray(
    form: Form, start: Vector, ray: Point, image: Element, gradient: Vector, rounding: float
) -> Scalar:
    """How far x is from a direction that the constraints allow, along which f falls for ever.

    No finite test proves that for every f. This one asks that x has grown by the reciprocal of the
    tolerance, and that as much further out again f still falls at least like a logarithm.
    """
    x, tol = ray.x, CERTIFICATE_TOL[ray.x.dtype.name]
    size, first, defect, fall, terms = together(
        *map(norm, (x, start, image + ray.s)), dot(-x, gradient), dot(jnp.abs(x), jnp.abs(gradient))
    )
    defect = jnp.maximum(defect, jnp.maximum(first, 1)) / size

    def if_it_keeps_falling(defect: Scalar) -> Scalar:
        far, direction = x / tol, np.random.default_rng(0).normal(size=len(x)).astype(x.dtype)
        # A singular Hessian keeps a curvature of rounding size along its null direction.
        slope, jitter = jax.jvp(form.objective.gradient, (far,), (far * direction,))
        later, noise = together(dot(-far, slope), dot(jnp.abs(far), jnp.abs(jitter)))
        noise *= LEAST_RESIDUAL[x.dtype.name]
        return jnp.where(later + noise >= STEADY_FALL * fall, defect, jnp.inf)

    defect = jnp.where(fall > rounding * terms, defect, jnp.inf)
    return when(defect <= tol, if_it_keeps_falling, defect)
