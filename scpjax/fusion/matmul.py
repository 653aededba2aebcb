"""Matrix products that keep all the digits of their dtype, and ask for no more.

A GPU multiplies float32 matrices in lower precision unless told otherwise. float64 has no such
mode, and under JAX 0.12.2 to ask makes a product with a vector up to ten times as slow on a CPU.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

T = TypeVar("T")


def precision_for(operands: PyTree) -> str:
    """XLA's name for what products of these arrays, or of these dtypes, need."""
    dtypes = [getattr(leaf, "dtype", leaf) for leaf in jax.tree.leaves(operands)]
    is_double = [dtype in (np.float64, np.complex128) for dtype in dtypes]
    return "default" if is_double and all(is_double) else "highest"


def matmul(left: Any, right: Any) -> Array:
    return jnp.matmul(left, right, precision=precision_for(jnp.result_type(left, right)))


def chain(*matrices: Any) -> Array:
    return functools.reduce(matmul, matrices)


def einsum(subscripts: str, *operands: Any) -> Array:
    return jnp.einsum(subscripts, *operands, precision=precision_for(operands))


def with_full_products(function: Callable[..., T]) -> Callable[..., T]:
    """The function, in which `@` has the precision that the vectors among its arguments need."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> T:
        vectors = eqx.filter(arguments, lambda leaf: eqx.is_inexact_array(leaf) and leaf.ndim > 0)
        with jax.default_matmul_precision(precision_for(vectors)):
            return function(*arguments, **options)

    return call
