"""The one Newton loop. The multiplier method, the central path and the exact finish are its phases.

    phase ──► linear model ──► factor ──► refined solve ──► phase ──► candidate ──► judge, if due

XLA compiles a function once for each place that calls it, so the phases differ only before and
after the linear algebra. Which of them takes a step is data, and so a rescue is a change of phase.
"""

import functools
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import lax

from scpjax.algebra.blocks import Element
from scpjax.form import Form
from scpjax.fusion import Flag
from scpjax.linalg.matrix import Vector
from scpjax.linalg.newton import NewtonSystem
from scpjax.plan.plan import Plan
from scpjax.plan.tactics import Tactics
from scpjax.reductions.terms import ALIKE, LEAST_RESIDUAL
from scpjax.solvers.finish import Finish, FinishState
from scpjax.solvers.interior_point.method import SOLVES, Direction, InteriorPointMethod
from scpjax.solvers.interior_point.smooth import SmoothPath
from scpjax.solvers.monitor import Log, Monitor, Verdict
from scpjax.solvers.multiplier import EASY_STEPS, MultiplierMethod, first_state
from scpjax.solvers.proximal.method import PROXIMAL_PATIENCE, ProximalMethod
from scpjax.solvers.step import (
    Candidate,
    Factored,
    LinearModel,
    NewtonStep,
    Residuals,
    Unknowns,
    ridge,
)
from scpjax.solvers.stopping.judge import Judge
from scpjax.solvers.warm import Warm
from scpjax.xla.branches import either, only_if, select, when

# A candidate is worth measuring once its estimated gap is within this factor of the tolerance.
PROMISING = 5.0
# Steps without progress before the multiplier method gives up: alone, and with a rescue at hand.
LONE_PATIENCE, SHORT_PATIENCE = 150, 25
# The gap of a badly scaled LP can rest for 25 interior-point steps while feasibility improves.
PATH_PATIENCE = 40
# A path whose error was within the first figure is lost once that has grown by the second.
NEAR_ERROR, LOST_GROWTH = 1e-5, 1e4
# The dual residual lags once all other errors are below this share of it.
DUAL_LAG = 0.3
# The share of its residual that an iterative solve may leave.
STEP_FORCING = 1e-3
# The patience of a pass that another origin or other units may help.
BRIEF_PATIENCE = 5
# A scaled iterate beyond this size shows that the units are wrong.
OUT_OF_SCALE = 1e4
# A pass gains four to twelve orders of magnitude on one side. Units change at most this often.
MAX_REFITS = 6


class LoopState(NamedTuple):
    """All that the loop needs in order to go on. A phase that cannot occur has None."""

    multiplier: Any
    path: Any
    finish: Any
    proximal: Any
    log: Log


