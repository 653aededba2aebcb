"""The one rule for the *width* of a batch: how many members a device works on at once."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from scpjax.algebra.eigh import JACOBI_ORDERS
from scpjax.linalg.plan import NewtonPlan
from scpjax.xla.routing import as_accelerator

# On a CPU, the data of the members at hand should stay in the cache. A short batch pays for all of
# them, so there are few.
CPU_ENTRIES, CPU_MEMBERS = 2**16, 16
# An accelerator wants many. They take this share of its memory, which leaves room for the data and
# for the rest of the program.
ACCELERATOR_MEMBERS, MEMORY_SHARE = 2**16, 0.25
# The bytes of a device that does not tell its size.
ASSUMED_MEMORY = 16e9
# A solve and its gradient hold about twenty float64 copies of each entry.
BYTES_PER_ENTRY = 20 * 8
# cuSOLVER's batched eigensolver counts its workspace in a 32-bit integer.
MAX_WORKSPACE = 2**31 - 1
# Each width compiles anew, so a batch is rounded up to a power of four, and to at least this.
LEAST_BATCH = 64


class Room(NamedTuple):
    """What some devices have to offer a batch. Batches of similar sizes have the same.

    Attributes:
        memory: The bytes of the smallest accelerator, or None for a CPU.
        members: The most that are worth taking at once.
    """

    memory: float | None
    members: int

    @classmethod
    def of(cls, devices: Sequence[Any], count: float = math.inf) -> "Room":
        if devices[0].platform == "cpu" and not as_accelerator.value:
            return cls(None, CPU_MEMBERS)
        members = LEAST_BATCH
        while members < min(count / len(devices), ACCELERATOR_MEMBERS):
            members *= 4
        sizes = (
            (device.memory_stats() or {}).get("bytes_limit", ASSUMED_MEMORY) for device in devices
        )
        return cls(min(sizes), members)

    def width(self, newton: NewtonPlan) -> int:
        """The most members that fit, as a power of two times the lanes."""
        if self.memory is None:
            lanes, fitting = newton.lanes, CPU_ENTRIES / newton.entries
        else:
            # The stopping test decomposes two points in one call, with two numbers for each entry.
            large = [
                stack for stack in newton.layout.stacks if stack.block.rank > max(JACOBI_ORDERS)
            ]
            workspace = 4 * sum(stack.copies * stack.block.dim for stack in large)
            each = BYTES_PER_ENTRY * newton.entries + 8 * workspace
            lanes, fitting = (
                1,
                min(MEMORY_SHARE * self.memory / each, MAX_WORKSPACE / max(workspace, 1)),
            )
        return lanes * 2 ** int(math.log2(max(min(fitting, self.members) / lanes, 1)))

    def lanes(self, newton: NewtonPlan) -> int:
        """How many of those go in lockstep."""
        return newton.lanes if self.memory is None else self.width(newton)
