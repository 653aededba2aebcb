"""The maps from a cone program's x and z back to a model's variables and dual variables.

CVXPY's way back only moves and scales entries. Each map is therefore found by running it on a few
probes, and is kept as a gather.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from scpjax.cvxpy.internals import Reduced, Values
from scpjax.driver.call import Finished
from scpjax.driver.carry import answer_or_nan
from scpjax.fusion.arrays import take
from scpjax.solution import Solution


class Gather(NamedTuple):
    """Each entry of the result is a multiple of one entry of a vector."""

    indices: Int[np.ndarray, "*shape"]
    factors: Float[np.ndarray, "*shape"]

    def __call__(self, vector: Float[Array, " n"]) -> Float[Array, "*shape"]:
        if not self.factors.any():
            return jnp.zeros(self.factors.shape, vector.dtype)
        entries = take(vector, self.indices.ravel()).reshape(self.indices.shape)
        return self.factors.astype(vector.dtype) * entries


@dataclasses.dataclass(frozen=True, eq=False)
class Output:
    """One result of a layer: the field of the solution that holds it, and where."""

    field: str
    parts: list[Gather]
    is_logarithm: bool = False
    """The cone program of a geometric program holds the logarithms of its variables."""

    def __call__(self, solution: Solution) -> Inexact[Array, "..."]:
        parts = [gather(getattr(solution, self.field)) for gather in self.parts]
        if self.is_logarithm:
            return jnp.exp(parts[0])
        return parts[0] if len(parts) == 1 else lax.complex(*parts)

    def on_the_host(self, vector: np.ndarray) -> np.ndarray:
        real, *imaginary = (part.factors * vector[part.indices] for part in self.parts)
        return np.exp(real) if self.is_logarithm else real + 1j * sum(imaginary)


def read_off(
    outputs: Sequence[Output], is_geometric: bool, reads_free: bool, finished: Finished
) -> tuple[tuple[Array, ...], Solution]:
    """A layer's variables, and the solution with the model's own objective."""
    solution, source = finished.whole, finished.whole if reads_free else finished.partial
    variables = tuple(answer_or_nan(output(source), source) for output in outputs)
    if is_geometric:
        solution = dataclasses.replace(solution, objective=jnp.exp(solution.objective))
    return variables, solution


def outputs(
    problem: cp.Problem, variables: Sequence[cp.Variable], reduced: Reduced
) -> list[Output]:
    """The map for each of `variables`, which are the model's or its constraints' dual variables."""
    primal = {variable.id for variable in problem.variables()}
    wanted = {variable.id for variable in variables}
    constraints = [c for c in problem.constraints if wanted & {v.id for v in c.dual_variables}]
    dual = {variable.id for constraint in constraints for variable in constraint.dual_variables}
    dual_values = functools.partial(reduced.dual_values, constraints)

    @functools.cache
    def probe(way_back: Callable[[np.ndarray], Values], size: int) -> list[Values]:
        return [way_back(np.arange(1.0, size + 1) ** power) for power in range(3)]

    def output(variable: cp.Variable) -> Output:
        if variable.id in primal:
            gathers = _gathers(variable, probe(reduced.primal_values, reduced.columns))
            return Output("x", gathers, reduced.is_geometric)
        if variable.id in dual:
            return Output("z", _gathers(variable, probe(dual_values, reduced.rows)))
        raise ValueError(
            f"{variable.name()} is neither a variable of the problem nor a dual variable of one "
            "of its constraints."
        )

    return [output(variable) for variable in variables]


def dense(value: Any) -> np.ndarray:
    return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)


def _gathers(variable: cp.Variable, probes: list[Values]) -> list[Gather]:
    """Read the gathers off the images of the vectors with entries 1, k and k²."""
    if variable.size and variable.id not in probes[0]:
        raise ValueError(f"CVXPY cannot recover {variable.name()} from the cone program.")
    found = [dense(values.get(variable.id, np.zeros(0))) for values in probes]
    images = np.reshape(found, (len(probes), *variable.shape))
    is_complex = variable.is_complex() or np.iscomplexobj(images)
    gathers = []
    for factors, first, second in (images.real, images.imag)[: 1 + is_complex]:
        labels = np.rint(first / np.where(factors == 0, 1, factors))
        if not np.allclose([first, second], [factors * labels, factors * labels**2], 1e-12, 0):
            raise ValueError(f"CVXPY recovers {variable.name()} by more than moving entries.")
        gathers.append(Gather(np.asarray(np.maximum(labels - 1, 0), int), np.asarray(factors)))
    return gathers
