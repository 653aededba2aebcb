"""The memory that a solve needs, and the refusal of problems that would exhaust it."""

import contextlib
import math
import os
import pathlib
import sys
from typing import NamedTuple

MEMORY_VARIABLE = "SCPJAX_MEMORY_GB"
GIGABYTE = 1e9

# The Newton matrix, its factor, the previous factor and the temporaries of building them.
NEWTON_COPIES = 6
# A sparse factor, its values before and after scaling, and its indices on the host and device.
FACTOR_COPIES = 12
# The iterate, the best iterate, the directions and the residuals.
VECTOR_COPIES = 60
# The caller's A, the scaled A, and their indices or transposes.
ENTRY_COPIES = 4
# The frame and the eigensolver's workspace, for the largest matrix block.
BLOCK_COPIES = 10

# A container's limit, under versions 2 and 1 of Linux control groups.
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# The limits of `ulimit -v` and `ulimit -d`, and the column of Linux's statm that counts for each.
PROCESS_LIMITS = {"RLIMIT_AS": 0, "RLIMIT_DATA": 5}
PROCESS_USAGE = "/proc/self/statm"
# The mappings of memory that the process has, and how many it may have.
MAPPINGS = ("/proc/self/maps", "/proc/sys/vm/max_map_count")


class TooLargeError(MemoryError, ValueError):
    """A problem needs more memory than the machine has."""


def memory_limit() -> float:
    """The bytes that a solve may use.

    That is `SCPJAX_MEMORY_GB` if set, and otherwise the least of the machine's memory, the
    container's, and what the process has left under `ulimit`.
    """
    setting = os.environ.get(MEMORY_VARIABLE)
    if setting:
        with contextlib.suppress(ValueError):
            if float(setting) > 0:
                return float(setting) * GIGABYTE
        raise ValueError(f"{MEMORY_VARIABLE} must be a positive number or inf, not {setting!r}.")
    limits = [math.inf, *_room_under_ulimit()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(pathlib.Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


class Memory(NamedTuple):
    """The bytes that one solve needs, what most of them are for, and what would need fewer."""

    needed: int
    cause: str
    remedy: str

    @classmethod
    def of(
        cls,
        variables: int,
        rows: int,
        entries: int = 0,
        largest_matrix_order: int = 0,
        itemsize: int = 8,
        factor: int | None = None,
    ) -> "Memory":
        """The estimate.

        Args:
            variables: The order of the Newton matrix.
            rows: The dimension of the cone.
            entries: The stored entries of A and P.
            largest_matrix_order: The order of the largest semidefinite block.
            itemsize: The bytes in one number.
            factor: The numbers in a sparse factor, if that takes the place of the Newton matrix.
        """
        variables, rows, entries, order = map(int, (variables, rows, entries, largest_matrix_order))
        parts = [
            (
                NEWTON_COPIES * variables**2,
                f"a dense Newton matrix of order {variables:,}",
                "a sparse A and P whose factor fills in less, or a first-order solver such as SCS",
            )
            if factor is None
            else (
                FACTOR_COPIES * factor,
                f"a factor of {factor:,} entries",
                "a first-order solver",
            ),
            (
                VECTOR_COPIES * rows + BLOCK_COPIES * order**2,
                f"vectors of length {rows:,}",
                "fewer rows or smaller semidefinite blocks",
            ),
            (ENTRY_COPIES * entries, f"{entries:,} matrix entries", "a sparse A and P"),
        ]
        return cls(itemsize * sum(part[0] for part in parts), *max(parts)[1:])

    def check(self) -> None:
        """Raise `TooLargeError` if it exceeds `memory_limit()`."""
        if self.needed > (limit := memory_limit()):
            raise TooLargeError(
                f"The problem needs about {as_size(self.needed)}, mostly for {self.cause}, but "
                f"the limit is {as_size(limit)}. Try {self.remedy}, or set {MEMORY_VARIABLE} to "
                "change the limit."
            )


def newton_matrix_fits(variables: int) -> bool:
    """Whether a dense one in float64 leaves a tenth of the memory for all else."""
    return 8 * NEWTON_COPIES * variables**2 <= 0.9 * memory_limit()


def mappings_are_scarce() -> bool:
    """Whether the process has half of those that Linux allows. A program holds hundreds."""
    with contextlib.suppress(OSError, ValueError):
        used, allowed = (pathlib.Path(path).read_bytes() for path in MAPPINGS)
        return 2 * used.count(b"\n") > int(allowed)
    return False


def check_header(
    variables: int, rows: int, entries: int = 0, largest_matrix_order: int = 0
) -> None:
    """Refuse sizes whose vectors, entries and matrix blocks alone would exhaust memory.

    The size of the Newton system depends on the pattern, so a solve checks that.
    """
    Memory.of(0, max(rows, variables), entries, largest_matrix_order).check()


def _room_under_ulimit() -> list[int]:
    """What each limit on the process leaves. JAX maps a gigabyte or more before any solve."""
    if sys.platform == "win32":
        return []
    import resource

    room = []
    for name, column in PROCESS_LIMITS.items():
        limit, used = resource.getrlimit(getattr(resource, name))[0], 0
        if limit != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError, ValueError, IndexError):
                pages = pathlib.Path(PROCESS_USAGE).read_text().split()[column]
                used = int(pages) * resource.getpagesize()
            room.append(max(limit - used, 1))
    return room


def as_size(size: float) -> str:
    """A number of bytes, for a message."""
    count, unit = (size / GIGABYTE, "GB") if size >= GIGABYTE / 100 else (size / 1e6, "MB")
    return f"{count:,.0f} {unit}" if 100 <= count < 1e9 else f"{count:.3g} {unit}"
