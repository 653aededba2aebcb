"""Map a function of one member over leading batch axes that broadcast."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from scpjax.runtime.mesh import on_mesh

Shape = tuple[int, ...]


def over_batch(function: Callable[..., Any], arguments: list[Any], shapes: list[Shape]) -> Any:
    """Map over broadcast batch axes. An argument is shared along the axes that it lacks."""
    batch = broadcast(shapes)
    padded = [(1,) * (len(batch) - len(shape)) + shape for shape in shapes]
    for axis, size in reversed(list(enumerate(batch))):
        axes = tuple(None if shape[axis] == 1 else 0 for shape in padded)
        function = jax.vmap(function, in_axes=axes, axis_size=size)

    def squeezed(argument: Any, shape: Shape) -> Any:
        ones = tuple(axis for axis, size in enumerate(shape) if size == 1)
        return jax.tree.map(lambda leaf: jnp.squeeze(leaf, ones), argument)

    return function(*map(squeezed, arguments, shapes))


def over_devices(
    function: Callable[..., Any], arguments: list[Any], shapes: list[Shape], mesh: Mesh
) -> Any:
    """`over_batch`, with the batch flattened and split over a mesh."""
    batch = broadcast(shapes)

    def flattened(argument: Any, shape: Shape) -> Any:
        def flat(leaf: Array) -> Array:
            trailing = leaf.shape[len(shape) :]
            return jnp.broadcast_to(leaf, batch + trailing).reshape(math.prod(batch), *trailing)

        return jax.tree.map(flat, argument) if shape else None

    def on_one_device(portions: list[Any], shared: list[Any]) -> Any:
        chosen = [a if shape else b for a, b, shape in zip(portions, shared, shapes, strict=True)]
        return jax.vmap(function, tuple(0 if shape else None for shape in shapes))(*chosen)

    shared = [
        None if shape else argument for argument, shape in zip(arguments, shapes, strict=True)
    ]
    result = on_mesh(on_one_device, list(map(flattened, arguments, shapes)), shared, mesh)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), result)


def broadcast(shapes: list[Shape]) -> Shape:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"The batch shapes of the values, {shapes}, do not broadcast.") from None
