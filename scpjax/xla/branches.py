"""Branches that trace only what can run, and that a batch in lockstep has little to merge for."""

from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from scpjax.fusion.arrays import blank
from scpjax.xla.lockstep import STAND_IN

T = TypeVar("T")
Condition = Bool[Array, ""] | bool


def when(condition: Condition, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition` holds, else `value`."""
    return either(condition, lambda: change(value), lambda: value)


def either(condition: Condition, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond`, which traces one branch alone if `condition` is a Python bool."""
    if isinstance(condition, bool):
        return if_true() if condition else if_false()
    return lax.cond(condition, if_true, if_false)


def only_if(condition: Condition, compute: Callable[[], T], spare: T | None = None) -> T:
    """`compute()` if `condition` holds, and otherwise a stand-in that must not be used.

    A batch then has no results to merge. The stand-in is `spare`, if that is given.
    """
    if isinstance(condition, bool):
        return compute() if condition else cast(T, spare)
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    # Any array of the right type will do, and to copy one needs no kernel.
    at_hand = {(a.shape, a.dtype): a for a in traced.consts if isinstance(a, jax.core.Tracer)}

    def results() -> T:
        leaves = jax.core.eval_jaxpr(traced.jaxpr, traced.consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    def like(shape: jax.ShapeDtypeStruct) -> Array:
        key = shape.shape, shape.dtype
        return at_hand[key] if key in at_hand else blank(*key)

    def unused_results() -> T:
        return jax.tree.map(like, shapes) if spare is None else spare

    unused_results.__name__ = STAND_IN
    return lax.cond(condition, results, jax.jit(unused_results))


def pick(condition: Bool[Array, ""], if_true: T, if_false: T) -> T:
    """`select` by a branch. For one member that copies each array, and compiles no kernel."""
    return lax.cond(condition, lambda: if_true, lambda: if_false)


def select(condition: Bool[Array, ""], if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
