"""The path of one problem: `restate` it, `find` its solution, and `restore` that for the caller.

Only `find` iterates, and its result is a constant to autodiff. The other two are plain arithmetic
on the data, and cheap enough to repeat in a backward pass.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Int

from scpjax.derivatives.alarm import Alarm
from scpjax.derivatives.implicit import attach, derivative_only
from scpjax.form import Form, Point, Standard
from scpjax.form.objective import Quadratic, Scalar
from scpjax.fusion import dot, together
from scpjax.linalg.matrix import Vector, dense
from scpjax.matmul import with_full_products
from scpjax.parallel.batching import per_member, select, when
from scpjax.pipeline.memory import check_memory, lanes_of, methods_for, plan_of
from scpjax.pipeline.passes import Passes, Pause, Start, State
from scpjax.problems import Problem
from scpjax.reductions.automorphisms import automorphisms, has_plain_norms, kind_of
from scpjax.reductions.bounds import Bounds, Split
from scpjax.reductions.canonical import canonical
from scpjax.reductions.choice import Choice
from scpjax.reductions.chordal.cliques import Cliques
from scpjax.reductions.chordal.completion import is_faithful
from scpjax.reductions.chordal.plan import Decomposition
from scpjax.reductions.chordal.pruned import prune
from scpjax.reductions.copies import Copies, find_copies
from scpjax.reductions.dual import Dual
from scpjax.reductions.reduction import Chain, Reduction, Steps
from scpjax.reductions.scaling import Conditioning, Scaling, choose_conditioning
from scpjax.solution import Solution, Status
from scpjax.solvers.monitor import Monitor, Outcome, Tolerances, is_usable
from scpjax.solvers.settings import ConeSolver, Limits

T = TypeVar("T")

# Beside a dense Newton matrix, an A of up to this many elements is dense too. A product with it is
# then one call, where a scatter is three kernels and no faster.
SMALL_PRODUCT = 2**13


class WarmStart(NamedTuple):
    """The part of an earlier solution that a solve starts from."""

    point: Point
    status: Int[Array, ""]

    @classmethod
    def of(cls, solution: Solution) -> "WarmStart":
        return cls(Point(solution.x, solution.s, solution.z), solution.status)


class Restated(NamedTuple):
    """A problem as a form in the caller's units. `entry` leads to the start of the chain."""

    entry: Reduction
    chain: Chain
    valid: Bool[Array, ""]
    start: Vector


class ScaledSolution(NamedTuple):
    """The end of the iterations, and the units that it is stated in."""

    scaling: Scaling
    outcome: Outcome


class Saved(NamedTuple):
    """All that a solve needs in order to go on."""

    conditioning: Conditioning
    state: State


def restate(
    problem: Problem, split: Choice, width: Scalar | None, data_dtype: DTypeLike | None = None
) -> Restated:
    """Reduce a problem to a form, through its dual if it is standard or `split` makes it so.

    `data_dtype` is the dtype that the data were rounded to, if that is narrower than their own.
    """
    stated, entry, valid, start = canonical(problem, data_dtype)
    if isinstance(split, Decomposition):
        pruning, stated = prune(stated, split)
        entry = Steps((entry, *pruning))
    form = stated
    steps: list[Reduction] = []
    if isinstance(split, Split) and isinstance(form, Form):
        bounds, form = Bounds.of(form, split)
        steps.append(bounds)
    if split is None and isinstance(form, Form) and (places := find_copies(form)) is not None:
        copies, form = Copies.of(form, places)
        steps.append(copies)
    if isinstance(form, Standard):
        dual, form = Dual.of(form)
        steps.append(dual)
    if isinstance(split, Decomposition):
        cliques, form = Cliques.of(form, split, is_faithful(split, problem))
        steps.append(cliques)
    if width is not None:
        good = (width > 0) & (width < jnp.inf)
        form, valid = form.smoothed(jnp.where(good, width, 1).astype(form.b.dtype)), valid & good
    form = dataclasses.replace(form, may_be_rotated=not has_plain_norms(problem))
    # The pattern makes room for any change of units, so that one analysis of it serves.
    rows = automorphisms(*kind_of(form)).of(jnp.ones_like(form.b))
    form = dataclasses.replace(form, A=rows.with_room(form.A))
    check_memory(form)
    if plan_of(form) is None and math.prod(form.A.shape) <= SMALL_PRODUCT:
        form = dataclasses.replace(form, A=dense(form.A))
        if isinstance(stated, Form) and math.prod(stated.A.shape) <= SMALL_PRODUCT:
            stated = dataclasses.replace(stated, A=dense(stated.A) if steps else form.A)
    start = jnp.zeros(form.A.shape[1], form.b.dtype) if start is None else start
    return Restated(entry, Chain(tuple(steps), stated, form), valid, start)


