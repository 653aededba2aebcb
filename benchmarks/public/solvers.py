"""The solvers that are compared. Each prepares its data, and gives back the call to be timed."""

import functools
import unittest.mock
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Float

import scpjax as sj
from benchmarks.peers.conic import clarabel_rows, scs_rows, sdpa_rows
from benchmarks.peers.entrant import Unsupported
from scpjax.reductions.chordal import absence

# At its default of 1e-4, SCS would stop long before it could pass the judge.
SCS_TOLERANCE = 1e-8
# The time limit ends SCS, not a count of its cheap steps.
SCS_STEPS = 10**9
# By default SDPA calls a problem unbounded once its objective passes 1e5, as many optima do.
SDPA_OBJECTIVE_BOUND = 1e15

CLARABEL_STATUSES = {
    "Solved": "optimal",
    **dict.fromkeys(("PrimalInfeasible", "AlmostPrimalInfeasible"), "primal_infeasible"),
    **dict.fromkeys(("DualInfeasible", "AlmostDualInfeasible"), "dual_infeasible"),
}
SCS_STATUSES = {
    "solved": "optimal",
    "infeasible": "primal_infeasible",
    "unbounded": "dual_infeasible",
}
# SDPA is given the dual program, so its "p" is our dual.
SDPA_STATUSES = {
    "pdOPT": "optimal",
    **dict.fromkeys(("pFEAS_dINF", "pUNBD"), "primal_infeasible"),
    **dict.fromkeys(("pINF_dFEAS", "dUNBD"), "dual_infeasible"),
}
QICS_STATUSES = {"pinfeas": "dual_infeasible", "dinfeas": "primal_infeasible"}


class Answer(NamedTuple):
    """A status that is no firm claim keeps the solver's own name."""

    status: str
    x: Float[np.ndarray, " n"]
    s: Float[np.ndarray, " m"]
    z: Float[np.ndarray, " m"]
    steps: int
    rescued: bool = False


Call = Callable[[], Answer]


def _scpjax(settings: type, problem: sj.ConeProgram) -> Call:
    def call() -> Answer:
        with jax.enable_x64(True):
            found = jax.device_get(sj.solve(problem, settings()))
        status, stats = sj.Status(int(found.status)).name, found.stats
        return Answer(
            status, found.x, found.s, found.z, int(stats.newton_steps), bool(stats.rescued)
        )

    return call


def _clarabel(problem: sj.ConeProgram) -> Call:
    import clarabel

    rows, cones = clarabel_rows(problem.cone)
    data, settings = rows.data(problem), clarabel.DefaultSettings()
    settings.verbose = False

    def call() -> Answer:
        found = clarabel.DefaultSolver(*(data[key] for key in "PcAb"), cones, settings).solve()
        status = CLARABEL_STATUSES.get(str(found.status), str(found.status))
        return Answer(status, np.array(found.x), *rows.restore(found.s, found.z), found.iterations)

    return call


def _scs(problem: sj.ConeProgram) -> Call:
    import scs

    rows, cones = scs_rows(problem.cone)
    data = rows.data(problem)
    settings = {"eps_abs": SCS_TOLERANCE, "eps_rel": SCS_TOLERANCE, "max_iters": SCS_STEPS}

    def call() -> Answer:
        found = scs.SCS(data, cones, verbose=False, **settings).solve()
        status = SCS_STATUSES.get(found["info"]["status"], found["info"]["status"])
        s, z = rows.restore(found["s"], found["y"])
        return Answer(status, found["x"], s, z, found["info"]["iter"])

    return call


def _sdpa(problem: sj.ConeProgram) -> Call:
    import sdpap
    from sdpap.sdpacall.sdpacall import solve_sdpa

    if problem.P is not None:
        raise Unsupported("a quadratic objective")
    rows = sdpa_rows(problem.cone)
    data = rows.data(problem)
    # `sdpap.solve` would add the time of its own conversions and checks, which are in Python.
    vectors = [scipy.sparse.csc_matrix(vector[:, None]) for vector in (-data["c"], data["b"])]
    cones = sdpap.SymCone(l=sum(rows.sizes(sj.Nonnegative)), s=tuple(rows.sizes(sj.Semidefinite)))
    bounds = {"lowerBound": -SDPA_OBJECTIVE_BOUND, "upperBound": SDPA_OBJECTIVE_BOUND}
    options = sdpap.param({"print": "no", **bounds})

    def call() -> Answer:
        *found, info = solve_sdpa(data["A"].T, *vectors, cones, options)
        z, x, s = (vector.toarray().ravel() for vector in found)
        status = SDPA_STATUSES.get(info["phasevalue"], info["phasevalue"])
        return Answer(status, x, *rows.restore(s, z), info["iteration"])

    return call


def _qics(problem: sj.ConeProgram) -> Call:
    import qics

    if problem.P is not None:
        raise Unsupported("a quadratic objective")
    rows = sdpa_rows(problem.cone)
    data, lines = rows.data(problem), sum(rows.sizes(sj.Nonnegative))
    cones = [qics.cones.NonNegOrthant(lines)] * (lines > 0)
    cones += map(qics.cones.PosSemidefinite, rows.sizes(sj.Semidefinite))

    def call() -> Answer:
        # It is given the dual, in the standard form for which it has a sparse route.
        c, b = data["b"][:, None].copy(), -data["c"][:, None]
        model = qics.Model(c=c, A=scipy.sparse.csr_matrix(data["A"].T), b=b, cones=cones)
        found = qics.Solver(model, verbose=0).solve()
        s, z = rows.restore(found["z_opt"].vec.ravel(), found["x_opt"].ravel())
        status = QICS_STATUSES.get(found["sol_status"], found["sol_status"])
        return Answer(status, -found["y_opt"].ravel(), s, z, found["num_iter"])

    return call


def _whole(problem: sj.ConeProgram) -> Call:
    """The default, with no chordal decomposition."""
    call = _scpjax(sj.Automatic, problem)
    return unittest.mock.patch.object(absence, "MIN_SPLIT_ORDER", np.inf)(call)


OURS = {
    "scpjax": sj.Automatic,
    "multiplier": sj.ExponentialMultiplier,
    "interior-point": sj.InteriorPoint,
}
SOLVERS: dict[str, Callable[[sj.ConeProgram], Call]] = {
    **{name: functools.partial(_scpjax, settings) for name, settings in OURS.items()},
    "clarabel": _clarabel,
    "scs": _scs,
    "sdpa": _sdpa,
    "qics": _qics,
    "whole": _whole,
}
# These compile in their first call.
COMPILING = {*OURS, "qics", "whole"}
