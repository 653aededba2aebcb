"""What the command shows: the problem, the table of steps and the result."""

import math
import time
from typing import Any

from scpjax.explain import describe_cones
from scpjax.notices import note
from scpjax.problems import ConeProgram
from scpjax.solution import History, Solution, Status

MEASURES = ("primal_residual", "dual_residual", "gap")
HEADER = f"{'step':>5}{'objective':>18}{'primal':>10}{'dual':>10}{'gap':>10}"
EXPLANATIONS = {
    Status.inaccurate: "The solver stopped short of the tolerance. Try a larger --tol.",
    Status.primal_infeasible: "No point meets the constraints. The solution's z proves it.",
    Status.dual_infeasible: "The problem is unbounded along the solution's x, if it is feasible.",
    Status.max_steps: "The steps or the time ran out. Try a larger limit or another --solver.",
    Status.numerical_error: "The iteration stalled. Try another --solver, or rescale the data.",
}


def describe(problem: ConeProgram) -> str:
    """The sizes of a problem that was read from a file."""
    m, n = problem.A.shape
    return (
        f"{'Maximise' if problem.negated else 'Minimise'} a "
        f"{'linear' if problem.P is None else 'quadratic'} objective. "
        f"Variables: {n:,}. Rows: {m:,}.\nCones: {describe_cones(problem.cone.layout)}"
    )


class StepTable:
    """A `progress` function that prints one row for each Newton step."""

    def __init__(self) -> None:
        self.start, self.has_header = time.perf_counter(), False

    def __call__(self, step: int, record: History) -> None:
        if not self.has_header:
            self.has_header = True
            note(f"\n{HEADER}{'seconds':>10}")
        note(f"{_row(step, record)}{time.perf_counter() - self.start:10.2f}")


def _row(step: int, record: History) -> str:
    errors = "".join(f"{float(getattr(record, name)):10.1e}" for name in MEASURES)
    return f"{step:5d}{float(record.objective):18.9e}{errors}"


def summarise(solution: Solution, seconds: float) -> dict[str, Any]:
    """The result in plain Python values. A certificate has no objective and no residuals."""
    status, stats = Status(int(solution.status)), solution.stats
    has_point = status not in (Status.primal_infeasible, Status.dual_infeasible)
    numbers = {"objective": solution.objective, **{name: getattr(stats, name) for name in MEASURES}}
    return {
        "status": status.name,
        **{name: finite(value) if has_point else None for name, value in numbers.items()},
        "newton_steps": int(stats.newton_steps),
        "rescued": bool(stats.rescued),
        "seconds": round(seconds, 3),
    }


def finite(value: Any) -> float | None:
    """JSON has no NaN and no infinity."""
    return float(value) if math.isfinite(value) else None


def as_text(summary: dict[str, Any]) -> str:
    rows = {"status": summary["status"]}
    for name, style in {"objective": ".10g", **dict.fromkeys(MEASURES, ".1e")}.items():
        if summary[name] is not None:
            rows[name.replace("_", " ")] = format(summary[name], style)
    rescue = ", with a rescue" if summary["rescued"] else ""
    rows["Newton steps"] = f"{summary['newton_steps']}{rescue}"
    rows["time"] = f"{summary['seconds']:.2f} s, compilation included"
    lines = [f"{name:<17}{value}" for name, value in rows.items()]
    explanation = EXPLANATIONS.get(Status[summary["status"]])
    return "\n".join([*lines, explanation] if explanation else lines)
