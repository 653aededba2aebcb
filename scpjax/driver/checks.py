"""What `solve` checks at trace time, and the error that `throw=True` raises."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax

from scpjax.problems import (
    ConeProgram,
    ConvexProgram,
    OverCone,
    Problem,
    StandardProgram,
    member_shapes,
)
from scpjax.solution import Solution, SolveError, Status
from scpjax.solvers.proximal.method import EntropicProximal
from scpjax.solvers.settings import ConeSolver
from scpjax.xla.branches import select
from scpjax.xla.precision import Precision

ADVICE = {
    Status.optimal: "",
    Status.inaccurate: "The solver stopped just short of the tolerance. Try a larger `tol`.",
    Status.primal_infeasible: "No point meets the constraints.",
    Status.dual_infeasible: "The objective is unbounded, or no point meets the constraints.",
    Status.max_steps: "The steps ran out. Try a larger `max_steps`.",
    Status.invalid_data: (
        "The data hold a NaN or a misplaced infinity, or P is not a full symmetric positive "
        "semidefinite matrix, or smoothing is not positive, or f is not finite at the start, or "
        "a layer's parameter has the wrong sign."
    ),
    Status.numerical_error: "The iteration stalled. Try another solver, or rescale the problem.",
}
STOPPED_SHORT = (Status.inaccurate, Status.max_steps, Status.numerical_error)
# A solve loses about this many rounding units, and rounding its results this many.
ARITHMETIC_UNITS, RESULT_UNITS = 100, 10


def check_call(problem: Any, solver: Any, warm_start: Any, *smoothings: Any) -> list[Any]:
    """Check the arguments of `solve`, and return the two smoothing parameters as arrays or None."""
    check_problem(problem)
    is_proximal = isinstance(solver, EntropicProximal) and not isinstance(problem, OverCone)
    if is_proximal or not isinstance(solver, ConeSolver):
        raise TypeError(
            "solver must be Automatic(), ExponentialMultiplier() or InteriorPoint(), "
            f"not {solver!r}."
        )
    if warm_start is not None:
        check_solution("warm_start", warm_start, problem)
    names = ("smoothing", "gradient_smoothing")
    return [as_smoothing(name, value) for name, value in zip(names, smoothings, strict=True)]


def check_problem(problem: Any) -> None:
    """Refuse what is not one problem. Shapes can change after construction, under `tree_at`."""
    if not isinstance(problem, ConeProgram | StandardProgram | ConvexProgram):
        raise TypeError(
            "problem must be a ConeProgram, StandardProgram or ConvexProgram, not "
            f"{type(problem).__name__}. To solve a file, use solve(read(path))."
        )
    for name, shape in member_shapes(problem).items():
        value = getattr(problem, name)
        if value is not None and (found := np.shape(value)) != shape:
            raise ValueError(
                f"{name} has shape {found} but must have shape {shape}. "
                "For a batch, use jax.vmap(solve) or solve_batch."
            )


def check_solution(name: str, solution: Any, problem: Problem) -> None:
    """Refuse a solution that cannot belong to a problem of this shape."""
    if not isinstance(solution, Solution):
        raise TypeError(f"{name} must be an earlier Solution, not {type(solution).__name__}.")
    m, n = problem.A.shape
    shapes = [part.shape for part in (solution.x, solution.s, solution.z)]
    check_lengths(name, shapes, (n, problem.cone.dim, m))


def check_lengths(name: str, shapes: Sequence[tuple[int, ...]], lengths: Sequence[int]) -> None:
    """The same for the shapes of its x, s and z."""
    for field, found, length in zip("xsz", shapes, lengths, strict=True):
        if found != (length,):
            raise ValueError(f"{name}.{field} has shape {found} but must have shape ({length},).")


def as_smoothing(name: str, value: Any) -> Any:
    """A smoothing parameter as an array, so that a new value compiles nothing."""
    if value is None:
        return None
    if np.shape(value) != ():
        raise ValueError(f"{name} must be one number, not an array of shape {np.shape(value)}.")
    if not isinstance(value, jax.core.Tracer) and not 0 < np.asarray(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}. None turns it off.")
    return value if isinstance(value, jax.Array) else np.asarray(value, float)


def advice(status: Status, precision: Precision | None = None, tol: float | None = None) -> str:
    """What a status means and what to try, given how the solve was run if that is known."""
    if precision is None or status not in STOPPED_SHORT:
        return ADVICE[status]
    limits = (
        (precision.arithmetic, ARITHMETIC_UNITS, "arithmetic", "`precision=jnp.float64`"),
        (precision.data, RESULT_UNITS, "results", "float64 data, with x64 on"),
    )
    for dtype, units, part, remedy in limits:
        if tol is not None and tol < (finest := units * np.finfo(dtype).eps):
            other = f", or use {remedy}" if dtype == np.float32 else ""
            return (
                f"`tol` is {tol:g}, but {dtype} {part} cannot be relied on below {finest:.0e}. "
                f"Raise `tol`{other}."
            )
    if precision.arithmetic == np.float32:
        return f"{ADVICE[status]} The arithmetic was float32: try `precision=jnp.float64`."
    return ADVICE[status]


@jax.numpy_dtype_promotion("standard")
def raise_unless_optimal(
    solution: Solution, precision: Precision | None = None, tol: float | None = None
) -> Solution:
    """Raise `SolveError` now, or Equinox's runtime error when a traced solve runs."""
    messages = [f"The solve ended as `{s.name}`. {advice(s, precision, tol)}" for s in Status]
    status = solution.status
    if not isinstance(status, jax.core.Tracer):
        if int(status) != Status.optimal:
            raise SolveError(messages[int(status)])
        return solution
    checked = eqx.branched_error_if(solution, status != Status.optimal, status, messages)
    # The check is dropped unless something uses it. A gradient may use no value, but it uses this.
    return select(checked.status == Status.optimal, checked, lax.stop_gradient(checked))
