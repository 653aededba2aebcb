"""A call of `solve`: its checked arguments, and the stages that they go through."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from scpjax.derivatives.implicit import derivative_only
from scpjax.driver.checks import check_call
from scpjax.driver.driver import blank_saved, drive
from scpjax.driver.intake import (
    in_stage,
    precision_of,
    with_traced_objective,
    without_tiny_patterns,
)
from scpjax.driver.restore import restore
from scpjax.driver.state import Driven, Found, Pause, WarmStart
from scpjax.form.objective import Scalar
from scpjax.plan.plan import Plan
from scpjax.plan.presolve import Presolve, choose_presolve
from scpjax.plan.restate import Restated, plan_for_member, restate
from scpjax.problems import Problem
from scpjax.reductions.chordal.completion import completed
from scpjax.reductions.chordal.plan import Decomposition
from scpjax.solution import Solution, Status
from scpjax.solvers.monitor import is_usable
from scpjax.solvers.settings import Automatic, ConeSolver, Limits
from scpjax.xla.alarm import Alarm
from scpjax.xla.members import per_member
from scpjax.xla.precision import Precision


class Call(NamedTuple):
    """The arguments of `solve`."""

    problem: Problem
    solver: ConeSolver
    warm: WarmStart | None
    smoothing: Scalar | None
    gradient_smoothing: Scalar | None

    @classmethod
    def checked(
        cls,
        problem: Problem,
        solver: ConeSolver | None,
        warm_start: Solution | None,
        smoothing: ArrayLike | None,
        gradient_smoothing: ArrayLike | None,
    ) -> "Call":
        solver = Automatic() if solver is None else solver
        smoothings = check_call(problem, solver, warm_start, smoothing, gradient_smoothing)
        problem = with_traced_objective(without_tiny_patterns(problem), solver.precision)
        warm = None if warm_start is None else WarmStart.of(warm_start)
        return cls(problem, solver, warm, *smoothings)

    def program(
        self, known: Decomposition | None = None
    ) -> Callable[[Alarm], tuple["Finished", Alarm]]:
        """The whole solve, as one traced function of an alarm."""
        presolve, (solver, limits) = choose_presolve(self.problem, known), self.solver.split()
        stages = Stages(self.problem, presolve, solver, self.smoothing, self.gradient_smoothing)
        return functools.partial(_run, stages, limits, self.warm)


class Finished(NamedTuple):
    """A solution before and after its free entries are completed. The first is cheaper to use."""

    partial: Solution
    whole: Solution


@eqx.filter_jit
def _run(
    stages: "Stages", limits: Limits, warm: WarmStart | None, alarm: Alarm
) -> tuple[Finished, Alarm]:
    return stages.conclude(stages.iterate(limits, warm).found, alarm)


class Stages(NamedTuple):
    """The iterations of a call, which are a constant to autodiff, and the arithmetic after them.

    `gradient_smoothing` adds a second solve, so what passes between the stages is a list.
    """

    problem: Problem
    presolve: Presolve
    solver: ConeSolver
    smoothing: Scalar | None
    gradient_smoothing: Scalar | None

    def iterate(self, limits: Limits, warm: WarmStart | None, pause: Pause | None = None) -> Driven:
        """Drive each solve to its end, or to a pause."""
        results = []
        for index, task in enumerate(self._tasks):
            share = pause and pause._replace(saved=pause.saved[index])
            results.append(task.precision.as_constant(task.iterate, task.data, limits, warm, share))
        found, saved, reports = map(list, zip(*results, strict=True))
        report = reports[0]
        if pause and reports[1:]:
            # The steps are those of the first solve, which goes on while either does.
            report = report.at[0].max(reports[1][0])
        return Driven(found, saved, report)

    def blank_saved(self) -> list[PyTree]:
        """A value of the type of `Pause.saved`."""
        return [task.precision.as_constant(task.blank_saved, task.data) for task in self._tasks]

    def conclude(self, found: list[PyTree], alarm: Alarm) -> tuple[Finished, Alarm]:
        """The caller's solution, with its derivatives."""
        *exact, last = self._tasks
        solution, alarm = last.solution(found[-1], alarm)
        if exact:
            whole = exact[0].completed(exact[0].solution(found[0], None)[0])
            solution = _with_derivatives_of(solution, whole)
        return Finished(solution, last.completed(solution)), alarm

    @property
    def plan(self) -> Plan:
        """That of the first solve, without tracing it."""
        return plan_for_member(
            self.problem, self.solver.methods, self.presolve, self.smoothing is not None
        )

    @property
    def _tasks(self) -> list["_Task"]:
        # Smoothing regularises z alone, so a smoothed problem cannot change sides.
        presolve = self.presolve if self.smoothing is None else None
        precision = precision_of(self.problem, self.solver.precision)
        first = _Task((self.problem, self.smoothing), presolve, self.solver, precision)
        if self.gradient_smoothing is None:
            return [first]
        quiet = dataclasses.replace(self.solver, history=False, progress=None)
        return [first, _Task((self.problem, self.gradient_smoothing), None, quiet, precision)]


Data = tuple[Problem, Scalar | None]
"""A problem and its smoothing."""


class _Task(NamedTuple):
    """One solve. A method that takes `data` runs in a stage of `precision`, which converts them."""

    data: Data
    presolve: Presolve
    solver: ConeSolver
    precision: Precision

    def iterate(
        self, data: Data, limits: Limits, warm: WarmStart | None, pause: Pause | None
    ) -> Driven:
        problem = lax.stop_gradient(self._restated(data))
        member = functools.partial(drive, self.solver, self.precision.data)
        # A call from the host costs more than one kernel for a lone member's loop would save.
        return per_member(member, problem.plan.newton.lanes, merges_alone=pause is None)(
            problem, limits, warm, pause
        )

    def blank_saved(self, data: Data) -> PyTree:
        return blank_saved(self.solver, self.precision.data, self._restated(data))

    def solution(self, found: PyTree, alarm: Alarm) -> tuple[Solution, Alarm]:
        def restored(data: Data, found: Found, alarm: Alarm) -> tuple[Solution, Alarm]:
            return restore(self._restated(data), found, alarm, self.precision.data)

        return self.precision.run(restored, self.data, found, alarm)

    def completed(self, solution: Solution) -> Solution:
        if not isinstance(self.presolve, Decomposition):
            return solution
        complete = functools.partial(completed, self.presolve, self.precision.data)
        return self.precision.run(complete, self.data[0], solution)

    def _restated(self, data: Data) -> Restated:
        (problem, smoothing), precision = data, self.precision
        restated = restate(
            in_stage(problem), self.solver.methods, self.presolve, smoothing, precision.data
        )
        restated.plan.memory(precision.arithmetic).check()
        return restated


@jax.numpy_dtype_promotion("standard")
def _with_derivatives_of(smoothed: Solution, solution: Solution) -> Solution:
    """`solution`, with the derivatives of `smoothed`. It is `inaccurate` if that solve failed."""
    usable = is_usable(solution.status)

    def graft(field: str) -> Array:
        change = jnp.where(usable, derivative_only(getattr(smoothed, field)), 0)
        return lax.stop_gradient(getattr(solution, field)) + change

    status = jnp.where(
        usable & ~is_usable(smoothed.status), int(Status.inaccurate), solution.status
    )
    status = jnp.where(smoothed.status == Status.invalid_data, smoothed.status, status)
    x, s, z, objective = map(graft, ("x", "s", "z", "objective"))
    return Solution(x, s, z, objective, status, solution.stats, solution.history)
