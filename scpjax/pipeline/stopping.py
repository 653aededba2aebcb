"""The stopping test: residuals, gap and certificates of a candidate x and z."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from scpjax.algebra.blocks import Element, Nonsymmetric
from scpjax.algebra.hermitian import RealOrComplex
from scpjax.form import Form, Point
from scpjax.form.conditions import Balance, Conditions
from scpjax.form.objective import Quadratic, Scalar
from scpjax.fusion import Flag, dot, highest, norm, together, total
from scpjax.linalg.matrix import Vector, diagonal, transpose_times
from scpjax.parallel.batching import either, when
from scpjax.reductions.reduction import Chain, Reduction
from scpjax.reductions.rescaling import LARGE
from scpjax.reductions.scaling import Scaling
from scpjax.small.dense import definite_factor
from scpjax.solvers.monitor import CERTIFICATE_TOL, Measures, Tolerances, Verdict

# Scaled data have size 1. Terms up to this size may excuse a residual, and larger ones do not.
EXPLICABLE = 1e3
# The ratio below which it is plain whether a slack or its multiplier is the one that vanishes.
DECIDED = 1e-2
# Where both are within this many tolerances of zero, the solution is at a kink.
KINK = 30.0
# A certificate's gain is small below this share of its size. See `_certificate`.
SLIGHT, MAX_ALLOWANCE = 1e-3, {"float64": 1e4, "float32": 1.0}
# Up to this many rows, the decompositions of a stopping test are too cheap to be worth avoiding.
FEW_ROWS = 500


def judge(
    entry: Reduction,
    chain: Chain,
    scaling: Scaling,
    tolerances: Tolerances,
    reach: tuple[Vector, Element],
    x: Vector,
    z: Element,
    on_path: tuple[Element, Flag] | None = None,
) -> Verdict:
    """Measure a candidate for `chain.form`, after moving s and z into their cones.

    The residuals are those of the caller's own data. The reduced form must pass the same test,
    which keeps tiny data from passing for being tiny. A certificate must answer for an x, or a z,
    as large as its unit and as large as its `reach`. `on_path` is the central path's slack, and
    whether it belongs to this candidate.
    """
    form, (promised, target, data_dtype) = chain.form, tolerances
    image = form.A @ x
    is_inside: Any = False
    if on_path is not None and form.layout.has_matrices and form.layout.dim > FEW_ROWS:
        is_inside = when(on_path[1], lambda _: _are_interior(form, on_path[0], z), on_path[1])
    s, z, recession = either(
        is_inside, lambda: _as_they_are(form, image, on_path, z), lambda: _complete(form, image, z)
    )
    point, info, rounding = Point(x, s, z), jnp.finfo(data_dtype), tolerances.rounding(x.dtype)
    returned, A_z = chain.recover(point, False), transpose_times(form.A, z)
    if rounding:
        returned = Point(*(lax.reduce_precision(v, info.nexp, info.nmant) for v in returned))

    # Whatever a change of origin has cancelled, its rounding error remains.
    noise = float(info.eps) * scaling.sizes.cancelled
    in_b, in_q = (noise, 0) if chain.is_dual else (0, noise)
    stated, reduced, doubt, mass, sizes, of_q, of_b, overlap, alignment, ray, defect = together(
        chain.stated.conditions(returned),
        form.conditions(point, (image, A_z)),
        dot(rounding * jnp.abs(form.b) + in_b, jnp.abs(z)),
        total(jnp.abs(x)),
        (norm(x), norm(z)),
        *(total(jnp.abs(x * getattr(form.objective, "q", 0))), total(jnp.abs(form.b * z))),
        dot(s, z),
        _alignment(form, s, z, target),
        _ray(form, x, (image + recession) * jnp.maximum(reach[1] / scaling.units.z, 1), rounding),
        norm(_defects(form, z, A_z * jnp.maximum(reach[0] / scaling.units.x, 1))),
    )
    primal, dual, own_primal, own_dual = together(
        stated.primal.relative, stated.dual.relative, *_guarded(form, image, reduced, in_b, in_q)
    )

    # The difference of the objectives may vanish by cancellation while sᵀz does not.
    own_gap = jnp.maximum(reduced.gap - doubt - in_q * mass, overlap) / reduced.gap_size
    gap, (undecided, curved, *in_blocks) = stated.gap / stated.gap_size, alignment
    # One huge term in the objective must not leave the others unresolved.
    undecided += (LARGE * overlap) ** 2 > target * form.layout.degree**2
    misalignment = jnp.maximum(undecided, curved / (1 + in_blocks[0] * in_blocks[1]))
    if form.softness is not None:
        gap = own_gap = misalignment = jnp.zeros_like(gap)
    of_rows, of_columns = (dual, primal) if chain.is_dual else (primal, dual)
    of_rows = jnp.maximum(of_rows, gap)
    infeasibility = _certificate(defect, -reduced.support - doubt, of_b)
    unboundedness = jnp.full_like(infeasibility, jnp.inf)
    if ray is not None:
        descent, of_A, of_P, curvature = ray
        # A small P is not a missing one: Px must vanish in P's own units.
        of_P /= jnp.clip(curvature, jnp.finfo(x.dtype).tiny, 1)
        unboundedness = _certificate(jnp.maximum(of_A, of_P), descent - in_q * mass, of_q)

    if rounding:
        of_rows, of_columns = _on_scale(promised, target, of_rows, of_columns)
        least, exact = jnp.maximum(target, rounding), CERTIFICATE_TOL[x.dtype.name]
        own_primal, own_dual = _on_scale(least, target, own_primal, own_dual)
        infeasibility, unboundedness = _on_scale(
            max(exact, rounding), exact, infeasibility, unboundedness
        )
    measures = Measures.of(
        x.dtype,
        objective=entry.recover_value(stated.value),
        primal=primal,
        dual=dual,
        gap=gap,
        primal_error=jnp.maximum(jnp.maximum(own_primal, own_gap), of_rows),
        dual_error=jnp.maximum(own_dual, of_columns),
        infeasibility=infeasibility,
        unboundedness=unboundedness,
        misalignment=misalignment,
        size=jnp.maximum(*sizes),
    )
    # The slack of a ray owes nothing to b.
    is_ray = (measures.unboundedness <= CERTIFICATE_TOL[x.dtype.name]) & (measures.error > target)
    s = jnp.where(is_ray, recession, s)
    return Verdict(scaling.recover(Point(x, s, z), False), measures)


def _guarded(
    form: Form, image: Element, found: Conditions, in_b: Scalar | float, in_q: Scalar | float
) -> tuple[Scalar, Scalar]:
    """The scaled form's primal and dual residuals, pending, which a runaway iterate cannot excuse.

    They are relative to the size of their terms only as far as the data can explain that size.
    """
    layout, (primal, dual, *_) = form.layout, found
    # The eigenvalues of a huge slack are rounding error, so a small residual there proves nothing.
    is_curved = ~(layout.is_half_line | layout.is_equality)
    blur = jnp.where(is_curved, jnp.finfo(image.dtype).eps * layout.block_max(jnp.abs(image)), 0)
    in_rows = jnp.maximum(jnp.abs(primal.residual) - in_b, blur)
    in_columns = jnp.maximum(jnp.abs(dual.residual) - in_q, 0)
    dual_size = jnp.minimum(dual.size, EXPLICABLE) if form.is_conic else dual.size
    return (
        Balance(in_rows, jnp.minimum(primal.size, EXPLICABLE), primal.row_size).relative,
        Balance(in_columns, dual_size).relative,
    )


def _alignment(form: Form, s: Element, z: Element, tol: Scalar) -> tuple[Scalar | float, ...]:
    """Whether any half-line is in doubt, and the sizes of s∘z, s and z, pending."""
    # A half-line is in doubt while neither of its two numbers is far below the other.
    low, high = jnp.minimum(s, z), jnp.maximum(s, z)
    in_doubt = form.layout.is_half_line & (low > DECIDED * high) & (high > KINK * tol)
    undecided = highest(in_doubt.astype(s.dtype))
    if form.layout.is_polyhedral:
        return undecided, 0.0, 0.0, 0.0
    s, z = (jnp.where(form.layout.is_half_line | form.layout.is_equality, 0, v) for v in (s, z))
    return undecided, norm(form.layout.misalignment(s, z)), norm(s), norm(z)


def _defects(form: Form, z: Element, A_z: Vector) -> Array:
    """What must vanish in a proof of infeasibility. A smoothed row can prove nothing."""
    if form.softness is None:
        return A_z
    return jnp.append(A_z, jnp.where(form.layout.is_equality | form.layout.is_nonsymmetric, 0, z))


def _ray(form: Form, x: Vector, outside: Element, rounding: float) -> tuple | None:
    """How far the cost surely falls along x, and the sizes of `outside`, Px and P, pending."""
    if not isinstance(form.objective, Quadratic):
        return None
    P, q = form.objective.P, form.objective.q
    curvature = (0.0, 1.0) if P is None else (norm(P @ x), norm(diagonal(P)))
    return total(-q * x - rounding * jnp.abs(q * x)), norm(outside), *curvature


def _on_scale(tol: Scalar | float, target: Scalar | float, *errors: Scalar | float) -> list[Scalar]:
    """Errors that must pass `tol`, as ones that must pass `target`. The square roots match too."""
    power = jnp.where(tol == target, 1, jnp.log(target) / jnp.log(tol))
    return [error**power for error in errors]


def _are_interior(form: Form, s: Element, z: Element) -> Flag:
    """A factor tells that in a tenth of the time of a decomposition."""
    layout, answers = form.layout, []
    for (block, *_), *parts in zip(layout.stacks, *map(layout.split, (s, z)), strict=True):
        both = jnp.concatenate(parts)
        if isinstance(block, RealOrComplex):
            answers.append(~jnp.isnan(jax.vmap(definite_factor)(block.unpack(both))).any())
        elif isinstance(block, Nonsymmetric):
            return jnp.asarray(False)
        elif block.dim > 1:
            answers.append(jnp.all(jax.vmap(block.decompose)(both)[0] >= 0))
    return jnp.stack([*answers, jnp.all(~layout.is_half_line | (s >= 0) & (z >= 0))]).all()


def _as_they_are(form: Form, image: Element, on_path: Any, z: Element) -> tuple[Element, ...]:
    """`_complete` for an interior s and z. Other rows still take the slack that suits them best."""
    layout, s = form.layout, jnp.where(form.layout.is_equality, 0, on_path[0])
    s, recession = (
        jnp.where(layout.is_half_line, jnp.maximum(own, 0), s) for own in (form.b - image, -image)
    )
    return s, form.off_cone(z, z), recession


def _complete(form: Form, image: Element, z: Element) -> tuple[Element, Element, Element]:
    """The s and z that the cones, or the smoothing, allow, and a point of K that is near −Ax."""
    layout, slack = form.layout, form.b - image

    def project(v: Element, side: Array | int = -1) -> Element:
        """On K* for side 1, and on K for −1."""
        spectrum = layout.decompose(v if layout.is_symmetric else side * v)
        values = spectrum.left if layout.is_symmetric else side * spectrum.left
        # Adding the negative part leaves a point of the cone exactly as it is.
        inside = v + spectrum.compose(jnp.maximum(-values, 0))
        return jnp.where(layout.is_equality, 0, inside)

    if form.softness is None:
        # Far along a ray b is negligible, so on a curved block s saves a third decomposition.
        count = 3 if layout.is_polyhedral else 2
        sides, vectors = (
            jnp.array([-1, 1, -1][:count], z.dtype),
            jnp.stack([slack, z, -image][:count]),
        )
        if layout.is_symmetric:
            s, projected, *rest = jax.vmap(project)(vectors, sides)
        else:
            # Under `vmap` the loop for a root has a vector for its test, which lanes cannot take.
            s, projected, *rest = lax.map(lambda pair: project(*pair), (vectors, sides))
        recession = rest[0] if rest else jnp.where(layout.is_half_line, jnp.maximum(-image, 0), s)
        return s, form.off_cone(z, projected), recession
    v = jnp.where(layout.is_equality, z, z - slack)
    z = form.dual_part(v, layout.decompose(v))
    return jnp.where(form.active, z - v, slack), z, project(-image)


def _certificate(defect: Scalar, gain: Scalar, size: Scalar) -> Scalar:
    """The error of a proof of this size. Its defect should vanish beside its gain.

    The gain of a small contradiction is a small share of the size, whose rounding errors the defect
    has. So the defect may be larger by the reciprocal of that share, within limits.
    """
    allowance = jnp.clip(SLIGHT * size / gain, 1, MAX_ALLOWANCE[gain.dtype.name])
    return jnp.where((gain > 0) & (gain < jnp.inf), defect / (allowance * gain), jnp.inf)
