"""Passes of the Newton loop, each from its start. Nearly every problem takes one.

There are two reasons for another. In a *rescue* the other method takes over from one that has
failed. And a pass may end at a point that shows the units to have been wrong: then its answer may
be coarse, its certificate may only mean that the solution is large, and its failure need not last.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import lax

from scpjax.form import Form, Point
from scpjax.form.objective import Quadratic
from scpjax.fusion import Flag
from scpjax.linalg.matrix import Vector
from scpjax.parallel.batching import either, select
from scpjax.pipeline.memory import plan_of
from scpjax.pipeline.stopping import judge
from scpjax.reductions.reduction import Chain, Reduction
from scpjax.reductions.rescaling import Rescaler
from scpjax.reductions.scaling import Conditioning, Scaling
from scpjax.solution import Status
from scpjax.solvers.loop import MAX_RESCALINGS, SHORT_PATIENCE, NewtonLoop
from scpjax.solvers.monitor import ROUNDING_UNITS, Log, Measures, Monitor
from scpjax.solvers.warm import Warm

# The share of `max_steps` that the first of two methods may use.
FIRST_SHARE = 0.4
# A failure or a certificate is in doubt if its point moves some unit by this factor.
FAR = 64.0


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


class State(NamedTuple):
    """The points in the `log` are not scaled, so they outlast a change of units.

    Attributes:
        cost: The q to iterate on, for a plain cone program.
        methods: Their states in the middle of a pass, if there may be a pause in one.
    """

    scaling: Scaling
    cost: Any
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
        """Iterate to the end. The units of the result suit its best point."""
        return self._run(self._first(), math.inf)

    def unstarted(self) -> State:
        """A state for `resume`."""
        first = self._first()
        return first._replace(methods=self._begin(first)[1][:-1])

    def resume(self, pause: Pause, saved: State) -> State:
        first = select(pause.is_first, self._first(), saved._replace(methods=None))
        return self._run(first._replace(methods=saved.methods), pause.until)

    def _first(self) -> State:
        form, start = self.chain.form, self.start
        log = self.monitor.begin(Point(start.x, *[jnp.zeros_like(form.b)] * 2), start.is_valid)
        cost = cast(Quadratic, form.objective).q if form.is_conic else None
        return State(self.conditioning.scaling, cost, log, start.is_valid)

    def _run(self, first: State, pause: Any) -> State:
        form, monitor, rescaler = self.chain.form, self.monitor, None
        if form.is_conic:
            rescaler = Rescaler.of(form, self.chain.is_dual, monitor.tolerances.target)

        def one_pass(state: State) -> State:
            (loop, own, end), may_pause = self._begin(state), state.methods is not None
            if may_pause:
                is_midway = state.log.progress.steps > state.log.progress.first_step
                own = type(own)(*select(is_midway, state.methods, own[:-1]), own.log)
            own = loop.run(own, jnp.minimum(end, pause))
            state = state._replace(log=own.log, methods=own[:-1] if may_pause else None)
            is_paused = may_pause and monitor.goes_on(own.log, end)
            if rescaler is None:
                return state._replace(goes_on=jnp.asarray(is_paused))
            return either(is_paused, lambda: state, lambda: self._review(rescaler, state))

        def goes_on(state: State) -> Flag:
            return state.goes_on & (state.log.progress.steps < pause)

        return lax.while_loop(goes_on, one_pass, first)

    def _begin(self, state: State) -> tuple[NewtonLoop, Any, Any]:
        """The loop of a pass, its first state, and the step at which the pass must end."""
        (scaling, cost, log, *_), monitor, start = state, self.monitor, self.start
        form, progress, tolerances = self.chain.form, log.progress, monitor.tolerances
        if cost is not None:
            form = dataclasses.replace(
                form, objective=Quadratic(cast(Quadratic, form.objective).P, cost)
            )
        form = self._scaled(form, scaling)
        reach = cast(tuple[Vector, Vector], self.conditioning.reach)
        chain = self.chain.then(scaling, form)
        test = functools.partial(judge, self.entry, chain, scaling, tolerances, reach)
        loop = NewtonLoop(form, self.methods, monitor, test)

        is_first, warm = progress.first_step == 0, None
        if start.earlier is not None:
            x, s, z = scaling.restrict(start.earlier)
            earlier = Point(x, jnp.where(form.active, s, 1), z)
            warm = Warm.of(form, earlier, start.is_usable & is_first, tolerances.target)
        inside, end = cast(Any, loop.has_path), cast(Any, math.inf)
        if self._has_both:
            inside = jnp.where(is_first, self._begins_inside(warm), progress.inside)
            # A small budget is not worth dividing: the rescue starts from nothing.
            left = monitor.max_steps - progress.first_step
            end = progress.first_step + jnp.maximum(FIRST_SHARE * left, SHORT_PATIENCE)
            end = jnp.where(progress.rescued, jnp.inf, end)
        log = log._replace(progress=progress.replace(inside=inside))
        return loop, loop.start(start.x / scaling.units.x, warm, log), end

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
        form, has_outlier = self.chain.form, self.conditioning.scaling.sizes.outlier > 1
        is_hard = plan_of(form) is not None or form.layout.has_matrices or has_outlier
        return not form.layout.is_symmetric or is_hard & (warm is None or ~warm.is_near)

    def _review(self, rescaler: Rescaler, state: State) -> State:
        """Choose the next pass, or the units for the derivative."""
        monitor, log = self.monitor, state.log
        progress, (point, best) = log.progress, log.best
        has_passed, has_steps = monitor.has_passed(log), progress.steps < monitor.max_steps
        has_failed = ~has_passed & (log.is_running | (progress.status == Status.numerical_error))
        is_refuted = ~has_passed & ~has_failed
        is_exact = (
            jnp.minimum(best.infeasibility, best.unboundedness) <= jnp.finfo(point.x.dtype).eps
        )
        is_confirmed = is_refuted & (progress.is_refuted | is_exact)
        may_rescale = has_steps & (progress.rescalings < MAX_RESCALINGS) & ~is_confirmed

        # The other half of a certificate tells how large a solution it may have overlooked. It
        # has an error of 1 as a solution, so no unit is lowered for it.
        keeps_x = ~is_refuted | (progress.status == Status.primal_infeasible)
        keeps_z = ~is_refuted | (progress.status == Status.dual_infeasible)
        point = Point(keeps_x * point.x, keeps_x * point.s, keeps_z * point.z)
        error = jnp.where(is_refuted, 1, best.primal_error if rescaler.is_dual else best.dual_error)
        found = rescaler(state.scaling, state.cost, point, error, may_rescale & ~is_refuted)

        # Only in the interior-point method does that half keep pace with the certificate.
        is_unsure = self._has_both & is_refuted & ~progress.inside
        is_coarse = found.is_unresolved & (progress.status == Status.optimal)
        rescales = may_rescale & jnp.where(has_passed, is_coarse, (found.move >= FAR) | is_unsure)
        rescues = self._has_both & has_failed & ~rescales & ~progress.rescued & has_steps
        log = log.reopened(
            rescales | rescues,
            inside=rescales | ~progress.inside,
            rescued=progress.rescued | rescues,
            rescalings=progress.rescalings + rescales,
            is_refuted=is_refuted & ~is_unsure,
        )
        cost = jnp.where(rescales & has_passed, found.cost, state.cost)
        return State(found.scaling, cost, log, rescales | rescues, state.methods)

    @property
    def _has_both(self) -> bool:
        return len(self.methods) > 1 and self.chain.form.is_conic
