"""The batch rule: what `vmap` does to work that is best done one member at a time.

On a CPU, members in lockstep wait for the slowest and push each other out of the cache, so a
batch runs as a loop. On an accelerator lockstep is right. The choice is made when the program is
lowered, so one traced function serves both.

The loop also keeps batched LAPACK calls off the CPU. jaxlib 0.10 spreads such a call over its
thread pool and blocks on the result, so that two at once deadlock a machine with two cores.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

T = TypeVar("T")

# Part of `jit`'s cache key, so a function traced for one route is not reused for the other.
_force_lockstep = jax.make_user_context(False)


@contextlib.contextmanager
def lockstep() -> Iterator[None]:
    """Trace batches by the accelerator's route, whatever the platform."""
    with _force_lockstep(True):
        yield


def per_member(function: Callable[..., T]) -> Callable[..., T]:
    """Give `function` the batch rule. It is never differentiated: stop its gradients first.

    The arguments are pytrees of arrays, and `function` closes over no traced value.
    """
    compiled = jax.jit(function)
    member = jax.custom_batching.custom_vmap(compiled)

    @member.def_vmap
    def rule(size: int, batched: Any, *arguments: Any) -> tuple[T, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        together = jax.vmap(compiled, in_axes=axes, axis_size=size)
        if _force_lockstep.value or size == 0:
            result = together(*arguments)
        else:
            # The loop calls `member`, so that an enclosing `vmap` meets this rule again.
            in_turn = functools.partial(_in_turn, member, size, tuple(batched))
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


def _in_turn(member: Callable[..., T], size: int, batched: Any, *arguments: Any) -> T:
    def run(index: Array) -> T:
        def pick(flag: bool, leaf: Array) -> Array:
            if not flag:
                return leaf
            return lax.dynamic_index_in_dim(leaf, index, 0, False, allow_negative_indices=False)

        return member(*jax.tree.map(pick, batched, arguments))

    return lax.map(run, jnp.arange(size))
