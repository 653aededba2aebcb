"""The primitive for work whose best form depends on the platform, and on the `vmap`s around it.

Neither is known while a function is traced. `custom_vmap` with `platform_dependent` would trace
every form, which doubles the time to the first call. This primitive only notes each `vmap`, and
traces the one form that is lowered. Its results are constants to autodiff.
"""

import abc
import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from scpjax.xla.internals import leave_expansion_to_lowering

ArrayFunction = Callable[..., Sequence[Array]]

# Whether to take the accelerator's forms on any platform. It is part of `jit`'s cache key, so a
# function traced for one is not reused for the other.
as_accelerator = jax.make_user_context(False)


@contextlib.contextmanager
def lockstep() -> Iterator[None]:
    """Trace batches as for an accelerator, whatever the platform."""
    with as_accelerator(True):
        yield


class Level(NamedTuple):
    """One `vmap`: its size, and which operands it maps."""

    size: int
    flags: tuple[bool, ...]


Levels = tuple[Level, ...]
"""The outermost comes first."""


class Route(abc.ABC):
    """A function of arrays with several forms. It must be hashable."""

    batch_axis: ClassVar[int] = -1
    """Where each `vmap` puts its axis in the operands and the results: first, or last."""

    @abc.abstractmethod
    def run(self, *operands: Array, levels: Levels, on_cpu: bool, **more: Any) -> Sequence[Array]:
        """Trace the form that suits."""

    def bind(self, operands: Sequence[Array], results: Sequence[Any], **more: Any) -> list[Array]:
        """Results of these types. `more` is passed on to `run`, and may hold a `jaxpr`."""
        place = {"levels": (), "on_cpu": not as_accelerator.value}
        return _routed.bind(*operands, route=self, results=tuple(results), **place, **more)


_routed = Primitive("scpjax_routed")
_routed.multiple_results = True


def _run(*operands: Array, route: Route, results: Any, **parameters: Any) -> Sequence[Array]:
    return route.run(*operands, **parameters)


def _run_on_accelerator(*operands: Array, **parameters: Any) -> Sequence[Array]:
    parameters["on_cpu"] = False
    return _run(*operands, **parameters)


def _types(*_: Any, route: Route, results: Any, levels: Levels, **more: Any) -> tuple[list, Any]:
    sizes = tuple(level.size for level in levels)

    def batched(kind: Any) -> Any:
        shape = sizes + kind.shape if route.batch_axis == 0 else kind.shape + sizes[::-1]
        return jax.core.ShapedArray(shape, kind.dtype, kind.weak_type) if levels else kind

    return list(map(batched, results)), more["jaxpr"].effects if "jaxpr" in more else frozenset()


def _batch(operands: Any, axes: Any, *, route: Route, levels: Levels, **parameters: Any) -> Any:
    pairs, place = list(zip(operands, axes, strict=True)), route.batch_axis
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    moved = [a if axis is None else jnp.moveaxis(a, axis, place) for a, axis in pairs]
    level = Level(size, tuple(axis is not None for axis in axes))
    results = _routed.bind(*moved, route=route, levels=(level, *levels), **parameters)
    return results, [place % result.ndim for result in results]


_routed.def_impl(lambda *operands, **more: jax.jit(functools.partial(_run, **more))(*operands))
_routed.def_effectful_abstract_eval(_types)
batching.primitive_batchers[_routed] = _batch
mlir.register_lowering(_routed, mlir.lower_fun(_run_on_accelerator))
mlir.register_lowering(_routed, mlir.lower_fun(_run), "cpu")
leave_expansion_to_lowering(_routed)
