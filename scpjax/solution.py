"""What a solve returns."""

import dataclasses
import enum

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int


class Status(enum.IntEnum):
    """How a solve ended. `solution.status` is an integer array to compare with these."""

    optimal = 0
    """Each row, column and complementary pair passes the tolerance, by its own terms."""
    inaccurate = 1
    """The solver stopped short of that, but passed the same test at the tolerance's root."""
    primal_infeasible = 2
    """No point meets the constraints, and z is a certificate."""
    dual_infeasible = 3
    """The objective falls without bound along the direction x, if any point is feasible."""
    max_steps = 4
    """The steps ran out. The solution is the best iterate."""
    invalid_data = 5
    """The data hold a NaN or a misplaced infinity, or P is not symmetric semidefinite."""
    numerical_error = 6
    """The iteration broke down or stalled. The solution is the best iterate."""


class SolveError(RuntimeError):
    """A solve with `throw=True` ended with a status other than `optimal`."""


def repr_with_values(record: eqx.Module) -> str:
    """A record's fields with their values, where Equinox would print only shapes."""

    def shown(value: object) -> str:
        if isinstance(value, jax.Array | np.ndarray) and not isinstance(value, jax.core.Tracer):
            return np.array2string(np.asarray(value), precision=3, threshold=8)
        return repr(value)

    fields = (f"{f.name}={shown(getattr(record, f.name))}" for f in dataclasses.fields(record))
    return f"{type(record).__name__}({', '.join(fields)})"


class Stats(eqx.Module):
    """The work done and the accuracy reached. The residuals and the gap are relative.

    Attributes:
        newton_steps: The number of Newton systems factored, those of a rescue included.
        primal_residual: The error in Ax + s = b, or in Ax = b for a `StandardProgram`.
        dual_residual: The error in the stationarity condition.
        gap: The duality gap.
        rescued: Whether `Automatic` went on to its second method.
    """

    newton_steps: Int[Array, ""]
    primal_residual: Float[Array, ""]
    dual_residual: Float[Array, ""]
    gap: Float[Array, ""]
    rescued: Bool[Array, ""]

    def __repr__(self) -> str:
        return repr_with_values(self)


class History(eqx.Module):
    """One entry for each Newton step, padded with NaN to the solver's `max_steps`.

    A `progress` function receives the same fields as scalars, one step at a time.
    """

    objective: Float[Array, " steps"]
    primal_residual: Float[Array, " steps"]
    dual_residual: Float[Array, " steps"]
    gap: Float[Array, " steps"]


class Solution(eqx.Module):
    """A primal point x, a slack s, a dual point z, and how they came about.

    Attributes:
        x: The solution, or a ray that proves `dual_infeasible`.
        s: The slack, which lies in the cone.
        z: The dual solution, or a ray that proves `primal_infeasible`.
        objective: The value at x: infinite for a certificate, and NaN for invalid data.
        status: A `Status`, as an integer array.
        stats: The work done and the accuracy reached.
        history: A record of every step if the solver had `history=True`, and otherwise None.
    """

    x: Float[Array, " n"]
    s: Float[Array, " m"]
    z: Float[Array, " m"]
    objective: Float[Array, ""]
    status: Int[Array, ""]
    stats: Stats
    history: History | None = None

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        concrete = (jax.Array, np.ndarray, np.generic)
        if any(not isinstance(a, concrete) or isinstance(a, jax.core.Tracer) for a in leaves):
            return eqx.tree_pformat(self)
        status, stats = np.asarray(self.status), self.stats
        if not np.issubdtype(status.dtype, np.integer):
            return eqx.tree_pformat(self)
        if status.ndim:
            codes, counts = np.unique(status, return_counts=True)
            tally = [f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True)]
            return f"Solution(batch {status.shape}: {', '.join(tally)}; x {self.x.shape})"
        return (
            f"Solution({Status(int(status)).name}, objective={float(self.objective):.9g}, "
            f"newton_steps={int(stats.newton_steps)}{' with rescue' if stats.rescued else ''},\n"
            f"  primal_residual={float(stats.primal_residual):.1e}, "
            f"dual_residual={float(stats.dual_residual):.1e}, gap={float(stats.gap):.1e},\n"
            f"  x={np.array2string(np.asarray(self.x), precision=6, threshold=8)})"
        )


def allow_in_export(record: type[eqx.Module]) -> None:
    """Let `jax.export` serialise functions that take or return a record with no static field."""
    blank = object.__new__(record)
    vars(blank).update((field.name, None) for field in dataclasses.fields(record))
    static = jax.tree.structure(blank).node_data()[1]  # type: ignore[attr-defined]
    jax.export.register_pytree_node_serialization(
        record,
        serialized_name=f"scpjax.{record.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: static,
    )


for _record in (Stats, History, Solution):
    allow_in_export(_record)
