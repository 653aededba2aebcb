"""Gathers, scatters and maps over arrays, in the forms that XLA compiles well."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

# Up to this many terms, a sum or a maximum within each block is faster without a loop.
FEW_TERMS = 4
# Up to this many entries, a constant adds little to the size of a program.
LARGEST_LITERAL = 2**12


def map_blocks(function: Callable[..., Any], *stacked: Any) -> Any:
    """`vmap` over the copies in a stack. A lone block keeps its plain matrix products."""
    if jax.tree.leaves(stacked)[0].shape[0] != 1:
        return jax.vmap(function)(*stacked)
    result = function(*jax.tree.map(lambda leaf: leaf[0], stacked))
    return jax.tree.map(lambda leaf: leaf[None], result)


def fold(combine: Any, terms: Array) -> Array:
    """Reduce the first axis by a ufunc. A short one is written out, so that XLA can fuse it."""
    is_short = 0 < len(terms) <= FEW_TERMS
    return functools.reduce(combine, terms) if is_short else combine.reduce(terms)


def take(values: Array, indices: np.ndarray, axis: int = 0) -> Array:
    """Gather at fixed, valid indices, with none of the checks that traced indices need."""
    if indices.ndim == 1 and len(indices) and np.all(np.diff(indices) == 1):
        return lax.slice_in_dim(
            values, int(indices[0]), int(indices[-1]) + 1, axis=axis % values.ndim
        )
    where = (*[slice(None)] * (axis % values.ndim), indices.astype(np.int32))
    return jnp.asarray(values).at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)


def merge(places: np.ndarray, values: Array, other_places: np.ndarray, others: Array) -> Array:
    """One vector from two parts, whose places together are a permutation."""
    order = np.argsort(np.concatenate([places, other_places]))
    return take(jnp.concatenate([values, others]), order)


def gather(array: Any, indices: Any) -> Any:
    """The rows of each array in a pytree at valid indices, which may be traced."""
    return jax.tree.map(
        lambda leaf: (
            jnp.asarray(leaf).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
        ),
        array,
    )


def add_at(array: Array, indices: Any, terms: Array) -> Array:
    """Add at valid indices. Checks on fixed ones would be folded, slowly, by the compiler."""
    return array.at[indices].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def sum_at(length: int, indices: Any, terms: Array) -> Array:
    """Sum the rows of `terms` into `length` rows."""
    return add_at(jnp.zeros((length, *terms.shape[1:]), terms.dtype), indices, terms)


def blank(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """An array whose values will not be used. XLA would spend a kernel on filling a uniform one."""
    if math.prod(shape) > LARGEST_LITERAL:
        return jnp.zeros(shape, dtype)
    return jnp.asarray(np.eye(1, math.prod(shape), dtype=dtype).reshape(shape))


def or_one(size: Array) -> Array:
    return jnp.where((size > 0) & (size < jnp.inf), size, 1)


def power_of_two(size: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The nearest power of two, found by clearing the fraction's bits; 1 for 0, inf and NaN."""
    info = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(or_one(size) * 2**0.5, jnp.dtype(f"uint{info.bits}"))
    return lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)
