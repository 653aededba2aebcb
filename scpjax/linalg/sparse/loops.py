"""The head of a large sparse LDLᵀ as a nest of scalar loops, for a CPU.

It finds its updates as it goes, so its index arrays grow with the factor's entries alone.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from scpjax.linalg.sparse.elimination import Elimination, Guard
from scpjax.linalg.sparse.scalars import ONE, get, loop, put, span


def factor(
    plan: Elimination, guard: Guard, pivots: Array, entries: Array, tail: Array, least: Array
) -> tuple[Array, Array, Array]:
    """Left-looking: D⁻¹, LD, and the flat tail less its updates from outside the panel.

    An entry in row j is the *top* of an update: the rest of its column, from there down, is
    subtracted from column j.
    """
    listed = np.flatnonzero(~plan.in_panel)
    listed = listed[np.argsort(plan.rows[listed], kind="stable")]
    head, starts = plan.head, np.searchsorted(plan.rows[listed], np.arange(plan.head + 1))
    # One copy of each table, however often it is read.
    tables = plan.rows, listed, plan.columns[listed], plan.starts[plan.columns[listed] + 1]
    rows, tops, sources, ends = (table.astype(np.uint32) for table in tables)

    def multiple(r: Array, entries: Array, inverses: Array) -> Array:
        return get(entries, get(tops, r)) * get(inverses, get(sources, r))

    def column(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        inverses, entries, slots = carry
        slots = loop(*span(plan.starts, j), lambda e, s: put(s, get(rows, e), e), slots)

        def subtract(r: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (pivot, entries), top = carry, get(tops, r)
            times = multiple(r, entries, inverses)

            def update(e: Array, entries: Array) -> Array:
                target = get(slots, get(rows, e))
                return put(entries, target, get(entries, target) - times * get(entries, e))

            entries = loop(top + ONE, get(ends, r), update, entries)
            # Reading the old array here would make XLA copy it for the loop.
            return pivot - multiple(r, entries, inverses) * get(entries, top), entries

        pivot, entries = loop(*span(starts, j), subtract, (get(inverses, j), entries))
        return put(inverses, j, 1 / guard(pivot, get(least, j))), entries, slots

    if starts[-1]:
        slots = jnp.zeros(len(plan.order), np.uint32)
        inverses, entries, _ = loop(0, head, column, (pivots, entries, slots))
    else:
        inverses = 1 / guard(pivots, least)

    def update_tail(r: Array, tail: Array) -> Array:
        top, times = get(tops, r), multiple(r, entries, inverses)
        line = (get(rows, top) - np.uint32(head)) * np.uint32(plan.tail) - np.uint32(head)

        def update(e: Array, tail: Array) -> Array:
            target = line + get(rows, e)
            return put(tail, target, get(tail, target) - times * get(entries, e))

        return loop(top, get(ends, r), update, tail)

    if starts[-1] < len(tops):
        tail = loop(starts[-1], len(tops), update_tail, tail)
    return inverses, entries, tail
