"""Named scalars that travel as one vector."""

import functools
import itertools
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

Flag = Bool[Array, ""]

# XLA fuses a concatenation of at most this many parts with the work that makes them.
MAX_PARTS = 8


class Packed:
    """A pytree with one leaf, whose entries a subclass names by annotation.

    One kernel computes all the entries. One that is annotated `Flag` reads as a boolean, and the
    others, counts included, as real numbers.
    """

    names: ClassVar[list[str]]

    def __init_subclass__(cls) -> None:
        cls.names = list(cls.__annotations__)
        for index, (name, kind) in enumerate(cls.__annotations__.items()):
            setattr(cls, name, property(functools.partial(_entry, index, kind is Flag)))
        jax.tree_util.register_pytree_node(
            cls, lambda packed: ((packed.vector,), None), lambda _, leaves: cls(*leaves)
        )

    def __init__(self, vector: Any) -> None:
        self.vector = vector

    @classmethod
    def of(cls, dtype: DTypeLike, **entries: Any) -> Self:
        """Those entries that are not given are zero."""
        known = {name: a for name, a in entries.items() if not isinstance(a, jax.Array)}
        vector = np.array([known.get(name, 0) for name in cls.names], dtype)
        packed = cls(jnp.asarray(vector))
        return packed if len(known) == len(entries) else packed.replace(**entries)

    def replace(self, **entries: Any) -> Self:
        if unknown := entries.keys() - self.names:
            raise TypeError(f"{type(self).__name__} has no entry {unknown.pop()}.")
        parts, dtype = [], self.vector.dtype
        for is_new, run in itertools.groupby(enumerate(self.names), lambda at: at[1] in entries):
            places, names = zip(*run, strict=True)
            if is_new:
                values = (lax.convert_element_type(entries[name], dtype) for name in names)
                parts += [lax.reshape(value, (1,)) for value in values]
            else:
                parts.append(lax.slice(self.vector, (places[0],), (places[-1] + 1,)))
        # Without the barrier, XLA would take each entry from before the concatenation again.
        return type(self)(lax.optimization_barrier(_joined(parts)))


def _entry(index: int, is_flag: bool, packed: Packed) -> Array:
    value = lax.index_in_dim(packed.vector, index, keepdims=False)
    return value != 0 if is_flag else value


def _joined(parts: list[Array]) -> Array:
    if len(parts) <= MAX_PARTS:
        return lax.concatenate(parts, 0)
    # Nested concatenations would be merged into a long one, but a sum of padded halves is not.
    head, tail = _joined(parts[:MAX_PARTS]), _joined(parts[MAX_PARTS:])
    zero = np.zeros((), head.dtype)
    return lax.pad(head, zero, [(0, len(tail), 0)]) + lax.pad(tail, zero, [(len(head), 0, 0)])
