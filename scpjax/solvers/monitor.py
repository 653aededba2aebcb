"""What every run keeps as it goes: its best point, its progress, its history and its status."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Int

from scpjax.form import Point
from scpjax.form.objective import Scalar
from scpjax.fusion import Flag, Packed
from scpjax.solution import History, Stats, Status
from scpjax.solvers.settings import Solver
from scpjax.xla.branches import select

RUNNING = -1
# The errors whose progress is watched, before any is known.
UNKNOWN: dict[str, Any] = dict.fromkeys(
    ("error", "residual", "infeasibility", "unboundedness"), np.inf
)
# A certificate must be this accurate whatever `tol` is: a loose one would be a wrong claim.
CERTIFICATE_TOL = {"float64": 1e-8, "float32": 1e-5}
# Data that were rounded may be inconsistent by about this many of their rounding units.
DATA_ROUNDING = 8.0
# Points with a larger error than this are compared by their residuals.
FAR_ERROR = 1e-2
# An error must fall by this factor to count as progress.
PROGRESS = 0.7
# A point that passes `tol` goes on unless what is unsettled is within this many `tol`.
# float32 has a loose `tol` and needs those steps to keep its gradients within 1%.
ALIGNMENT = {"float64": 10.0, "float32": 0.1}
# Each such step allows this much more, and there are at most this many.
LENIENCE, MAX_EXTRA_STEPS = 8.0, 8


class Tolerances(NamedTuple):
    """What the caller was `promised`, and the `target` of the iterations.

    They differ by default where the data have a narrower dtype than the arithmetic: the answer
    cannot be stated more exactly, but its derivative needs the digits.
    """

    promised: Any
    target: Any
    data_dtype: DTypeLike

    def rounding(self, dtype: DTypeLike) -> float:
        """The relative error of the data, as arithmetic in `dtype` sees it."""
        eps = float(jnp.finfo(self.data_dtype).eps)
        return 0.0 if dtype == self.data_dtype else DATA_ROUNDING * eps


class Measures(Packed):
    """The stopping test's measurements of one point. Errors are relative.

    Attributes:
        primal, dual, gap: What `Stats` reports, on the caller's data.
        primal_error: Of feasibility and the gap, in norm, as `dual_error` is of the rest.
        by_terms: The error with each row, column and pair measured by its own terms.
        infeasibility: How far z is from proving that no x is feasible.
        unboundedness: How far x is from proving that no z is.
        faintness: Near 1 if a variable is barely held, or if the rows miss their stricter test.
        unsettled: What a derivative would still gain from further steps. On a curved boundary the
            size of s∘z is the error of x, and the gap only its square.
        wants_centring: Whether the gap passes, but not the dual residual or the alignment.
        size: The largest entry of the scaled x and z, where units can change.
        imbalance: The ratio between the sizes of s and z on curved blocks, the larger first.
    """

    objective: Scalar
    primal: Scalar
    dual: Scalar
    gap: Scalar
    primal_error: Scalar
    dual_error: Scalar
    by_terms: Scalar
    infeasibility: Scalar
    unboundedness: Scalar
    faintness: Scalar
    unsettled: Scalar
    wants_centring: Flag
    size: Scalar
    imbalance: Scalar

    @property
    def residual(self) -> Scalar:
        return jnp.fmin(jnp.maximum(self.primal_error, self.dual_error), jnp.inf)

    @property
    def error(self) -> Scalar:
        """The least tolerance that the point passes."""
        return jnp.fmin(jnp.maximum(self.residual, self.by_terms), jnp.inf)

    @property
    def rank(self) -> Scalar:
        """The lower, the better. Far from the solution all points have an error near 1."""
        return jnp.minimum(self.error, FAR_ERROR) + self.residual


class Verdict(NamedTuple):
    point: Point
    measures: Measures


class Progress(Packed):
    status: Scalar
    steps: Scalar
    uses_path: Flag
    """Whether the interior-point method is the one at work."""
    began_on_path: Flag
    is_fitted: Flag
    """Whether the units come from the point of an earlier pass."""
    is_guess: Flag
    """Whether the units rest on a guess, which a large iterate refutes."""
    rescued: Flag
    refits: Scalar
    """The passes in a new origin and units."""
    first_step: Scalar
    """The steps before this pass."""
    last_progress: Scalar
    passed: Flag
    """Whether some point of this pass has met the tolerance."""
    extra_steps: Scalar
    """The steps taken since then."""
    improved: Flag
    wants_centring: Flag
    balance: Scalar
    """The last point's `primal_error` over its `dual_error`."""
    error: Scalar
    """As of the last progress in it. So are the next three."""
    residual: Scalar
    infeasibility: Scalar
    unboundedness: Scalar


