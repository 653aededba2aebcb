"""The one Newton loop. The multiplier method, the central path and the exact finish are its phases.

    phase ──► linear model ──► factor ──► refined solve ──► phase ──► candidate ──► judge, if due

XLA compiles a function once for each place that calls it, so the phases differ only before and
after the linear algebra. Which of them takes a step is data, and so a rescue is a change of phase.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from scpjax.algebra.blocks import Element
from scpjax.form import Form, Point
from scpjax.fusion import Flag, Packed
from scpjax.linalg.matrix import Vector
from scpjax.parallel.batching import either, only_if, select, when
from scpjax.solution import Status
from scpjax.solvers import interior_point, multiplier
from scpjax.solvers.finish import Finish, FinishState
from scpjax.solvers.monitor import Log, Monitor, Outcome, Verdict
from scpjax.solvers.settings import Method, Solver
from scpjax.solvers.step import Candidate, Factored, NewtonStep, Residuals, Unknowns
from scpjax.solvers.warm import Warm

__all__ = ["NewtonLoop", "Solver"]

# A candidate is worth measuring once its estimated gap is within this factor of the tolerance.
PROMISING = 5.0
# Steps without progress before the multiplier method gives up: alone, and with a rescue at hand.
LONE_PATIENCE, SHORT_PATIENCE = 150, 25
# The gap of a badly scaled LP can rest for 25 interior-point steps while feasibility improves.
PATH_PATIENCE = 40
# The share of `max_steps` that the first of two methods may use.
FIRST_SHARE = 0.4


class Turn(Packed):
    """Which method is at work, and whether the other has failed."""

    inside: Flag
    rescued: Flag


class State(NamedTuple):
    """All that the loop needs in order to go on. A phase that cannot occur has None."""

    multiplier: Any
    path: Any
    finish: Any
    turn: Turn
    log: Log


@dataclasses.dataclass(frozen=True, eq=False)
class NewtonLoop:
    """The iteration on one scaled problem."""

    form: Form
    methods: set[Method]
    monitor: Monitor
    judge: Callable[[Vector, Element], Verdict]

    def start(self, x: Vector, valid: Flag, warm: Warm | None, is_sparse: bool) -> State:
        """The state before any step. `is_sparse` tells the kind of the Newton system's factor."""
        form, zero = self.form, jnp.zeros_like(self.form.b)
        methods = self.methods if form.is_conic else {Method.multiplier}
        is_cold = True if warm is None else ~warm.is_near
        inside = not form.layout.is_symmetric or is_sparse & is_cold
        return State(
            multiplier.start(form, x, warm) if Method.multiplier in methods else None,
            self._path.start() if Method.interior_point in methods else None,
            self._finish.start(x, warm) if form.is_conic else None,
            Turn.of(x.dtype, inside=inside),
            self.monitor.begin(Point(x, zero, zero), valid),
        )

    def run(self, state: State, until: Any = np.inf) -> State:
        """Take steps to the end, or until there have been `until` in all."""
        return lax.while_loop(
            lambda state: self.monitor.goes_on(state.log) & (state.log.progress.steps < until),
            self._step,
            state,
        )

    def outcome(self, state: State) -> Outcome:
        return self.monitor.outcome(state.log, state.turn.rescued)

    def _step(self, state: State) -> State:
        form, path, method = self.form, self._path, self._multiplier
        has_both = state.path is not None and state.multiplier is not None
        inside = state.turn.inside if has_both else state.path is not None
        iterate = either(
            inside, lambda: state.path.candidate, lambda: method.iterate(state.multiplier)
        )

        point = iterate[:2]
        finishing: Any = False
        if state.finish is not None:
            schedule, projection = self._finish.attempt(state.finish, iterate, inside)
            finishing = schedule.running
            point = select(finishing, projection[:2], point)
        on_path, descending = _unless(inside, finishing), _unless(_unless(True, inside), finishing)

        at = Residuals.at(form, *point)
        course = only_if(on_path, lambda: path.linearise(state.path, at))
        model = either(
            finishing,
            lambda: self._finish.model(projection, at),
            lambda: either(
                inside, lambda: course.model, lambda: method.model(state.multiplier, at)
            ),
        )
        factored = Factored.of(form, at.x, model)
        solution, direction = self._solve(factored, on_path, state.path, course)

        newton = only_if(
            _unless(True, on_path), lambda: NewtonStep.of(form, at, model.frame, solution)
        )
        moved = when(on_path, lambda own: path.advance(own, course, direction), state.path)
        candidate = either(on_path, lambda: moved.candidate, lambda: newton.candidate)
        state = state._replace(path=moved)
        log = self._observe(state, candidate, inside, finishing)

        advance = functools.partial(method.advance, at, newton, factored, log.progress.balance)
        descended = when(_unless(descending, ~log.is_running), advance, state.multiplier)
        finish = None if state.finish is None else FinishState(candidate.x, candidate.z, schedule)
        state = state._replace(multiplier=descended, finish=finish, log=log)
        return _handed_over(state, self._needs_rescue(state)) if has_both else state

    def _solve(self, factored: Factored, on_path: Any, own: Any, course: Any) -> Any:
        """The model's solution and, on the path, the direction that two more solves make of it."""
        right_side, path = factored.model.right_side, self._path
        if on_path is False:
            return factored.solve(right_side), None

        def stage(carry: tuple[Any, Unknowns, Any]) -> tuple[Any, Unknowns, Any]:
            number, first, last = carry
            last, side = when(
                number > 0, lambda pair: path.aim(own, course, pair[0]), (last, first)
            )
            solution = factored.solve(side)
            last, first = lax.cond(
                number > 0,
                lambda: (path.direct(own, course, last, first, solution), first),
                lambda: (last, solution),
            )
            return number + 1, first, last

        def goes_on(carry: tuple) -> Flag:
            return (carry[0] == 0) | on_path & (carry[0] < interior_point.SOLVES)

        start = (0, right_side, interior_point.Direction.blank(right_side, self.form.b))
        return lax.while_loop(goes_on, stage, start)[1:]

    def _observe(self, state: State, candidate: Candidate, inside: Any, finishing: Any) -> Log:
        """Count the step, and measure its candidate unless that plainly cannot end the run."""
        form, monitor, log = self.form, self.monitor, state.log.stepped()
        due: Any = True
        if form.softness is None and not monitor.solver.history and not monitor.solver.progress:
            due = candidate.gap <= PROMISING * (monitor.tolerances.target + form.least_ridge)
            due |= state.path is not None and state.path.is_diverging & inside
            # A run that is slow, or will be cut short, must know its progress and its best point.
            late = jnp.minimum(multiplier.EASY_STEPS, monitor.max_steps // 2)
            due |= (log.progress.steps >= late) | monitor.has_passed(log)

        def measure(log: Log) -> Log:
            is_alone = state.path is None or state.turn.rescued
            patience = jnp.where(is_alone, LONE_PATIENCE, SHORT_PATIENCE)
            patience = jnp.where(inside, PATH_PATIENCE, patience)
            return monitor.observe(log, self.judge(*candidate[:2]), patience, finishing)

        return when(due, measure, log)

    def _needs_rescue(self, state: State) -> Flag:
        log, limit = state.log, self.monitor.max_steps
        # A small budget is not worth dividing: the rescue starts from nothing.
        is_slow = log.progress.steps >= jnp.maximum(FIRST_SHARE * limit, SHORT_PATIENCE)
        has_failed = log.is_running & is_slow | (log.progress.status == Status.numerical_error)
        may_go_on = ~state.turn.rescued & (log.progress.steps < limit)
        return has_failed & may_go_on & ~self.monitor.has_passed(log)

    @property
    def _multiplier(self) -> multiplier.MultiplierMethod:
        return multiplier.MultiplierMethod(self.form, self.monitor.tolerances.target)

    @property
    def _path(self) -> interior_point.InteriorPointMethod:
        return interior_point.InteriorPointMethod(self.form)

    @property
    def _finish(self) -> Finish:
        return Finish(self.form, self.monitor.tolerances.target)


def _handed_over(state: State, condition: Flag) -> State:
    """If `condition` holds, turn to the other method, which is still at its start."""
    turn = state.turn.replace(
        inside=state.turn.inside ^ condition, rescued=state.turn.rescued | condition
    )
    finish, log = state.finish.reopened(condition), state.log.reopened(condition)
    return state._replace(finish=finish, turn=turn, log=log)


def _unless(flag: Any, other: Any) -> Any:
    """`flag` and not `other`. It is a Python bool if that is known while tracing."""
    if flag is False or other is True:
        return False
    return flag if other is False else flag & ~other
