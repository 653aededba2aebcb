"""Norms and sums that are needed together, taken in one pass.

`norm`, `dot` and the like only describe a reduction. `together` carries out all that it is given:

    size, slope = together(norm(x), dot(gradient, dx))
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

# XLA splits a lone reduction of more terms than this into three kernels.
LONGEST_FUSED = 32


@dataclasses.dataclass(frozen=True, eq=False)
class Pending:
    """A reduction of `terms` to one number, which is `start` if there are none."""

    combine: Callable[[Array, Array], Array]
    terms: Array
    start: float


def total(terms: Array) -> Any:
    return Pending(lax.add, terms, 0.0)


def dot(x: Array, y: Array) -> Any:
    return total(x * y)


def highest(terms: Array, start: float = 0.0) -> Any:
    return Pending(lax.max, terms, start)


def lowest(terms: Array, start: float = math.inf) -> Any:
    return Pending(lax.min, terms, start)


def norm(terms: Array) -> Any:
    """The maximum norm."""
    return highest(jnp.abs(terms))


def length(terms: Array) -> Any:
    """The Euclidean norm, which cannot overflow on the way."""
    return Pending(jnp.hypot, terms, 0.0)


def together(*trees: Any) -> Any:
    """The pytrees with each pending reduction replaced by its value, a constant to autodiff."""
    leaves, structure = jax.tree.flatten(trees)
    pending = [leaf for leaf in leaves if isinstance(leaf, Pending)]
    if len({reduction.terms.shape for reduction in pending}) > 1:
        size = max(reduction.terms.size for reduction in pending)
        pending = [_padded(reduction, size) for reduction in pending]
    values = iter(reduce_axes(pending, range(pending[0].terms.ndim)))
    return jax.tree.unflatten(
        structure, [next(values) if isinstance(a, Pending) else a for a in leaves]
    )


def reduce_axes(pending: Sequence[Pending], axes: Sequence[int]) -> Sequence[Array]:
    """Reduce arrays of one shape along some axes."""
    count = math.prod(pending[0].terms.shape[axis] for axis in axes)
    if len(pending) == 1 and count > LONGEST_FUSED:
        # XLA leaves a reduction with two results whole, so long as both are used.
        return [lax.max(*reduce_axes([pending[0]] * 2, axes))]

    def combine(left: tuple, right: tuple) -> tuple:
        return tuple(
            reduction.combine(*pair) for reduction, *pair in zip(pending, left, right, strict=True)
        )

    terms = lax.stop_gradient(tuple(reduction.terms for reduction in pending))
    starts = tuple(np.asarray(reduction.start, reduction.terms.dtype) for reduction in pending)
    return lax.reduce(terms, starts, combine, tuple(axes))


def _padded(reduction: Pending, size: int) -> Pending:
    terms = lax.reshape(reduction.terms, (reduction.terms.size,))
    if missing := size - len(terms):
        terms = lax.pad(terms, np.asarray(reduction.start, terms.dtype), [(0, missing, 0)])
    return dataclasses.replace(reduction, terms=terms)
