"""A call of `solve` under `jit`: its checked arguments, and the stages that they go through."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from scpjax.derivatives.alarm import Alarm
from scpjax.derivatives.implicit import derivative_only
from scpjax.form.objective import Scalar
from scpjax.pipeline.checks import check_call
from scpjax.pipeline.intake import (
    in_stage,
    precision_of,
    with_traced_objective,
    without_tiny_patterns,
)
from scpjax.pipeline.passes import Pause
from scpjax.pipeline.path import Restated, WarmStart, find, restate, restore, resume, unstarted
from scpjax.precision import Precision
from scpjax.problems import Problem
from scpjax.reductions.choice import Choice, choose
from scpjax.reductions.chordal.completion import completed
from scpjax.reductions.chordal.plan import Decomposition
from scpjax.solution import Solution, Status
from scpjax.solvers.monitor import is_usable
from scpjax.solvers.settings import Automatic, ConeSolver, Limits


class CheckedCall(NamedTuple):
    """The arguments of `solve`."""

    problem: Problem
    solver: ConeSolver
    warm: WarmStart | None
    width: Scalar | None
    gradient_width: Scalar | None

    @classmethod
    def of(
        cls,
        problem: Problem,
        solver: ConeSolver | None,
        warm_start: Solution | None,
        smoothing: ArrayLike | None,
        gradient_smoothing: ArrayLike | None,
    ) -> "CheckedCall":
        solver = Automatic() if solver is None else solver
        widths = check_call(problem, solver, warm_start, smoothing, gradient_smoothing)
        problem = with_traced_objective(without_tiny_patterns(problem), solver.precision)
        warm = None if warm_start is None else WarmStart.of(warm_start)
        return cls(problem, solver, warm, *widths)

    def run(self, alarm: Alarm, known: Decomposition | None = None) -> tuple[Solution, Alarm]:
        """Solve in one traced program."""
        (_, solution), alarm = self.run_in_parts(alarm, known)
        return solution, alarm

    def run_in_parts(self, alarm: Alarm, known: Decomposition | None) -> tuple["Finished", Alarm]:
        problem, (solver, limits) = self.problem, self.solver.split()
        stages = Stages(problem, choose(problem, known), solver, self.width, self.gradient_width)
        return _run(stages, limits, self.warm, alarm)


class Finished(NamedTuple):
    """A solution before and after its free entries are completed. The first is cheaper to use."""

    partial: Solution
    whole: Solution


@eqx.filter_jit
def _run(
    stages: "Stages", limits: Limits, warm: WarmStart | None, alarm: Alarm
) -> tuple[Finished, Alarm]:
    return stages.finish([own.find(limits, warm) for own in stages.solves], alarm)


class Stages(NamedTuple):
    """The iterations of a call, and then the plain arithmetic that gives its solution.

    `gradient_width` adds a second solve, so what passes between the stages is a list.
    """

    problem: Problem
    split: Choice
    solver: ConeSolver
    width: Scalar | None
    gradient_width: Scalar | None

    @property
    def solves(self) -> list["_Solve"]:
        # Smoothing regularises z alone, so a smoothed problem cannot change sides.
        split = self.split if self.width is None else None
        first = _Solve((self.problem, self.width), split, self.solver)
        if self.gradient_width is None:
            return [first]
        quiet = dataclasses.replace(self.solver, history=False, progress=None)
        return [first, _Solve((self.problem, self.gradient_width), None, quiet)]

    def unstarted(self) -> list[PyTree]:
        """Values of the types that `resume` saves."""
        return [own.unstarted() for own in self.solves]

    def resume(
        self, limits: Limits, warm: WarmStart, pause: Pause, saved: list[PyTree]
    ) -> tuple[list[PyTree], list[PyTree], Array]:
        """Iterate up to a pause. The results are for `finish`, for the next call, and a report."""
        pairs = zip(self.solves, saved, strict=True)
        results = [own.resume(limits, warm, pause, at) for own, at in pairs]
        found, saved, reports = map(list, zip(*results, strict=True))
        # The steps are those of the first solve, which goes on while either does.
        return found, saved, reports[0].at[0].max(reports[-1][0]) if reports[1:] else reports[0]

    def finish(self, found: list[PyTree], alarm: Alarm) -> tuple[Finished, Alarm]:
        *exact, last = self.solves
        solution, alarm = last.finish(found[-1], alarm)
        if exact:
            whole = exact[0].completed(exact[0].finish(found[0], None)[0])
            solution = _with_derivatives_of(solution, whole)
        return Finished(solution, last.completed(solution)), alarm


class _Solve(NamedTuple):
    data: tuple[Problem, Scalar | None]
    split: Choice
    solver: ConeSolver

    @property
    def _precision(self) -> Precision:
        return precision_of(self.data[0], self.solver.precision)

    def find(self, limits: Limits, warm: WarmStart | None) -> PyTree:
        return self._iterations(find, limits, warm)

    def unstarted(self) -> PyTree:
        return self._iterations(unstarted)

    def resume(self, limits: Limits, warm: WarmStart, pause: Pause, saved: PyTree) -> PyTree:
        return self._iterations(resume, limits, warm, pause=pause, saved=saved)

    def finish(self, found: PyTree, alarm: Alarm) -> tuple[Solution, Alarm]:
        dtype = self._precision.data

        def restored(data: Any, found: Any, alarm: Alarm) -> tuple[Solution, Alarm]:
            return restore(self._restated(data), found, alarm, dtype)

        return self._precision.run(restored, self.data, found, alarm)

    def completed(self, solution: Solution) -> Solution:
        if not isinstance(self.split, Decomposition):
            return solution
        complete = functools.partial(completed, self.split, self._precision.data)
        return self._precision.run(complete, self.data[0], solution)

    def _iterations(self, function: Any, *hints: Any, **more: Any) -> PyTree:
        dtype = self._precision.data

        def iterated(data: Any, hints: tuple, more: dict[str, Any]) -> PyTree:
            return function(self._restated(data), self.solver, *hints, data_dtype=dtype, **more)

        return self._precision.as_constant(iterated, self.data, hints, more)

    def _restated(self, data: tuple[Problem, Scalar | None]) -> Restated:
        return restate(in_stage(data[0]), self.split, data[1], self._precision.data)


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