class Log(NamedTuple):
    best: Verdict
    """That of the best point, or of the certificate."""
    progress: Progress
    history: History | None
    latest: Measures | None
    """Those that were taken last, if the host may ask for them."""

    @property
    def is_running(self) -> Flag:
        return self.progress.status == RUNNING

    def stepped(self) -> "Log":
        return self._replace(progress=self.progress.replace(steps=self.progress.steps + 1))

    def reopened(self, condition: Flag, **changes: Any) -> "Log":
        """If `condition` holds, the log for another pass to go on with."""
        before, fresh = self.progress, {"status": RUNNING, "passed": False, "extra_steps": 0}
        new = (
            fresh | UNKNOWN | {"first_step": before.steps, "last_progress": before.steps} | changes
        )
        new = {key: jnp.where(condition, value, getattr(before, key)) for key, value in new.items()}
        measures = Measures(jnp.where(condition, jnp.inf, self.best.measures.vector))
        return self._replace(
            best=Verdict(self.best.point, measures), progress=before.replace(**new)
        )


class Outcome(NamedTuple):
    """The end of a run."""

    point: Point
    measures: Measures
    progress: Progress
    history: History | None

    @property
    def status(self) -> Int[Array, ""]:
        return self.progress.status.astype(jnp.int32)

    @property
    def stats(self) -> Stats:
        measures, steps = self.measures, self.progress.steps.astype(jnp.int32)
        return Stats(steps, measures.primal, measures.dual, measures.gap, self.progress.rescued)


