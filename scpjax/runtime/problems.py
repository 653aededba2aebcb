"""`solve` and `solve_batch` outside `jit`."""

import contextlib
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from scpjax.driver.call import Call
from scpjax.plan.presolve import Presolve, choose_presolve
from scpjax.problems import ConvexProgram, Problem
from scpjax.reductions.bounds import choose_split
from scpjax.reductions.chordal.plan import choose_decomposition
from scpjax.runtime.batch import Batch
from scpjax.runtime.pieces import Family, Member
from scpjax.solution import Solution

Shape = tuple[int, ...]


class _Given(Family):
    """A problem, of which the members' data are the missing parts.

    Attributes:
        presolve: That of a lone problem, or the decomposition of a batch.
    """

    shared: PyTree
    presolve: Presolve = eqx.field(static=True)

    def problem_of(self, data: PyTree) -> tuple[Problem, Presolve]:
        if data is None:
            return self.shared, self.presolve
        problem = eqx.combine(data, self.shared)
        return problem, self.presolve or choose_split(problem)


def solve_one(call: Call, device: Any) -> Solution:
    family = _Given(in_jit_dtypes(call.problem), choose_presolve(call.problem))
    member, warm = for_members(
        (Member(None, call.smoothing, call.gradient_smoothing), call.warm), (), ()
    )
    with _x64_for(call.problem):
        solution = Batch(family, call.solver, member, None, [device]).solve(warm).solution
    return jax.device_put(in_shape(solution, ()))


def solve_many(call: Call, is_batched: Call, batch: Shape, device: Any) -> Solution:
    """`is_batched` has a flag for each leaf of the call."""
    data, shared = eqx.partition(call.problem, is_batched.problem)
    flags = eqx.filter(is_batched.problem, is_batched.problem)
    member, warm = jax.tree.map(
        lambda leaf, flag: for_members(leaf, batch * flag, batch),
        (Member(data, call.smoothing, call.gradient_smoothing), call.warm),
        (Member(flags, is_batched.smoothing, is_batched.gradient_smoothing), is_batched.warm),
    )
    family = _Given(in_jit_dtypes(shared), choose_decomposition(call.problem))
    with _x64_for(call.problem):
        solution = (
            Batch(family, call.solver, member, math.prod(batch), [device]).solve(warm).solution
        )
    return jax.device_put(in_shape(solution, batch))


def in_jit_dtypes(tree: PyTree) -> PyTree:
    """The tree with its NumPy arrays in the dtypes that `jit` would give them."""

    def cast(leaf: Any) -> Any:
        is_numpy = isinstance(leaf, np.ndarray | np.generic)
        return np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype)) if is_numpy else leaf

    return jax.tree.map(cast, tree)


def for_members(tree: PyTree, axes: Shape, batch: Shape) -> PyTree:
    """Arrays with these batch `axes`, as NumPy's with one axis for all members of the `batch`."""

    def flat(leaf: Any) -> np.ndarray:
        leaf, shape = in_jit_dtypes(np.asarray(leaf)), np.shape(leaf)[len(axes) :]
        return np.broadcast_to(leaf, batch + shape).reshape(math.prod(batch), *shape)

    return jax.tree.map(flat, tree)


def in_shape(tree: PyTree, batch: Shape) -> PyTree:
    """The inverse of `for_members`."""
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), tree)


def _x64_for(problem: Problem) -> contextlib.AbstractContextManager[Any]:
    # The dtypes are settled, so x64 only spares the boundary. But f was traced for the caller's.
    return jax.enable_x64(jax.enable_x64.value or not isinstance(problem, ConvexProgram))
