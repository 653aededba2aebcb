"""The head of a large sparse LDLᵀ as a nest of scalar loops, for a CPU.

It finds its updates as it goes, so its index arrays grow with the factor's entries alone.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from scpjax.linalg.sparse.elimination import Elimination, Guard
from scpjax.linalg.sparse.gram.choice import PLANS_KEPT
from scpjax.linalg.sparse.ordering import Indices
from scpjax.linalg.sparse.scalars import ONE, get, loop, put, span

# Columns that agree from some row down update that row's column together, this many at a time.
BUNDLE = 4


class _Sources(NamedTuple):
    """Bundles of entries, in order of their row. Each entry stands for the rest of its column.

    Attributes:
        starts: The first bundle of each row of the head, and then that of the tail.
        ends: Where the first column of each bundle ends.
    """

    entries: list[Indices]
    columns: list[Indices]
    starts: Indices
    ends: Indices


def factor(
    plan: Elimination, guard: Guard, pivots: Array, entries: Array, tail: Array, least: Array
) -> tuple[Array, Array, Array]:
    """Left-looking: D⁻¹, LD, and the flat tail less its updates from outside the panel."""
    # One copy of each table, however often it is read.
    head, rows, lists = plan.head, plan.rows.astype(np.uint32), _sources(plan)

    def products(own: _Sources, r: Array, entries: Array, inverses: Array) -> Callable[..., Array]:
        """The update by a bundle, for the row of an entry of its first column."""
        tops = [get(places, r) for places in own.entries]
        pairs = zip(tops, own.columns, strict=True)
        multiples = [get(entries, top) * get(inverses, get(k, r)) for top, k in pairs]
        return lambda e, entries: functools.reduce(
            jnp.add,
            (get(entries, e + (top - tops[0])) * m for top, m in zip(tops, multiples, strict=True)),
        )

    def column(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        inverses, entries, slots = carry

        def subtract(own: _Sources, r: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (pivot, entries), top = carry, get(own.entries[0], r)
            product = products(own, r, entries, inverses)

            def update(e: Array, entries: Array) -> Array:
                target = get(slots, get(rows, e))
                return put(entries, target, get(entries, target) - product(e, entries))

            entries = loop(top + ONE, get(own.ends, r), update, entries)
            # Reading the old array here would make XLA copy it for the loop.
            return pivot - products(own, r, entries, inverses)(top, entries), entries

        slots = loop(*span(plan.starts, j), lambda e, s: put(s, get(rows, e), e), slots)
        state = get(inverses, j), entries
        for own in (own for own in lists if own.starts[-1]):
            state = loop(*span(own.starts, j), functools.partial(subtract, own), state)
        return put(inverses, j, 1 / guard(state[0], get(least, j))), state[1], slots

    if any(own.starts[-1] for own in lists):
        slots = jnp.zeros(len(plan.order), np.uint32)
        inverses, entries, _ = loop(0, head, column, (pivots, entries, slots))
    else:
        inverses = 1 / guard(pivots, least)

    def update_tail(own: _Sources, r: Array, tail: Array) -> Array:
        top, product = get(own.entries[0], r), products(own, r, entries, inverses)
        line = (get(rows, top) - np.uint32(head)) * np.uint32(plan.tail) - np.uint32(head)

        def update(e: Array, tail: Array) -> Array:
            target = line + get(rows, e)
            return put(tail, target, get(tail, target) - product(e, entries))

        return loop(top, get(own.ends, r), update, tail)

    for own in (own for own in lists if own.starts[-1] < len(own.ends)):
        tail = loop(own.starts[-1], len(own.ends), functools.partial(update_tail, own), tail)
    return inverses, entries, tail


@functools.lru_cache(PLANS_KEPT)
def _sources(plan: Elimination) -> list[_Sources]:
    """The entries that update later columns: those that form bundles, and the single ones."""
    ends = plan.starts[plan.columns + 1]
    # Sums of random labels, which wrap around, tell whether two sets of rows are the same.
    labels = np.random.default_rng(0).integers(2**64, size=len(plan.order), dtype=np.uint64)
    sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(labels[plan.rows])])
    below, chosen = sums[ends] - sums[:-1], np.flatnonzero(~plan.in_panel)
    chosen = chosen[np.lexsort((below[chosen], plan.rows[chosen]))]
    firsts = np.flatnonzero(np.append(True, np.diff(below[chosen]) != 0))
    counts = np.diff(firsts, append=len(chosen))
    rank = np.arange(len(chosen)) - np.repeat(firsts, counts)
    bundled = rank < np.repeat(counts - counts % BUNDLE, counts)

    def listed(entries: np.ndarray) -> _Sources:
        starts = np.searchsorted(plan.rows[entries[0]], np.arange(plan.head + 1))
        tables = entries, plan.columns[entries], starts, ends[entries[0]]
        first, second, *rest = (own.astype(np.uint32) for own in tables)
        return _Sources(list(first), list(second), *rest)

    return [listed(chosen[bundled].reshape(-1, BUNDLE).T), listed(chosen[~bundled][None])]
