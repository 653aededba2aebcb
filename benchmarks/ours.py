"""scpjax as an entrant, on a cone program."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import scpjax as sj
from benchmarks.peers.entrant import Answer, Task, place, structure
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
        return answer_of(solution, *gradient[:2])


class Lockstep(Scpjax):
    """The same by an accelerator's route, on any device."""

    def solve(self, data: tuple[Any, ...], previous: sj.Solution | None) -> Any:
        # `beside` runs this module with other checkouts, which may lack the name.
        from scpjax.xla.routing import lockstep

        with lockstep():
            return super().solve(data, previous)


def answer_of(solution: sj.Solution, *gradients: Any) -> Answer:
    steps, rescued = solution.stats.newton_steps, solution.stats.rescued
    return Answer(*jax.device_get((solution.x, solution.s, solution.z, steps, rescued, *gradients)))


def _pattern(matrix: np.ndarray | sj.SparseMatrix | None) -> Pattern | None:
    """Where a dense matrix has entries, unless that is everywhere."""
    if not isinstance(matrix, np.ndarray):
        return None
    rows, columns = structure(matrix)
    shape = matrix.shape[-2:]
    return None if len(rows) == np.prod(shape) else Pattern(rows, columns, shape)
