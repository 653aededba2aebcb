"""A product and a factor of one small matrix as plain loops, for a CPU.

A library call cuts the solver's loop into many kernels, whereas XLA compiles a loop with no such
call in it to a single one.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from scpjax.small.cholesky import get, put

# Rows are padded to a multiple of this, so that vector instructions leave no remainder.
VECTOR_WIDTH = 4
# The rows that one pass over the product takes in. With fewer, jaxlib 0.10 does not vectorise it.
ROWS_AT_ONCE = 8


def cross(*factors: Float[Array, "m n"]) -> Float[Array, "n n"]:
    """The first factor's transpose times the last."""
    left, right = factors[0], factors[-1]
    m, n = left.shape
    width = n + -n % VECTOR_WIDTH

    def grouped(rows: Array) -> Array:
        # A single group is no loop, and jaxlib 0.10 may then fail to compile the kernel.
        more = max(-m % ROWS_AT_ONCE, 2 * ROWS_AT_ONCE - m)
        rows = jnp.pad(rows, ((0, more), (0, width - n)))
        return rows.reshape(-1, ROWS_AT_ONCE, width)

    def add(total: Array, group: tuple[Array, Array]) -> tuple[Array, None]:
        return sum(map(jnp.outer, *group), total), None

    zero = jnp.zeros((width, width), left.dtype)
    return lax.scan(add, zero, (grouped(left), grouped(right)))[0][:n, :n]


def inverse_factor(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """As `cholesky.upper_factor` inverts, with vector instructions along the rows."""
    n = len(matrix)
    padded = jnp.pad(matrix, ((0, 0), (0, -n % VECTOR_WIDTH)))
    index = np.arange(padded.shape[1])

    def eliminate(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, column = carry
        rows, given = put(rows, jnp.zeros_like(column), j, axis=1), get(padded, j)
        row = jnp.where(index > j, given, index == j) - column @ rows
        rows = put(rows, row * lax.rsqrt(get(given, j) - column @ column), j)
        return rows, get(rows, j + 1, axis=1)

    start = (jnp.zeros_like(padded), jnp.zeros(n, matrix.dtype))
    return lax.fori_loop(0, n, eliminate, start)[0][:, :n]
