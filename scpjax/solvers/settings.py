"""The solvers that `solve` accepts, and the settings that every solver has."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from scpjax.plan.tactics import MULTIPLIER, PATH, PROXIMAL
from scpjax.solution import History
from scpjax.xla.precision import as_precision

DEFAULT_TOL = {"float64": 1e-8, "float32": 1e-4}
# The iterations aim at no less than this many rounding units of f.
F_ROUNDING_UNITS = 16.0


class Solver(eqx.Module):
    """The settings that all solvers share.

    Attributes:
        tol: The tolerance of the test for `optimal`. By default 1e-8, or 1e-4 if the data or the
            arithmetic are float32.
        max_steps: The most Newton steps to take.
        history: Record every step in `solution.history`.
        progress: A Python function `progress(step, record)` to call at every step, with a
            `History` of scalars. It is the only host callback in a solve.
        precision: The dtype of the arithmetic, float32 or float64. By default float64 where the
            platform has it, whether x64 is on or off. Results keep the data's dtype.
    """

    tol: float | None = eqx.field(static=True, default=None)
    max_steps: int = eqx.field(static=True, default=500)
    history: bool = eqx.field(static=True, default=False, kw_only=True)
    progress: Callable[[int, History], Any] | None = eqx.field(
        static=True, default=None, kw_only=True
    )
    precision: DTypeLike | None = eqx.field(
        static=True, default=None, kw_only=True, converter=as_precision
    )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The pickles of version 0.1 have no `precision`.
        vars(self).update({"precision": None, **state})

    def __check_init__(self) -> None:
        tol, steps = self.tol, self.max_steps
        if tol is not None and not (isinstance(tol, numbers.Real) and 0 < tol < math.inf):
            raise ValueError(f"tol must be a positive Python number, not {tol!r}.")
        if not isinstance(steps, numbers.Integral) or steps < 1:
            raise ValueError(f"max_steps must be a positive Python integer, not {steps!r}.")
        if self.progress is not None and not callable(self.progress):
            raise TypeError(f"progress must be a function or None, not {self.progress!r}.")

    def tolerance(self, dtype: DTypeLike, coarseness: float = 1.0) -> float:
        """`tol`, or its default for this dtype and an f with so many times its rounding error."""
        least = F_ROUNDING_UNITS * coarseness * float(jnp.finfo(dtype).eps)
        return (
            max(DEFAULT_TOL[jnp.dtype(dtype).name], least) if self.tol is None else float(self.tol)
        )


class Limits(NamedTuple):
    """`tol`, or 0 for its default, and `max_steps`, in types that exist with x64 off."""

    tol: Any
    max_steps: Any


class ConeSolver(Solver):
    """A solver for `solve`."""

    methods: eqx.AbstractClassVar[set[str]]

    def split(self) -> tuple[Self, Limits]:
        """The settings that shape the compiled program, and its operands. Internal."""
        info, tol = np.finfo(np.float32), np.float32(0)
        if self.tol is not None:
            # It is rounded down, so that an answer keeps the bound that was asked for.
            tol = np.nextafter(np.float32(np.clip(self.tol, 2 * info.tiny, info.max)), tol)
        # The real limit is an operand. This `max_steps` only sizes the history.
        fixed = dataclasses.replace(self, tol=None, max_steps=self.max_steps if self.history else 1)
        return fixed, Limits(tol, np.int32(min(self.max_steps, np.iinfo(np.int32).max)))


class ExponentialMultiplier(ConeSolver):
    """The paper's Algorithm 5.1 with Newton inner steps. It takes the settings of `Solver`."""

    methods: ClassVar = {MULTIPLIER}


class InteriorPoint(ConeSolver):
    """A primal-dual method with Nesterov-Todd scaling and a homogeneous embedding.

    `Exponential` and `Power` cones take Dahl and Andersen's scaling. A warm start serves only if
    Newton's method on the optimality conditions converges from it. Smoothing is a step of the
    multiplier method, which therefore solves a smoothed problem with these settings.
    """

    max_steps: int = eqx.field(static=True, default=200)
    methods: ClassVar = {PATH}


class Automatic(ConeSolver):
    """The multiplier method, with the interior-point method as a rescue when it stalls.

    The two change places with `Exponential` or `Power` cones and, unless there is a good warm
    start, with matrix blocks, over 40 variables or a smooth f. In `minimize` the proximal algorithm
    is the other method. `max_steps` bounds the two together. There is no rescue for a smoothed
    problem, or one too large for a Newton matrix.
    """

    methods: ClassVar = {MULTIPLIER, PATH, PROXIMAL}
