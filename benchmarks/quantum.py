"""The quantum models beside QICS, which has a cone for each of their entropies.

Both take turns at each case, and keep their best time. Ours is compiled by then, and QICS's
includes its set-up. A case is solved if it is `optimal` and within 1e-6 of its value.
"""

import argparse
import functools
import resource
import timeit
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from scipy.stats import gmean

import scpjax as sj
from benchmarks.commands import machine, positive, table
from benchmarks.models import quantum

CALLS = {"minimize": True, "ConvexProgram": False}
HEADINGS = ["model", "d", "call", "solved", "steps", "ms", "QICS solved", "QICS ms", "× QICS", "GB"]


def with_qics(model: str, d: int, data: np.ndarray) -> float:
    """The optimal value, or NaN."""
    import qics
    from qics.vectorize import lin_to_mat, mat_to_vec

    n, offset, more = d * d, 0.0, {}
    if model == "entanglement":
        # The unknowns are t and σ, and the cones hold (t, ρ, σ) and the partial transpose.
        maps = (lambda X: X, functools.partial(quantum.partial_transpose, d=d))
        images = [lin_to_mat(f, (n, n), iscomplex=True, compact=(True, False)) for f in maps]
        G = -np.block(
            [[np.eye(1, n * n + 1)], [np.pad(np.vstack(images), ((2 * n * n, 0), (1, 0)))]]
        )
        h = np.pad(mat_to_vec(data), ((1, 4 * n * n), (0, 0)))
        A = np.pad(mat_to_vec(np.eye(n) + 0j, compact=True).T, ((0, 0), (1, 0)))
        cones = [qics.cones.QuantRelEntr(n, True), qics.cones.PosSemidefinite(n, True)]
        b, offset, more = np.ones(1), quantum.entropy(data), {"G": G, "h": h}
    elif model == "key_rate":
        rows = np.hstack([mat_to_vec(op) for op in quantum.key_operators(d)]).T
        A, b = np.pad(rows, ((0, 0), (1, 0))), data
        cones = [qics.cones.QuantKeyDist(n, d, iscomplex=True)]
    else:
        rows = np.hstack([mat_to_vec(op) for op in quantum.gibbs_operators(d)]).T
        A = np.vstack([np.eye(1, 2 * n * n + 2, 1), np.pad(rows, ((0, 0), (2, 0)))])
        b, cones = np.append(1, data), [qics.cones.QuantEntr(n, iscomplex=True)]
    program = qics.Model(np.eye(A.shape[1], 1), A, b[:, None], cones=cones, offset=offset, **more)
    found = qics.Solver(program, verbose=0).solve()
    return found["p_obj"] if "optimal" in found["sol_status"] else np.nan


def in_turns(calls: Sequence[Callable[[], Any]], rounds: int) -> np.ndarray:
    return np.min([[timeit.timeit(call, number=1) for call in calls] for _ in range(rounds)], 0)


def compare(model: str, d: int, options: argparse.Namespace) -> list[list[str]]:
    build, cases_of = quantum.MODELS[model]
    cases, solves = list(cases_of(d).values())[: options.cases], []
    for by_minimize in map(CALLS.get, options.calls):
        papers = sj.EntropicProximal() if by_minimize else sj.ExponentialMultiplier()
        solver = papers if options.paper else None
        solves.append(jax.jit(functools.partial(build(d, by_minimize), solver=solver)))

    def ours(solve: quantum.Solve, data: np.ndarray) -> sj.Solution:
        return jax.block_until_ready(solve(data))

    solved, steps, seconds = [], [], []
    for case in cases:
        calls = [functools.partial(ours, solve, case.data) for solve in solves]
        found = [call() for call in calls]
        values = [s.objective if s.status == sj.Status.optimal else np.nan for s in found]
        if not options.alone:
            calls.append(functools.partial(with_qics, model, d, case.data))
            values.append(calls[-1]())
        wanted = values[-1] if case.value is None else case.value
        solved.append(np.abs(np.array(values) - wanted) <= 1e-6)
        steps.append([s.stats.newton_steps for s in found])
        seconds.append(in_turns(calls, options.rounds))
    counts, times = np.sum(solved, 0), 1e3 * gmean(seconds)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return [
        [
            *(model, str(d), name, f"{counts[i]} of {len(cases)}"),
            *(f"{np.median(steps, 0)[i]:.0f}", f"{times[i]:.3g}"),
            *(
                [""] * 3
                if options.alone
                else [str(counts[-1]), f"{times[-1]:.3g}", f"{times[-1] / times[i]:.2g}"]
            ),
            f"{peak:.1f}",
        ]
        for i, name in enumerate(options.calls)
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quantum", description=__doc__)
    parser.add_argument("--models", nargs="+", choices=quantum.MODELS, default=list(quantum.MODELS))
    parser.add_argument("--sizes", nargs="+", type=positive, default=[2, 3, 4], metavar="d")
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=list(CALLS))
    parser.add_argument("--cases", type=positive, help="only the first so many of each model")
    parser.add_argument("--rounds", type=positive, default=3)
    parser.add_argument("--paper", action="store_true", help="use the paper's methods alone")
    parser.add_argument("--alone", action="store_true", help="leave QICS out")
    options = parser.parse_args(arguments)
    with jax.enable_x64(True):
        pairs = [(model, d) for d in options.sizes for model in options.models]
        rows = [row for model, d in pairs for row in compare(model, d, options)]
    print(f"{machine()}\n\n{table(HEADINGS, rows)}\n\nGB is the peak of the process so far.")


if __name__ == "__main__":
    main()
