"""Whether the derivative of a solution exists, and whether the computed one is it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from scpjax.derivatives.implicit import linearise
from scpjax.derivatives.least_squares import MAX_ERROR
from scpjax.form import Form, Point
from scpjax.form.objective import Scalar
from scpjax.linalg.matrix import transpose_times
from scpjax.linalg.plan import NewtonPlan
from scpjax.solution import repr_with_values

# A smaller margin may be a kink that rounding has put the solution on one side of.
MIN_MARGIN = {"float64": 1e-6, "float32": 1e-2}
# The error of the solution, as a share of an eigenvalue, that may put it on the wrong side of a
# kink; and the share that changes a curvature by too much.
MAX_DRIFT = 0.1
MAX_CURVED_DRIFT = 3e-3


class DerivativeReport(eqx.Module):
    """What `check_derivative` found. Each field is an array, so it works under `jit` and `vmap`.

    Attributes:
        well_defined: Both `x_well_defined` and `z_well_defined` hold.
        margin: The smallest eigenvalue of s + z in scaled units. Near zero, strict complementarity
            fails and the solution has a kink. It is inf for a smoothed problem.
        x_error: The relative residual of the linear solve for a generic loss in x. It is large
            when x is not unique, or the system is too ill-conditioned for the dtype.
        z_error: The same for a loss in z. It is large when constraints are dependent.
        x_well_defined: The solve succeeded, the solution is exact enough to tell that it is at no
            kink, and `x_error` is small. Dependent equalities do not spoil it.
        z_well_defined: The same with `z_error`.
        converged: The linear solves reached a solution, or a least-squares one. Where they do not,
            the system is too ill-conditioned and the derivative is NaN.
    """

    well_defined: Bool[Array, ""]
    margin: Scalar
    x_error: Scalar
    z_error: Scalar
    x_well_defined: Bool[Array, ""] | None = None
    z_well_defined: Bool[Array, ""] | None = None
    converged: Bool[Array, ""] | None = None

    def __repr__(self) -> str:
        return repr_with_values(self)


def report(
    form: Form,
    newton: NewtonPlan,
    point: Point,
    usable: Bool[Array, ""],
    watched: Point,
    is_dual: bool,
    data_dtype: DTypeLike,
    ties: np.ndarray | None = None,
) -> DerivativeReport:
    """Probe the system behind the derivative of `point`, for losses in the `watched` entries.

    Rows with the same entry of `ties` are seen only as their sum.
    """
    derivative, system = linearise(form, newton, point, data_dtype)
    layout, spectrum, name = form.layout, derivative.spectrum, point.x.dtype.name
    v = point.z - point.s
    z = form.dual_part(v, spectrum)

    # Any fixed vectors serve that are unlikely to lie in the range of a singular system.
    random = np.random.default_rng(0)
    top, bottom = (random.normal(size=len(part)).astype(name) for part in (point.x, point.z))
    bottom = bottom if ties is None else bottom[ties]
    stationarity = form.objective.gradient(point.x) + transpose_times(form.A, z)
    slack = jnp.where(form.active, form.A @ point.x - form.b + z - v, 0)
    # The probes: a loss in x, one in z, one in the caller's multipliers of half-lines, and
    # Newton's step to the exact solution.
    lines = bottom * layout.is_half_line * form.active
    on_lines = (transpose_times(form.A, lines), 0 * lines) if is_dual else (0 * top, lines)
    tops = jnp.stack([top * watched.x, 0 * top, on_lines[0], -stationarity])
    bottoms = [0 * bottom, bottom * watched.z, on_lines[1], -slack]

    def solved(top: Array, bottom: Array) -> tuple[Array, ...]:
        step, left, error, has_converged = system.solve(
            jnp.concatenate([top, spectrum.to_peirce(bottom)])
        )
        dx, u = jnp.split(step, [len(top)])
        return spectrum.to_peirce(form.A @ dx) + u, left[len(top) :], error, has_converged

    changes, left, errors, converged = jax.vmap(solved)(tops, jnp.stack(bottoms))
    sound = converged & (errors <= MAX_ERROR[name])
    margin, settled = jnp.asarray(jnp.inf, name), usable
    if form.softness is None:
        counted, eigenvalues = spectrum.kinks()
        counted = counted & form.active
        margin = jnp.min(eigenvalues, where=counted, initial=jnp.inf)
        drift = layout.block_max(jnp.abs(changes[3]) + jnp.abs(left[3]))
        allowed = np.where(layout.is_half_line, MAX_DRIFT, MAX_CURVED_DRIFT).astype(name)
        settled &= (margin >= MIN_MARGIN[name]) & jnp.all(
            drift <= allowed * eigenvalues, where=counted
        )
    # Dependent inequalities put a kink in x as a function of their bounds.
    of_x, of_z = (1, 0) if is_dual else (0, 1)
    for_x, for_z = settled & sound[of_x] & sound[2], settled & sound[of_z]
    is_finite = ~usable | converged[0] & converged[1]
    return DerivativeReport(
        for_x & for_z, margin, errors[of_x], errors[of_z], for_x, for_z, is_finite
    )
