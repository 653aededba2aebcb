"""`solve`: the one path from a problem to a solution. Check, scale, iterate, unscale."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from scpjax.batching import per_member, select
from scpjax.canonical import Canonical, canonical
from scpjax.checks import check_call, raise_unless_optimal
from scpjax.derivatives.implicit import attach
from scpjax.form import Form, Point
from scpjax.objective import Quadratic, Scalar
from scpjax.problems import Problem
from scpjax.scaling import Scaling, choose_scaling
from scpjax.solution import Solution, Stats, Status
from scpjax.solvers.loop import Outcome, Verdict, is_usable
from scpjax.solvers.settings import Automatic, ConeSolver, Task


def solve(
    problem: Problem,
    solver: ConeSolver | None = None,
    *,
    warm_start: Solution | None = None,
    smoothing: ArrayLike | None = None,
    gradient_smoothing: ArrayLike | None = None,
    throw: bool = False,
) -> Solution:
    """Solve a problem. It works under `jit`, `vmap`, `grad`, `jvp` and `scan`.

    Args:
        problem: A `ConeProgram`, `StandardProgram` or `ConvexProgram`.
        solver: `Automatic()` by default, `ExponentialMultiplier()` or `InteriorPoint()`.
        warm_start: The solution of a similar problem. A failed or distant one is ignored.
        smoothing: ε > 0. Solve the entropy-smoothed problem instead: one exact step of the
            multiplier method from z = e with μ = 1/ε.
        gradient_smoothing: ε > 0. Keep the solution, but take the smoothed problem's derivative.
        throw: Raise an error unless the status is `optimal`.

    Returns:
        A `Solution`. Its `x`, `s`, `z` and `objective` are differentiable in the problem's data.
    """
    solver = Automatic() if solver is None else solver
    widths = check_call(problem, solver, warm_start, smoothing, gradient_smoothing)
    warm = None
    if warm_start is not None:
        warm = Point(warm_start.x, warm_start.s, warm_start.z), warm_start.status
    solution = _solve(problem, solver, warm, *widths)
    return raise_unless_optimal(solution) if throw else solution


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _solve(
    problem: Problem,
    solver: ConeSolver,
    warm: tuple[Point, Array] | None,
    smoothing: Scalar | None,
    gradient_smoothing: Scalar | None,
) -> Solution:
    exact = canonical(problem)
    dtype = exact.start.dtype
    start, trusted = None, jnp.asarray(False)
    if warm is not None:
        start = exact.restrict(jax.tree.map(lambda part: part.astype(dtype), warm[0]))
        trusted = is_usable(warm[1])

    def solve_with(epsilon: Scalar | None, solver: ConeSolver) -> Solution:
        chosen = exact if epsilon is None else exact.smoothed(epsilon.astype(dtype))
        return _solve_canonical(chosen, solver, start, trusted)

    solution = solve_with(smoothing, solver)
    if gradient_smoothing is None:
        return solution
    quiet = type(solver)(solver.tol, solver.max_steps)
    return _with_derivatives_of(solve_with(gradient_smoothing, quiet), solution)


def _solve_canonical(
    problem: Canonical, solver: ConeSolver, warm: Point | None, trusted: Bool[Array, ""]
) -> Solution:
    scaling = choose_scaling(problem.form, problem.start)
    form = scaling.scale_form(problem.form)
    warm = None if warm is None else scaling.scale_point(warm)
    run = per_member(functools.partial(_run, solver, problem.dual, problem.sign))
    data = (form, scaling, problem.valid, problem.start, warm, trusted, problem.offset)
    outcome, rescued = run(*lax.stop_gradient(data))

    verdict, status = outcome.verdict, outcome.status
    usable = is_usable(status)
    attached = attach(form, verdict.point, usable)
    point = scaling.unscale_point(attached.point)
    if form.softness is None:
        change = (-1 if problem.dual else 1) * scaling.objective_unit * attached.value_change
    else:
        change = _change(problem.value(select(usable, point, jax.tree.map(jnp.zeros_like, point))))
    change = jnp.where(usable, change + _change(problem.offset), 0)

    infeasible, unbounded = status == Status.primal_infeasible, status == Status.dual_infeasible
    if problem.dual:
        status = jnp.where(infeasible, int(Status.dual_infeasible), status)
        status = jnp.where(unbounded, int(Status.primal_infeasible), status)
    point = problem.recover(point, infeasible | unbounded)
    objective = verdict.objective + problem.sign * change
    stats = Stats(outcome.steps, *verdict.residuals, rescued)
    return Solution(*select(usable, point, lax.stop_gradient(point)), objective, status, stats, outcome.history)


@jax.default_matmul_precision("highest")
def _run(
    solver: ConeSolver,
    dual: bool,
    sign: int,
    form: Form,
    scaling: Scaling,
    valid: Bool[Array, ""],
    start: Array,
    warm: Point | None,
    trusted: Bool[Array, ""],
    offset: Scalar,
) -> tuple[Outcome, Bool[Array, ""]]:
    """All the iterations for one member of a batch."""

    def report(verdict: Verdict) -> Verdict:
        value, residuals = verdict.objective, verdict.residuals
        if dual:
            value = jnp.where(form.active, form.b, 0) @ verdict.point.z
            residuals = jnp.stack([residuals[1], residuals[0], residuals[2]])
        objective = sign * (scaling.objective_unit * value + offset)
        return verdict._replace(objective=objective, residuals=residuals)

    x = start / scaling.units.x
    task = Task(form.without_inactive_rows(), scaling, valid, x, warm, trusted, report)
    outcome, rescued = solver.run(task)

    status, (x, s, z) = outcome.status, outcome.verdict.point
    infeasible, unbounded = status == Status.primal_infeasible, status == Status.dual_infeasible
    # A certificate is scaled so that bᵀz = −1, or qᵀx = −1, on the caller's data.
    unit = scaling.objective_unit
    descent = form.objective.q @ x if isinstance(form.objective, Quadratic) else 1
    primal_factor = jnp.where(unbounded, -1 / (unit * descent), ~infeasible)
    dual_factor = jnp.where(infeasible, -1 / (unit * (task.form.b @ z)), ~unbounded)
    point = Point(primal_factor * x, primal_factor * s, dual_factor * z)
    bound = (-sign if dual else sign) * jnp.where(infeasible, jnp.inf, -jnp.inf)
    objective = jnp.where(infeasible | unbounded, bound, outcome.verdict.objective)
    objective = jnp.where(valid, objective, jnp.nan).astype(x.dtype)
    return outcome._replace(verdict=outcome.verdict._replace(point=point, objective=objective)), rescued


def _with_derivatives_of(smoothed: Solution, solution: Solution) -> Solution:
    """`solution`, with the derivatives of `smoothed`. It is `inaccurate` if that solve failed."""

    def parts(solution: Solution) -> tuple[Any, ...]:
        return solution.x, solution.s, solution.z, solution.objective

    usable = is_usable(solution.status)
    grafted = jax.tree.map(
        lambda value, source: lax.stop_gradient(value) + jnp.where(usable, _change(source), 0),
        parts(solution),
        parts(smoothed),
    )
    no_gradient = usable & ~is_usable(smoothed.status)
    status = jnp.where(no_gradient, int(Status.inaccurate), solution.status)
    status = jnp.where(smoothed.status == Status.invalid_data, smoothed.status, status)
    return Solution(*grafted, status, solution.stats, solution.history)


def _change(value: Array) -> Array:
    """Zero, with the derivatives of `value` where that is finite."""
    finite = jnp.where(jnp.isfinite(value), value, 0)
    return finite - lax.stop_gradient(finite)
