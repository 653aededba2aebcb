"""The path of `check_derivative`: to the form whose derivative a solve attaches, and its probes."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array

from scpjax.derivatives.report import DerivativeReport, report
from scpjax.driver.checks import as_smoothing, check_problem, check_solution
from scpjax.driver.driver import drive
from scpjax.driver.intake import (
    in_stage,
    precision_of,
    with_traced_objective,
    without_tiny_patterns,
)
from scpjax.driver.state import WarmStart
from scpjax.form import Point
from scpjax.form.objective import Scalar
from scpjax.fusion.arrays import take
from scpjax.fusion.matmul import with_full_products
from scpjax.plan.presolve import Presolve, choose_presolve
from scpjax.plan.restate import Restated, restate, restricted
from scpjax.problems import Problem, StandardProgram
from scpjax.reductions.chordal.completion import free_entries, is_unique
from scpjax.reductions.chordal.plan import Decomposition
from scpjax.reductions.reduction import Chain
from scpjax.reductions.rescaling import fit
from scpjax.reductions.scaling import Scaling, choose_conditioning
from scpjax.reductions.terms import Magnitudes
from scpjax.solution import Solution
from scpjax.solvers.monitor import is_usable
from scpjax.solvers.settings import DEFAULT_TOL, Automatic, Limits
from scpjax.solvers.stopping.tangent import tangent_at
from scpjax.xla.members import per_member
from scpjax.xla.precision import as_precision


def examined(
    problem: Problem,
    solution: Solution,
    smoothing: Any,
    precision: DTypeLike | None,
    x_mask: Any,
    z_mask: Any,
    known: Decomposition | None = None,
) -> DerivativeReport:
    check_problem(problem)
    check_solution("solution", solution, problem)
    problem, smoothing = without_tiny_patterns(problem), as_smoothing("smoothing", smoothing)
    presolve = choose_presolve(problem, known) if smoothing is None else None
    x, z = _as_mask("x_mask", x_mask, solution.x), _as_mask("z_mask", z_mask, solution.z)
    watched, wanted = Point(x, jnp.zeros(solution.s.shape, bool), z), as_precision(precision)
    problem = with_traced_objective(problem, wanted)
    return _examined(problem, presolve, WarmStart.of(solution), watched, smoothing, wanted)


def _as_mask(name: str, mask: Any, like: Array) -> Array:
    mask = np.ones(like.shape, bool) if mask is None else jnp.asarray(mask, bool)
    if mask.shape != like.shape:
        raise ValueError(f"{name} has shape {mask.shape} but must have shape {like.shape}.")
    return mask


@eqx.filter_jit
def _examined(
    problem: Problem,
    presolve: Presolve,
    given: WarmStart,
    watched: Point,
    smoothing: Scalar | None,
    wanted: Any,
) -> DerivativeReport:
    precision = precision_of(problem, wanted)

    def probe(
        problem: Problem, smoothing: Scalar | None, given: WarmStart, watched: Point
    ) -> DerivativeReport:
        restated = restate(
            in_stage(problem), Automatic.methods, presolve, smoothing, precision.data
        )
        restated.plan.memory(precision.arithmetic).check()
        restated, given = lax.stop_gradient((restated, given))
        if isinstance(presolve, Decomposition):
            return _on_cliques(problem, presolve, restated, given, watched, precision.data)
        scaling = per_member(functools.partial(_scaling_at, precision.data))(restated, given.point)
        chain = scaling.extend(restated.chain)
        point = restricted(restated.entry, chain, given.point)
        return _report(restated, chain, point, is_usable(given.status), watched, precision.data)

    return precision.run(probe, problem, smoothing, given, watched)


def _report(
    problem: Restated,
    chain: Chain,
    point: Point,
    usable: Array,
    watched: Point,
    data_dtype: DTypeLike,
    ties: Any = None,
) -> DerivativeReport:
    _, pull_back = jax.vjp(lambda p: problem.entry.recover(chain.recover(p, False), False), point)
    ((x, s, z),) = pull_back(Point(*(part.astype(point.x.dtype) for part in watched)))
    # A slack moves with x.
    watched = Point(((x != 0) | s.any()).astype(x.dtype), s, (z != 0).astype(z.dtype))
    return report(
        chain.form, problem.plan.newton, point, usable, watched, chain.is_dual, data_dtype, ties
    )


def _on_cliques(
    problem: Problem,
    plan: Decomposition,
    restated: Restated,
    given: WarmStart,
    watched: Point,
    data_dtype: DTypeLike,
) -> DerivativeReport:
    """A solution does not say how its matrix was divided among the cliques, so this solves again.

    A free entry is sound only if its completion is unique, and all that it is made from is sound.
    """
    masks, is_sound, is_standard = watched._asdict(), {}, isinstance(problem, StandardProgram)
    for field in "xz":
        is_sound[field], reads_any = jnp.asarray(True), jnp.asarray(False)
        for tree, places in free_entries(plan, problem.cone.layout, is_standard, field):
            reads = jnp.any(take(masks[field], places))
            is_sound[field] &= ~reads | is_unique(
                tree, is_standard, given.point, jnp.dtype(data_dtype).name
            )
            reads_any |= reads
        masks[field] = masks[field] | reads_any
    solver, limits = Automatic().split()
    member = per_member(functools.partial(drive, solver, data_dtype), restated.plan.newton.lanes)
    scaling, outcome = member(restated, Limits(*map(jnp.asarray, limits)), None, None).found
    chain, usable = (
        scaling.extend(restated.chain),
        is_usable(given.status) & is_usable(outcome.status),
    )
    ties = plan.copying.owner[plan.copying.entry]
    found = _report(restated, chain, outcome.point, usable, Point(**masks), data_dtype, ties)
    x, z = (getattr(found, f"{field}_well_defined") & is_sound[field] for field in "xz")
    return dataclasses.replace(found, well_defined=x & z, x_well_defined=x, z_well_defined=z)


@with_full_products
def _scaling_at(data_dtype: DTypeLike, problem: Restated, given: Point) -> Scaling:
    """The units that suit a solution, much as `find` ends with."""
    plain = problem.chain.form
    scaling, origin, *_ = choose_conditioning(data_dtype, problem.chain, problem.start)
    if plain.softness is not None:
        return scaling
    form = origin.reduce(scaling.reduce(plain, lazily=False).without_inactive_rows())
    point = restricted(problem.entry, problem.chain.then(scaling, form).then(origin, form), given)
    data = Magnitudes.of(form, scaling, origin, data_dtype)
    if not plain.is_plain_conic:
        tol = jnp.asarray(DEFAULT_TOL[point.x.dtype.name], point.x.dtype)
        data = tangent_at(data, problem.start / scaling.column, point.x, tol)
    return scaling.then(fit(data, scaling, origin, point, np.True_, False).scaling)
