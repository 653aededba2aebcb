"""The batch rule: what `vmap` does to work that is best done one member at a time.

On a CPU, members in lockstep wait for the slowest and push each other out of the cache, so a
batch runs as a loop: over single members or, where following indices is most of the work, over a
few *lanes* in lockstep. On an accelerator the whole batch is in lockstep.

The loop also keeps batched LAPACK calls off the CPU. jaxlib 0.10 spreads such a call over its
thread pool and blocks on the result, so that two at once deadlock a machine with two cores.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr
from jaxtyping import Array

from scpjax.fusion.arrays import blank
from scpjax.xla.lockstep import Lockstep
from scpjax.xla.merging import merged, with_merged_loops
from scpjax.xla.routing import ArrayFunction, Levels, Route

T = TypeVar("T")


def per_member(
    function: Callable[..., T], lanes: int = 1, merges_alone: bool = True
) -> Callable[..., T]:
    """Give `function` the batch rule. Its result is a constant to autodiff.

    The arguments are pytrees of arrays. Only those that a `vmap` maps are indexed or copied. A CPU
    takes up to `lanes` members at a time. With no `vmap`, long loops become single kernels, which
    are slow to compile, only if it `merges_alone`.
    """

    @jax.jit
    @functools.wraps(function)
    def member(*arguments: Any) -> T:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        operands = lax.stop_gradient([*traced.consts, *jax.tree.leaves(arguments)])
        results = _PerMember(lanes, merges_alone).bind(
            operands, traced.out_avals, jaxpr=traced.jaxpr
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return member


@dataclasses.dataclass(frozen=True)
class _PerMember(Route):
    lanes: int
    merges_alone: bool
    batch_axis = 0

    def run(self, *operands: Array, levels: Levels, on_cpu: bool, **more: Any) -> Sequence[Array]:
        mapped = functools.partial(self._mapped, more["jaxpr"], levels, on_cpu)
        if not (on_cpu and (levels or self.merges_alone)):
            return mapped(*operands)
        return merged(mapped if levels else with_merged_loops(mapped))(*operands)

    def _mapped(self, jaxpr: Jaxpr, levels: Levels, on_cpu: bool, *operands: Array) -> Any:
        if not levels:
            split = len(jaxpr.constvars)
            return jax.core.eval_jaxpr(jaxpr, operands[:split], *operands[split:])
        (size, flags), inner = levels[0], functools.partial(self._mapped, jaxpr, levels[1:], on_cpu)
        pairs, is_fixed = list(zip(operands, flags, strict=True)), isinstance(size, int)
        # A callback is made once for each member that is mapped, whatever the mask.
        takes_mask = is_fixed and size > 0 and not jaxpr.effects
        if not on_cpu and takes_mask:
            last = [jnp.moveaxis(a, 0, -1) if flag else a for a, flag in pairs]
            return [jnp.moveaxis(a, -1, 0) for a in Lockstep(size, False).map(inner, flags, *last)]
        if not on_cpu or is_fixed and size == 0:
            axes = [0 if flag else None for flag in flags]
            return jax.vmap(inner, in_axes=axes, axis_size=size)(*operands)

        def with_shared(function: ArrayFunction, mapped: list[Array | None]) -> Sequence[Array]:
            both = zip(operands, mapped, strict=True)
            return function(*(shared if part is None else part for shared, part in both))

        mapped = [operand if flag else None for operand, flag in pairs]
        is_nested = any(level.size != 1 for level in levels[1:])
        if not takes_mask or min(self.lanes, size) == 1 or is_nested:
            return lax.map(functools.partial(with_shared, with_merged_loops(inner)), mapped)
        groups = -(-size // self.lanes)
        batch = Lockstep(-(-size // groups), on_cpu=True)

        def group(number: Array, results: list[Array]) -> list[Array]:
            # The last group reaches back into the one before.
            first = number * batch.size
            lanes = jax.tree.map(lambda a: _in_lanes(a, first, batch.size), mapped)
            function = with_merged_loops(functools.partial(batch.map, inner, flags))
            return [
                lax.dynamic_update_slice_in_dim(
                    whole, jnp.moveaxis(part, -1, 0), first, 0, allow_negative_indices=False
                )
                for whole, part in zip(results, with_shared(function, lanes), strict=True)
            ]

        sizes = tuple(level.size for level in levels)
        types: list[Any] = [variable.aval for variable in jaxpr.outvars]
        return lax.fori_loop(0, groups, group, [blank(sizes + t.shape, t.dtype) for t in types])


def _in_lanes(batched: Array, first: Array, width: int) -> Array:
    members = lax.dynamic_slice_in_dim(batched, first, width, allow_negative_indices=False)
    lanes = jnp.moveaxis(members, 0, -1)
    # Otherwise XLA slices in one kernel, and changes the order in memory in a second.
    return lax.optimization_barrier(lanes.ravel()).reshape(lanes.shape)