def find(
    problem: Restated,
    solver: ConeSolver,
    limits: Limits,
    warm: WarmStart | None,
    data_dtype: DTypeLike,
) -> ScaledSolution:
    """Scale and iterate."""
    return _for_each(functools.partial(_find, solver, data_dtype), problem, limits, warm)


def resume(
    problem: Restated,
    solver: ConeSolver,
    limits: Limits,
    warm: WarmStart,
    data_dtype: DTypeLike,
    pause: Pause,
    saved: Saved,
) -> tuple[ScaledSolution, Saved, Array]:
    """`find`, from one pause to the next. The last result is `State.report`."""
    function = functools.partial(_resume, solver, data_dtype)
    return _for_each(function, problem, limits, warm, pause, saved)


def unstarted(problem: Restated, solver: ConeSolver, data_dtype: DTypeLike) -> Saved:
    """Something of the type that `resume` saves."""
    conditioning = choose_conditioning(data_dtype, problem.chain, problem.start)
    limits = Limits(*map(jnp.asarray, solver.split()[1]))
    passes = _passes(solver, data_dtype, problem, conditioning, limits, None, is_watched=False)
    return Saved(conditioning, passes.unstarted())


def restore(
    problem: Restated, found: ScaledSolution, alarm: Alarm, data_dtype: DTypeLike
) -> tuple[Solution, Alarm]:
    """Attach the derivatives, and go back through the reductions."""
    chain = found.scaling.extend(problem.chain)
    entry, outcome = problem.entry, found.outcome
    status = chain.recover_status(outcome.status)
    usable = is_usable(status)
    infeasible, unbounded = status == Status.primal_infeasible, status == Status.dual_infeasible

    attached = attach(chain.form, outcome.point, usable, alarm, data_dtype)
    point = chain.recover(attached.point, infeasible | unbounded)
    if chain.form.softness is None:
        value = chain.recover_value(attached.value_change)
    else:
        value = chain.stated.value(point.x, usable)
    limit = lax.stop_gradient(entry).recover_value(jnp.where(infeasible, jnp.inf, -jnp.inf))
    objective = jnp.where(infeasible | unbounded, limit, outcome.measures.objective)
    objective = jnp.where(status == Status.invalid_data, jnp.nan, objective)
    objective += jnp.where(usable, derivative_only(entry.recover_value(value)), 0)

    point = entry.recover(point, infeasible | unbounded)
    x, s, z = select(usable, point, lax.stop_gradient(point))
    return Solution(x, s, z, objective, status, outcome.stats, outcome.history), attached.alarm


def restricted(entry: Reduction, chain: Chain, point: Point) -> Point:
    """The caller's point, as a point of the form."""
    form = chain.form
    x, s, z = chain.restrict(entry.restrict(Point(*(v.astype(form.b.dtype) for v in point))))
    return Point(x, jnp.where(form.active, s, 1), z)


def _for_each(function: Callable[..., T], problem: Restated, *more: Any) -> T:
    """Call a function of one member, with the batch rule that suits the problem."""
    lanes = lanes_of(problem.chain.form)
    return per_member(with_full_products(function), lanes)(lax.stop_gradient(problem), *more)


