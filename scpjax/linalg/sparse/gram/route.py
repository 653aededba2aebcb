"""What a route of `sparse_gram` is, and the loop in which one reads its entries."""

from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from scpjax.fusion.arrays import gather
from scpjax.linalg.sparse.gram.group import Indices

Gram = Float[Array, " n*n"]
Values = Float[Array, " entries"]
Weights = Float[Array, "copies dim"]


class GramRoute(Protocol):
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


def loop(count: int, step: Callable[[Array, Any], Any], start: Any) -> Any:
    """`fori_loop` with an int32 counter, whether or not x64 is on."""
    counters = jnp.arange(count, dtype=np.int32)
    return lax.scan(lambda carry, counter: (step(counter, carry), None), start, counters)[0]
