"""scpjax as an entrant, on a cone program and through its CVXPY layer."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import scpjax as sj
from benchmarks.batch.cases import ALL_LAYERS, TOLERANCES, Case
from benchmarks.peers.entrant import Answer, Task, Unsupported, place, structure
from scpjax.cli.arguments import SOLVERS
from scpjax.linalg.sparse import Pattern


class Scpjax:
    """Plain `jit(vmap(solve))`, or with `sharded`, `solve_batch` on all devices."""

    def __init__(
        self, problem: sj.ConeProgram, task: Task, sharded: bool, solver: str = "automatic"
    ) -> None:
        self.cone, self.gradient = problem.cone, task.gradient
        self.patterns = [_pattern(matrix) for matrix in (problem.A, problem.P)]
        self.axes = (
            0,
            0,
            *(None if M is None or M.ndim == 2 else 0 for M in (problem.A, problem.P)),
        )
        self.devices = jax.devices() if sharded else jax.devices()[:1]
        settings = SOLVERS[solver](tol=task.tol)

        def one(data: tuple[Any, ...], previous: sj.Solution | None) -> sj.Solution:
            return sj.solve(self._program(*data), settings, warm_start=previous)

        def batch(data: tuple[Any, ...], previous: sj.Solution | None) -> sj.Solution:
            if sharded:
                return sj.solve_batch(self._program(*data), settings, warm_start=previous)
            return jax.vmap(one, (self.axes, 0))(data, previous)

        def loss(data: tuple[Any, ...], previous: sj.Solution | None) -> tuple[jax.Array, Any]:
            solution = batch(data, previous)
            return jnp.sum(solution.x**2) / 2, solution

        self.function = jax.jit(jax.grad(loss, has_aux=True) if task.gradient else batch)

    def _program(self, q: Any, b: Any, A: Any, P: Any) -> sj.ConeProgram:
        return sj.ConeProgram(q, A, b, self.cone, P)

    def load(self, problem: sj.ConeProgram) -> tuple[Any, ...]:
        matrices = [
            M if at is None else sj.SparseMatrix(M[..., at.rows, at.columns], at)
            for M, at in zip((problem.A, problem.P), self.patterns, strict=True)
        ]
        return place((problem.q, problem.b, *matrices), self.axes, self.devices)

    def solve(self, data: tuple[Any, ...], previous: sj.Solution | None) -> Any:
        return jax.block_until_ready(self.function(data, previous))

    def answer(self, data: tuple[Any, ...], result: Any) -> Answer:
        gradient, solution = result if self.gradient else ((None, None), result)
        return _answer(solution, *gradient[:2])


class ScpjaxLayer:
    """A layer under plain `jit(vmap(...))`, or with `sharded`, on all devices.

    It starts from the model's parameters, and differentiates with respect to all of them.
    """

    def __init__(
        self, problem: sj.ConeProgram, task: Task, sharded: bool, solver: str, case: Case
    ) -> None:
        if case.mode == "warm":
            raise Unsupported("the sequence moves q and b, which a layer does not take")
        model, devices = case.model(), jax.devices() if sharded else None
        layer = model.layer(SOLVERS[solver](tol=task.tol), devices=devices)
        batch = layer.solve if sharded else jax.vmap(layer.solve, model.axes)
        self.values = place(model.arrays(case.dtype), model.axes, devices or jax.devices()[:1])

        def loss(values: tuple[Any, ...]) -> tuple[jax.Array, Any]:
            (output,), solution = batch(*values)
            return jnp.sum(output**2) / 2, (output, solution)

        self.function = jax.jit(jax.grad(loss, has_aux=True) if task.gradient else loss)

    def load(self, problem: sj.ConeProgram) -> tuple[Any, ...]:
        return self.values

    def solve(self, data: tuple[Any, ...], previous: None) -> Any:
        return jax.block_until_ready(self.function(data))

    def answer(self, data: tuple[Any, ...], result: Any) -> Answer:
        return _answer(result[1][1])


def program_for(case: Case, solver: str = "automatic") -> tuple[Any, tuple[Any, ...]]:
    """The jitted function of a case under plain `vmap`, and its arguments."""
    problem, *later = case.problems()
    task = Task(TOLERANCES[case.dtype], case.mode == "gradient")
    if case.family in ALL_LAYERS and not later:
        layer = ScpjaxLayer(problem, task, False, solver, case)
        return layer.function, (layer.load(problem),)
    own = Scpjax(problem, task, False, solver)
    previous = own.solve(own.load(problem), None) if later else None
    return own.function, (own.load(later[0] if later else problem), previous)


def _answer(solution: sj.Solution, *gradients: Any) -> Answer:
    steps, rescued = solution.stats.newton_steps, solution.stats.rescued
    return Answer(*jax.device_get((solution.x, solution.s, solution.z, steps, rescued, *gradients)))


def _pattern(matrix: np.ndarray | sj.SparseMatrix | None) -> Pattern | None:
    """Where a dense matrix has entries, unless that is everywhere."""
    if not isinstance(matrix, np.ndarray):
        return None
    rows, columns = structure(matrix)
    shape = matrix.shape[-2:]
    return None if len(rows) == np.prod(shape) else Pattern(rows, columns, shape)