def _find(
    solver: ConeSolver,
    data_dtype: DTypeLike,
    problem: Restated,
    limits: Limits,
    warm: WarmStart | None,
) -> ScaledSolution:
    conditioning = choose_conditioning(data_dtype, problem.chain, problem.start)
    passes = _passes(solver, data_dtype, problem, conditioning, limits, warm)
    return _scaled_solution(passes, passes.run())


def _resume(
    solver: ConeSolver,
    data_dtype: DTypeLike,
    problem: Restated,
    limits: Limits,
    warm: WarmStart,
    pause: Pause,
    saved: Saved,
) -> tuple[ScaledSolution, Saved, Array]:
    problem = problem._replace(valid=problem.valid & pause.is_present)
    choose = functools.partial(choose_conditioning, data_dtype, problem.chain, problem.start)
    conditioning = when(pause.is_first, lambda _: choose(), saved.conditioning)
    passes = _passes(solver, data_dtype, problem, conditioning, limits, warm, pause.is_watched)
    state = passes.resume(pause, saved.state)
    # The host reads this, so it must cross the float64 boundary as one array.
    report = state.report.astype(jnp.promote_types(data_dtype, jnp.float32))
    return _scaled_solution(passes, state), Saved(conditioning, state), report


def _passes(
    solver: ConeSolver,
    data_dtype: DTypeLike,
    problem: Restated,
    conditioning: Conditioning,
    limits: Limits,
    warm: WarmStart | None,
    is_watched: Any = None,
) -> Passes:
    dtype = problem.start.dtype
    chain, tol = problem.chain, limits.tol.astype(dtype)
    defaults = (
        solver.tolerance(data_dtype),
        solver.tolerance(dtype, chain.form.objective.coarseness),
    )
    promised, target = (jnp.where(tol > 0, tol, default) for default in defaults)
    monitor = Monitor(
        solver, Tolerances(promised, target, data_dtype), limits.max_steps, is_watched
    )
    start = Start(problem.start, problem.valid)
    if warm is not None:
        # To divide a matrix among its cliques is too much work for a start that will be ignored.
        is_needed: Any = not any(isinstance(s, Cliques) for s in chain.steps) or is_usable(
            warm.status
        )
        zero = Point(problem.start, *[jnp.zeros_like(chain.form.b)] * 2)
        earlier = when(is_needed, lambda _: restricted(problem.entry, chain, warm.point), zero)
        start = start._replace(earlier=earlier, is_usable=is_usable(warm.status))
    methods = methods_for(chain.form, solver.methods)
    return Passes(problem.entry, chain, conditioning, monitor, methods, start)


def _scaled_solution(passes: Passes, state: State) -> ScaledSolution:
    scaling, verdict = state.result
    outcome = passes.monitor.outcome(state.log._replace(best=verdict))
    point = _normalised(scaling.extend(passes.chain), outcome, scaling.cost)
    return ScaledSolution(scaling, outcome._replace(point=point))


def _normalised(chain: Chain, outcome: Outcome, cost_unit: Scalar) -> Point:
    """A certificate keeps its own half of the point, scaled to bᵀz = −1 or qᵀx = −1."""
    (x, s, z), objective, b = outcome.point, chain.form.objective, chain.form.b
    for step in chain.steps:
        b = step.without_padding(b) if isinstance(step, Cliques) else b
    infeasible = outcome.status == Status.primal_infeasible
    unbounded = outcome.status == Status.dual_infeasible
    cost = dot(objective.q, x) if isinstance(objective, Quadratic) else 1
    cost, support = together(cost, dot(b, z))
    factor = -1 / (cost_unit * jnp.where(unbounded, cost, support))
    primal_factor = jnp.where(unbounded, factor, ~infeasible)
    dual_factor = jnp.where(infeasible, factor, ~unbounded)
    return Point(primal_factor * x, primal_factor * s, dual_factor * z)
