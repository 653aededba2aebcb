"""What the routes of `sparse_gram` share: the entries of a set of blocks, costs and chunks."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, Integer

from scpjax.algebra.blocks import Block, Stack

Gram = Float[Array, " n*n"]
Values = Float[Array, " entries"]
Weights = Float[Array, "copies dim"]
Indices = Int[np.ndarray, " entries"]

# Costs are counted in the flops of a large matrix product. On a CPU, writing one array element
# takes about as long as this many,
ELEMENT_COST = 30.0
# adding one element at a scattered place this many,
SCATTER_COST = 120.0
# and a flop in a batch of small products this many.
SMALL_PRODUCT_COST = 4.0
# One more compiled loop must save this much in each call to repay its compilation.
KERNEL_COST = 3e7
# The elements in one working array. It stays in the cache, yet fills a matrix product.
CHUNK = 2**18
# Up to this many terms, a fused sum of outer products beats a batch of matrix products.
MAX_UNROLLED = 6

einsum = functools.partial(jnp.einsum, precision="highest")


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


class Route(Protocol):
    """A planned way to add the share of some blocks to the flattened Gram matrix."""

    def add(self, gram: Gram, values: Values, bases: Any, weights: Weights) -> Gram:
        """`bases` and `weights` are those of the whole stack."""


class Windows:
    """Entries in `count` runs of unequal length, read one run at a time inside a loop."""

    def __init__(self, run: Indices, count: int, source: Indices, *indices: Indices) -> None:
        order = np.argsort(run, kind="stable")
        self.edges = np.searchsorted(run[order], np.arange(count + 1)).astype(np.int32)
        self.length = int(np.diff(self.edges).max())
        rows = np.stack([source, *indices])[:, order].astype(np.int32)
        self.rows = np.pad(rows, ((0, 0), (0, self.length)))

    def read(self, run: Array, values: Inexact[Array, " entries"]) -> tuple[Array, ...]:
        """The values and indices of a run. Past its end, values are zero and indices valid."""
        start, stop = lax.dynamic_slice_in_dim(self.edges, run, 2)
        source, *indices = lax.dynamic_slice_in_dim(self.rows, start, self.length, axis=1)
        inside = jnp.arange(self.length, dtype=np.int32) < stop - start
        return jnp.where(inside, gather(values, source), 0), *indices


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


def size_classes(sizes: np.ndarray, cost: Callable[[int], float]) -> list[np.ndarray]:
    """Masks that split items into a few classes, each to be padded to its largest size.

    Sizes within a factor of two share a class, as do any whose padding costs less than a kernel.
    """
    octaves = np.ceil(np.log2(sizes))
    classes: list[np.ndarray] = []
    for octave in np.unique(octaves)[::-1]:
        chosen = octaves == octave
        padded = cost(int(sizes[classes[-1]].max())) if classes else np.inf
        if chosen.sum() * (padded - cost(int(sizes[chosen].max()))) < KERNEL_COST:
            classes[-1] |= chosen
        else:
            classes.append(chosen)
    return classes


def split_evenly(total: int, most: float) -> tuple[int, int]:
    """The number and the size of equal chunks that cover `total`, each of at most `most` or 1."""
    count = -(-total // max(int(most), 1))
    return count, -(-total // count)


def gather(array: Any, indices: Any) -> Any:
    """The rows of each array in a pytree at valid indices, which may be traced."""
    return jax.tree.map(
        lambda leaf: (
            jnp.asarray(leaf).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
        ),
        array,
    )


def add_at(array: Array, indices: Any, terms: Array) -> Array:
    """Add at valid indices. Checks on fixed ones would be folded, slowly, by the compiler."""
    return array.at[indices].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def sum_at(length: int, indices: Any, terms: Array) -> Array:
    """Sum the rows of `terms` into `length` rows."""
    return add_at(jnp.zeros((length, *terms.shape[1:]), terms.dtype), indices, terms)


def outer_products(
    left: Inexact[Array, "batch terms a"], right: Inexact[Array, "batch terms b"]
) -> Inexact[Array, "batch a b"]:
    """The sum of the outer products of the rows of `left` and `right`."""
    terms = left.shape[1]
    if terms > MAX_UNROLLED:
        return einsum("gsa,gsb->gab", left, right)
    left, right = lax.optimization_barrier((left.swapaxes(0, 1), right.swapaxes(0, 1)))
    products = (left[s, :, :, None] * right[s, :, None, :] for s in range(terms))
    return functools.reduce(jnp.add, products)


def add_squares(
    gram: Gram, n: int, columns: Integer[Array, "*copies c"], squares: Float[Array, "*copies c c"]
) -> Gram:
    """Add small matrices to the rows and columns of the Gram matrix that they belong to."""
    # Without the barriers XLA fuses the flattening in, at the price of divisions for each element.
    columns = lax.optimization_barrier(columns)
    places = columns[..., :, None] * n + columns[..., None, :]
    places, squares = lax.optimization_barrier((places, squares))
    return add_at(gram, places.ravel(), squares.ravel())


def loop(count: int, step: Callable[[Array, Any], Any], start: Any) -> Any:
    """`fori_loop` with an int32 counter, whether or not x64 is on."""
    counters = jnp.arange(count, dtype=np.int32)
    return lax.scan(lambda carry, counter: (step(counter, carry), None), start, counters)[0]
