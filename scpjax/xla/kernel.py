"""A nest of scalar loops as one kernel on a CPU, with another form for an accelerator."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from scpjax.fusion.arrays import LARGEST_LITERAL
from scpjax.xla.lockstep import Lockstep
from scpjax.xla.routing import ArrayFunction, Levels, Route, as_accelerator


def kernel(
    loops: ArrayFunction, elsewhere: ArrayFunction, results: tuple[int, ...]
) -> ArrayFunction:
    """One function in two forms. Its results have the types of the arguments at `results`.

    Each form has tables of indices to build, and only the one that is lowered builds them.
    """
    if as_accelerator.value:
        return elsewhere
    route = _Kernel(loops, elsewhere)
    return lambda *arrays: route.bind(arrays, [jax.typeof(arrays[place]) for place in results])


def as_one_kernel(loops: ArrayFunction, *arrays: Array) -> Sequence[Array]:
    """Ask XLA for one compiled function. Unasked, JAX 0.10 makes one only for small arrays.

    The loops must read or return every argument: jaxlib 0.10 aborts on one that they ignore. The
    barrier keeps XLA from making one so, by moving a constant inside. Large tables become arguments
    too, since XLA prints all that is inside such a function, and is slow at it.
    """
    traced = jax.make_jaxpr(lambda *arrays: tuple(loops(*arrays)))(*arrays)
    tables = {
        at: constant
        for at, constant in enumerate(traced.consts)
        if np.size(constant) > LARGEST_LITERAL
    }

    def run(tables: dict[int, Array], *arrays: Array) -> Sequence[Array]:
        constants = [tables.get(at, constant) for at, constant in enumerate(traced.consts)]
        return jax.core.eval_jaxpr(traced.jaxpr, constants, *arrays)

    return requested_as_one_kernel(run, *lax.optimization_barrier((tables, *arrays)))


def requested_as_one_kernel(function: ArrayFunction, *arrays: Any) -> Sequence[Array]:
    results = jax.jit(function)(*arrays)
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


@dataclasses.dataclass(frozen=True)
class _Kernel(Route):
    loops: ArrayFunction
    elsewhere: ArrayFunction

    def run(self, *operands: Array, levels: Levels, on_cpu: bool, **more: Any) -> Sequence[Array]:
        function = self.loops if on_cpu else self.elsewhere
        for size, flags in reversed(levels):
            function = functools.partial(Lockstep(size, on_cpu).map, function, flags)
        return as_one_kernel(function, *operands) if on_cpu else function(*operands)
