"""The stopping test: residuals, gap and certificates of a candidate x and z."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from scpjax.algebra.blocks import Element
from scpjax.form import Form, Point
from scpjax.form.conditions import Balance, Conditions
from scpjax.form.objective import Quadratic, Scalar
from scpjax.linalg.matrix import Vector, diagonal, largest, transpose_times
from scpjax.reductions.reduction import Chain
from scpjax.reductions.scaling import Scaling
from scpjax.solution import Status
from scpjax.solvers.loop import CERTIFICATE_TOL, Outcome, Solver, Verdict

# Data that were rounded may be inconsistent by about this many of their rounding units.
ROUNDING_UNITS = 8.0
# Scaled data have size 1. Terms up to this size may excuse a residual, and larger ones do not.
EXPLICABLE = 1e3
# The ratio below which it is plain whether a slack or its multiplier is the one that vanishes.
DECIDED = 1e-2
# Where both are within this many tolerances of zero, the solution is at a kink.
KINK = 30.0


class Tolerances(NamedTuple):
    """What the caller was promised, and what the arithmetic aims at.

    They differ by default where the data have a narrower dtype than the arithmetic: the answer
    cannot be stated more exactly, but its derivative needs the digits.
    """

    promise: float
    aim: float
    data_dtype: DTypeLike

    @classmethod
    def of(cls, solver: Solver, dtype: DTypeLike, data_dtype: DTypeLike) -> "Tolerances":
        return cls(solver.tolerance(data_dtype), solver.tolerance(dtype), data_dtype)

    def settle(self, outcome: Outcome) -> Outcome:
        """A run that came near its aim is `optimal` if it keeps the promise."""
        if self.promise == self.aim:
            return outcome
        kept = (outcome.verdict.residuals <= self.promise).all()
        kept &= outcome.status == Status.inaccurate
        return outcome._replace(status=jnp.where(kept, int(Status.optimal), outcome.status))

    def least_ridge(self, form: Form) -> float:
        """Where the cost should be flat, rounded data give it a slope and a curvature of either
        sign. Without this ridge, Newton's method would follow them far away.
        """
        if form.b.dtype == self.data_dtype:
            return 0.0
        return (ROUNDING_UNITS + math.sqrt(form.A.shape[1])) * float(jnp.finfo(self.data_dtype).eps)


def judge(chain: Chain, scaling: Scaling, tolerances: Tolerances, x: Vector, z: Element) -> Verdict:
    """Measure a candidate for `chain.form`, after moving s and z into their cones.

    The residuals are those of the caller's own data. The reduced form must pass the same test,
    which keeps tiny data from passing for being tiny.
    """
    form, (promise, aim, data_dtype) = chain.form, tolerances
    image = form.A @ x
    s, z, recession = _complete(form, image, z)
    point, is_narrow = Point(x, s, z), x.dtype != data_dtype
    info = jnp.finfo(data_dtype)
    rounding = ROUNDING_UNITS * float(info.eps) if is_narrow else 0.0

    returned = chain.recover(point, False)
    if is_narrow:
        returned = Point(*(lax.reduce_precision(v, info.nexp, info.nmant) for v in returned))
    stated, reduced = chain.stated.conditions(returned), form.conditions(point)
    # Whatever a change of origin has cancelled, its rounding error remains.
    noise = float(info.eps) * scaling.cancelled
    in_b, in_q = (noise, 0) if chain.is_dual else (0, noise)
    own = _on_scale(_guarded(form, image, reduced, in_b, in_q), max(aim, rounding), aim)
    residuals, support = stated.residuals, form.b @ z
    doubt = (rounding * jnp.abs(form.b) + in_b) @ jnp.abs(z)

    misalignment = None
    if form.softness is None:
        # The difference of the objectives may vanish by cancellation while sᵀz does not.
        difference = jnp.abs(reduced.gap.residual) - doubt - in_q * jnp.sum(jnp.abs(x))
        gap = jnp.maximum(difference, s @ z) / (1 + reduced.gap.size)
        # A half-line is in doubt while neither of its two numbers is far below the other.
        low, high = jnp.minimum(s, z), jnp.maximum(s, z)
        in_doubt = form.layout.is_half_line & (low > DECIDED * high) & (high > KINK * aim)
        misalignment = in_doubt.any().astype(x.dtype)
        if not form.layout.is_polyhedral:
            bent = largest(form.layout.misalignment(s, z)) / (1 + largest(s) * largest(z))
            misalignment = jnp.maximum(misalignment, bent)
    else:
        residuals, gap = residuals.at[2].set(0), jnp.zeros_like(support)
    promised = jnp.stack([residuals[i] for i in ((1, 0, 2) if chain.is_dual else (0, 1, 2))])
    errors = jnp.maximum(jnp.stack([own[0], own[1], gap]), _on_scale(promised, promise, aim))

    unbounded = jnp.asarray(jnp.inf, x.dtype)
    if isinstance(form.objective, Quadratic):
        P, q = form.objective.P, form.objective.q
        defect = largest((image + recession) / scaling.shrink)
        if P is not None:
            # A small P is not a missing one: Px must vanish in P's own units.
            unit = jnp.clip(largest(diagonal(P)), jnp.finfo(x.dtype).tiny, 1)
            defect = jnp.maximum(defect, largest(P @ x) / unit)
        unbounded = _certificate(defect, -q @ x - (rounding * jnp.abs(q) + in_q) @ jnp.abs(x))
    infeasible = _certificate(largest(transpose_times(form.A, z)), -support - doubt)
    exact = CERTIFICATE_TOL[x.dtype.name]
    certificates = _on_scale(jnp.stack([infeasible, unbounded]), max(exact, rounding), exact)
    return Verdict(point, stated.value, residuals, certificates, misalignment, errors)


def _guarded(
    form: Form,
    image: Element,
    found: Conditions,
    in_b: Scalar | float,
    in_q: Scalar | float,
) -> Array:
    """The primal and dual residuals of the scaled form, which a runaway iterate cannot excuse.

    They are relative to the size of their terms only as far as the data can explain that size.
    """
    layout, bound = form.layout, jnp.abs(form.b)
    # The eigenvalues of a huge slack are rounding error, so a small residual there proves nothing.
    is_curved = ~(layout.is_half_line | layout.is_equality)
    blur = jnp.where(is_curved, jnp.finfo(image.dtype).eps * layout.block_max(jnp.abs(image)), 0)
    primal = jnp.maximum(jnp.abs(found.primal.residual) - in_b, blur)
    dual = jnp.maximum(jnp.abs(found.dual.residual) - in_q, 0)
    primal_size = jnp.maximum(jnp.minimum(found.primal.size, EXPLICABLE), layout.block_max(bound))
    dual_size = jnp.minimum(found.dual.size, EXPLICABLE) if form.is_conic else found.dual.size
    return jnp.stack([Balance(primal, primal_size).relative, Balance(dual, dual_size).relative])


def _on_scale(errors: Array, tol: float, aim: float) -> Array:
    """Errors that must pass `tol`, as ones that must pass `aim`. The square roots match too."""
    return errors if tol == aim else errors ** (math.log(aim) / math.log(tol))


def _complete(form: Form, image: Element, z: Element) -> tuple[Element, Element, Element]:
    """The s and z that the cones, or the smoothing, allow, and the point of K nearest to −Ax."""
    layout, slack = form.layout, form.b - image

    def project(v: Element, side: Array | int = -1) -> Element:
        """On K* for side 1, and on K for −1."""
        spectrum = layout.decompose(v if layout.is_symmetric else side * v)
        values = spectrum.left if layout.is_symmetric else side * spectrum.left
        # Adding the negative part leaves a point of the cone exactly as it is.
        inside = v + spectrum.compose(jnp.maximum(-values, 0))
        return jnp.where(layout.is_equality, 0, inside)

    if form.softness is None:
        sides = jnp.array([-1, 1, -1], z.dtype)
        vectors = jnp.stack([slack, z, -image])
        if layout.is_symmetric:
            s, projected, recession = jax.vmap(project)(vectors, sides)
        else:
            # Under `vmap` the loop for a root has a vector for its test, which lanes cannot take.
            s, projected, recession = lax.map(lambda pair: project(*pair), (vectors, sides))
        return s, form.off_cone(z, projected), recession
    v = jnp.where(layout.is_equality, z, z - slack)
    z = form.dual_part(v, layout.decompose(v))
    return jnp.where(form.active, z - v, slack), z, project(-image)


def _certificate(defect: Scalar, gain: Scalar) -> Scalar:
    return jnp.where((gain > 0) & (gain < jnp.inf), defect / gain, jnp.inf)
