"""What the driver takes, keeps between passes, and gives back."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from scpjax.algebra.blocks import Element
from scpjax.form import Point
from scpjax.fusion import Flag
from scpjax.linalg.matrix import Vector
from scpjax.plan.tactics import PATH, Tactics
from scpjax.reductions.origin import Origin
from scpjax.reductions.scaling import Conditioning, Scaling
from scpjax.solution import Solution
from scpjax.solvers.monitor import (
    Log,
    Measures,
    Outcome,
    Verdict,
)


class WarmStart(NamedTuple):
    """The part of an earlier solution that a solve starts from."""

    point: Point
    status: Int[Array, ""]

    @classmethod
    def of(cls, solution: Solution) -> "WarmStart":
        return cls(Point(solution.x, solution.s, solution.z), solution.status)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Opening:
    """The first pass of the plan's first method. A member that needs more is left `WAITING`.

    Attributes:
        is_differentiated: Whether it fits units to the solution, as a derivative needs.
        starts_warm: Whether it also has the method that goes first from a warm start.
    """

    is_differentiated: bool
    starts_warm: bool

    def of(self, tactics: Tactics) -> Tactics:
        """These tactics, with its methods alone."""
        if self.starts_warm and tactics.resumes_warm and tactics.methods[0] == PATH:
            return tactics
        return dataclasses.replace(tactics, methods=tactics.methods[:1])


# Where a member stands when the host gets it back.
DONE, WAITING, PAUSED = range(3)


class Pause(NamedTuple):
    """Where a solve that the host drives is to stop for now, and what it goes on from.

    Attributes:
        is_present: False for a member that only fills up its piece, and takes no step.
        is_first: Whether this is the first call, in which `saved` means nothing.
        is_watched: Whether every step is measured.
        opening: If given, the solve goes no further than that.
    """

    is_present: Flag
    is_first: Flag
    until: Any
    is_watched: Flag
    saved: Any = None
    opening: Opening | None = None


class Found(NamedTuple):
    """The end of the iterations, and the units that it is stated in."""

    scaling: Scaling
    outcome: Outcome


class Driven(NamedTuple):
    """What was `found` so far and, after a pause, the next `Pause.saved` and a `report`."""

    found: Any
    saved: Any = None
    report: Any = None


class Footing(NamedTuple):
    """How a pass sees the problem.

    Attributes:
        levels: The size of s∘z at which the central path starts, for each row.
        cost: The q to iterate on, before scaling, for a plain cone program.
    """

    scaling: Scaling
    origin: Origin
    levels: Element
    cost: Any


class BestPoint(NamedTuple):
    """The best point of a pass, in its units but without its origin."""

    scaling: Scaling
    verdict: Verdict


class DriverState(NamedTuple):
    """The `log` has the best point of the present pass, and `result` that of all that have ended.

    Attributes:
        midway: The states of the methods in the middle of a pass, if there may be a pause in one.
    """

    footing: Footing
    result: BestPoint
    log: Log
    goes_on: Flag
    midway: Any = None

    def report(self, until: Any) -> Vector:
        """Where it stands, its steps, and the fields of the last `History` record."""
        last, steps = cast(Measures, self.log.latest), self.log.progress.steps
        stand = jnp.where(self.goes_on, jnp.where(steps < until, WAITING, PAUSED), DONE)
        entries = stand, steps, last.objective, last.primal, last.dual, last.gap
        return jnp.stack([entry.astype(steps.dtype) for entry in entries])


class Saved(NamedTuple):
    """All that a solve needs in order to go on after a pause."""

    conditioning: Conditioning
    state: DriverState
