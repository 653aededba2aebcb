"""Passes of the Newton loop, each from its start. Nearly every problem takes one.

There are two reasons for another. A pass may end at a point that shows its origin or its units to
have been wrong, and is then repeated in better ones. And in a *rescue* the other method takes over
from one that has failed.
"""

import dataclasses
import math
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import lax

from scpjax.algebra.blocks import Element
from scpjax.form import Form, Point
from scpjax.form.objective import Quadratic
from scpjax.fusion import Flag, Packed
from scpjax.linalg.matrix import Vector
from scpjax.parallel.batching import either, select, when
from scpjax.pipeline.memory import plan_of
from scpjax.pipeline.stopping import Judge
from scpjax.reductions.epigraphs import with_least_prices
from scpjax.reductions.origin import Origin
from scpjax.reductions.reduction import Chain, Reduction
from scpjax.reductions.rescaling import Fit, fit
from scpjax.reductions.scaling import Conditioning, Scaling
from scpjax.reductions.terms import Magnitudes
from scpjax.solution import Status
from scpjax.solvers.loop import MAX_REFITS, NEAR, SHORT_PATIENCE, NewtonLoop
from scpjax.solvers.monitor import ROUNDING_UNITS, Log, Measures, Monitor, Verdict
from scpjax.solvers.warm import Warm

# The share of `max_steps` that the first of two methods may use.
FIRST_SHARE = 0.4
# A pass is worth repeating if its point moves some unit by this factor.
FAR = 64.0
# So is one that has passed with a variable this uncertain. See `Magnitudes.faintness`.
UNCERTAIN = 1e-3


class Start(NamedTuple):
    """The first x, and an earlier solution if there is one, before scaling."""

    x: Vector
    is_valid: Flag
    earlier: Point | None = None
    is_usable: Flag | bool = False


class Pause(NamedTuple):
    """Where a solve that the host drives is to stop for now.

    Attributes:
        is_present: False for a member that only fills up its piece, and takes no step.
        is_first: Whether there is nothing yet to go on from.
        is_watched: Whether every step is measured.
    """

    is_present: Flag
    is_first: Flag
    until: Any
    is_watched: Flag


class Footing(NamedTuple):
    """How a pass sees the problem.

    Attributes:
        levels: The size of s∘z at which the central path starts, for each row.
        cost: The q to iterate on, before scaling, for a plain cone program.
    """

    scaling: Scaling
    origin: Origin
    levels: Element
    cost: Any


class Result(NamedTuple):
    """The best point of a pass, in its units but without its origin."""

    scaling: Scaling
    verdict: Verdict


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


class State(NamedTuple):
    """The `log` has the best point of the present pass, and `result` that of all that have ended.

    Attributes:
        methods: Their states in the middle of a pass, if there may be a pause in one.
    """

    footing: Footing
    result: Result
    log: Log
    goes_on: Flag
    methods: Any = None

    @property
    def report(self) -> Vector:
        """Whether it goes on, its steps, and the fields of the last `History` record."""
        last, steps = cast(Measures, self.log.latest), self.log.progress.steps
        entries = self.goes_on, steps, last.objective, last.primal, last.dual, last.gap
        return jnp.stack([entry.astype(steps.dtype) for entry in entries])


