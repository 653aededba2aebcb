"""The entries of a sparse A in a set of equal blocks, and tables of their indices."""

import dataclasses
import functools
from typing import cast

import numpy as np
from jaxtyping import Int

from scpjax.algebra.blocks import Block, Stack

Indices = Int[np.ndarray, " entries"]


@dataclasses.dataclass(frozen=True, eq=False)
class Group:
    """The distinct entries of A in some copies of one block, sorted by copy and then column.

    Attributes:
        members: The place of each copy in its stack.
        copy: For each entry, an index into `members`.
        row: Its row within the block.
        column: Its column of A, one of `n`.
        source: The place of its value.
    """

    block: Block
    n: int
    members: Int[np.ndarray, " copies"]
    copy: Indices
    row: Indices
    column: Indices
    source: Indices

    @classmethod
    def of(cls, block: Block, n: int, rows: Indices, columns: Indices, source: Indices) -> "Group":
        """The copies that hold any of these entries, whose rows count from the first copy."""
        member, row = np.divmod(rows.astype(np.int64), block.dim)
        order = np.argsort(member * n + columns, kind="stable")
        members, copy = np.unique(member[order], return_inverse=True)
        return cls(block, n, members, copy, row[order], columns[order], source[order])

    @classmethod
    def of_stack(cls, stack: Stack, n: int, rows: Indices, columns: Indices) -> "Group":
        """The part of a pattern that lies in the rows of a stack."""
        source = np.flatnonzero((rows >= stack.start) & (rows < stack.rows.stop))
        block = cast(Block, stack.block)
        return cls.of(block, n, rows[source] - stack.start, columns[source], source)

    def subset(self, chosen: np.ndarray) -> "Group":
        """The copies that a mask selects."""
        kept = chosen[self.copy]
        copy = (np.cumsum(chosen) - 1)[self.copy[kept]]
        entries = (self.row[kept], self.column[kept], self.source[kept])
        return Group(self.block, self.n, self.members[chosen], copy, *entries)

    @property
    def copies(self) -> int:
        return len(self.members)

    @functools.cached_property
    def local(self) -> Indices:
        """For each entry, the rank of its column among those that touch its copy."""
        return ranks(self.copy, self.column)

    @functools.cached_property
    def widths(self) -> Int[np.ndarray, " copies"]:
        """How many columns touch each copy."""
        return self.local[np.cumsum(np.bincount(self.copy)) - 1] + 1

    @property
    def width(self) -> int:
        return int(self.widths.max())

    @functools.cached_property
    def columns(self) -> Int[np.ndarray, "copies width"]:
        """The columns that touch each copy. Padding points at column 0 and carries zeros."""
        return table((self.copies, self.width), (self.copy, self.local), self.column)


def ranks(owner: Indices, item: Indices) -> Indices:
    """For each pair, the rank of its item among the distinct items of its owner."""
    stride = int(item.max(initial=0)) + 1
    keys, place = np.unique(owner.astype(np.int64) * stride + item, return_inverse=True)
    owners = keys // stride
    return (np.arange(len(keys)) - np.searchsorted(owners, owners))[place]


def table(shape: tuple[int, ...], where: tuple[Indices, ...], indices: Indices) -> np.ndarray:
    """A table of indices, with 0 wherever none is given."""
    filled = np.zeros(shape, np.int32)
    filled[where] = indices
    return filled
