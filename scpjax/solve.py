"""`solve`, and `check_derivative`, which examines its answer."""

from jax.typing import ArrayLike, DTypeLike

from scpjax.derivatives.report import DerivativeReport
from scpjax.driver.call import Call
from scpjax.driver.checks import raise_unless_optimal
from scpjax.driver.examine import examined
from scpjax.driver.intake import precision_of
from scpjax.problems import Problem
from scpjax.runtime.context import eager_device
from scpjax.runtime.problems import solve_one
from scpjax.solution import Solution
from scpjax.solvers.settings import ConeSolver
from scpjax.xla.alarm import watched


def solve(
    problem: Problem,
    solver: ConeSolver | None = None,
    *,
    warm_start: Solution | None = None,
    smoothing: ArrayLike | None = None,
    gradient_smoothing: ArrayLike | None = None,
    throw: bool = False,
) -> Solution:
    """Solve a problem. It works under `jit`, `vmap`, `grad`, `jvp` and `scan`.

    Args:
        problem: A `ConeProgram`, `StandardProgram` or `ConvexProgram`.
        solver: `Automatic()` by default, `ExponentialMultiplier()` or `InteriorPoint()`.
        warm_start: The solution of a similar problem. A failed or distant one is ignored.
        smoothing: ε > 0. Solve the entropy-smoothed problem instead: one exact step of the
            multiplier method from z = e with μ = 1/ε.
        gradient_smoothing: ε > 0. Keep the solution, but take the smoothed problem's derivative.
        throw: Raise an error unless the status is `optimal`.

    Returns:
        A `Solution`. Its `x`, `s`, `z` and `objective` are differentiable in the problem's data.
    """
    call = Call.checked(problem, solver, warm_start, smoothing, gradient_smoothing)
    device = eager_device(call)
    solution = watched(call.program(), call).whole if device is None else solve_one(call, device)
    if not throw:
        return solution
    precision = precision_of(call.problem, call.solver.precision)
    return raise_unless_optimal(solution, precision, call.solver.tol)


def check_derivative(
    problem: Problem,
    solution: Solution,
    *,
    smoothing: ArrayLike | None = None,
    precision: DTypeLike | None = None,
    x_mask: ArrayLike | None = None,
    z_mask: ArrayLike | None = None,
) -> DerivativeReport:
    """Find out whether the derivative of a solution is well defined and accurately computed.

    Args:
        problem: The problem that was solved.
        solution: What `solve` returned for it.
        smoothing: The `smoothing` of that solve, if any.
        precision: The `precision` of its solver, if any.
        x_mask: Which entries of x matter, by default all. Others need not be unique.
        z_mask: The same for z.
    """
    return examined(problem, solution, smoothing, precision, x_mask, z_mask)
