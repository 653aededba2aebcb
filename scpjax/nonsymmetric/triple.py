"""Vectors of three coordinates, one for each copy in a stack.

Each coordinate is an array of its own, so all arithmetic is entrywise and XLA can fuse it.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Triples

Each = Float[Array, " copies"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Triple:
    """Each coordinate is an array with an entry for each copy, or one number for them all."""

    x: Any
    y: Any
    z: Any

    @classmethod
    def of(cls, rows: Triples) -> "Triple":
        return cls(rows[:, 0], rows[:, 1], rows[:, 2])

    def rows(self) -> Triples:
        return jnp.stack(jnp.broadcast_arrays(*self), axis=1)

    def __iter__(self) -> Iterator[Any]:
        return iter((self.x, self.y, self.z))

    def __add__(self, other: "Triple") -> "Triple":
        return Triple(self.x + other.x, self.y + other.y, self.z + other.z)

    def __sub__(self, other: "Triple") -> "Triple":
        return Triple(self.x - other.x, self.y - other.y, self.z - other.z)

    def __neg__(self) -> "Triple":
        return Triple(-self.x, -self.y, -self.z)

    def __mul__(self, factor: Each | float) -> "Triple":
        return Triple(self.x * factor, self.y * factor, self.z * factor)

    def __matmul__(self, other: "Triple") -> Each:
        return self.x * other.x + self.y * other.y + self.z * other.z

    def cross(self, other: "Triple") -> "Triple":
        (a, b, c), (d, e, f) = self, other
        return Triple(b * f - c * e, c * d - a * f, a * e - b * d)

    def unit(self) -> "Triple":
        return self * lax.rsqrt(self @ self)


def once(values: Any) -> Any:
    """Keep XLA from computing these again for each use.

    A factor that has lost digits by cancellation still scales a vector without turning it, but only
    if all three coordinates get the same one. Copies that are fused differently round differently.
    """
    return lax.optimization_barrier(values)


def choose(condition: Array, if_true: Triple, if_false: Triple) -> Triple:
    return Triple(*(jnp.where(condition, a, b) for a, b in zip(if_true, if_false, strict=True)))
