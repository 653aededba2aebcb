"""The solver to pass to CVXPY's `problem.solve`."""

import dataclasses
import time
from typing import Any, NamedTuple

import cvxpy as cp
import equinox as eqx
import jax
import numpy as np

from scpjax.cvxpy.frozen import frozen_parameters, has_parametric_form
from scpjax.cvxpy.internals import INFEASIBLE_OR_UNBOUNDED, Data
from scpjax.cvxpy.options import LIMITS, TOLERANCES, Options, print_step, settings_or_default
from scpjax.cvxpy.target import Target, cone_of
from scpjax.driver.checks import ADVICE
from scpjax.problems import ConeProgram
from scpjax.runtime.context import wishing
from scpjax.solution import Solution, Status
from scpjax.solve import solve
from scpjax.solvers.settings import ConeSolver

# CVXPY has no values to unpack for the other statuses, so they raise its SolverError.
STATUSES = {
    Status.optimal: cp.OPTIMAL,
    Status.inaccurate: cp.OPTIMAL_INACCURATE,
    Status.primal_infeasible: cp.INFEASIBLE,
    Status.max_steps: cp.USER_LIMIT,
}
# What a ray of descent proves, by the status of the search for a feasible point.
RAY_STATUSES = {
    Status.optimal: cp.UNBOUNDED,
    Status.inaccurate: cp.UNBOUNDED_INACCURATE,
    Status.primal_infeasible: cp.INFEASIBLE,
}
# CVXPY acts on these keywords itself, and passes them on all the same.
CVXPY_OPTIONS = {"use_quad_obj"}


class RawResult(NamedTuple):
    """What a solve hands to `invert`. The status is CVXPY's, or None for an error."""

    solution: Solution
    status: str | None
    seconds: float


class Solver(Target):
    """A CVXPY solver for every continuous DCP or DGP model: `problem.solve(solver=Solver())`.

    It works in float64 whether or not x64 is on. The keywords `tol`, `max_steps`, `history` and
    `progress` of `problem.solve` override the settings, and `time_limit` bounds the seconds of
    iterating. The full `Solution` is left in `problem.solver_stats.extra_stats`.

    Args:
        solver: `Automatic()` by default, `ExponentialMultiplier()` or `InteriorPoint()`.
    """

    _met_frozen_parameter = _met_parametric_form = False

    def __init__(self, solver: ConeSolver | None = None) -> None:
        super().__init__()
        self.settings = settings_or_default(solver)

    # CVXPY drops its reductions and the warm start when the solver differs from the last one.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Solver) and bool(self.settings == other.settings)

    def __hash__(self) -> int:
        return hash(self.settings)

    def inspect(self, model: cp.Problem) -> None:
        # `may_keep` cannot tell one model from another, so this holds for all from now on.
        self._met_frozen_parameter |= bool(frozen_parameters(model))
        self._met_parametric_form |= has_parametric_form(model)
        super().inspect(model)

    def may_keep(self, has_P: bool) -> bool:
        return not self._met_frozen_parameter and (has_P or not self._met_parametric_form)

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any] | None,
        solver_cache: dict[str, Any] | None = None,
    ) -> RawResult:
        settings = _with_options(self.settings, solver_opts or {})
        cache = {} if solver_cache is None else solver_cache
        started = time.perf_counter()
        with jax.enable_x64(True):
            program = _program(data)
            if verbose:
                print(f"scpjax: {len(program.q)} variables, cone {program.cone}")
                print(f"{'step':>5}{'objective':>16}{'primal':>10}{'dual':>10}{'gap':>10}")
                settings = dataclasses.replace(settings, progress=settings.progress or print_step)
            earlier = cache.get(self.name()) if warm_start else None
            limit = (solver_opts or {}).get("time_limit")
            with wishing(starts_warm=True, time_limit=limit, verbose=verbose or None):
                solution, status = _settled(program, settings, earlier)
            jax.effects_barrier()
        seconds = time.perf_counter() - started
        if verbose:
            print(solution)
        cache[self.name()] = solution
        return RawResult(solution, status, seconds)

    def invert(self, result: RawResult, inverse_data: Any) -> Any:
        solution, status, seconds = result
        if status is None:
            failure = Status(int(solution.status))
            raise cp.SolverError(f"scpjax ended as `{failure.name}`. {ADVICE[failure]}")
        run = {"seconds": seconds, "steps": int(solution.stats.newton_steps), "details": solution}
        # These copies are writable, and leave the warm start as it is.
        x, z = np.array(solution.x), np.array(solution.z)
        return self.solution(status, float(solution.objective), x, z, inverse_data, **run)


def _with_options(settings: ConeSolver, options: dict[str, Any]) -> ConeSolver:
    """Other solvers' tolerances and limits mean what they do to a layer."""
    setting_names = [*(field.name for field in dataclasses.fields(settings)), "time_limit"]
    if unknown := sorted(options.keys() - CVXPY_OPTIONS - {*setting_names, *TOLERANCES, *LIMITS}):
        raise TypeError(
            f"scpjax has no option {unknown[0]!r}. It takes {', '.join(setting_names)}."
        )
    given = {k: v for k, v in options.items() if k not in (*CVXPY_OPTIONS, "time_limit")}
    translator = Options({})
    translator.warn(settings, given)
    return translator.settings(settings, given, np.float64)


def _program(data: dict[str, Any]) -> ConeProgram:
    q, A, b, cones, P, offset = Data.of(data)
    return ConeProgram(q, A, b, cone_of(cones), P, offset)


def _settled(
    program: ConeProgram, settings: ConeSolver, earlier: Solution | None
) -> tuple[Solution, str | None]:
    """The solution, and CVXPY's status. `unbounded` takes a feasible point as well as a ray."""
    start = earlier if earlier is not None and _fits(earlier, program) else None
    solution = jax.device_get(solve(program, settings, warm_start=start))
    if solution.status != Status.dual_infeasible:
        return solution, STATUSES.get(Status(int(solution.status)))

    # Without its linear term the objective is bounded below, and the compiled program is the same.
    bounded = eqx.tree_at(lambda p: p.q, program, np.zeros_like(program.q))
    search = jax.device_get(solve(bounded, settings, warm_start=None))
    status = RAY_STATUSES.get(Status(int(search.status)), INFEASIBLE_OR_UNBOUNDED)
    steps = solution.stats.newton_steps + search.stats.newton_steps
    proof = search if status == cp.INFEASIBLE else solution
    return eqx.tree_at(lambda s: s.stats.newton_steps, proof, steps), status


def _fits(solution: Solution, program: ConeProgram) -> bool:
    """Whether a solve can start here. Outside DPP, new values can change the model's size."""
    answered = solution.status in (Status.optimal, Status.inaccurate)
    return answered and (len(solution.z), len(solution.x)) == program.A.shape
