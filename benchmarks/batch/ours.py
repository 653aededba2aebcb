"""scpjax as an entrant through its CVXPY layer, and the jitted function of any case."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

import scpjax as sj
from benchmarks.batch.cases import ALL_LAYERS, TOLERANCES, Case
from benchmarks.ours import Scpjax, answer_of
from benchmarks.peers.entrant import Answer, Task, Unsupported, place
from scpjax.cli.arguments import SOLVERS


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

        def as_cone_program(*values: Any) -> sj.Solution:
            return sj.solve(layer.program(*values), layer.solver)

        self.conic = jax.vmap(as_cone_program, model.axes) if layer.explain().kept else None
        self.tol = task.tol
        self.function = jax.jit(jax.grad(loss, has_aux=True) if task.gradient else loss)

    def load(self, problem: sj.ConeProgram) -> tuple[Any, ...]:
        return self.values

    def solve(self, data: tuple[Any, ...], previous: None) -> Any:
        return jax.block_until_ready(self.function(data))

    def answer(self, data: tuple[Any, ...], result: Any) -> Answer:
        solution = result[1][1]
        if self.conic is None:
            return answer_of(solution)
        # A layer that keeps atoms has no point of the cone program for the judge. So that program
        # is solved too, and its point counts where the layer has reached the same value.
        conic = self.conic(*data)
        errors = jnp.abs(solution.objective - conic.objective) / (1 + jnp.abs(conic.objective))
        agrees = (solution.status == sj.Status.optimal) & (errors <= 2 * self.tol)
        x = jnp.where(agrees[:, None], conic.x, jnp.nan)
        return answer_of(dataclasses.replace(conic, x=x, stats=solution.stats))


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
