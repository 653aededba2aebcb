"""Whether a z proves that no x is feasible, or an x that no z is.

A defect that is small in norm only shows that any solution is large. So once it is, the entries
that do not matter are set to zero, and the rest must cancel beside its own terms in every column,
or in every row. Where a solution exists, the defect is then as large as those terms somewhere.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array

from scpjax.algebra.blocks import Element
from scpjax.form import Form, Point
from scpjax.form.objective import Quadratic, Scalar
from scpjax.fusion import dot, norm, together, total
from scpjax.fusion.arrays import or_one
from scpjax.linalg.matrix import Vector, diagonal, hessian_times, largest, transpose_times
from scpjax.reductions.terms import Magnitudes
from scpjax.solvers.monitor import CERTIFICATE_TOL, on_scale
from scpjax.xla.branches import when

# A gain is small below this share of its size. See `Proof.error`.
SLIGHT, MAX_ALLOWANCE = 1e-4, {"float64": 1e4, "float32": 1.0}
# An entry does not matter below this power of the relative defect.
NEGLIGIBLE_POWER = 2 / 3


class Proof(NamedTuple):
    """The measurements of one certificate, which are pending at first.

    Attributes:
        defects: What should vanish.
        gains: −bᵀz or −qᵀx, from either origin, since no certificate is exact.
        size: That of the gain's terms.
    """

    defects: list[Scalar]
    gains: list[Scalar]
    size: Scalar

    @classmethod
    def of(cls, v: Array, defects: list[Array], costs: list[Array], doubt: Array) -> "Proof":
        gains = [total(-cost * v - doubt * jnp.abs(v)) for cost in costs]
        return cls([*map(norm, defects)], gains, total(jnp.abs(costs[0] * v)))

    @property
    def defect(self) -> Scalar:
        return jnp.maximum(*self.defects)

    @property
    def error(self) -> Scalar:
        """The defect beside the gain.

        The gain of a small contradiction is a small share of the size, whose rounding errors the
        defect has. So the defect may be larger by the reciprocal of that share, within limits.
        """
        gain = jnp.minimum(*self.gains)
        allowance = jnp.clip(SLIGHT * self.size / gain, 1, MAX_ALLOWANCE[gain.dtype.name])
        return jnp.where((gain > 0) & (gain < jnp.inf), self.defect / (allowance * gain), jnp.inf)


def proofs(
    data: Magnitudes, unmoved: Form, ray: Point, images: tuple[Element, Vector], rounding: float
) -> list[Proof]:
    """Those of z and, for a quadratic objective, of x. The `images` are Ax and Aᵀz.

    `unmoved` is the form before its origin, and `rounding` the relative error of the data.
    """
    form, (x, s, z), (in_b, in_q) = data.form, ray, data.noise
    # A smoothed row can prove nothing.
    is_exact = form.softness is None or form.is_unsmoothed
    defects, doubt = [images[1], jnp.where(is_exact, 0, z)], rounding * data.abs_b_q.rows + in_b
    if rounding and not isinstance(form.objective, Quadratic):
        # Constraints that leave an entropy no interior may miss each other by the rounding of A.
        doubt += rounding * (data.abs_A @ jnp.ones_like(x))
    found = [Proof.of(z, defects, [form.b, unmoved.b], doubt)]
    if isinstance(form.objective, Quadratic):
        (P, q), first = (form.objective.P, form.objective.q), cast(Quadratic, unmoved.objective).q
        # A small P is not a missing one, so Px must vanish in P's own units.
        unit = 1 if P is None else jnp.minimum(or_one(largest(diagonal(P))), 1)
        defects = [images[0] + s, hessian_times(P, x) / unit]
        found.append(Proof.of(x, defects, [q, first], rounding * jnp.abs(q) + in_q))
    return found


def certificate_errors(data: Magnitudes, ray: Point, found: list[Proof], rounding: float) -> Array:
    """How far z is from proving infeasibility, and x unboundedness."""
    exact, has_ray = CERTIFICATE_TOL[ray.x.dtype.name], len(found) > 1
    errors: Any = [found[0].error, found[1].error if has_ray else jnp.inf]
    allowed = max(exact, rounding)
    errors = on_scale(allowed, exact, *errors) if rounding else errors

    def by_terms(errors: Array) -> Array:
        of_x = _defect_of_ray(data, ray, found[1].defect) if has_ray else 0
        defects = jnp.stack([_defect_of_multiplier(data, ray.z, found[0].defect), of_x])
        # What was set to zero is in these defects, so they may be the root of that in norm.
        return jnp.maximum(errors, defects * (exact / allowed**0.5))

    errors = jnp.stack(errors).astype(ray.x.dtype)
    return when((errors[0] <= exact) | (errors[1] <= exact), by_terms, errors)


def _defect_of_multiplier(data: Magnitudes, z: Element, defect: Scalar) -> Scalar:
    form, maps = data.form, data.maps
    kept = maps.on_face(z, _negligible(z, defect), is_slack=False)
    terms = transpose_times(data.abs_A, maps.spread(jnp.abs(maps.turned(kept))))
    error, gain, whole = together(
        _relative(transpose_times(form.A, kept), terms), *(dot(-form.b, v) for v in (kept, z))
    )
    return jnp.maximum(error, 2 * gain < whole)


def _defect_of_ray(data: Magnitudes, ray: Point, defect: Scalar) -> Scalar:
    form, maps, least = data.form, data.maps, _negligible(ray.x, defect)
    objective, kept = cast(Quadratic, form.objective), jnp.where(jnp.abs(ray.x) > least, ray.x, 0)
    image, s = form.A @ kept, maps.on_face(ray.s, least, is_slack=True)
    s = jnp.where(form.layout.is_half_line, jnp.maximum(-image, 0), s)
    terms = maps.spread(data.abs_A @ jnp.abs(kept) + jnp.abs(maps.turned(s)))
    bends = hessian_times(jax.tree.map(jnp.abs, objective.P), jnp.abs(kept))
    *errors, gain, whole = together(
        _relative(maps.turned(image + s), terms),
        _relative(hessian_times(objective.P, kept), bends),
        *(dot(-objective.q, v) for v in (kept, ray.x)),
    )
    return jnp.maximum(jnp.maximum(*errors), 2 * gain < whole)


def _negligible(certificate: Array, defect: Scalar) -> Scalar:
    (size,) = together(norm(certificate))
    return size * jnp.maximum(defect / size, jnp.finfo(size.dtype).eps) ** NEGLIGIBLE_POWER


def _relative(residual: Array, terms: Array) -> Scalar:
    return norm(jnp.where(terms > 0, residual / terms, 0))
