"""What happens to a caller's problem before its path: its storage, and the dtype to solve in."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from scpjax.inputs import is_tiny_pattern
from scpjax.problems import ConvexProgram, Problem, member_shapes
from scpjax.reductions.automorphisms import has_plain_norms
from scpjax.xla.precision import Precision
from scpjax.xla.traced import Traced, arrays_of, trace_objective

P = TypeVar("P", bound=Problem)


def without_tiny_patterns(problem: Problem) -> Problem:
    """The problem with A and P dense, where they are tiny. Call it outside `jit`."""
    names = [name for name in ("A", "P") if is_tiny_pattern(getattr(problem, name, None))]
    if "A" in names and has_plain_norms(problem):
        # Only the pattern tells that they need no more than one unit each.
        names.remove("A")
    if not names:
        return problem
    return eqx.tree_at(lambda p: [getattr(p, n) for n in names], problem, replace_fn=np.asarray)


def data_dtype(problem: Problem) -> np.dtype:
    """The dtype of the problem's arrays together, and so of its solution."""
    data = jax.tree.leaves([getattr(problem, name) for name in member_shapes(problem)])
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*data, jnp.float32)


def with_traced_objective(problem: P, wanted: DTypeLike | None) -> P:
    """The problem with any f traced as it is now. Call it outside `jit`."""
    if not isinstance(problem, ConvexProgram):
        return problem
    f = trace_objective(problem.f, problem.args, problem.A.shape[-1], data_dtype(problem), wanted)
    return with_objective(problem, f, arrays_of(problem.args))


def precision_of(problem: Problem, wanted: DTypeLike | None) -> Precision:
    """The precision to solve in. A traced f holds it."""
    if isinstance(f := getattr(problem, "f", None), Traced):
        return f.precision
    return Precision.choose(data_dtype(problem), wanted)


def in_stage(problem: Problem) -> Problem:
    """The problem with the constants of a traced f ready for use."""
    if not isinstance(f := getattr(problem, "f", None), Traced):
        return problem
    return eqx.tree_at(lambda p: p.f, problem, f.restored())


def with_objective(problem: P, f: Any, args: Any) -> P:
    """A `ConvexProgram` with another f and `args`, and its data untouched."""
    return eqx.tree_at(lambda p: (p.f, p.args), problem, (f, args), is_leaf=lambda a: a is None)
