"""What layers need around a `Solution`: one to start a loop with, and a guard on their output."""

import jax.numpy as jnp
from jaxtyping import Array, Inexact

from scpjax.problems import Problem
from scpjax.solution import History, Solution, Stats, Status
from scpjax.solvers.monitor import is_usable
from scpjax.solvers.settings import Solver


def cold_start(problem: Problem, solver: Solver) -> Solution:
    """The solution after no steps. It has the types of a real one, and `solve` ignores it."""
    (m, n), dtype = problem.A.shape, jnp.result_type(problem.b)
    x, s, z = (jnp.zeros(size, dtype) for size in (n, problem.cone.dim, m))
    unknown = jnp.full((), jnp.inf, dtype)
    stats = Stats(jnp.int32(0), unknown, unknown, unknown, jnp.asarray(False))
    history = History(*[jnp.full(solver.max_steps, jnp.nan, dtype)] * 4) if solver.history else None
    return Solution(x, s, z, unknown, jnp.int32(Status.max_steps), stats, history)


def answer_or_nan(value: Inexact[Array, "..."], solution: Solution) -> Inexact[Array, "..."]:
    """NaN after a failed solve, so that a certificate cannot pass for an answer.

    The selection also stops the NaN on its way back: the gradient is zero.
    """
    return jnp.where(is_usable(solution.status), value, jnp.nan)