@dataclasses.dataclass(frozen=True, eq=False)
class Passes:
    """The iterations on the form of a chain, which `entry` leads to."""

    entry: Reduction
    chain: Chain
    conditioning: Conditioning
    monitor: Monitor
    methods: set[str]
    start: Start

    def run(self) -> State:
        """Iterate to the end."""
        return self._run(self._first(), math.inf)

    def unstarted(self) -> State:
        """A state for `resume`."""
        first = self._first()
        return first._replace(methods=self._begin(first)[1][:-1])

    def resume(self, pause: Pause, saved: State) -> State:
        first = select(pause.is_first, self._first(), saved._replace(methods=None))
        return self._run(first._replace(methods=saved.methods), pause.until)

    def _first(self) -> State:
        footing, start = self._first_footing(), self.start
        zero = jnp.zeros_like(self.chain.form.b)
        log = self.monitor.begin(
            Point(start.x / footing.scaling.column, zero, zero), start.is_valid
        )
        return State(footing, Result(footing.scaling, log.best), log, start.is_valid)

    def _first_footing(self) -> Footing:
        form, (scaling, origin, *_) = self.chain.form, self.conditioning
        cost = cast(Quadratic, form.objective).q if form.is_conic else None
        return Footing(scaling, origin, jnp.ones_like(form.b), cost)

    def _run(self, first: State, pause: Any) -> State:
        monitor = self.monitor

        def one_pass(state: State) -> State:
            (loop, own, end), may_pause = self._begin(state), state.methods is not None
            if may_pause:
                is_midway = state.log.progress.steps > state.log.progress.first_step
                own = type(own)(*select(is_midway, state.methods, own[:-1]), own.log)
            own = loop.run(own, jnp.minimum(end, pause))
            state = state._replace(log=own.log, methods=own[:-1] if may_pause else None)
            is_paused = may_pause and monitor.goes_on(own.log, end)
            return either(is_paused, lambda: state, lambda: self._review(loop.judge.data, state))

        def goes_on(state: State) -> Flag:
            return state.goes_on & (state.log.progress.steps < pause)

        return lax.while_loop(goes_on, one_pass, first)

    def _begin(self, state: State) -> tuple[NewtonLoop, Any, Any]:
        """The loop of a pass, its first state, and the step at which the pass must end."""
        (scaling, origin, levels, cost), monitor, start = state.footing, self.monitor, self.start
        plain, log, tolerances = self.chain.form, state.log, monitor.tolerances
        if cost is not None:
            objective = Quadratic(cast(Quadratic, plain.objective).P, cost)
            plain = dataclasses.replace(plain, objective=objective)
        unmoved, x = self._scaled(plain, scaling), start.x / scaling.column
        form = origin.reduce(unmoved)
        data = Magnitudes.of(form, scaling, origin, x, tolerances.data_dtype)
        chain = self.chain.then(scaling, unmoved).then(origin, form)
        judge = Judge(
            self.entry, chain, scaling, origin, unmoved, data, tolerances, log.progress.is_fitted
        )
        loop, progress = NewtonLoop(form, self.methods, monitor, judge, levels), log.progress

        is_first, warm = progress.first_step == 0, None
        if start.earlier is not None:
            earlier = origin.restrict(scaling.restrict(start.earlier))
            earlier = earlier._replace(s=jnp.where(form.active, earlier.s, 1))
            warm = Warm.of(form, earlier, start.is_usable & is_first, tolerances.target)
        inside, end = cast(Any, loop.has_path), cast(Any, math.inf)
        if self._has_both:
            inside = jnp.where(is_first, self._begins_inside(warm), progress.inside)
            # A small budget is not worth dividing: the rescue starts from nothing.
            left = monitor.max_steps - progress.first_step
            end = progress.first_step + jnp.maximum(FIRST_SHARE * left, SHORT_PATIENCE)
            end = jnp.where(progress.rescued, jnp.inf, end)
        progress = progress.replace(
            inside=inside,
            began_inside=jnp.where(is_first, inside, progress.began_inside),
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
        units = ROUNDING_UNITS + math.sqrt(form.A.shape[1])
        return dataclasses.replace(form, least_ridge=units * float(jnp.finfo(data_dtype).eps))

    def _begins_inside(self, warm: Warm | None) -> Flag | bool:
        """Whether the interior-point method goes first, as it does where it is plainly faster."""
        form, has_masks = self.chain.form, self.conditioning.has_masks
        is_hard = plan_of(form) is not None or form.layout.has_matrices or has_masks
        return not form.layout.is_symmetric or is_hard & (warm is None or ~warm.is_near)

    def _review(self, data: Magnitudes, state: State) -> State:
        """Keep the pass's point if it is the best so far, and see whether that is the end."""
        (footing, earlier, log, *_), target = state, self.monitor.tolerances.target
        (point, best), before, first = log.best, earlier.verdict.measures, self.conditioning.scaling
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
            is_uneven=has_passed & (is_flexible or jnp.maximum(best.size, best.imbalance) > FAR),
        )
        verdict = Verdict(footing.origin.recover(point, ending.is_refuted), best)
        result = select(ending.is_better, Result(footing.scaling, verdict), earlier)
        state = state._replace(result=result, goes_on=jnp.asarray(False))
        needs_more = cost is not None and ending.has_failed | ending.is_coarse | ending.is_uneven
        return when(needs_more, lambda own: self._next(data, own, ending, cost), state)

    def _next(self, data: Magnitudes, state: State, ending: _Ending, cost: Vector) -> State:
        """Choose the next pass or, if there is none, the units for the derivative."""
        footing, result, log, *_ = state
        (point, best), progress = log.best, log.progress
        is_near, has_steps = best.residual < NEAR, progress.steps < self.monitor.max_steps
        is_misled = progress.is_guess & ending.has_failed & ~is_near
        # From far away, only the interior-point method's iterate tells the size of the solution.
        tells = (ending.is_better | (progress.refits == 0)) & (
            not self._has_both or progress.inside
        )
        aims = ending.is_coarse | ending.has_failed & (is_misled | is_near | tells)
        aims &= has_steps & (progress.refits < MAX_REFITS)

        found = fit(data, footing.scaling, footing.origin, point, is_near, aims)
        found = select(is_misled & aims, Fit.only(self.conditioning.unmasked), found)
        scaling = footing.scaling.then(found.scaling)
        moved = result.verdict._replace(point=found.scaling.restrict(result.verdict.point))
        result = select(ending.is_uneven & ~aims, Result(scaling, moved), result)
        # A point that fell short of so much smaller a scale is not even nearly right.
        is_void = ending.has_failed & ending.is_better & (found.shift > FAR)
        voided = result.verdict._replace(measures=best.replace(by_terms=1))
        result = result._replace(verdict=select(is_void, voided, result.verdict))
        origin = footing.origin.in_units(found.scaling).then(found.origin)
        footing = Footing(
            scaling, origin, found.levels, select(ending.is_raised, cost, footing.cost)
        )

        refits = aims & ((jnp.maximum(found.move, found.shift) >= FAR) | ending.is_raised)
        rescues = self._has_both & ending.has_failed & ~refits & ~progress.rescued & has_steps
        footing = select(rescues, self._first_footing(), footing) if self._has_both else footing
        log = log.reopened(
            refits | rescues,
            inside=refits | ~progress.began_inside,
            rescued=progress.rescued | rescues,
            refits=progress.refits + refits,
            is_fitted=refits & ~is_misled,
        )
        return State(footing, result, log, refits | rescues, state.methods)

    @property
    def _has_both(self) -> bool:
        return len(self.methods) > 1 and self.chain.form.is_conic
