"""Cartesian products of cones."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Run
from scpjax.algebra.cone import Algebra, Cone

# Longer products are abbreviated in messages.
MAX_SHOWN = 8


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Product(Algebra):
    """Cones side by side, in any order. A product of algebras is an algebra.

    Equal blocks are processed together, so many small cones compile as fast as one.
    """

    cones: tuple[Cone, ...]

    def __init__(self, *cones: Cone) -> None:
        for cone in cones:
            if not isinstance(cone, Cone):
                raise TypeError(
                    f"Product takes cones as separate arguments, not {type(cone).__name__}. "
                    "For a list of them, write Product(*cones)."
                )
        object.__setattr__(self, "cones", cones)

    @functools.cached_property
    def dim(self) -> int:
        return sum(cone.dim for cone in self.cones)

    @functools.cached_property
    def runs(self) -> tuple[Run, ...]:
        merged: list[Run] = []
        for run in (run for cone in self.cones for run in cone.runs):
            if merged and (merged[-1].block, merged[-1].equality) == (run.block, run.equality):
                run = run._replace(copies=run.copies + merged.pop().copies)
            merged.append(run)
        return tuple(merged)

    def split(self, x: Float[Array, "... dim"]) -> tuple[Array, ...]:
        """The part of x in each factor."""
        if x.shape[-1:] != (self.dim,):
            raise ValueError(f"{self} splits shape (..., {self.dim}), not {x.shape}.")
        edges = np.cumsum([0, *(cone.dim for cone in self.cones)])
        return tuple(x[..., start:stop] for start, stop in zip(edges, edges[1:], strict=False))

    def __hash__(self) -> int:
        # `jit` hashes the cone on every call, and there may be thousands of factors.
        return hash((len(self.cones), self.dim))

    def __repr__(self) -> str:
        shown = ", ".join(map(repr, self.cones[:MAX_SHOWN]))
        hidden = len(self.cones) - MAX_SHOWN
        return f"Product({shown}, and {hidden} more)" if hidden > 0 else f"Product({shown})"
