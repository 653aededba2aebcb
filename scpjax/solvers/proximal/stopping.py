"""The stopping test of the proximal algorithm. It looks at x and z alone, never at μ.

Each condition is measured twice. Against the largest terms in it, as far down as `tol` asks. And
against what is left of those terms without the part of ∇f that the equalities cancel, and without
the growth of a runaway x or z, as far down as their rounding errors allow.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from scpjax.algebra.blocks import Element
from scpjax.algebra.layout import Layout
from scpjax.algebra.spectrum import Spectrum
from scpjax.form import Point
from scpjax.form.objective import Scalar
from scpjax.linalg.dense.cholesky import factor
from scpjax.linalg.matrix import largest
from scpjax.linalg.rotated import Rotated
from scpjax.solution import Status
from scpjax.solvers.monitor import CERTIFICATE_TOL, Measures, Outcome, Tolerances, Verdict
from scpjax.solvers.proximal.newton import NOISE_UNITS
from scpjax.solvers.proximal.program import Iterate, Program, Rows, Sizes, least_size

# Along a ray, x·∇f keeps its value for −ln x, the slowest fall that still counts as unbounded.
STEADY_FALL = 0.99
# The relative error that the arithmetic leaves in ∇f + Aᵀz. float32 has few digits to spare.
GRADIENT_NOISE = {"float64": 2e-14, "float32": 1e-6}
# Rounding errors excuse a relative gap of at most this, or x could outgrow any gap.
MAX_ROUNDING_GAP = {"float64": 1e-4, "float32": 1e-2}


class StoppingTest:
    """The test for a run that began at `start`."""

    def __init__(self, program: Program, start: Iterate, tolerances: Tolerances) -> None:
        self.program, self.start, self.tolerances = program, start, tolerances
        self.data_info = jnp.finfo(tolerances.data_dtype)
        self.rounding = tolerances.rounding(start.x.dtype)
        if program.b.size:
            gram = Rotated(program.transposed, start.spectrum).gram(jnp.ones_like(start.x))
            self.rows = factor(gram, float(jnp.finfo(start.x.dtype).eps))

    def judge(self, iterate: Iterate, z: Rows, sizes: Sizes) -> Verdict:
        """Measure x, which is in the cone, and z, with s = ∇f + Aᵀz."""
        program, x, (promised, target, _) = self.program, iterate.x, self.tolerances
        point = Point(x, iterate.gradient + program.transpose_times(z), z)
        primal = self._primal(x, sizes)
        dual, gap = self._dual_and_gap(iterate, point, sizes)
        residuals = errors = jnp.stack([primal, dual, gap])
        if self.rounding:
            # The caller gets x rounded, and rounded equalities may contradict each other.
            info = self.data_info
            shift = float(info.eps) / 2 * largest(sizes.abs_hessian_x) / sizes.gradient
            rounded = self._primal(lax.reduce_precision(x, info.nexp, info.nmant), sizes)
            residuals = jnp.stack([rounded, dual + shift, gap])
            errors = jnp.stack([primal * target / max(target, self.rounding), dual, gap])
            errors = jnp.maximum(errors, residuals * target / promised)
        measures = Measures.of(
            x.dtype,
            objective=iterate.value,
            **dict(zip(("primal", "dual", "gap"), residuals, strict=True)),
            primal_error=jnp.maximum(errors[0], errors[2]),
            dual_error=errors[1],
            infeasibility=_infeasibility(program, z, self.rounding),
            unboundedness=_unboundedness(program, self.start, iterate, self.rounding),
        )
        return Verdict(point, measures)

    def settle(self, outcome: Outcome) -> Outcome:
        """Give a run that missed its target the status that the promised tolerance allows."""
        (promised, target, _), measures, status = self.tolerances, outcome.measures, outcome.status
        if promised == target:
            return outcome
        error = jnp.maximum(jnp.maximum(measures.primal, measures.dual), measures.gap)
        status = jnp.where(status == Status.inaccurate, int(Status.numerical_error), status)
        short = (status == Status.numerical_error) | (status == Status.max_steps)
        for bound, code in ((math.sqrt(promised), Status.inaccurate), (promised, Status.optimal)):
            status = jnp.where(short & (error <= bound), int(code), status)
        return outcome._replace(progress=outcome.progress.replace(status=status))

    def _primal(self, x: Element, sizes: Sizes) -> Scalar:
        image, b, unit = self.program.image(x), self.program.b, self.program.row_unit
        r = image - b
        return jnp.maximum(
            largest(unit * r) / (1 + jnp.maximum(largest(unit * image), largest(unit * b))),
            largest(r) / jnp.maximum(sizes.x, largest(b)),
        )

    def _dual_and_gap(self, iterate: Iterate, point: Point, sizes: Sizes) -> tuple[Scalar, Scalar]:
        program, gradient, (x, s, z) = self.program, iterate.gradient, point
        noise, slope = GRADIENT_NOISE[x.dtype.name], self._free_slope(iterate, sizes)
        # This is zero just when s is in the cone and complementary to x. The distance of s from the
        # cone, with the gap, would let a matrix x be wrong by the square root of the tolerance.
        mismatch = s - _project(program.layout, s - slope / sizes.x * x)
        error = largest(mismatch)
        dual = jnp.maximum(
            error / sizes.gradient, (error - noise * sizes.objective_gradient) / slope
        )

        reach = jnp.abs(z) @ (jnp.abs(program.b) + sizes.x)
        lagrange_term = z @ (program.image(x) - program.b)
        lagrange_term = jnp.maximum(jnp.abs(lagrange_term) - self.rounding * reach, 0)
        terms = jnp.abs(x) @ (jnp.abs(gradient) + sizes.abs_hessian_x)
        gap = (jnp.abs(x @ s) + lagrange_term) / jnp.maximum(terms, sizes.x * sizes.gradient)

        # An s just outside the cone can cancel xᵀs when x is huge, so its two parts count apart.
        apart = jnp.abs(x @ (s - mismatch)) + jnp.abs(x @ mismatch) + lagrange_term
        anchor = jnp.minimum(sizes.x, jnp.maximum(largest(self.start.x), largest(program.b)))
        first_slope = jnp.minimum(largest(self.start.gradient), 1)
        size = jnp.abs(x @ gradient) + sizes.energy + anchor * (slope + first_slope)
        rounding_gap = jnp.minimum(noise * (terms + reach) / size, MAX_ROUNDING_GAP[x.dtype.name])
        return dual, jnp.maximum(gap, apart / size - rounding_gap)

    def _free_slope(self, iterate: Iterate, sizes: Sizes) -> Scalar:
        """The size of ∇f and ∇²f x, without the part of ∇f that is constant where Ax = b."""
        program, gradient = self.program, iterate.gradient
        if not program.b.size:
            return sizes.objective_gradient
        free = gradient - program.transpose_times(self.rows.solve(program.image(gradient)))
        size = largest(jnp.stack([free, sizes.abs_hessian_x])) + least_size(self.start.gradient)
        return jnp.fmin(size, sizes.objective_gradient)


def _project(layout: Layout, v: Element) -> Element:
    spectrum = Spectrum.of(layout, v)
    return spectrum.compose(jnp.maximum(spectrum.left, 0))


def _infeasibility(program: Program, z: Rows, rounding: float) -> Scalar:
    """How far z is from Aᵀz in the cone with bᵀz < 0, by more than the data's `rounding`."""
    if not z.size:
        return jnp.asarray(jnp.inf, z.dtype)
    defect = largest(_project(program.layout, -program.transpose_times(z)))
    gain = -program.b @ z - rounding * jnp.abs(program.b) @ jnp.abs(z)
    # Cancellation in bᵀz proves nothing, nor does a b so large that every defect looks small.
    defect += jnp.finfo(z.dtype).eps * largest(z)
    defect /= max(1, rounding / CERTIFICATE_TOL[z.dtype.name])
    return jnp.where(gain > 0, defect * jnp.maximum(largest(program.b), 1) / gain, jnp.inf)


