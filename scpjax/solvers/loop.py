"""The one Newton loop. The multiplier method, the central path and the exact finish are its phases.

    phase ──► linear model ──► factor ──► refined solve ──► phase ──► candidate ──► judge, if due

XLA compiles a function once for each place that calls it, so the phases differ only before and
after the linear algebra. Which of them takes a step is data, and so a rescue is a change of phase.
"""

import functools
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax

from scpjax.algebra.blocks import Element
from scpjax.form import Form
from scpjax.fusion import Flag
from scpjax.linalg.matrix import Vector
from scpjax.linalg.newton import Wishes, may_be_careful
from scpjax.parallel.batching import either, only_if, select, when
from scpjax.reductions.terms import ROUNDING
from scpjax.solvers.finish import Finish, FinishState
from scpjax.solvers.interior_point.method import SOLVES, Direction, InteriorPointMethod
from scpjax.solvers.monitor import Log, Monitor, Verdict
from scpjax.solvers.multiplier import EASY_STEPS, MultiplierMethod, first_state
from scpjax.solvers.settings import Solver
from scpjax.solvers.step import Candidate, Factored, NewtonStep, Residuals, Unknowns
from scpjax.solvers.warm import Warm

__all__ = ["NewtonLoop", "Solver"]

# A candidate is worth measuring once its estimated gap is within this factor of the tolerance.
PROMISING = 5.0
# Steps without progress before the multiplier method gives up: alone, and with a rescue at hand.
LONE_PATIENCE, SHORT_PATIENCE = 150, 25
# The gap of a badly scaled LP can rest for 25 interior-point steps while feasibility improves.
PATH_PATIENCE = 40
# A path whose error was within the first figure is lost once that has grown by the second.
NEAR, LOST = 1e-5, 1e4
# The dual residual lags once all other errors are below this share of it.
LAG = 0.3
# The share of its residual that an iterative solve may leave.
FORCING = 1e-3
# Another origin or other units may help once the residuals are small in norm, or the iterate is as
# large as the second figure. A pass then has the first for its patience.
BRIEF_PATIENCE, OUT_OF_SCALE = 5, 1e4
# A pass gains four to twelve orders of magnitude on one side. Units change at most this often.
MAX_REFITS = 6


class State(NamedTuple):
    """All that the loop needs in order to go on. A phase that cannot occur has None."""

    multiplier: Any
    path: Any
    finish: Any
    log: Log


