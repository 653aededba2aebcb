"""The substitutions of a sparse LDLᵀ as flat loops over tables of indices, for a CPU.

All the work has one form: subtract two products from one number. Listing it in advance leaves no
short inner loop to set up and mispredict. A batch goes through a table with several members side by
side, which shares the work on the indices.
"""

import functools

import numpy as np
from jax import lax
from jaxtyping import Array, Int

from scpjax.linalg.sparse.elimination import Elimination
from scpjax.linalg.sparse.gram.choice import PLANS_KEPT
from scpjax.linalg.sparse.scalars import get, loop, put


def substitute(plan: Elimination, backward: bool, scaled: Array, x: Array) -> tuple[Array]:
    """L⁻¹x or L⁻ᵀx, for the plan's listed entries. The unknowns keep their numbers."""
    lines = _lines(plan, backward)

    def subtract(number: Array, x: Array) -> Array:
        target, a, i, b, j = get(lines, number)
        # Without the barrier, XLA copies each source before it writes to their array.
        total = lax.optimization_barrier(get(scaled, a) * get(x, i) + get(scaled, b) * get(x, j))
        return put(x, target, get(x, target) - total)

    return (loop(0, len(lines), subtract, x),)


@functools.lru_cache(2 * PLANS_KEPT)
def _lines(plan: Elimination, backward: bool) -> Int[np.ndarray, "lines 5"]:
    """Each is a target, and twice a coefficient and a source. A stored zero fills a short one."""
    rows, columns = plan.rows[plan.listed], plan.columns[plan.listed]
    targets, sources = (columns, rows) if backward else (rows, columns)
    order = np.lexsort((sources, targets))[:: -1 if backward else 1]
    targets, sources = plan.order[targets[order]], plan.order[sources[order]]
    firsts = np.flatnonzero(np.diff(targets, prepend=-1))
    slots = (np.arange(len(targets)) - np.repeat(firsts, np.diff(firsts, append=len(targets)))) % 2
    leads, line = np.flatnonzero(slots == 0), np.cumsum(slots == 0) - 1
    lines = np.full((len(leads), 5), plan.stored, np.uint32)
    lines[:, 0], lines[:, 2::2] = targets[leads], sources[leads, None]
    lines[line, 1 + 2 * slots], lines[line, 2 + 2 * slots] = plan.head + plan.listed[order], sources
    return lines
