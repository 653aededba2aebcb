"""The one driver: `init`, then `advance` until nothing goes on, then `finish`.

Each call of `advance` is a *pass* of Newton steps, and nearly every problem takes one. It returns
early for a pause, so that the host can look in. There are two reasons for another pass. One may end
at a point that shows its origin or its units to have been wrong, and is then repeated in better
ones. And in a *rescue* the other method takes over from one that has failed.

So the host first runs an `Opening`, which lacks both, and compiles the rest if a member needs it.
"""

import dataclasses
import functools
import math
from typing import Any, cast

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike

from scpjax.driver.state import (
    BestPoint,
    Driven,
    DriverState,
    Footing,
    Found,
    Opening,
    Pause,
    Saved,
    WarmStart,
)
from scpjax.form import Form, Point
from scpjax.form.objective import Quadratic, Smooth
from scpjax.fusion import Flag, Packed, dot, norm, together
from scpjax.linalg.matrix import Vector
from scpjax.plan.restate import Restated, restricted
from scpjax.plan.tactics import PATH, Tactics
from scpjax.reductions.chordal.cliques import Cliques
from scpjax.reductions.epigraphs import with_least_prices
from scpjax.reductions.reduction import Chain
from scpjax.reductions.rescaling import Fit, fit
from scpjax.reductions.scaling import Conditioning, Scaling, choose_conditioning
from scpjax.reductions.terms import Magnitudes
from scpjax.solution import Status
from scpjax.solvers.loop import MAX_REFITS, NEAR_ERROR, SHORT_PATIENCE, LoopState, NewtonLoop
from scpjax.solvers.monitor import (
    DATA_ROUNDING,
    Log,
    Monitor,
    Outcome,
    Tolerances,
    Verdict,
    is_usable,
)
from scpjax.solvers.settings import ConeSolver, Limits
from scpjax.solvers.stopping.judge import Judge
from scpjax.solvers.warm import Warm
from scpjax.xla.branches import either, pick, select, when

# The share of `max_steps` that the first of two methods may use.
FIRST_SHARE = 0.4
# A pass is worth repeating if its point moves some unit by this factor.
WORTHWHILE_MOVE = 64.0
# So is one that has passed with a variable this uncertain. See `Magnitudes.faintness`.
UNCERTAIN = 1e-3


class _Ending(Packed):
    """How a pass has ended.

    Attributes:
        is_better: Its point is the best so far.
        is_refuted: That is a certificate.
        is_coarse: It is the first to pass, but leaves a variable uncertain, or one has no price.
        is_raised: It has passed, and an epigraph variable has no price.
        is_uneven: It has passed in units that do not suit its derivative.
    """

    is_better: Flag
    is_refuted: Flag
    has_failed: Flag
    is_coarse: Flag
    is_raised: Flag
    is_uneven: Flag


def drive(
    solver: ConeSolver,
    data_dtype: DTypeLike,
    problem: Restated,
    limits: Limits,
    warm: WarmStart | None,
    pause: Pause | None,
) -> Driven:
    """Iterate on one member, to the end or to a pause."""
    driver = Driver.of(solver, data_dtype, problem, limits, warm, pause)
    state, until = driver.init(), math.inf if pause is None else pause.until
    if pause is not None:
        saved = pause.saved.state
        state = pick(pause.is_first, state, saved._replace(midway=None))._replace(
            midway=saved.midway
        )

    def goes_on(state: DriverState) -> Flag:
        return state.goes_on & (state.log.progress.steps < until)

    advance = functools.partial(driver.advance, until)
    if driver.opening:
        state = lax.cond(goes_on(state), advance, lambda state: state, state)
    else:
        state = lax.while_loop(goes_on, advance, state)
    if pause is None:
        return Driven(driver.finish(state))
    # The host reads this, so it must cross the float64 boundary as one array.
    report = state.report(until).astype(jnp.promote_types(data_dtype, jnp.float32))
    return Driven(driver.finish(state), Saved(driver.conditioning, state), report)


def blank_saved(solver: ConeSolver, data_dtype: DTypeLike, problem: Restated) -> Saved:
    """A value of the type of `Pause.saved`."""
    driver = Driver.of(solver, data_dtype, problem, Limits(*map(jnp.asarray, solver.split()[1])))
    # False, unlike None, gives the log a place for its latest measures.
    driver = dataclasses.replace(
        driver, monitor=dataclasses.replace(driver.monitor, is_watched=False)
    )
    state = driver.init()
    return Saved(driver.conditioning, state._replace(midway=driver.begin(state)[1][:-1]))


