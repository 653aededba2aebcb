"""Products as sums of broadcasts, which XLA vectorises along the last axis of their operands."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array


def contract(left: Array, right: Array, axes: Sequence[int] = (0, 0)) -> Array:
    """Σₖ leftₖ·rightₖ over one axis of each. The others broadcast, and are equal in number."""
    # Without the barrier XLA would compute the sum again in each kernel that reads it.
    return lax.optimization_barrier(_written_out(left, right, tuple(axes)))


def times(left: Array, right: Array) -> Array:
    """The matrix product, for members on the last axes."""
    return contract(left[:, :, None], right[:, None], (1, 0))


def adjoint(matrix: Array) -> Array:
    return matrix.swapaxes(0, 1).conj()


def down(table: np.ndarray, like: Array) -> np.ndarray:
    """A table for the leading axes of an array, with room for the others."""
    return table.reshape(table.shape + (1,) * (like.ndim - table.ndim))


@functools.partial(jax.jit, static_argnums=2)
def _written_out(left: Array, right: Array, axes: tuple[int, int]) -> Array:
    terms = [jnp.unstack(a, axis=axis) for a, axis in zip((left, right), axes, strict=True)]
    return functools.reduce(lax.add, map(lax.mul, *terms))