class NewtonLoop:
    """The iteration on one scaled problem. Only a plain cone program has a finish.

    Its `tactics` may have fewer methods than the plan's.
    """

    def __init__(
        self,
        form: Form,
        plan: Plan,
        tactics: Tactics,
        monitor: Monitor,
        judge: Judge,
        levels: Element,
    ) -> None:
        self.form, self.monitor, self.judge = form, monitor, judge
        self.newton, self.tactics, self.has_rescue = plan.newton, tactics, plan.tactics.has_rescue
        # Linear rows must balance to the square of the tolerance. See `reductions.terms`.
        target = self.inner_tol = monitor.tolerances.target
        finest = jnp.maximum(target**2, LEAST_RESIDUAL[form.b.dtype.name])
        if plan.tactics.is_piecewise_linear:
            self.inner_tol = finest
        self.multiplier = MultiplierMethod(form, plan, self.inner_tol)
        self.path = InteriorPointMethod(form, plan, levels, target)
        if not form.is_plain_conic:
            # Its start is the caller's, whatever levels an earlier pass has found.
            self.path = SmoothPath(form, plan, jnp.ones_like(levels), target)
        self.finish = Finish(form, plan.tactics, target, finest)
        if tactics.has_proximal:
            self.proximal = ProximalMethod.of(form, judge.start, plan.newton.is_matrix_free)

    def start(self, x: Vector, warm: Warm | None, log: Log) -> LoopState:
        """The state before the first step of a pass. The log says which method takes it."""
        first = functools.partial(first_state, self.form, x, warm)
        is_wanted: Any = self.tactics.has_multiplier
        if is_wanted and self.tactics.has_rescue and self.tactics.has_costly_start:
            is_wanted = ~log.progress.uses_path
        return LoopState(
            only_if(is_wanted, first),
            self.path.start(x, log.progress.is_fitted) if self.tactics.has_path else None,
            self.finish.start(x, warm) if self.tactics.has_finish else None,
            self.proximal.start() if self.tactics.has_proximal else None,
            log,
        )

    def step(self, state: LoopState) -> LoopState:
        """One Newton step. A phase that cannot occur has a Python bool, and is not traced."""
        if self.tactics.has_proximal:
            return self._step_in_cone(state)
        form, path, multiplier, finish = self.form, self.path, self.multiplier, self.finish
        tactics = self.tactics
        uses_path = state.log.progress.uses_path if tactics.has_rescue else tactics.has_path
        path_state, multiplier_state, finish_state = state.path, state.multiplier, state.finish

        iterate = either(
            uses_path, lambda: path_state.candidate, lambda: multiplier.iterate(multiplier_state)
        )
        point, finishing, is_undecided = iterate[:2], cast(Any, False), cast(Any, False)
        if tactics.has_finish:
            may_begin = self._allows_trial(state, iterate, uses_path)
            schedule, projection = finish.attempt(finish_state, iterate, uses_path, may_begin)
            finishing = schedule.running
            is_undecided = not tactics.is_piecewise_linear and schedule.is_undecided
            point = select(finishing, projection[:2], point)
        on_path = tactics.has_path and uses_path & _negated(finishing)

        at = Residuals.at(form, *point)
        hessian = form.objective.hessian(at.x)
        if tactics.has_path and not form.is_plain_conic:
            path_state = path_state.told(is_centring=state.log.progress.wants_centring)
        course = only_if(on_path, lambda: path.linearise(path_state, at, hessian))
        model = either(
            finishing,
            lambda: finish.model(projection, at),
            lambda: either(
                uses_path, lambda: course.model, lambda: multiplier.model(multiplier_state, at)
            )._replace(damping=jnp.zeros((), at.x.dtype) if tactics.has_finish else None),
        )
        is_careful: Any = False
        if tactics.has_path and self.newton.may_be_careful:
            # Rounding in the Newton matrix shows as a dual residual that lags.
            progress = state.log.progress
            is_careful = path_state.scalars.is_careful | (progress.residual < NEAR_ERROR) & (
                progress.balance < DUAL_LAG
            )
            path_state = path_state.told(is_careful=is_careful)
        is_careful = is_careful is not False and is_careful & on_path
        factored = self._factored(at, hessian, model, is_careful, finishing)
        solution, direction = self._solve(factored, on_path, path_state, course)

        step = only_if(_negated(on_path), lambda: NewtonStep.of(form, at, model.frame, solution))
        follow = functools.partial(path.advance, course, direction, at, hessian)
        path_state = when(on_path, follow, path_state)
        candidate = either(on_path, lambda: path_state.candidate, lambda: step.candidate)
        is_diverging = tactics.has_path and uses_path & path_state.is_diverging
        log = self._observe(state.log.stepped(), candidate, is_diverging, finishing, is_undecided)

        descends = tactics.has_multiplier and log.is_running & _negated(uses_path | finishing)
        descend = functools.partial(multiplier.advance, at, step, factored, log.progress.balance)
        multiplier_state = when(descends, descend, multiplier_state)
        if tactics.has_finish:
            finish_state = FinishState(candidate.x, candidate.z, schedule)
        return LoopState(multiplier_state, path_state, finish_state, None, log)

    def _step_in_cone(self, state: LoopState) -> LoopState:
        """One step of `minimize`. The proximal algorithm has a linear system of its own."""
        form, path, progress = self.form, self.path, state.log.progress
        uses_path = progress.uses_path if self.tactics.has_rescue else self.tactics.has_path

        def follow(last: Any) -> Any:
            last = last.told(is_centring=progress.wants_centring)
            at, hessian = Residuals.at(form, last.x, last.z), form.objective.hessian(last.x)
            course = path.linearise(last, at, hessian)
            factored = self._factored(at, hessian, course.model, False, False)
            direction = self._solve(factored, True, last, course)[1]
            return path.advance(course, direction, at, hessian, last)

        on_path = when(uses_path, follow, state.path)
        descend = functools.partial(self.proximal.step, progress.residual)
        proximal = when(_negated(uses_path), descend, state.proximal)
        candidate = either(
            uses_path, lambda: on_path.candidate, lambda: self.proximal.candidate(proximal)
        )
        log = self._observe(state.log.stepped(), candidate, False, False, False)
        return LoopState(None, on_path, None, proximal, log)

    def _allows_trial(self, state: LoopState, iterate: Candidate, uses_path: Any) -> Any:
        """Whether a trial of the finish may begin.

        On half-lines a healthy path ends as soon as a trial would. On a large block a trial's step
        costs as much as three on the path. So in both cases only a slow path has trials.
        """
        is_late = state.log.progress.steps >= EASY_STEPS
        if self.newton.has_large_blocks:
            return _negated(uses_path) | is_late & (iterate.gap < NEAR_ERROR)
        if not (self.tactics.is_piecewise_linear and self.tactics.has_path):
            return True
        # At a kink the path converges only linearly.
        return (
            _negated(uses_path)
            | is_late
            | state.path.scalars.is_slow & (iterate.gap < self.inner_tol)
        )

    def _factored(
        self, at: Residuals, hessian: Any, model: LinearModel, is_careful: Any, finishing: Any
    ) -> Factored:
        form, tactics, share = self.form, self.tactics, cast(Any, 1)
        system = NewtonSystem.of(self.newton, hessian, form.A, model.frame)
        if form.least_ridge and form.is_plain_conic:
            # A column's rounding errors are those of its terms. More would pin a faint variable.
            share = jnp.minimum(ALIKE * self.judge.data.forces(at.z), 1)
        shift = ridge(form, share) + (0 if model.damping is None else model.damping)
        # A trial may fail, and is not worth many iterations.
        factor = system.factor(
            model.weights,
            shift,
            STEP_FORCING,
            has_path=tactics.has_path,
            is_careful=is_careful,
            is_brief=finishing,
        )
        return Factored(model, system, factor, tactics.is_damped, finishing)

    def _solve(self, factored: Factored, on_path: Any, path_state: Any, course: Any) -> Any:
        """The model's solution and, on the path, the direction that two more solves make of it."""
        right_side, path = factored.model.right_side, self.path
        if on_path is False:
            return factored.solve(right_side), None
        course = path.completed(course, right_side)

        # Solve 0 is the model's, and `first` then holds its solution: on the path, the rates.
        # Solves 1 and 2 are the predictor and the corrector.
        def stage(carry: tuple[Any, Unknowns, Any]) -> tuple[Any, Unknowns, Any]:
            number, first, direction = carry
            direction, side = when(
                number > 0,
                lambda both: path.next_side(path_state, course, both[0]),
                (direction, first),
            )
            solution = factored.solve(side)
            direction, first = lax.cond(
                number > 0,
                lambda: (path.direct(path_state, course, direction, first, solution), first),
                lambda: (direction, solution),
            )
            return number + 1, first, direction

        def goes_on(carry: tuple) -> Flag:
            return (carry[0] == 0) | on_path & (carry[0] < SOLVES)

        start = (0, right_side, Direction.blank(right_side, self.form.b))
        return lax.while_loop(goes_on, stage, start)[1:]

    def _observe(
        self,
        log: Log,
        candidate: Candidate,
        is_diverging: Any,
        finishing: Any,
        is_undecided: Any,
    ) -> Log:
        """Measure a candidate, unless it plainly cannot end the run."""
        form, monitor, due = self.form, self.monitor, cast(Any, True)
        if form.is_plain_conic and not monitor.solver.history and not monitor.solver.progress:
            near = jnp.sqrt(self.inner_tol * monitor.tolerances.target)
            due = candidate.gap <= PROMISING * (near + form.least_ridge)
            # A run that is slow, or will be cut short, must know its progress and its best point.
            late = jnp.minimum(EASY_STEPS, monitor.max_steps // 2)
            due |= is_diverging | (log.progress.steps >= late) | log.progress.passed
            due |= False if monitor.is_watched is None else monitor.is_watched

        def measure(log: Log) -> Log:
            verdict = self.judge(*candidate[:2])
            patience = self._patience(log, verdict, is_undecided)
            return monitor.observe(log, verdict, patience, finishing, is_undecided)

        return when(due, measure, log)

    def _patience(self, log: Log, verdict: Verdict, is_undecided: Any) -> Any:
        """The steps without progress that end a pass."""
        progress = log.progress
        is_alone = not self.has_rescue or progress.rescued
        patience: Any = jnp.where(is_alone, LONE_PATIENCE, SHORT_PATIENCE)
        patience = PROXIMAL_PATIENCE if self.tactics.has_proximal else patience
        patience = jnp.where(progress.uses_path, PATH_PATIENCE, patience)
        if self.form.softness is not None:
            return patience
        tol, found = self.monitor.tolerances.target, verdict.measures
        is_late = (progress.steps - progress.first_step >= SHORT_PATIENCE) | (
            progress.residual < NEAR_ERROR
        )
        may_refit = (progress.residual <= tol) | is_late & ~progress.rescued & (
            found.size > OUT_OF_SCALE
        )
        patience = jnp.where(may_refit & (progress.refits < MAX_REFITS), BRIEF_PATIENCE, patience)
        # After a trial that `is_undecided`, the path may just be far behind it.
        is_lost = progress.uses_path & (progress.residual < NEAR_ERROR) & _negated(is_undecided)
        is_lost &= found.residual > LOST_GROWTH * jnp.maximum(progress.residual, tol)
        return jnp.where(is_lost | progress.is_guess & (found.size > OUT_OF_SCALE), 0, patience)


def _negated(flag: Any) -> Any:
    return not flag if isinstance(flag, bool) else ~flag
