"""What the settings of a cvxpylayers program mean to this solver.

They were chosen for another method, so they may ask for more accuracy or more steps than the
layer's solver has, but never for less: a program that ran there must not fail here for them.
"""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.typing import DTypeLike

from scpjax.cvxpy.internals import SOLVER_NAMES
from scpjax.notices import warn
from scpjax.solution import History
from scpjax.solvers.proximal.method import EntropicProximal
from scpjax.solvers.settings import Automatic, ConeSolver
from scpjax.xla.precision import as_precision

SolverArgs = Mapping[str, Any]

TOLERANCES = (
    *("eps", "eps_abs", "eps_rel"),  # SCS and MPAX
    *("abstol", "reltol", "feastol"),  # ECOS
    *("tol_gap_abs", "tol_gap_rel", "tol_feas"),  # Clarabel and Moreau
)
LIMITS = ("max_iters", "max_iter", "iteration_limit")
# An `eps` of 1e-12 means "as well as you can". Taken at its word, it would end as `inaccurate`.
# For float32 results the default stays, since it already aims at all the digits of the arithmetic.
TIGHTEST_TOL = {"float64": 1e-10, "float32": 1e-4}
# A first-order method's limit runs to millions, and `history` keeps a record for each step.
MOST_BORROWED_STEPS = 1000


class Options:
    """A layer's default `solver_args`, and what it has warned about."""

    def __init__(self, defaults: SolverArgs) -> None:
        self.defaults = defaults
        self._warned: set[str] = set()

    def settings(
        self, solver: ConeSolver, given: SolverArgs | None, dtype: DTypeLike
    ) -> ConeSolver:
        """The solver for one call on values of this dtype."""
        arguments = {**self.defaults, **checked(given)}
        overrides = {name: arguments[name] for name in _fields(solver) if name in arguments}
        changes: dict[str, Any] = {}
        if as_precision(overrides.get("precision", solver.precision)) is np.float32:
            dtype = np.float32
        if asked := [arguments[name] for name in TOLERANCES if arguments.get(name)]:
            tol = max(min(asked), TIGHTEST_TOL[np.dtype(dtype).name])
            if tol < solver.tolerance(dtype):
                changes["tol"] = float(tol)
        if asked := [arguments[name] for name in LIMITS if name in arguments]:
            changes["max_steps"] = max(solver.max_steps, int(min(*asked, MOST_BORROWED_STEPS)))
        if arguments.get("verbose"):
            changes["progress"] = solver.progress or print_step
        return (
            dataclasses.replace(solver, **changes | overrides) if changes or overrides else solver
        )

    def warn(self, solver: ConeSolver, given: SolverArgs | None, *also: str) -> None:
        """One warning for all that has no effect, unless this layer has named it before."""
        known = {*_fields(solver), *TOLERANCES, *LIMITS, "verbose"}
        arguments = checked(given)
        low = [name for name in LIMITS if arguments.get(name, math.inf) < solver.max_steps]
        ignored = [*also, *(name for name in arguments if name not in known), *low]
        if new := [name for name in ignored if name not in self._warned]:
            self._warned.update(new)
            hint = " Its steps are not those of other solvers: to limit them, pass max_steps."
            warn(f"scpjax ignores {', '.join(new)}.{hint if low else ''}")


def checked(arguments: SolverArgs | None) -> dict[str, Any]:
    """A copy of `solver_args`, with Moreau's nested settings brought to the top."""
    if not isinstance(arguments, Mapping | None):
        raise TypeError(f"solver_args must be a dict, not {type(arguments).__name__}.")
    flat = dict(arguments or {})
    if nested := flat.pop("ipm_settings", None):
        entries = nested if isinstance(nested, Mapping) else nested.model_dump(exclude_unset=True)
        flat = {**entries, **flat}
    for name in flat.keys() & {*TOLERANCES, *LIMITS}:
        if not (isinstance(flat[name], numbers.Real) and flat[name] >= 0):
            raise ValueError(
                f"solver_args[{name!r}] must be a Python number, at least 0, not {flat[name]!r}."
            )
    return flat


def settings_or_default(solver: Any) -> ConeSolver:
    """Refuse at once what `solve` would refuse later, such as the name of another solver."""
    if isinstance(solver, EntropicProximal) or not isinstance(solver, ConeSolver | None):
        raise TypeError(
            "solver must be scpjax's Automatic(), ExponentialMultiplier() or InteriorPoint(), "
            f"not {solver!r}."
        )
    return Automatic() if solver is None else solver


def print_step(step: int, record: History) -> None:
    errors = (record.primal_residual, record.dual_residual, record.gap)
    print(f"{step:5d}{float(record.objective):16.6e}", *(f"{float(e):9.1e}" for e in errors))


def solver_and_ignored(solver: Any) -> tuple[ConeSolver, list[str]]:
    """The layer's solver, which is the default one if the caller named another library's."""
    if not isinstance(solver, str):
        return settings_or_default(solver), []
    if solver.upper() not in {*SOLVER_NAMES, "SCPJAX"}:
        raise ValueError(
            f"CVXPY knows no solver {solver!r}. Leave the solver out, or pass scpjax's "
            "Automatic(), ExponentialMultiplier() or InteriorPoint()."
        )
    return settings_or_default(None), [] if solver.upper() == "SCPJAX" else [f"solver={solver!r}"]


def _fields(solver: ConeSolver) -> list[str]:
    return [field.name for field in dataclasses.fields(solver)]