@dataclasses.dataclass(frozen=True, eq=False)
class Driver:
    """The iterations on one member.

    Attributes:
        earlier: A warm start, as a point of the form before scaling.
    """

    problem: Restated
    conditioning: Conditioning
    monitor: Monitor
    earlier: WarmStart | None
    opening: Opening | None

    @classmethod
    def of(
        cls,
        solver: ConeSolver,
        data_dtype: DTypeLike,
        problem: Restated,
        limits: Limits,
        warm: WarmStart | None = None,
        pause: Pause | None = None,
    ) -> "Driver":
        chain, dtype = problem.chain, problem.start.dtype
        choose = functools.partial(choose_conditioning, data_dtype, chain, problem.start)
        if pause is None:
            conditioning = choose()
        else:
            problem = problem._replace(valid=problem.valid & pause.is_present)
            conditioning = when(pause.is_first, lambda _: choose(), pause.saved.conditioning)
        tol, coarseness = limits.tol.astype(dtype), chain.form.objective.coarseness
        defaults = solver.tolerance(data_dtype), solver.tolerance(dtype, coarseness)
        promised, target = (jnp.where(tol > 0, tol, default) for default in defaults)
        tolerances = Tolerances(promised, target, data_dtype)
        monitor = Monitor(
            solver, tolerances, limits.max_steps, None if pause is None else pause.is_watched
        )
        earlier = None if warm is None else _in_form(problem, warm)
        return cls(problem, conditioning, monitor, earlier, pause.opening if pause else None)

    def init(self) -> DriverState:
        """The state before any step."""
        footing, problem = self._first_footing(), self.problem
        zero = jnp.zeros_like(self.chain.form.b)
        start = Point(problem.start / footing.scaling.column, zero, zero)
        log = self.monitor.begin(start, problem.valid)
        return DriverState(footing, BestPoint(footing.scaling, log.best), log, problem.valid)

    def advance(self, until: Any, state: DriverState) -> DriverState:
        """Take Newton steps to the end of a pass, or until there have been `until` in all."""
        (loop, first, end), may_pause = self.begin(state), state.midway is not None
        stop = jnp.minimum(end, until)
        if may_pause:
            is_midway = state.log.progress.steps > state.log.progress.first_step
            phases = zip(state.midway, first[:-1], strict=True)
            resumed = [old if new else None for old, new in phases]
            resumed = pick(is_midway, resumed, [*first[:-1]])
            first = LoopState._make([*resumed, first.log])
        if loop.tactics.methods != self.tactics.methods:
            stop = jnp.where(first.log.progress.uses_path == loop.tactics.has_path, stop, 0)
        last = lax.while_loop(lambda now: self.monitor.goes_on(now.log, stop), loop.step, first)
        state = state._replace(log=last.log)
        if may_pause:
            phases = zip(state.midway, last[:-1], strict=True)
            state = state._replace(midway=tuple(new or old for old, new in phases))
        is_paused = may_pause and self.monitor.goes_on(last.log, end)
        return either(is_paused, lambda: state, lambda: self._review(loop.judge, state))

    def finish(self, state: DriverState) -> Found:
        """The best point of all passes, with the status that it has earned."""
        scaling, verdict = state.result
        outcome = self.monitor.outcome(state.log._replace(best=verdict))
        point = _normalised(scaling.extend(self.chain), outcome, scaling)
        return Found(scaling, outcome._replace(point=point))

    @property
    def chain(self) -> Chain:
        return self.problem.chain

    @property
    def tactics(self) -> Tactics:
        return self.problem.plan.tactics

    def _first_footing(self) -> Footing:
        form, (scaling, origin, *_) = self.chain.form, self.conditioning
        cost = cast(Quadratic, form.objective).q if form.is_plain_conic else None
        return Footing(scaling, origin, jnp.ones_like(form.b), cost)

    def begin(self, state: DriverState) -> tuple[NewtonLoop, LoopState, Any]:
        """The loop of a pass, its first state, and the step at which the pass must end."""
        scaling, origin, levels, cost = state.footing
        monitor, problem = self.monitor, self.problem
        plain, log, tolerances = self.chain.form, state.log, monitor.tolerances
        if cost is not None:
            objective = Quadratic(cast(Quadratic, plain.objective).P, cost)
            plain = dataclasses.replace(plain, objective=objective)
        unmoved, x = self._scaled(plain, scaling), problem.start / scaling.column
        form = origin.reduce(unmoved)
        data = Magnitudes.of(form, scaling, origin, tolerances.data_dtype)
        chain = self.chain.then(scaling, unmoved).then(origin, form)
        judge = Judge(
            problem.entry,
            chain,
            scaling,
            origin,
            unmoved,
            data,
            tolerances,
            log.progress.is_fitted,
            self.tactics,
            x,
        )
        tactics = self.opening.of(self.tactics) if self.opening else self.tactics
        loop = NewtonLoop(form, problem.plan, tactics, monitor, judge, levels)
        progress = log.progress

        is_first, warm = progress.first_step == 0, None
        if self.earlier is not None:
            earlier = origin.restrict(scaling.restrict(self.earlier.point))
            earlier = earlier._replace(s=jnp.where(form.active, earlier.s, 1))
            if isinstance(form.objective, Smooth):
                earlier = earlier._replace(
                    x=jnp.where(is_usable(self.earlier.status), earlier.x, x)
                )
            warm = Warm.of(
                form, earlier, is_usable(self.earlier.status) & is_first, tolerances.target
            )
        uses_path, end = cast(Any, self.tactics.has_path), cast(Any, math.inf)
        if self.tactics.has_rescue:
            uses_path = jnp.where(is_first, self._begins_on_path(warm), progress.uses_path)
            # A small budget is not worth dividing: the rescue starts from nothing.
            left = monitor.max_steps - progress.first_step
            end = progress.first_step + jnp.maximum(FIRST_SHARE * left, SHORT_PATIENCE)
            end = jnp.where(progress.rescued, jnp.inf, end)
        progress = progress.replace(
            uses_path=uses_path,
            began_on_path=jnp.where(is_first, uses_path, progress.began_on_path),
            is_guess=is_first & self.conditioning.has_masks,
        )
        log = log._replace(progress=progress)
        return loop, loop.start(x, warm, log), end

    def _scaled(self, form: Form, scaling: Scaling) -> Form:
        form = scaling.reduce(form, lazily=False).without_inactive_rows()
        if form.b.dtype == (data_dtype := self.monitor.tolerances.data_dtype):
            return form
        # Where the cost should be flat, rounded data give it a slope and a curvature of either
        # sign. Without this ridge, Newton's method would follow them far away.
        units = DATA_ROUNDING + math.sqrt(form.A.shape[1])
        return dataclasses.replace(form, least_ridge=units * float(jnp.finfo(data_dtype).eps))

    def _begins_on_path(self, warm: Warm | None) -> Flag | bool:
        """Whether the interior-point method goes first.

        It is indifferent to the size of a multiplier, but has no use for a warm start.
        """
        prefers_path: Any = self.tactics.methods[0] == PATH or self.conditioning.has_masks
        return prefers_path & ~warm.is_near if warm and self.tactics.resumes_warm else prefers_path

    def _has_steps(self, log: Log) -> Flag:
        """Enough for another pass. The one that a time limit leaves is not."""
        return log.progress.steps + 1 < self.monitor.max_steps

    def _review(self, judge: Judge, state: DriverState) -> DriverState:
        """Keep the pass's point if it is the best so far, and see whether that is the end."""
        footing, best_so_far, log, *_ = state
        (point, best), before = log.best, best_so_far.verdict.measures
        target, first = self.monitor.tolerances.target, self.conditioning.scaling
        cost, is_raised = footing.cost, cast(Any, False)
        if cost is not None and not self.chain.is_dual:
            cost, is_raised = with_least_prices(self.chain.form, first.cost / first.column)
        has_passed, is_open = best.error <= target, before.error > target
        is_refuted = ~has_passed & ~log.is_running & (log.progress.status != Status.numerical_error)
        # The sizes within a block may be far apart while its own is 1.
        is_flexible = bool(first.maps.is_flexible.any())
        ending = _Ending.of(
            point.x.dtype,
            is_better=has_passed | is_open & (is_refuted | (best.rank < before.rank)),
            is_refuted=is_refuted,
            has_failed=is_open & ~has_passed & ~is_refuted,
            is_coarse=is_open & has_passed & ((best.faintness > UNCERTAIN) | is_raised),
            is_raised=has_passed & is_raised,
            is_uneven=has_passed
            & (is_flexible or jnp.maximum(best.size, best.imbalance) > WORTHWHILE_MOVE),
        )
        may_refit, waits = self.chain.form.softness is None, jnp.asarray(False)
        needs_more = may_refit and ending.has_failed | ending.is_coarse | ending.is_uneven
        if self.opening and may_refit:
            waits = self._has_steps(log) & (ending.is_coarse | ending.has_failed)
            needs_more = self.opening.is_differentiated and ending.is_uneven & ~waits
        verdict = Verdict(footing.origin.recover(point, ending.is_refuted), best)
        result = pick(ending.is_better & ~waits, BestPoint(footing.scaling, verdict), best_so_far)
        state = state._replace(result=result, goes_on=waits)
        return when(needs_more, lambda ended: self._next(judge, ended, ending, cost), state)

    def _next(
        self, judge: Judge, state: DriverState, ending: _Ending, cost: Vector | None
    ) -> DriverState:
        """Another pass in new units if they would move far, or else a rescue."""
        log, progress = state.log, state.log.progress
        footing, result, refits, is_fitted = self._refit(judge, state, ending, cost)
        rescues = ending.has_failed & ~refits & ~progress.rescued & self._has_steps(log)
        rescues &= self.tactics.has_rescue
        if self.tactics.has_rescue:
            footing = pick(rescues, self._first_footing(), footing)
        log = log.reopened(
            refits | rescues,
            uses_path=refits | ~progress.began_on_path,
            rescued=progress.rescued | rescues,
            refits=progress.refits + refits,
            is_fitted=is_fitted,
        )
        return DriverState(footing, result, log, refits | rescues, state.midway)

    def _refit(
        self, judge: Judge, state: DriverState, ending: _Ending, cost: Vector | None
    ) -> tuple[Footing, BestPoint, Flag, Flag]:
        """New units; whether they move far enough for another pass; and whether they fit a point.

        With no further pass, an uneven point still gets new units, for its derivative.
        """
        footing, result, log, *_ = state
        (point, best), progress = log.best, log.progress
        is_near, has_steps = best.residual < NEAR_ERROR, self._has_steps(log)
        # The guess that the largest costs are masks was wrong.
        is_misled = progress.is_guess & ending.has_failed & ~is_near
        # From far away, only the interior-point method's iterate tells the size of the solution.
        tells = (ending.is_better | ~progress.is_fitted) & (
            not self.tactics.has_rescue or progress.uses_path
        )
        wants_pass = ending.is_coarse | ending.has_failed & (is_misled | is_near | tells)
        wants_pass &= has_steps & (progress.refits < MAX_REFITS)

        data = judge.data_at(point.x)
        found = fit(data, footing.scaling, footing.origin, point, is_near, wants_pass)
        found = select(is_misled & wants_pass, Fit.only(self.conditioning.unmasked), found)
        scaling = footing.scaling.then(found.scaling)
        moved = result.verdict._replace(point=found.scaling.restrict(result.verdict.point))
        result = select(ending.is_uneven & ~wants_pass, BestPoint(scaling, moved), result)
        origin = footing.origin.in_units(found.scaling).then(found.origin)
        footing = Footing(
            scaling, origin, found.levels, select(ending.is_raised, cost, footing.cost)
        )

        refits = wants_pass & (
            (jnp.maximum(found.move, found.shift) >= WORTHWHILE_MOVE) | ending.is_raised
        )
        return footing, result, refits, refits & ~is_misled


