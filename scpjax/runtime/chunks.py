"""One device's share of a batch, in chunks that bound its memory."""

from collections.abc import Callable

import jax
from jax import lax
from jaxtyping import PyTree

from scpjax.runtime.mesh import batch_size, resized
from scpjax.xla.precision import OUTCOME


def in_chunks(function: Callable[[PyTree], PyTree], batched: PyTree, limit: int) -> PyTree:
    """Go through the batch in equal chunks, so that the solver is compiled once."""
    size = batch_size(batched)
    count = -(-size // limit)
    if count == 1:
        return function(batched)
    if not jax.export.is_symbolic_dim(size):
        # Padding copies the data, so smaller chunks that divide the batch are better.
        count = next((more for more in range(count, 2 * count) if size % more == 0), count)
        chunk = -(-size // count)
    else:
        chunk = jax.core.min_dim(size, limit)
    filled = resized(batched, count * chunk)
    chunks = jax.tree.map(lambda a: a.reshape(count, chunk, *a.shape[1:]), filled)
    # Reverse mode keeps the vectors that took many steps to find. The scaled data and the
    # derivative's factors are matrices that take one, so it forms them again chunk by chunk.
    policy = jax.checkpoint_policies.save_only_these_names(OUTCOME)
    solved = lax.map(jax.checkpoint(function, policy=policy, prevent_cse=False), chunks)
    return resized(jax.tree.map(lambda a: a.reshape(count * chunk, *a.shape[2:]), solved), size)