class NewtonLoop:
    """The iteration on one scaled problem. Only a plain cone program has a path and a finish."""

    def __init__(
        self, form: Form, methods: set[str], monitor: Monitor, judge: Any, levels: Element
    ) -> None:
        self.form, self.monitor, self.judge = form, monitor, judge
        self.has_path = "interior point" in methods and form.is_conic
        self.has_multiplier = "multiplier" in methods or not form.is_conic
        # Conjugate gradients with no factor would take too long over the system of the finish.
        self.has_finish = form.is_conic and (self.has_path or not form.is_matrix_free)
        # Linear rows must balance to the square of the tolerance. See `reductions.terms`.
        target = self.aim = monitor.tolerances.target
        finest = jnp.maximum(target**2, ROUNDING[form.b.dtype.name])
        if form.is_conic and form.layout.is_polyhedral:
            self.aim = finest
        self.multiplier = MultiplierMethod(form, self.aim)
        self.path = InteriorPointMethod(form, levels, target)
        self.finish = Finish(form, target, finest)

    def start(self, x: Vector, warm: Warm | None, log: Log) -> State:
        """The state before the first step of a pass. The log says which method takes it."""
        first = functools.partial(first_state, self.form, x, warm)
        is_wanted: Any = self.has_multiplier
        if self.has_multiplier and self.has_path and self.form.layout.has_matrices:
            is_wanted = ~log.progress.inside
        return State(
            only_if(is_wanted, first),
            self.path.start(log.progress.is_fitted) if self.has_path else None,
            self.finish.start(x, warm) if self.has_finish else None,
            log,
        )

    def run(self, state: State, until: Any = np.inf) -> State:
        """Take steps to the end, or until there have been `until` in all."""
        return lax.while_loop(lambda now: self.monitor.goes_on(now.log, until), self._step, state)

    def _step(self, state: State) -> State:
        """Each condition is a Python bool where a phase cannot occur, which then is not traced."""
        form, path, multiplier, finish = self.form, self.path, self.multiplier, self.finish
        has_both = self.has_path and self.has_multiplier
        inside = state.log.progress.inside if has_both else self.has_path
        central, outer, trial = state.path, state.multiplier, state.finish

        iterate = either(inside, lambda: central.candidate, lambda: multiplier.iterate(outer))
        point, finishing, is_undecided = iterate[:2], cast(Any, False), cast(Any, False)
        if self.has_finish:
            # On half-lines a healthy path ends as soon as a trial would. On a large block a trial's
            # step costs as much as three on the path. So in both cases only a slow path has trials.
            is_sparing = form.layout.is_polyhedral or form.has_large_blocks
            is_late = state.log.progress.steps >= EASY_STEPS
            is_late &= not form.has_large_blocks or iterate.gap < NEAR
            if self.has_path and form.layout.is_polyhedral:
                # At a kink the path converges only linearly.
                is_late |= central.scalars.is_slow & (iterate.gap < self.aim)
            may_begin = not is_sparing or _negated(inside) | is_late
            schedule, projection = finish.attempt(trial, iterate, inside, may_begin)
            finishing = schedule.running
            is_undecided = not form.layout.is_polyhedral and schedule.is_undecided
            point = select(finishing, projection[:2], point)
        on_path = self.has_path and inside & ~finishing

        at = Residuals.at(form, *point)
        course = only_if(on_path, lambda: path.linearise(central, at))
        model = either(
            finishing,
            lambda: finish.model(projection, at),
            lambda: either(
                inside, lambda: course.model, lambda: multiplier.model(outer, at)
            )._replace(damping=jnp.zeros((), at.x.dtype) if self.has_finish else None),
        )
        is_careful: Any = False
        if self.has_path and may_be_careful(form.objective.hessian(at.x), form.A, form.layout):
            # Rounding in the Newton matrix shows as a dual residual that lags.
            own = state.log.progress
            is_careful = central.scalars.is_careful | (own.residual < NEAR) & (own.balance < LAG)
            central = central._replace(scalars=central.scalars.replace(is_careful=is_careful))
        is_careful = is_careful is not False and is_careful & on_path
        # A trial may fail, and is not worth many iterations.
        wishes = Wishes(FORCING, self.has_path, is_careful, is_brief=finishing)
        factored = Factored.of(form, at.x, model, wishes)
        solution, direction = self._solve(factored, on_path, central, course)

        step = only_if(_negated(on_path), lambda: NewtonStep.of(form, at, model.frame, solution))
        central = when(on_path, lambda own: path.advance(own, course, direction), central)
        candidate = either(on_path, lambda: central.candidate, lambda: step.candidate)
        is_diverging = self.has_path and inside & central.is_diverging
        slack = (central.s, on_path) if self.has_path else None
        log = self._observe(
            state.log.stepped(), candidate, slack, is_diverging, finishing, is_undecided
        )

        descends = self.has_multiplier and log.is_running & _negated(inside | finishing)
        descend = functools.partial(multiplier.advance, at, step, factored, log.progress.balance)
        outer = when(descends, descend, outer)
        if self.has_finish:
            trial = FinishState(candidate.x, candidate.z, schedule)
        return State(outer, central, trial, log)

    def _solve(self, factored: Factored, on_path: Any, own: Any, course: Any) -> Any:
        """The model's solution and, on the path, the direction that two more solves make of it."""
        right_side, path = factored.model.right_side, self.path
        if on_path is False:
            return factored.solve(right_side), None
        course = path.completed(course, right_side)

        def stage(carry: tuple[Any, Unknowns, Any]) -> tuple[Any, Unknowns, Any]:
            number, first, last = carry
            last, side = when(
                number > 0, lambda both: path.aim(own, course, both[0]), (last, first)
            )
            solution = factored.solve(side)
            last, first = lax.cond(
                number > 0,
                lambda: (path.direct(own, course, last, first, solution), first),
                lambda: (last, solution),
            )
            return number + 1, first, last

        def goes_on(carry: tuple) -> Flag:
            return (carry[0] == 0) | on_path & (carry[0] < SOLVES)

        start = (0, right_side, Direction.blank(right_side, self.form.b))
        return lax.while_loop(goes_on, stage, start)[1:]

    def _observe(
        self,
        log: Log,
        candidate: Candidate,
        slack: Any,
        is_diverging: Any,
        finishing: Any,
        is_undecided: Any,
    ) -> Log:
        """Measure a candidate, unless it plainly cannot end the run."""
        form, monitor, due = self.form, self.monitor, cast(Any, True)
        if form.softness is None and not monitor.solver.history and not monitor.solver.progress:
            near = jnp.sqrt(self.aim * monitor.tolerances.target)
            due = candidate.gap <= PROMISING * (near + form.least_ridge)
            # A run that is slow, or will be cut short, must know its progress and its best point.
            late = jnp.minimum(EASY_STEPS, monitor.max_steps // 2)
            due |= is_diverging | (log.progress.steps >= late) | log.progress.passed
            due |= False if monitor.is_watched is None else monitor.is_watched

        def measure(log: Log) -> Log:
            verdict = self.judge(*candidate[:2], slack)
            patience = self._patience(log, verdict, finishing | is_undecided)
            return monitor.observe(log, verdict, patience, finishing, is_undecided)

        return when(due, measure, log)

    def _patience(self, log: Log, verdict: Verdict, after_trial: Any) -> Any:
        """The steps without progress that end a pass. `after_trial`, the path may be far behind."""
        own = log.progress
        is_alone = not self.has_path or own.rescued
        patience = jnp.where(is_alone, LONE_PATIENCE, SHORT_PATIENCE)
        patience = jnp.where(own.inside, PATH_PATIENCE, patience)
        if not self.form.is_conic:
            return patience
        tol, found = self.monitor.tolerances.target, verdict.measures
        is_late = (own.steps - own.first_step >= SHORT_PATIENCE) | (own.residual < NEAR)
        may_refit = (own.residual <= tol) | is_late & ~own.rescued & (found.size > OUT_OF_SCALE)
        patience = jnp.where(may_refit & (own.refits < MAX_REFITS), BRIEF_PATIENCE, patience)
        is_lost = (own.residual < NEAR) & (found.residual > LOST * jnp.maximum(own.residual, tol))
        is_over = own.inside & is_lost | own.is_guess & (found.size > OUT_OF_SCALE)
        return jnp.where(is_over & _negated(after_trial), 0, patience)


def _negated(flag: Any) -> Any:
    return not flag if isinstance(flag, bool) else ~flag