def _in_form(problem: Restated, warm: WarmStart) -> WarmStart:
    # To divide a matrix among its cliques is too much work for a start that will be ignored.
    is_needed: Any = Cliques not in problem.plan.reductions or is_usable(warm.status)
    zero = Point(problem.start, *[jnp.zeros_like(problem.chain.form.b)] * 2)
    point = when(is_needed, lambda _: restricted(problem.entry, problem.chain, warm.point), zero)
    return warm._replace(point=point)


def _normalised(chain: Chain, outcome: Outcome, scaling: Scaling) -> Point:
    """A certificate keeps its own half of the point, scaled to bᵀz = −1 or qᵀx = −1.

    The ray of a smooth f has a largest entry of 1.
    """
    (x, s, z), objective, b = outcome.point, chain.form.objective, chain.form.b
    for step in chain.steps:
        b = step.without_padding(b) if isinstance(step, Cliques) else b
    infeasible = outcome.status == Status.primal_infeasible
    unbounded = outcome.status == Status.dual_infeasible
    is_quadratic = isinstance(objective, Quadratic)
    cost = dot(cast(Quadratic, objective).q, x) if is_quadratic else norm(scaling.column * x)
    cost, support = together(cost, dot(b, z))
    cost = cost if is_quadratic else -cost / scaling.cost
    factor = -1 / (scaling.cost * jnp.where(unbounded, cost, support))
    primal_factor = jnp.where(unbounded, factor, ~infeasible)
    dual_factor = jnp.where(infeasible, factor, ~unbounded)
    return Point(primal_factor * x, primal_factor * s, dual_factor * z)
