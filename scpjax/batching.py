"""The batch rule: what `vmap` does to work that is best done one member at a time.

On a CPU, members in lockstep wait for the slowest and push each other out of the cache, so a
batch runs as a loop. On an accelerator lockstep is right. The choice is made when the program is
lowered, so one traced function serves both.

The loop also keeps batched LAPACK calls off the CPU. jaxlib 0.10 spreads such a call over its
thread pool and blocks on the result, so that two at once deadlock a machine with two cores.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

T = TypeVar("T")
Route = Literal["platform", "lockstep"]

# Each lane is one more copy of the loop to compile, so there are few.
MAX_LANES = 2
# A shorter batch does not repay the compilation of a second lane.
MIN_MEMBERS_PER_LANE = 8

# Part of `jit`'s cache key, so a function traced for one setting is not reused for another.
_route = jax.make_user_context("platform")
_lane_limit = jax.make_user_context(MAX_LANES)


@contextlib.contextmanager
def lockstep() -> Iterator[None]:
    """Trace batches by the accelerator's route, whatever the platform."""
    with _route("lockstep"):
        yield


@contextlib.contextmanager
def single_lane() -> Iterator[None]:
    """Trace batches as one loop, for callers that occupy the other cores themselves."""
    with _lane_limit(1):
        yield


def per_member(function: Callable[..., T], *, parallel: bool = False) -> Callable[..., T]:
    """Give `function` the batch rule. It is never differentiated: stop its gradients first.

    The arguments are pytrees of arrays, and `function` closes over no traced value. With
    `parallel`, a CPU batch is cut into lanes: independent loops, which XLA runs on separate cores.
    """
    compiled = jax.jit(function)
    member = jax.custom_batching.custom_vmap(compiled)

    @member.def_vmap
    def rule(size: int, batched: Any, *arguments: Any) -> tuple[T, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        together = jax.vmap(compiled, in_axes=axes, axis_size=size)
        if _route.value == "lockstep" or size == 0:
            result = together(*arguments)
        else:
            lanes = _lane_count(size) if parallel else 1
            # The loop calls `member`, so that an enclosing `vmap` meets this rule again.
            in_turn = functools.partial(_in_turn, member, size, lanes, tuple(batched))
            result = lax.platform_dependent(*arguments, cpu=in_turn, default=together)
        return result, jax.tree.map(lambda _: True, result)

    return member


def when(condition: Bool[Array, ""], change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition` holds, else `value`.

    Unlike `lax.cond`, a lockstep batch skips the work when no member needs it.
    """
    return lax.while_loop(
        lambda carry: carry[0], lambda carry: (False, change(carry[1])), (condition, value)
    )[1]


def select(condition: Bool[Array, ""], if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def _lane_count(size: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(_lane_limit.value, cores or 1, size // MIN_MEMBERS_PER_LANE))


def _in_turn(member: Callable[..., T], size: int, lanes: int, batched: Any, *arguments: Any) -> T:
    def run(index: Array) -> T:
        def pick(flag: bool, leaf: Array) -> Array:
            if not flag:
                return leaf
            return lax.dynamic_index_in_dim(leaf, index, 0, False, allow_negative_indices=False)

        return member(*jax.tree.map(pick, batched, arguments))

    edges = [size * lane // lanes for lane in range(lanes + 1)]
    parts = [lax.map(run, jnp.arange(edges[lane], edges[lane + 1])) for lane in range(lanes)]
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
