"""How each kind of block enters the sparse Newton system.

A part lists positions in the lower triangle once, on the host, and gives their values at each step.
Unknowns are numbered: the variables, the rows of A, and then any that the parts add.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from scpjax.algebra.blocks import Stack
from scpjax.algebra.hermitian import RealOrComplex
from scpjax.algebra.second_order import SecondOrder, directions
from scpjax.fusion.arrays import gather, map_blocks, take
from scpjax.linalg.sparse.gram.group import Group
from scpjax.linalg.sparse.gram.kronecker import MIN_ORDER, Kronecker
from scpjax.linalg.sparse.ordering import Indices

# From this dimension on, a second-order cone is cheaper as a diagonal and two extra unknowns.
LARGE_CONE = 10
# Blocks are padded to the widest of their class. A class may waste this many entries.
MAX_WASTED_ENTRIES = 256
# Squares are one class if that takes less than this multiple of their entries.
SQUARE_PADDING = 3.0


class Values(NamedTuple):
    """The values of a part. The last two have an entry for each of its rows."""

    entries: list[Array]
    inverse_weights: Array
    least: Array
    """A lower bound on the pivot's size."""


class Part(Protocol):
    """The rows of one stack."""

    rows: Indices
    columns: Indices
    signs: Indices
    """The sign of each unknown that it adds. Their diagonal entries are those signs."""
    is_rotated: bool
    """Whether its rows are in Peirce coordinates."""

    def values(self, data: Array, bases: Any, inverse_weights: Array) -> Values:
        """For the values of A, and the stack's frames and inverse weights."""


def part_for(stack: Stack, entries: Group, n: int, unknowns: int) -> Part:
    """The part for a stack's entries, whose own unknowns are numbered from `unknowns` on."""
    if stack.block.dim == 1:
        return Plain(stack, entries, n)
    if is_low_rank(stack):
        return DiagonalPlusRankTwo(stack, entries, n, unknowns)
    return Squares(entries) if is_large_matrix(stack) else DenseBlocks(stack, entries, n)


def is_large_matrix(stack: Stack) -> bool:
    return isinstance(stack.block, RealOrComplex) and stack.block.k >= MIN_ORDER


def is_low_rank(stack: Stack) -> bool:
    return isinstance(stack.block, SecondOrder) and stack.block.dim >= LARGE_CONE


class Plain:
    """Equalities and half-lines: the entries of A as they are."""

    is_rotated = True

    def __init__(self, stack: Stack, entries: Group, n: int) -> None:
        self.rows = n + stack.start + entries.members[entries.copy] * stack.block.dim + entries.row
        self.columns, self.source, self.signs = entries.column, entries.source, np.zeros(0, int)

    def values(self, data: Array, bases: Any, inverse_weights: Array) -> Values:
        return Values([take(data, self.source)], inverse_weights.ravel(), inverse_weights.ravel())


class DiagonalPlusRankTwo(Plain):
    """Large second-order cones: W⁻¹ is a multiple of the identity, changed along two idempotents.

    It grows along one and shrinks along the other, which gives an extra unknown of each sign.
    """

    is_rotated = False

    def __init__(self, stack: Stack, entries: Group, n: int, unknowns: int) -> None:
        super().__init__(stack, entries, n)
        self.block, block_rows = stack.block, n + np.arange(stack.start, stack.rows.stop)
        extras = unknowns + np.repeat(np.arange(2 * stack.copies), stack.block.dim)
        self.rows = np.concatenate([self.rows, extras])
        self.columns = np.concatenate([self.columns, block_rows, block_rows])
        self.signs = np.repeat([1, -1], stack.copies)

    def values(self, data: Array, bases: Any, inverse_weights: Array) -> Values:
        first, second = inverse_weights[:, :1], inverse_weights[:, 1:2]
        high, low = jnp.maximum(first, second), jnp.minimum(first, second)
        middle = jnp.clip(inverse_weights[:, 2:3], low, high)
        direction = jnp.where(first >= second, 1, -1) * directions(bases)

        sizes = lax.optimization_barrier(jnp.sqrt(jnp.stack([high - middle, middle - low]) / 2))
        entries = [take(data, self.source)]
        for size, sign in zip(sizes, (1, -1), strict=True):
            entries.append(jnp.concatenate([size, size * sign * direction], axis=1).ravel())
        middle, low = (jnp.broadcast_to(v, inverse_weights.shape).ravel() for v in (middle, low))
        return Values(entries, middle, low)


