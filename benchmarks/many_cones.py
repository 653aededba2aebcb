"""How a solve grows with the number of small cones, at a fixed number of variables.

    python -m benchmarks.many_cones [--cones 1000] [--n 100]

Every figure comes from a fresh process, so that compilation is real and the peak memory is its own.
"""

import argparse
import concurrent.futures
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import clarabel
import jax
import numpy as np
import scipy.sparse

import scpjax as sj

GROWTH = 10
ENTRIES_PER_ROW = 3
# Each run is timed this many times, and the fastest counts.
REPEATS = 4
BLOCKS: dict[str, tuple[sj.Cone, Any]] = {
    "second-order": (sj.SecondOrder(4), lambda: clarabel.SecondOrderConeT(4)),
    "semidefinite": (sj.Semidefinite(3), lambda: clarabel.PSDTriangleConeT(3)),
}
SOLVERS = ("sparse", "dense", "clarabel")


class Measure(NamedTuple):
    """One solver on one problem. `megabytes` is the rise in peak memory, compilation included."""

    compile_seconds: float
    solve_seconds: float
    megabytes: float
    steps: int
    objective: float
    solved: bool


def draw(block: sj.Cone, cones: int, n: int) -> sj.ConeProgram:
    """A sparse problem whose b and q come from interior points s and z."""
    rng, cone = np.random.default_rng(0), sj.Product(*[block] * cones)
    rows = np.repeat(np.arange(cone.dim), ENTRIES_PER_ROW)
    entries = (rng.normal(size=len(rows)), (rows, rng.integers(n, size=len(rows))))
    A = scipy.sparse.csr_array(entries, shape=(cone.dim, n))
    s, z = cone.layout.identity + rng.uniform(-0.3, 0.3, (2, cone.dim))
    return sj.ConeProgram(-A.T @ z, A, A @ rng.normal(size=n) + s, cone)


def measure(solver: str, kind: str, cones: int, n: int, cpu_time: bool) -> Measure:
    """Solve one problem in this process."""
    jax.config.update("jax_enable_x64", True)
    clock = time.process_time if cpu_time else time.perf_counter
    block, peer_block = BLOCKS[kind]
    problem, baseline = draw(block, cones, n), _peak_megabytes()
    if solver == "clarabel":
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        data = (scipy.sparse.csc_array((n, n)), problem.q, problem.A.to_scipy(), problem.b)
        blocks = [peer_block() for _ in range(cones)]
        seconds, peer = _timed(
            lambda: clarabel.DefaultSolver(*data, blocks, settings).solve(), clock
        )
        memory, solved = _peak_megabytes() - baseline, str(peer.status) == "Solved"
        return Measure(np.nan, seconds, memory, peer.iterations, peer.obj_val, solved)
    if solver == "dense":
        problem = sj.ConeProgram(problem.q, np.asarray(problem.A), problem.b, problem.cone)
    start = clock()
    solve = jax.jit(sj.solve).lower(problem).compile()
    compiling = clock() - start
    seconds, solution = _timed(lambda: jax.block_until_ready(solve(problem)), clock)
    memory, solved = _peak_megabytes() - baseline, bool(solution.status == sj.Status.optimal)
    steps = int(solution.stats.newton_steps)
    return Measure(compiling, seconds, memory, steps, float(solution.objective), solved)


def _timed(run: Callable[[], Any], clock: Callable[[], float]) -> tuple[float, Any]:
    seconds = []
    for _ in range(REPEATS):
        start = clock()
        result = run()
        seconds.append(clock() - start)
    return min(seconds), result


def _peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def _in_fresh_process(*arguments: Any) -> Measure:
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(measure, *arguments).result()


def _row(*cells: Any) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("| " + " | ".join("" if text == "nan" else text for text in texts) + " |", flush=True)


def main() -> int:
    """Print a Markdown table. The exit status is 1 if scpjax fails or disagrees with Clarabel."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cones", type=int, default=1000, help="cones in the smaller problem")
    parser.add_argument("--n", type=int, default=100, help="variables")
    parser.add_argument("--kind", choices=BLOCKS, action="append", help="default: each kind")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is busy")
    options = parser.parse_args()

    columns = ("Compile s", "Solve s", "Memory MB", "Steps", "Time / Clarabel", "Correct")
    _row("Kind", "Solver", "Cones", *columns)
    _row(*["---"] * (len(columns) + 3))
    all_correct, sizes = True, (options.cones, GROWTH * options.cones)
    for kind in options.kind or BLOCKS:
        found = {
            solver: [_in_fresh_process(solver, kind, c, options.n, options.cpu_time) for c in sizes]
            for solver in SOLVERS
        }
        for solver, pair in found.items():
            for cones, own, peer in zip(sizes, pair, found["clarabel"], strict=True):
                correct = own.solved and bool(np.isclose(own.objective, peer.objective, 1e-6, 1e-6))
                all_correct &= correct or solver == "clarabel"
                _row(kind, solver, cones, *own[:4], own.solve_seconds / peer.solve_seconds, correct)
            small, large = (own[:4] for own in pair)
            growth = (b / a if a else np.nan for a, b in zip(small, large, strict=True))
            _row(kind, solver, "growth", *growth, "", "")
    return int(not all_correct)


if __name__ == "__main__":
    sys.exit(main())
