"""What an MPS or LP file states: a quadratic program with limits on its rows and columns."""

import dataclasses
import math
import re
from typing import Any

import numpy as np
import scipy.sparse

from scpjax.algebra import Nonnegative, Zero
from scpjax.io.model import Model, sparse
from scpjax.io.names import Names
from scpjax.io.source import Source

INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
# Limits from here on mean infinity, as they do to most programs.
INFINITE_BOUND = 1e20

Entries = list[tuple[int, int, float]]
Interval = tuple[float, float]


def limit(source: Source, field: str) -> float:
    """A bound or a right-hand side, which may be infinite."""
    value = float(field) if INFINITY.fullmatch(field) else source.real(field)
    return value if abs(value) < INFINITE_BOUND else math.copysign(math.inf, value)


@dataclasses.dataclass(frozen=True)
class LimitedProgram:
    """Optimise ½xᵀHx + cᵀx + constant, with each row of Cx and each entry of x in an interval.

    Attributes:
        columns: The name of each variable.
        rows: The name of each constraint.
        maximise: The sense of the objective.
        costs: The entries of c that are given.
        constant: The objective at zero.
        hessian: The row, column and value of each entry in the lower triangle of H.
        entries: The same for all of C.
        row_limits: The interval of each constraint.
        lower: The lower bounds that are given. The others are 0.
        upper: The upper bounds that are given. The others are infinite.
    """

    columns: list[str]
    rows: list[str]
    maximise: bool
    costs: dict[int, float]
    constant: float
    hessian: Entries
    entries: Entries
    row_limits: list[Interval]
    lower: dict[int, float]
    upper: dict[int, float]

    def to_model(self) -> Model:
        m, n, sign = len(self.rows), len(self.columns), -1.0 if self.maximise else 1.0
        constraints = _matrix(self.entries, (m, n))
        floors, ceilings = np.reshape(self.row_limits, (m, 2)).T
        lower = np.append(floors, _vector(self.lower, n, 0.0))
        upper = np.append(ceilings, _vector(self.upper, n, np.inf))
        equal = lower == upper
        above, below = ~equal & (lower > -np.inf), ~equal & (upper < np.inf)
        every = scipy.sparse.eye_array(m + n, format="csr")
        chosen = scipy.sparse.vstack([every[equal], every[below], -every[above]], format="csr")
        A = chosen @ scipy.sparse.vstack([constraints, scipy.sparse.eye_array(n)], format="csr")
        b = np.concatenate([upper[equal], upper[below], -lower[above]])
        cones = [Zero(int(equal.sum())), Nonnegative(int(above.sum() + below.sum()))]
        half = _matrix(self.hessian, (n, n))
        q, P = sign * _vector(self.costs, n, 0.0), sign * (half + scipy.sparse.tril(half, -1).T)
        # The minimised objective falls at the rate z as b rises.
        duals = (-sign * chosen.T).tocsr()
        names = Names(tuple(self.columns), tuple(self.rows), constraints, duals)
        return Model(q, A, b, cones, P, sign * self.constant, self.maximise, names)


def _vector(given: dict[int, float], size: int, default: float) -> np.ndarray:
    vector = np.full(size, default)
    vector[list(given)] = list(given.values())
    return vector


def _matrix(entries: Entries, shape: tuple[int, int]) -> Any:
    table = np.array(entries, [("row", int), ("column", int), ("value", float)])
    return sparse(shape, (table["row"], table["column"], table["value"]))