class DenseBlocks:
    """Other blocks: dense on the columns that touch them, and rotated into Peirce coordinates."""

    is_rotated = True

    def __init__(self, stack: Stack, entries: Group, n: int) -> None:
        self.block, self.signs, dim = stack.block, np.zeros(0, int), stack.block.dim
        self.classes: list[tuple[Indices, np.ndarray, Indices]] = []
        rows, columns = [np.zeros(0, int)], [np.zeros(0, int)]
        for chosen in _classes(entries, dim):
            group = entries.subset(chosen)
            table = np.full((group.copies, dim, group.width), -1)
            table[group.copy, group.row, group.local] = group.source
            real = np.arange(group.width)[None, None, :] < group.widths[:, None, None]
            copy, row, local = np.nonzero(np.broadcast_to(real, table.shape))
            rows.append(n + stack.start + group.members[copy] * dim + row)
            columns.append(group.columns[copy, local])
            kept = np.ravel_multi_index((copy, row, local), table.shape)
            self.classes.append((group.members, table + 1, kept))
        self.rows, self.columns = np.concatenate(rows), np.concatenate(columns)

    def values(self, data: Array, bases: Any, inverse_weights: Array) -> Values:
        entries = []
        for members, table, kept in self.classes:
            blocks = take(jnp.pad(data, (1, 0)), table.ravel()).reshape(table.shape)
            class_bases = (
                bases
                if len(members) == len(inverse_weights)
                else gather(bases, members.astype(np.int32))
            )
            rotated = map_blocks(self.block.columns_to_peirce, class_bases, blocks)
            entries.append(take(rotated.ravel(), kept))
        return Values(entries, inverse_weights.ravel(), inverse_weights.ravel())


class Squares:
    """Large matrix blocks: their share of AᵀWA, for weights of low rank. The rows stand apart."""

    is_rotated = True

    def __init__(self, entries: Group) -> None:
        self.signs = np.zeros(0, int)
        self.classes: list[tuple[Kronecker, Indices]] = []
        rows, columns = [np.zeros(0, int)], [np.zeros(0, int)]
        squares = entries.widths.astype(float) ** 2 if entries.copies else np.zeros(1)
        is_even = squares.max() < SQUARE_PADDING * squares.mean()
        for chosen in [squares > 0] if is_even else _classes(entries, entries.block.dim):
            group = entries.subset(chosen)
            is_real = np.arange(group.width)[None, :, None] < group.widths[:, None, None]
            copy, i, j = np.nonzero(is_real & np.tri(group.width, dtype=bool))
            rows.append(group.columns[copy, i])
            columns.append(group.columns[copy, j])
            self.classes.append((Kronecker(group), (copy * group.width + i) * group.width + j))
        self.rows, self.columns = np.concatenate(rows), np.concatenate(columns)

    def values(self, data: Array, bases: Any, inverse_weights: Array) -> Values:
        entries = []
        for route, kept in self.classes:
            copies = jnp.arange(route.group.copies, dtype=np.int32)
            squares = lax.map(route.squares(data, bases, 1 / inverse_weights), copies)
            entries.append(take(squares.ravel(), kept))
        return Values(entries, inverse_weights.ravel(), inverse_weights.ravel())


def _classes(entries: Group, dim: int) -> list[np.ndarray]:
    """Masks of the copies, so that padding each class to its widest wastes little."""
    if not entries.copies:
        return []
    widths = entries.widths
    if dim * (len(widths) * widths.max() - 2 * widths.sum()) <= MAX_WASTED_ENTRIES:
        return [widths > 0]
    octaves = np.ceil(np.log2(widths))
    return [octaves == octave for octave in np.unique(octaves)]
