"""How the cost of a solve grows with a structured model: at its own size, and at ten times that.

Each size runs in a new process, under plain `jit(vmap(solve))` in float64. The time of a step is
that of the whole batch over its Newton steps, and Clarabel's is taken likewise, on one thread.
"""

import argparse
import concurrent.futures
import functools
import math
import multiprocessing
import timeit
from collections.abc import Sequence

import jax
import numpy as np

import scpjax as sj
from benchmarks.commands import machine, positive, table
from benchmarks.judge import residuals
from benchmarks.models.structured import STRUCTURED, TENFOLD
from benchmarks.ours import Scpjax
from benchmarks.peers.entrant import Task
from benchmarks.peers.one_by_one import Clarabel
from benchmarks.worker import resident_bytes
from scpjax.cli.arguments import SOLVERS
from scpjax.plan.restate import plan_for_member

TASK = Task(tol=1e-8, gradient=False)
# The format of each measure. Those in the second group are also shown as large over small.
FACTS = {"steps": ".1f", "worst residual": ".0e", "step / Clarabel's": ".2f"}
GROWING = {
    "variables": ",.0f",
    "factor's entries": ",.0f",
    "factor's flops": ",.0f",
    "µs per step": ",.0f",
    "Clarabel's µs per step": ",.0f",
    "buffers, MB": ",.2f",
    "peak, MB": ",.0f",
    "first call, s": ".1f",
}


def measure(name: str, sizes: dict[str, int], batch: int, solver: str) -> dict[str, float]:
    """The buffers are XLA's for the program. The peak is the process's, compilation included."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    problem = STRUCTURED[name](np.random.default_rng(0), **sizes).batch(batch)
    ours, peer = Scpjax(problem, TASK, False, solver), Clarabel(problem, TASK, "qdldl", True)
    data, idle, start = ours.load(problem), resident_bytes("VmRSS"), timeit.default_timer()
    ours.function = ours.function.lower(data, None).compile()
    answer = ours.answer(data, ours.solve(data, None))
    first_call, peak = timeit.default_timer() - start, resident_bytes("VmHWM") - idle

    def per_step(entrant: Scpjax | Clarabel) -> float:
        loaded = entrant.load(problem)
        call = functools.partial(entrant.solve, loaded, None)
        steps = entrant.answer(loaded, call()).steps.sum()
        return 1e6 * min(timeit.repeat(call, number=1, repeat=2)) / steps

    step, peer_step, memory = per_step(ours), per_step(peer), ours.function.memory_analysis()
    buffers = memory.temp_size_in_bytes + memory.argument_size_in_bytes
    plan = plan_for_member(problem, sj.Automatic.methods, None).newton.sparse
    assert plan is not None
    factor = plan.elimination
    return {
        "variables": problem.q.shape[-1],
        "factor's entries": factor.size,
        "factor's flops": factor.flops,
        "steps": answer.steps.mean(),
        "worst residual": residuals(problem, answer.x, answer.s, answer.z).worst.max(),
        "µs per step": step,
        "Clarabel's µs per step": peer_step,
        "step / Clarabel's": step / peer_step,
        "buffers, MB": (buffers + memory.output_size_in_bytes) / 1e6,
        "peak, MB": peak / 1e6,
        "first call, s": first_call,
    }


def compare(name: str, batch: int, solver: str) -> list[list[str]]:
    """A row for each size, and one of their ratios."""
    context, formats, found = multiprocessing.get_context("spawn"), GROWING | FACTS, []
    for sizes in ({}, TENFOLD[name]):
        with concurrent.futures.ProcessPoolExecutor(1, context) as process:
            try:
                found.append(process.submit(measure, name, sizes, batch, solver).result())
            except sj.TooLargeError as error:
                print(f"{name} {sizes}: {error}")
                found.append(dict.fromkeys(formats, math.nan))
    small, large = found
    ratios = [f"× {large[key] / small[key]:.1f}" if key in GROWING else "" for key in formats]
    rows = [[name, *(format(own[key], form) for key, form in formats.items())] for own in found]
    return [*rows, ["", *ratios]]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.growth", description=__doc__)
    parser.add_argument("--models", nargs="+", choices=STRUCTURED, default=list(STRUCTURED))
    parser.add_argument("--batch", type=positive, default=2)
    parser.add_argument("--solver", choices=SOLVERS, default="automatic")
    options, rows = parser.parse_args(arguments), []
    try:
        for name in options.models:
            rows += compare(name, options.batch, options.solver)
    finally:
        # An interrupted run still shows the models that it finished.
        print(f"{machine()}\n\n{table(['model', *GROWING, *FACTS], rows)}")


if __name__ == "__main__":
    main()
