"""The paper's two iterations as printed: no scaling, no safeguard, and exact inner solves.

They are for study. `solve` and `minimize` reach a solution in far fewer Newton steps.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from scpjax.algebra import Cone
from scpjax.algebra.blocks import Element
from scpjax.algebra.spectrum import Spectrum
from scpjax.driver.checks import check_problem
from scpjax.driver.intake import data_dtype, with_traced_objective
from scpjax.form import Form
from scpjax.form.objective import Scalar, Smooth
from scpjax.fusion.matmul import with_full_products
from scpjax.inputs import as_arrays
from scpjax.linalg.matrix import Vector, largest, largest_entries
from scpjax.linalg.newton import NewtonSystem
from scpjax.linalg.plan import NewtonPlan
from scpjax.minimize import Inputs, check_inputs
from scpjax.plan.restate import Restated, restate
from scpjax.plan.tactics import MULTIPLIER
from scpjax.problems import ConeProgram, ConvexProgram, StandardProgram
from scpjax.solvers.proximal.method import EntropicProximal
from scpjax.solvers.proximal.newton import Subproblem, backtrack, newton_step
from scpjax.solvers.proximal.program import Iterate, Program, first_iterate, sizes_at
from scpjax.solvers.subproblem import multiplier, penalty_rates, sensitivity, subproblem
from scpjax.xla.members import per_member

T = TypeVar("T")
Schedule = Float[Array, " steps"]

# An inner solve has converged once its relative residual is below this. It then goes on for as
# long as the residual halves, which is down to rounding error.
INNER_TOL = {"float64": 1e-9, "float32": 1e-4}
MAX_NEWTON_STEPS = 300
# A large μ is approached through smaller ones, each this many times the last, as Newton's method
# crawls down an exponential from afar. Only the solution for μ itself is kept.
CONTINUATION = 4.0
# The relative residual at which one of those smaller μ has served.
CONTINUATION_TOL = 0.05
# The relative accuracy of each matrix-free linear solve.
EXACT_FORCING = 1e-4


class ProximalSteps(eqx.Module):
    """The iterates x¹, x², … of (11), one to a row.

    Attributes:
        x: The iterates.
        log_x: Their logarithms, which stay exact where eigenvalues of x are lost in rounding.
        converged: Whether the inner solves of this step and all earlier ones succeeded.
    """

    x: Float[Array, "steps dim"]
    log_x: Float[Array, "steps dim"]
    converged: Bool[Array, " steps"]


class MultiplierSteps(eqx.Module):
    """The iterates of (28)-(29), one to a row. Our x and z are the paper's y and x.

    Attributes:
        x: The minimisers of (28).
        z: The multipliers of (29).
        log_z: Their logarithms. On a `Zero` row it is z itself.
        x_average: The μ-weighted averages of x in Proposition 5.1(c).
        converged: Whether the inner solves of this step and all earlier ones succeeded.
    """

    x: Float[Array, "steps n"]
    z: Float[Array, "steps m"]
    log_z: Float[Array, "steps m"]
    x_average: Float[Array, "steps n"]
    converged: Bool[Array, " steps"]


def proximal_steps(
    f: Callable[[Element, Any], Scalar], cone: Cone, mu: Any, x0: Any = None, *, args: Any = None
) -> ProximalSteps:
    """Run xᵏ = argmin f(x) + H(x, xᵏ⁻¹)/μₖ of (11), for a smooth convex f(x, args).

    It works under `jit` and `vmap`. The result is a constant to autodiff.

    Args:
        f: As for `minimize`.
        cone: Any cone without a `Zero` factor.
        mu: The positive μₖ, one for each step.
        x0: A point inside the cone where f is finite. By default the identity.
        args: Any pytree, passed on to f.
    """
    if isinstance(cone, Cone):
        cone.layout.require_symmetric()
    inputs = check_inputs(f, cone, x0, args)
    return _proximal_steps(inputs.traced(inputs.dtype), _schedule(mu))


def multiplier_steps(
    problem: ConeProgram | ConvexProgram, mu: Any, z0: Any = None
) -> MultiplierSteps:
    """Run the exponential multiplier method (28)-(29).

    The update is zᵏ = exp(ln zᵏ⁻¹ + μₖ(Axᵏ − b)/κ), with κ = 2 on second-order cones and 1
    elsewhere, so that z is the dual of `solve`. `Zero` rows, which the paper does not have, take
    the quadratic update of `solve`. It works under `jit` and `vmap`. The result is a constant to
    autodiff.

    Args:
        problem: A `ConeProgram` or `ConvexProgram`.
        mu: The positive μₖ, one for each step.
        z0: A point inside the cone. By default the identity, and 0 on `Zero` rows.
    """
    check_problem(problem)
    if isinstance(problem, StandardProgram):
        raise TypeError(
            "The multiplier method runs on the dual of a StandardProgram. Pass that: "
            "ConeProgram(q=b, A=-A.T, b=c, cone=cone), whose z is the standard program's x."
        )
    problem.cone.layout.require_symmetric()
    (z0,) = as_arrays(z0=z0)
    if z0 is not None and z0.shape != (problem.cone.dim,):
        raise ValueError(f"z0 has shape {z0.shape} but must have shape ({problem.cone.dim},).")
    problem = with_traced_objective(problem, data_dtype(problem))
    return _multiplier_steps(problem, _schedule(mu), z0)


def _schedule(given: Any) -> Schedule:
    (mu,) = as_arrays(mu=given)
    if mu is None or len(mu.shape) != 1:
        raise ValueError(f"mu must be a vector with one entry for each step, not {given!r}.")
    if not isinstance(mu, jax.core.Tracer):
        values = np.asarray(mu)
        if not np.all((values > 0) & (values < np.inf)):
            raise ValueError(f"Every entry of mu must be positive and finite, not {values}.")
    return mu


@eqx.filter_jit
@with_full_products
def _proximal_steps(inputs: Inputs, mu: Schedule) -> ProximalSteps:
    f, layout, x0, args, A, b, dtype = inputs.in_dtype()
    x0 = jnp.asarray(layout.identity if x0 is None else x0, dtype)
    program = Program.of(Smooth.of(f.restored(), args, x0, f.dtype), A, b, layout)
    steps = per_member(_run_proximal)(program, layout.to_stacked(x0), mu.astype(dtype))
    restore = jax.vmap(inputs.layout.from_stacked)
    return ProximalSteps(restore(steps.x), restore(steps.log_x), steps.converged)


@with_full_products
def _run_proximal(program: Program, x0: Element, schedule: Schedule) -> ProximalSteps:
    start, no_z = first_iterate(program, x0), program.b
    matrix_free = EntropicProximal().is_matrix_free(program.layout.dim)

    def step(carry: tuple[Iterate, Array], mu: Scalar) -> tuple[Any, ProximalSteps]:
        centre, sound = carry

        def improve(point: Iterate, mu: Scalar) -> tuple[Iterate, Scalar]:
            problem = Subproblem(program, centre.w, mu, no_z, jnp.ones_like(mu))
            sizes = sizes_at(program, point, no_z, start)
            point = newton_step(problem, point, no_z, sizes, EXACT_FORCING, matrix_free).iterate
            size = sizes.gradient + largest(problem.weight * (1 + jnp.abs(centre.w)))
            return point, largest(problem.residual(point, no_z)) / size

        point, sound = _solve_exactly(improve, centre, 1 / largest(centre.gradient), mu, sound)
        return (point, sound), ProximalSteps(point.x, point.w, sound)

    return lax.scan(step, (start, start.in_domain), schedule)[1]


@eqx.filter_jit
@with_full_products
def _multiplier_steps(
    problem: ConeProgram | ConvexProgram, mu: Schedule, z0: Element | None
) -> MultiplierSteps:
    chosen, layout = restate(problem, {MULTIPLIER}), problem.cone.layout
    dtype = chosen.start.dtype
    chosen.plan.memory(dtype).check()
    z0 = layout.to_stacked(jnp.asarray(layout.identity if z0 is None else z0, dtype))
    steps = per_member(_run_multiplier)(chosen, z0, mu.astype(dtype))
    restore = jax.vmap(layout.from_stacked)
    return dataclasses.replace(steps, z=restore(steps.z), log_z=restore(steps.log_z))


@with_full_products
def _run_multiplier(problem: Restated, z0: Element, schedule: Schedule) -> MultiplierSteps:
    form, active = problem.chain.form.without_inactive_rows(), problem.chain.form.active
    layout = form.layout
    spectrum = Spectrum.of(layout, jnp.where(active, z0, 1))
    w0 = spectrum.compose(jnp.where(layout.is_equality, spectrum.left, jnp.log(spectrum.left)))

    def step(carry: tuple[Vector, Element, Array], mu: Scalar) -> tuple[Any, Any]:
        x, w, sound = carry
        improve = functools.partial(_multiplier_newton_step, form, problem.plan.newton, w)
        x, sound = _solve_exactly(improve, x, 1 / largest(form.A @ x - form.b), mu, sound)
        w += penalty_rates(layout, mu) * (form.A @ x - form.b)
        spectrum = Spectrum.of(layout, w)
        z = spectrum.from_peirce(multiplier(spectrum))
        return (x, w, sound), (x, jnp.where(active, z, 0), jnp.where(active, w, -jnp.inf), sound)

    start = (problem.start, w0, problem.valid & jnp.isfinite(w0).all())
    x, z, w, converged = lax.scan(step, start, schedule)[1]
    average = jnp.cumsum(schedule[:, None] * x, axis=0) / jnp.cumsum(schedule)[:, None]
    return MultiplierSteps(x, z, w, average, converged)


def _multiplier_newton_step(
    form: Form, newton: NewtonPlan, log_multiplier: Element, x: Vector, mu: Scalar
) -> tuple[Vector, Scalar]:
    """One damped Newton step on (28), and the relative size of the gradient before it."""
    rates = penalty_rates(form.layout, mu)
    spectrum = Spectrum.of(form.layout, log_multiplier + rates * (form.A @ x - form.b))
    system = NewtonSystem.of(newton, form.objective.hessian(x), form.A, spectrum)
    slope, z = form.objective.gradient(x), multiplier(spectrum)
    gradient = slope + system.A.transpose_times(z)

    row_peaks, column_peaks = largest_entries(form.A)
    # Where every weight has underflowed, this ridge keeps the step finite. It fades with the
    # gradient, and leaves the minimiser where it is.
    ridge = INNER_TOL[x.dtype.name] * largest(gradient) * mu * largest(row_peaks)
    factor = system.factor(rates * sensitivity(spectrum), ridge + jnp.finfo(x.dtype).tiny ** 0.5)
    dx = -factor.solve(gradient)

    def value(x: Vector) -> Scalar:
        return subproblem(x, form, log_multiplier, mu)

    size = largest(slope) + largest(column_peaks) * largest(z) + largest(system.hessian_times(x))
    reach = jnp.abs(log_multiplier) / rates + jnp.abs(form.b) + 1 / rates
    noise = size * jnp.sum(jnp.abs(x)) + largest(z) * jnp.sum(reach)
    moved = backtrack(lambda length: x + length * dx, value, x, gradient @ dx, noise)
    return moved, jnp.where(size == 0, 0, largest(gradient) / size)


def _solve_exactly(
    improve: Callable[[T, Scalar], tuple[T, Scalar]],
    start: T,
    easy_mu: Scalar,
    mu: Scalar,
    sound: Bool[Array, ""],
) -> tuple[T, Bool[Array, ""]]:
    """Repeat a Newton step down to rounding error, and say whether it got there.

    `improve(point, mu)` gives the next point and a relative residual. Nothing is done unless
    `sound`.
    """
    tol, sound = INNER_TOL[mu.dtype.name], sound & (mu > 0) & (mu < jnp.inf)

    def running(carry: tuple) -> Array:
        count, *_, finished = carry
        return sound & ~finished & (count < MAX_NEWTON_STEPS)

    def attempt(carry: tuple) -> tuple:
        count, point, current, previous, _ = carry
        point, error = improve(point, current)
        finished = (current == mu) & (error <= tol) & (error >= previous / 2)
        following = jnp.where(error <= CONTINUATION_TOL, CONTINUATION * current, current)
        error = jnp.where(current == mu, error, jnp.inf)
        return count + 1, point, jnp.minimum(following, mu), error, finished

    first = (0, start, jnp.fmin(easy_mu, mu), jnp.full_like(mu, jnp.inf), jnp.asarray(False))
    _, point, _, error, _ = lax.while_loop(running, attempt, first)
    return point, sound & (error <= tol)
