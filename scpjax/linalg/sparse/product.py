"""The product of a sparse matrix with a vector, by gathers and sums alone.

Rows of similar length are padded to one width, so that each such group is a dense table and a
single kernel. A scatter would be three, and would add one term at a time.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from scpjax.arrays import take
from scpjax.fusion.norms import norm, reduce_axes
from scpjax.linalg.sparse.block import FullBlock, full_block
from scpjax.linalg.sparse.ordering import Indices

Table = Int[np.ndarray, "rows width"]

# One more table must save this many entries of padding, and this share of all the entries.
TABLE_COST, TABLE_SHARE = 300, 0.15


class Tables(NamedTuple):
    """The plan of a product. Tables list the entries of rows, padded with −1.

    Attributes:
        short: The table of the narrowest group. It has a line for every row of the matrix.
        long: Those of the others.
        places: Where each row lies among the lines of `long`, counted from 1, or 0.
        block: Entries that go through a dense product instead.
    """

    columns: Indices
    short: Table
    long: list[Table]
    places: Indices
    block: FullBlock | None

    @classmethod
    def of(cls, rows: Indices, columns: Indices, count: int, may_have_block: bool) -> "Tables":
        """The plan for `count` rows. A block needs positions that do not repeat."""
        block = full_block(rows, columns) if may_have_block else None
        listed = np.arange(len(rows)) if block is None else block.others
        listed = listed[np.argsort(rows[listed], kind="stable")]
        lengths = np.bincount(rows[listed], minlength=count)
        starts, widths = np.cumsum(lengths) - lengths, _widths(lengths)
        groups = np.searchsorted(widths, lengths)

        def table(number: int, own: Indices) -> Table:
            own, slots = own[:, None], np.arange(widths[number])
            entries = listed[np.minimum(starts[own] + slots, len(listed) - 1)]
            return np.where((slots < lengths[own]) & (groups[own] == number), entries, -1)

        long = [np.flatnonzero(groups == number) for number in range(1, len(widths))]
        tables = [table(number, own) for number, own in enumerate(long, 1)]
        return cls(columns, table(0, np.arange(count)), tables, _places(count, *long), block)

    def largest(self, data: Array) -> Array:
        """The largest magnitude in each row, of a plan with no block."""

        def peaks(table: Table) -> Array:
            return reduce_axes(
                [norm(jnp.where(table >= 0, take(data, np.maximum(table, 0)), 0))], [1]
            )[0]

        if not self.long:
            return peaks(self.short)
        return peaks(self.short) + _spread(jnp.concatenate([*map(peaks, self.long)]), self.places)

    def times(self, data: Array, x: Array) -> Array:
        def sums(table: Table) -> Array:
            present = np.maximum(table, 0)
            terms = take(data, present) * take(x, self.columns[present])
            return jnp.sum(terms if np.all(table >= 0) else jnp.where(table >= 0, terms, 0), 1)

        product = sums(self.short)
        if self.long:
            product += _spread(jnp.concatenate([*map(sums, self.long)]), self.places)
        if (block := self.block) is not None:
            full = jnp.matmul(
                take(data, block.entries), take(x, block.columns), precision="highest"
            )
            product += _spread(full, _places(len(product), block.rows))
        return product


def _places(count: int, *groups: Indices) -> Indices:
    places, rows = np.zeros(count, np.int32), np.concatenate([np.zeros(0, int), *groups])
    places[rows] = 1 + np.arange(len(rows))
    return places


def _spread(sums: Array, places: Indices) -> Array:
    return jnp.where(places > 0, take(sums, np.maximum(places - 1, 0)), 0)


def _widths(lengths: Indices) -> list[int]:
    """The rising widths for which the padding and the tables together cost least."""
    widths, counts = np.unique(lengths, return_counts=True)
    below, table = np.append(0, np.cumsum(counts)), max(TABLE_COST, TABLE_SHARE * lengths.sum())
    # The least cost for the rows of the first few lengths, and the widths that give it.
    costs: list[float] = [0]
    choices: list[list[int]] = [[]]
    for last, width in enumerate(widths, 1):
        totals = np.array(costs) + width * (below[last] - below[:last]) + table
        first = int(np.argmin(totals))
        costs.append(totals[first])
        choices.append([*choices[first], int(width)])
    return choices[-1] or [0]