def _unboundedness(program: Program, start: Iterate, iterate: Iterate, rounding: float) -> Scalar:
    """How far x is from a direction with Ax = 0 along which f falls for ever.

    No finite test proves that for every f. This one asks that x has grown by the reciprocal of the
    tolerance, and that as much further out again f still falls at least like a logarithm.
    """
    x, tol = iterate.x, CERTIFICATE_TOL[iterate.x.dtype.name]
    defect = jnp.maximum(largest(program.image(x)), jnp.maximum(largest(start.x), 1)) / largest(x)
    fall = -x @ iterate.gradient

    def keeps_falling() -> Scalar:
        far, gradient = x / tol, program.objective.gradient
        # A singular Hessian keeps a curvature of rounding size along its null direction.
        probe = far * np.random.default_rng(0).normal(size=len(x)).astype(x.dtype)
        slope, hessian_probe = jax.jvp(gradient, (far,), (probe,))
        noise = NOISE_UNITS * jnp.finfo(x.dtype).eps * jnp.abs(far) @ jnp.abs(hessian_probe)
        return -far @ slope + noise >= STEADY_FALL * fall

    falling = fall > rounding * jnp.abs(x) @ jnp.abs(iterate.gradient)
    falling &= lax.cond(defect <= tol, keeps_falling, lambda: jnp.asarray(True))
    return jnp.where(falling, defect, jnp.inf)
