"""A smooth objective over Semidefinite(200) by the matrix-free route, beside SCS through CVXPY.

    python -m benchmarks.large_smooth [--order 200] [--problems weighted correlation log-det]

Each solver runs in a fresh process, so that its peak memory is its own. NumPy checks both answers.
The exit status is 1 if ours misses the accuracy or the memory limit.
"""

import argparse
import concurrent.futures
import multiprocessing
import resource
import sys
import time
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

Square = Float[np.ndarray, "k k"]

MAX_ERROR = 1e-6
MAX_MEGABYTES = 2000
# SCS scales its residuals differently, and needs about this to reach MAX_ERROR.
PEER_TOL = 1e-8
PROBLEMS = ("weighted", "correlation", "log-det")


class Instance(NamedTuple):
    """Minimise ½ Σ weights·(X − target)², less ln det X if `barrier`, over X ⪰ 0."""

    weights: Square
    target: Square
    unit_diagonal: bool
    barrier: bool


class Measure(NamedTuple):
    """One solver's answer. z belongs to the unit diagonal, and `megabytes` is the whole process."""

    X: Square
    z: Float[np.ndarray, " k"]
    status: str
    steps: int
    setup_seconds: float
    solve_seconds: float
    megabytes: float


def draw(name: str, k: int) -> Instance:
    """An indefinite target, and uneven weights so that no projection gives the answer."""
    rng = np.random.default_rng(0)
    weights, target = (np.triu(u) + np.triu(u, 1).T for u in rng.uniform(-1, 1, (2, k, k)))
    return Instance(10**weights, target, name == "correlation", name == "log-det")


def error(instance: Instance, X: Square, z: Float[np.ndarray, " k"]) -> float:
    """The largest entry of X − Π(X − ∇f − diag z) and diag X − 1, which vanish at the solution."""
    slack = instance.weights * (X - instance.target) + np.diag(z)
    if instance.barrier:
        slack -= np.linalg.inv(X)
    eigenvalues, Q = np.linalg.eigh(X - slack)
    residual = np.abs(X - (Q * np.maximum(eigenvalues, 0)) @ Q.T).max()
    return float(max(residual, instance.unit_diagonal * np.abs(np.diag(X) - 1).max()))


def run_scpjax(instance: Instance, cpu_time: bool) -> Measure:
    """Compile, then solve, with the default settings."""
    # Each solver's imports stay in its own process, where they count towards its memory.
    import jax
    import jax.numpy as jnp

    import scpjax as sj

    jax.config.update("jax_enable_x64", True)
    clock, k = time.process_time if cpu_time else time.perf_counter, len(instance.target)
    cone, equalities = sj.Semidefinite(k), {}
    if instance.unit_diagonal:
        rows = np.flatnonzero(cone.identity())
        equalities = {"A": scipy.sparse.eye_array(cone.dim).tocsr()[rows], "b": np.ones(k)}

    def f(x: Float[jax.Array, " dim"], args: Any) -> Float[jax.Array, ""]:
        (weights, target), X = args, cone.unpack(x)
        value = jnp.sum(weights * (X - target) ** 2) / 2
        if instance.barrier:
            value -= 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(X))))
        return value

    args, start = (instance.weights, instance.target), clock()
    solve = (
        jax.jit(lambda args: sj.minimize(f, cone, args=args, **equalities)).lower(args).compile()
    )
    compiled = clock()
    solution = jax.block_until_ready(solve(args))
    seconds = compiled - start, clock() - compiled
    z = np.asarray(solution.z) if instance.unit_diagonal else np.zeros(k)
    status, steps = sj.Status(int(solution.status)).name, int(solution.stats.newton_steps)
    return Measure(np.asarray(cone.unpack(solution.x)), z, status, steps, *seconds, _megabytes())


def run_scs(instance: Instance, cpu_time: bool) -> Measure:
    """CVXPY's reduction counts as setup, and SCS alone as the solve."""
    import cvxpy as cp

    clock, k = time.process_time if cpu_time else time.perf_counter, len(instance.target)
    X = cp.Variable((k, k), symmetric=True)
    value = cp.sum_squares(cp.multiply(np.sqrt(instance.weights), X - instance.target)) / 2
    constraints = [cp.diag(X) == 1] if instance.unit_diagonal else []
    if instance.barrier:
        value -= cp.log_det(X)
    else:
        constraints.append(X >> 0)
    problem, start = cp.Problem(cp.Minimize(value), constraints), clock()
    options = {"eps_abs": PEER_TOL, "eps_rel": PEER_TOL}
    data, chain, inverse = problem.get_problem_data(cp.SCS, solver_opts=options)
    reduced = clock()
    result = chain.solve_via_data(problem, data, solver_opts=options)
    seconds = reduced - start, clock() - reduced
    problem.unpack_results(result, chain, inverse)
    z = constraints[0].dual_value if instance.unit_diagonal else np.zeros(k)
    steps = problem.solver_stats.num_iters
    return Measure(X.value, z, problem.status, steps, *seconds, _megabytes())


def _megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--order", type=int, default=200)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--no-peer", action="store_true", help="skip SCS")
    parser.add_argument("--cpu-time", action="store_true", help="time the process, not the clock")
    options = parser.parse_args()
    solvers = {"scpjax": run_scpjax} | ({} if options.no_peer else {"SCS": run_scs})
    context, passed = multiprocessing.get_context("spawn"), True

    print("| Problem | Solver | Status | Steps | Error | Peak MB | Setup s | Solve s | To ours |")
    print("| --- " * 9 + "|")
    for name in options.problems:
        instance, measures = draw(name, options.order), {}
        for solver, run in solvers.items():
            with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
                found = measures[solver] = pool.submit(run, instance, options.cpu_time).result()
            ratio = found.solve_seconds / measures["scpjax"].solve_seconds
            print(
                f"| {name} | {solver} | {found.status} | {found.steps} "
                f"| {error(instance, found.X, found.z):.1e} | {found.megabytes:.0f} "
                f"| {found.setup_seconds:.1f} | {found.solve_seconds:.1f} | {ratio:.2f} |",
                flush=True,
            )
        ours = measures["scpjax"]
        passed &= error(instance, ours.X, ours.z) <= MAX_ERROR and ours.megabytes < MAX_MEGABYTES
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