@dataclasses.dataclass(frozen=True, eq=False)
class Monitor:
    """The rules by which a run ends."""

    solver: Solver
    tolerances: Tolerances
    max_steps: Any
    is_watched: Flag | bool | None = None
    """Whether the host wants every step measured, or None where it cannot look."""

    def begin(self, point: Point, valid: Flag) -> Log:
        """The log before any step. Invalid data take none."""
        dtype, length = point.x.dtype, self.solver.max_steps
        unknown = Measures.of(dtype, **dict.fromkeys(Measures.names, np.inf))
        history = History(*[jnp.full(length, jnp.nan, dtype)] * 4) if self.solver.history else None
        status = jnp.where(valid, RUNNING, Status.invalid_data.value)
        progress = Progress.of(dtype, status=status, **UNKNOWN)
        return Log(
            Verdict(point, unknown), progress, history, None if self.is_watched is None else unknown
        )

    def goes_on(self, log: Log, until: Any = np.inf) -> Flag:
        return log.is_running & (log.progress.steps < jnp.minimum(self.max_steps, until))

    def has_passed(self, log: Log) -> Flag:
        return log.best.measures.error <= self.tolerances.target

    def observe(
        self,
        log: Log,
        verdict: Verdict,
        patience: Any,
        is_trial: Any = False,
        is_undecided: Any = False,
    ) -> Log:
        """Take note of a point. `patience` steps without progress are a stall.

        A point that is not finite ends the run too, unless it `is_trial` and will be dropped.
        One that `is_undecided` is worth further steps, though it passes.
        """
        found, before, tol = verdict.measures, log.progress, self.tolerances.target
        name, errors, last_progress = found.vector.dtype.name, {}, before.last_progress
        for key in UNKNOWN:
            falls = getattr(found, key) < PROGRESS * getattr(before, key)
            errors[key] = jnp.where(falls, getattr(found, key), getattr(before, key))
            last_progress = jnp.where(falls, before.steps, last_progress)

        infeasible = found.infeasibility <= CERTIFICATE_TOL[name]
        unbounded = found.unboundedness <= CERTIFICATE_TOL[name]
        by_method = jnp.logical_not(is_trial)
        broken = (found.error == jnp.inf) & by_method
        passes, passed = found.error <= tol, before.passed
        extra_steps = before.extra_steps + (passed & by_method)
        aligned = found.unsettled <= ALIGNMENT[name] * tol * LENIENCE**extra_steps
        aligned &= jnp.logical_not(is_undecided) & ~found.wants_centring
        # A method that is behind its trial has lost nothing yet.
        has_slipped = ~passes & by_method & jnp.logical_not(is_undecided)
        solved = passes & aligned | passed & (has_slipped | (extra_steps >= MAX_EXTRA_STEPS))
        is_better = infeasible | unbounded | (found.rank < log.best.measures.rank)
        improved = passes | is_better & ~self.has_passed(log)
        now = before.replace(
            status=_first_that_holds(
                (solved, Status.optimal),
                (infeasible, Status.primal_infeasible),
                (unbounded, Status.dual_infeasible),
                (
                    broken | by_method & (before.steps - last_progress >= patience),
                    Status.numerical_error,
                ),
                otherwise=RUNNING,
            ),
            last_progress=last_progress,
            passed=passed | passes,
            extra_steps=extra_steps,
            improved=improved,
            wants_centring=found.wants_centring,
            balance=jnp.fmin(found.primal_error / found.dual_error, jnp.inf),
            **errors,
        )
        best, latest = (
            select(now.improved, verdict, log.best),
            None if log.latest is None else found,
        )
        return Log(best, now, self._report(log, found), latest)

    def outcome(self, log: Log) -> Outcome:
        """The best point, with the status that it has earned."""
        (point, best), (promised, target, _) = log.best, self.tolerances
        status = log.progress.status
        short = log.is_running | (status == Status.numerical_error)
        nearly = short & (best.error <= target**0.5)
        residual = functools.reduce(jnp.maximum, (best.primal, best.dual, best.gap))
        # A run that came near its target has done enough if it keeps a looser promise.
        is_kept = nearly & (target < promised) & (residual <= promised) & (best.by_terms <= target)
        status = _first_that_holds(
            (self.has_passed(log) | is_kept, Status.optimal),
            (nearly, Status.inaccurate),
            (log.is_running, Status.max_steps),
            otherwise=status,
        )
        return Outcome(point, best, log.progress.replace(status=status), log.history)

    def _report(self, log: Log, found: Measures) -> History | None:
        record = History(found.objective, found.primal, found.dual, found.gap)
        step, progress = log.progress.steps.astype(jnp.int32), self.solver.progress
        if progress is not None:
            jax.debug.callback(lambda step, entry: progress(int(step), entry), step, record)
        if log.history is None:
            return None
        return jax.tree.map(lambda past, new: past.at[step - 1].set(new), log.history, record)


def on_scale(tol: Scalar | float, target: Scalar | float, *errors: Scalar | float) -> list[Scalar]:
    """Errors that must pass `tol`, as ones that must pass `target`. The square roots match too."""
    power = jnp.where(tol == target, 1, jnp.log(target) / jnp.log(tol))
    return [jnp.maximum(error, 0) ** power for error in errors]


def is_usable(status: Array) -> Flag:
    """Whether the point is near enough to a solution to differentiate, or to start from."""
    return (status == Status.optimal) | (status == Status.inaccurate)


def _first_that_holds(*cases: tuple[Flag, Status], otherwise: Any) -> Array:
    for condition, status in reversed(cases):
        otherwise = jnp.where(condition, status.value, otherwise)
    return otherwise
