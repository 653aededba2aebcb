"""The cases that can be timed, and their data."""

import dataclasses
from typing import Literal

import jax
import numpy as np

import scpjax as sj
from benchmarks.applications import APPLICATION_FAMILIES
from benchmarks.families import RANDOM_FAMILIES

FAMILIES = RANDOM_FAMILIES | APPLICATION_FAMILIES
MODES = ("value", "gradient", "warm")
TOLERANCES = {"float64": 1e-8, "float32": 1e-4}

HEADLINE_FAMILIES = ("lp", "socp", "sdp5", "sdp10", "sdp20", "qp")
# The default batch, and a smaller one where the slowest peer would need minutes.
BATCH, BATCHES = 512, {"sdp20": 64}
# A warm-started sequence has this many steps. Each moves every entry of q and b by about 1%.
WARM_STEPS, WARM_CHANGE = 4, 0.01


@dataclasses.dataclass(frozen=True)
class Case:
    """One batch of one family, and what to compute for it. With `shared`, A and P are shared."""

    family: str
    size: int
    mode: Literal["value", "gradient", "warm"] = "value"
    dtype: str = "float64"
    shared: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        for name, choices in (("family", FAMILIES), ("mode", MODES), ("dtype", TOLERANCES)):
            if (value := getattr(self, name)) not in choices:
                raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
        if self.size < 1:
            raise ValueError(f"size must be at least 1, not {self.size}.")

    def __str__(self) -> str:
        return f"{self.family} × {self.size}, {self.mode}"

    def problems(self) -> list[sj.ConeProgram]:
        """The batch. In warm mode, the steps of the sequence follow it."""
        first = FAMILIES[self.family].draw(self.size, self.seed, self.shared)
        first = jax.tree.map(lambda array: array.astype(self.dtype, copy=False), first)
        problems, rng = [first], np.random.default_rng([self.seed, 1])
        for _ in range(WARM_STEPS if self.mode == "warm" else 0):
            q, b = (
                (vector * rng.normal(1, WARM_CHANGE, vector.shape)).astype(self.dtype)
                for vector in (problems[-1].q, problems[-1].b)
            )
            problems.append(sj.ConeProgram(q, first.A, b, first.cone, first.P))
        return problems


def default_size(family: str) -> int:
    return BATCHES.get(family, BATCH)


def headline() -> list[Case]:
    """The cases that run when no option selects others."""
    return [
        Case(name, default_size(name), mode) for name in HEADLINE_FAMILIES for mode in MODES[:2]
    ]


def members(problem: sj.ConeProgram, chosen: slice | int) -> sj.ConeProgram:
    """Some members of a batch, or one."""
    A, P = (M if M is None or M.ndim == 2 else M[chosen] for M in (problem.A, problem.P))
    return sj.ConeProgram(problem.q[chosen], A, problem.b[chosen], problem.cone, P)
