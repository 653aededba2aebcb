"""A function of small arrays, with one form for a member alone and one for many together."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from scpjax.xla.routing import Levels, Route

# Fewer members than this fill no vector register.
FEWEST = 4


@dataclasses.dataclass(frozen=True)
class BySize(Route):
    """Both forms take arrays and return a tuple of them.

    Attributes:
        together: Its arrays have more axes, of members, and it is told whether it is `on_cpu`.
        orders: The largest length of the first operand that goes that way, on a CPU and elsewhere.
    """

    alone: Callable[..., tuple[Array, ...]]
    together: Callable[..., tuple[Array, ...]]
    orders: tuple[int, int]

    def __call__(self, *arrays: Array) -> list[Array]:
        """The results, which are constants to autodiff."""
        operands = lax.stop_gradient(arrays)
        results = jax.eval_shape(self.alone, *operands)
        return self.bind(operands, [jax.core.ShapedArray(r.shape, r.dtype) for r in results])

    def run(self, *operands: Array, levels: Levels, on_cpu: bool, **more: Any) -> Sequence[Array]:
        members = tuple(level.size for level in reversed(levels))
        arrays = [_spread(a, levels, place, members) for place, a in enumerate(operands)]
        count = math.prod(members)
        if count >= FEWEST and len(arrays[0]) <= self.orders[not on_cpu]:
            return list(self.together(*arrays, on_cpu=on_cpu))
        flat = [a.reshape(*a.shape[: a.ndim - len(members)], count) for a in arrays]
        found = _one_by_one(self.alone, flat, on_cpu)
        return [result.reshape(result.shape[:-1] + members) for result in found]


def _spread(operand: Array, levels: Levels, place: int, members: tuple[int, ...]) -> Array:
    """The operand at `place`, with a copy for each member that shares it."""
    lacking = [-1 - depth for depth, level in enumerate(levels) if not level.flags[place]]
    operand = jnp.expand_dims(operand, lacking)
    return jnp.broadcast_to(operand, operand.shape[: operand.ndim - len(members)] + members)


def _one_by_one(alone: Callable[..., Any], arrays: list[Array], on_cpu: bool) -> Any:
    if arrays[0].shape[-1] == 1:
        return [result[..., None] for result in alone(*(a[..., 0] for a in arrays))]
    if not on_cpu:
        return jax.vmap(alone, -1, -1)(*arrays)
    found = lax.map(lambda member: alone(*member), [jnp.moveaxis(a, -1, 0) for a in arrays])
    return [jnp.moveaxis(result, 0, -1) for result in found]
