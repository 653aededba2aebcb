"""The head of a sparse LDLᵀ for an accelerator, where each pass of a loop is a launch.

Columns at one height in the elimination tree do not depend on each other. Their updates go into
chunks of one size, and a loop with a fixed trip count scatters a chunk at a time.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from scpjax.fusion.arrays import add_at, gather
from scpjax.linalg.sparse import loops
from scpjax.linalg.sparse.elimination import Elimination, Guard
from scpjax.linalg.sparse.ordering import Indices

# The list of updates is a constant of the program, at 16 bytes each. A longer one is not made, and
# the scalar loops serve instead.
MAX_LEVELLED_UPDATES = 2**26


def factor(
    plan: Elimination, guard: Guard, pivots: Array, entries: Array, tail: Array, least: Array
) -> tuple[Array, Array, Array]:
    """As `loops.factor`, by a right-looking method."""
    if plan.updates > MAX_LEVELLED_UPDATES:
        return loops.factor(plan, guard, pivots, entries, tail, least)
    head, (targets, first, second) = plan.head, plan.list_updates()
    sources = plan.columns[first]

    def update(values: Array, chunk: Array) -> tuple[Array, None]:
        target, left, right, column = chunk
        pivot = guard(gather(values, column), gather(least, column))
        return add_at(values, target, -gather(values, left) / pivot * gather(values, right)), None

    values = jnp.concatenate([pivots, entries, tail, jnp.zeros(1, pivots.dtype)])
    chunks = _chunks(
        plan.heights[sources], plan.size, targets, head + first, head + second, sources
    )
    pivots, entries, tail, _ = jnp.split(
        lax.scan(update, values, chunks)[0], [head, plan.stored, plan.size]
    )
    return 1 / guard(pivots, least), entries, tail


def substitute(plan: Elimination, backward: bool, scaled: Array, x: Array) -> tuple[Array]:
    """As `tables.substitute`."""
    rows, columns = plan.rows[plan.listed], plan.columns[plan.listed]
    targets, sources = plan.order[np.stack([columns, rows] if backward else [rows, columns])]

    def update(x: Array, chunk: Array) -> tuple[Array, None]:
        target, entry, source = chunk
        return add_at(x, target, -gather(scaled, entry) * gather(x, source)), None

    chunks = _chunks(plan.heights[columns], len(x), targets, plan.head + plan.listed, sources)
    return (lax.scan(update, jnp.pad(x, (0, 1)), chunks, reverse=backward)[0][:-1],)


def _chunks(levels: Indices, spare: int, *indices: Indices) -> Array:
    """Items in chunks that keep to one level. Padding sends its first index to the `spare` place.

    At the mean size of a level, padding at most doubles both the work and the trip count.
    """
    order, sizes = np.argsort(levels, kind="stable"), np.unique(levels, return_counts=True)[1]
    width = -(-len(levels) // len(sizes))
    padding = -sizes % width
    table = np.zeros((len(indices), len(levels) + padding.sum()), np.int32)
    table[0] = spare
    table[:, np.arange(len(levels)) + np.repeat(np.cumsum(padding) - padding, sizes)] = [
        index[order] for index in indices
    ]
    return jnp.asarray(table.reshape(len(indices), -1, width).swapaxes(0, 1))
