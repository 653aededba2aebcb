"""Choose the devices for a batch, and give each its share."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree


class MeshRecord(NamedTuple):
    """A mesh in a form that can be pickled, as its devices cannot."""

    platform: str
    ids: np.ndarray
    names: tuple[str, ...]
    types: tuple[Any, ...]

    @classmethod
    def of(cls, mesh: Mesh) -> "MeshRecord":
        return cls(mesh.devices.flat[0].platform, mesh.device_ids, mesh.axis_names, mesh.axis_types)

    def restored(self) -> Mesh | None:
        """None on a machine that lacks one of the devices."""
        with contextlib.suppress(RuntimeError, KeyError):
            by_id = {device.id: device for device in jax.devices(self.platform)}
            devices = np.reshape([by_id[number] for number in self.ids.flat], self.ids.shape)
            return Mesh(devices, self.names, self.types)
        return None


def choose_mesh(devices: Any, call: PyTree) -> Mesh | AbstractMesh | None:
    """The mesh to split the batch over, or None if there is nothing to split it over."""
    if isinstance(devices, Mesh | AbstractMesh):
        return devices
    if devices is None:
        context = jax.sharding.get_abstract_mesh()
        if not context.empty:
            return None if context.are_all_axes_manual else context
        for leaf in jax.tree.leaves(call):
            if isinstance(leaf, jax.Array):
                sharding = (jax.typeof(leaf) if _is_traced(leaf) else leaf).sharding
                if isinstance(sharding, NamedSharding) and sharding.mesh.size > 1:
                    return sharding.mesh
        if len(devices := jax.devices()) == 1:
            return None
    listed = list(devices) if isinstance(devices, Sequence | np.ndarray) else []
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices must be a mesh or a list such as jax.devices(), not {devices!r}.")
    if len(set(listed)) < len(listed):
        raise ValueError(f"devices names a device twice: {listed}.")
    return Mesh(np.array(listed), ("batch",))


def _is_traced(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def moved_to(mesh: Mesh, leaf: Any, is_batched: bool) -> Any:
    """Bring an array that is committed to other devices onto the mesh, which `jit` would refuse."""
    if not isinstance(leaf, jax.Array) or _is_traced(leaf) or not leaf.committed:
        return leaf
    if getattr(leaf.sharding, "mesh", None) == mesh:
        return leaf
    even = is_batched and len(leaf) % mesh.size == 0
    spec = PartitionSpec(mesh.axis_names) if even else PartitionSpec()
    return jax.device_put(leaf, NamedSharding(mesh, spec))


def on_mesh(
    function: Callable[[PyTree, PyTree], PyTree],
    batched: PyTree,
    shared: PyTree,
    mesh: Mesh | AbstractMesh,
) -> PyTree:
    """Give each device an equal share of the batch, and all of what is shared."""
    axes = tuple(axis for axis in mesh.axis_names if axis not in mesh.manual_axes)
    count, size = math.prod(mesh.shape[axis] for axis in axes), batch_size(batched)
    split, whole = PartitionSpec(axes), PartitionSpec()

    def typed(tree: PyTree, divided: bool) -> PyTree:
        """On explicit axes the layout is part of an array's type, and has to be asked for."""
        if not mesh.explicit_axes:
            return tree
        spec = PartitionSpec(mesh.explicit_axes) if divided else whole
        return jax.sharding.reshard(tree, NamedSharding(mesh, spec))

    is_even = size % count == 0
    if not is_even:
        batched = resized(typed(batched, False), -(-size // count) * count)
    # The solver's loops start from constants, which the check on varying axes would reject.
    mapped = jax.shard_map(
        function, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
    )
    solution = mapped(typed(batched, True), typed(shared, False))
    return solution if is_even else resized(typed(solution, False), size)


def resized(batched: PyTree, size: int) -> PyTree:
    """Cut a batch short, or append copies of its last member, which unlike zeros f accepts."""
    extra = size - batch_size(batched)

    def resize(a: Array) -> Array:
        if jax.export.is_symbolic_dim(extra):
            return jnp.take(a, jnp.arange(size), axis=0, mode="clip")
        if extra <= 0:
            return a[:size]
        return jnp.concatenate([a, jnp.broadcast_to(a[-1:], (extra, *a.shape[1:]))])

    return jax.tree.map(resize, batched)


def batch_size(batched: PyTree) -> int:
    return jax.tree.leaves(batched)[0].shape[0]
