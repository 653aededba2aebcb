"""The root of an increasing function, for every copy in a stack at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from scpjax.nonsymmetric.triple import Each

# Enough for bisection alone to reach rounding error. Two to five steps are usual.
MAX_ROOT_STEPS = 64
# The error after a step is about its cube, so this share of ∛ε is the last that is needed.
LAST_STEP = 0.2


class Sample(NamedTuple):
    """A function at one point."""

    value: Each
    slope: Each
    second_derivative: Each
    size: Each
    """The size of the terms whose rounding errors `value` carries."""


class _RootSearch(NamedTuple):
    steps: Array
    at: Each
    below: Each
    """The highest point seen with a negative value, or −inf."""
    above: Each
    done: Bool[Array, " copies"]


def find_root(
    function: Callable[[Each], Sample],
    start: Each,
    limits: tuple[Each | float, Each | float],
    unwanted: Bool[Array, " copies"],
) -> Each:
    """The root within `limits`, or the limit that it lies beyond. `unwanted` copies do not move.

    Each step goes to the root of the a + b·exp(kx) that matches two derivatives. Both cones give
    functions that are nearly linear or nearly exponential, and Newton's method crawls on the last.
    """
    info, (low, high) = jnp.finfo(start.dtype), limits

    def step(search: _RootSearch) -> _RootSearch:
        steps, at, below, above, done = search
        value, slope, second_derivative, size = function(at)
        below, above = jnp.where(value < 0, at, below), jnp.where(value > 0, at, above)
        newton = -value / slope
        exponent = newton * second_derivative / slope
        correction = jnp.where(exponent == 0, 1, jnp.log1p(jnp.maximum(exponent, -1)) / exponent)
        target = jnp.clip(at + newton * correction, low, high)
        last = (slope > 0) & (jnp.abs(target - at) <= LAST_STEP * info.eps ** (1 / 3))
        trusted = last | (target > below) & (target < above)
        middle = (jnp.maximum(below, low) + jnp.minimum(above, high)) / 2
        done |= ~(jnp.abs(value) > 2 * info.eps * size)
        at = jnp.where(done, at, jnp.where(trusted, target, middle))
        return _RootSearch(steps + 1, at, below, above, done | last)

    unseen = jnp.full_like(start, jnp.inf)
    first = _RootSearch(jnp.zeros((), jnp.int32), start, -unseen, unseen, unwanted)
    return lax.while_loop(lambda s: (s.steps < MAX_ROOT_STEPS) & ~s.done.all(), step, first).at
