"""The head of a sparse LDLᵀ and its substitutions, as flat loops over tables of indices, for a CPU.

All the work has one form: subtract two products from one number. Listing it in advance leaves no
short inner loop to set up and mispredict. A batch goes through a table with several members side by
side, which shares the work on the indices.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from scpjax.linalg.sparse.elimination import Elimination, Guard
from scpjax.linalg.sparse.gram.choice import PLANS_KEPT
from scpjax.linalg.sparse.ordering import Indices
from scpjax.linalg.sparse.scalars import ONE, get, loop, put

# A table takes about ten bytes for each update. Past this many, `loops` finds them as it goes.
MAX_UPDATES = 2**20


class _Lines(NamedTuple):
    """Each line is a target, and twice a coefficient and a source."""

    lines: Int[np.ndarray, "lines 5"]
    terms: Indices
    """The first term of each line, among those that were given."""

    @classmethod
    def of(cls, targets: Indices, coefficients: Indices, sources: Indices, zero: int) -> "_Lines":
        """Keep the order of the terms. A short line is filled with the coefficient at `zero`."""
        firsts = np.flatnonzero(np.diff(targets, prepend=-1))
        counts = np.diff(firsts, append=len(targets))
        slots = (np.arange(len(targets)) - np.repeat(firsts, counts)) % 2
        terms, line = np.flatnonzero(slots == 0), np.cumsum(slots == 0) - 1
        lines = np.full((len(terms), 5), zero, np.uint32)
        lines[:, 0], lines[:, 2::2] = targets[terms], sources[terms, None]
        lines[line, 1 + 2 * slots], lines[line, 2 + 2 * slots] = coefficients, sources
        return cls(lines, terms)

    def subtract(self, scaled: Array, sources: Array | None, line: Array, targets: Array) -> Array:
        """Carry out one line. With no `sources`, they are among the targets."""
        (target, a, i, b, j), x = get(self.lines, line), targets if sources is None else sources
        # Without the barrier, XLA copies each source before it writes to their array.
        total = lax.optimization_barrier(get(scaled, a) * get(x, i) + get(scaled, b) * get(x, j))
        return put(targets, target, get(targets, target) - total)


class _Schedule(NamedTuple):
    """The work of a factorisation. The lists of the head rise by level in the elimination tree.

    Attributes:
        starts: Where each level begins among the updates, the pivots and the entries.
    """

    updates: _Lines
    pivots: Indices
    entries: Indices
    starts: list[Indices]
    tail: _Lines


def factor(
    plan: Elimination, guard: Guard, values: Array, tail: Array, least: Array
) -> tuple[Array, Array, Array]:
    """Left-looking, a level at a time. The arguments and results are those of `ldl._eliminate`."""
    work = _schedule(plan)
    places, columns = plan.head + work.entries, plan.columns[work.entries]

    def level(height: Array, carry: tuple) -> tuple:
        """Each list goes on from where the level before left it."""
        values, scaled, done = carry
        ends = [get(starts, height + ONE) for starts in work.starts]
        if len(work.updates.lines):
            update = functools.partial(work.updates.subtract, scaled, None)
            values = loop(done[0], ends[0], update, values)

        def invert(k: Array, scaled: Array) -> Array:
            j = get(work.pivots, k)
            return put(scaled, j, 1 / guard(get(values, j), get(least, j)))

        def scale(k: Array, scaled: Array) -> Array:
            place = get(places, k)
            return put(scaled, place, get(values, place) * get(scaled, get(columns, k)))

        scaled = loop(done[1], ends[1], invert, scaled)
        return values, loop(done[2], ends[2], scale, scaled), ends

    start = values, jnp.zeros_like(values), [np.uint32(0)] * len(work.starts)
    values, scaled, _ = loop(0, len(work.starts[0]) - 1, level, start)
    if count := len(work.tail.lines):
        tail = loop(0, count, functools.partial(work.tail.subtract, scaled, values), tail)
    return values, scaled, tail


def substitute(plan: Elimination, backward: bool, scaled: Array, x: Array) -> tuple[Array]:
    """L⁻¹x or L⁻ᵀx, for the plan's listed entries. The unknowns keep their numbers."""
    table = _sweep(plan, backward)
    return (loop(0, len(table.lines), functools.partial(table.subtract, scaled, None), x),)


@functools.lru_cache(PLANS_KEPT)
def _schedule(plan: Elimination) -> _Schedule:
    head, heights, (targets, first, second) = plan.head, plan.heights, plan.list_updates()
    levels = heights[plan.rows[first]]
    order = np.lexsort((targets, levels))
    in_head, in_tail = order[targets[order] < plan.stored], order[targets[order] >= plan.stored]
    updates, tail = (
        _Lines.of(targets[part] - offset, head + first[part], head + second[part], plan.stored)
        for part, offset in ((in_head, 0), (in_tail, plan.stored))
    )
    pivots = np.argsort(heights[:head], kind="stable")
    entries = plan.listed[np.argsort(heights[plan.columns[plan.listed]], kind="stable")]
    lists = levels[in_head][updates.terms], heights[pivots], heights[plan.columns[entries]]
    starts = [np.searchsorted(rising, np.arange(heights[:head].max() + 2)) for rising in lists]
    return _Schedule(updates, pivots, entries, starts, tail)


@functools.lru_cache(2 * PLANS_KEPT)
def _sweep(plan: Elimination, backward: bool) -> _Lines:
    rows, columns = plan.rows[plan.listed], plan.columns[plan.listed]
    targets, sources = (columns, rows) if backward else (rows, columns)
    order = np.lexsort((sources, targets))[:: -1 if backward else 1]
    targets, sources = plan.order[targets[order]], plan.order[sources[order]]
    return _Lines.of(targets, plan.head + plan.listed[order], sources, plan.stored)
