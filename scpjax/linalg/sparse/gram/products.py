"""The assembly of small dense squares into the Gram matrix."""

from jax import lax
from jaxtyping import Array, Float, Integer

from scpjax.fusion.arrays import add_at
from scpjax.linalg.sparse.gram.route import Gram


def add_squares(
    gram: Gram, n: int, columns: Integer[Array, "*copies c"], squares: Float[Array, "*copies c c"]
) -> Gram:
    """Add small matrices to the rows and columns of the Gram matrix that they belong to."""
    # Without the barriers XLA fuses the flattening in, at the price of divisions for each element.
    columns = lax.optimization_barrier(columns)
    places = columns[..., :, None] * n + columns[..., None, :]
    places, squares = lax.optimization_barrier((places, squares))
    return add_at(gram, places.ravel(), squares.ravel())
