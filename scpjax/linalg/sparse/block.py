"""A full block within a pattern. Products through it need no index for each entry."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from scpjax.linalg.sparse.ordering import Indices

# A block is worth its own product if it has this many entries, and this share of them all.
MIN_ENTRIES, MIN_SHARE = 1024, 0.8
# Its rows are among those of at least this share of the greatest length, and its columns are in at
# least the second share of these.
LONG_ROW, COMMON = 0.5, 0.9


class FullBlock(NamedTuple):
    rows: Indices
    columns: Indices
    entries: Int[np.ndarray, "rows columns"]
    others: Indices
    """The entries outside it."""


def full_block(rows: Indices, columns: Indices) -> FullBlock | None:
    """A block that holds most of these positions, if one is plain to see. None of them repeats."""
    if len(rows) < MIN_ENTRIES:
        return None
    lengths = np.bincount(rows)
    is_long = lengths >= LONG_ROW * lengths.max()
    reach = np.bincount(columns[is_long[rows]], minlength=columns.max() + 1)
    is_common = reach >= COMMON * is_long.sum()
    is_full = np.bincount(rows[is_common[columns]], minlength=len(lengths)) == is_common.sum()
    inside = is_full[rows] & is_common[columns]
    if inside.sum() < max(MIN_ENTRIES, MIN_SHARE * len(rows)):
        return None
    entries = np.flatnonzero(inside)
    table = entries[np.lexsort((columns[entries], rows[entries]))].reshape(is_full.sum(), -1)
    return FullBlock(rows[table[:, 0]], columns[table[0]], table, np.flatnonzero(~inside))
