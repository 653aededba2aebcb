"""Choose the dtype of the arithmetic, and run the two stages of a solve in it."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree, UInt32

from scpjax.fusion.matmul import precision_for
from scpjax.xla import boundary

T = TypeVar("T")

# The name under which `jax.checkpoint` can keep the result of the iterations.
OUTCOME = "scpjax_outcome"
# A TPU only emulates float64, and not for every operation. Apple's GPUs have none.
PLATFORMS_WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")


def as_precision(precision: Any) -> type | None:
    """A caller's `precision` as a scalar type, since the dtype float64 compares equal to None."""
    if precision is None:
        return None
    with contextlib.suppress(TypeError):
        if (dtype := np.dtype(precision)) in (np.float32, np.float64):
            return dtype.type
    raise ValueError(f"precision must be float32, float64 or None, not {precision!r}.")


@dataclasses.dataclass(frozen=True)
class Precision:
    """The dtype of the data and the results, and that of the arithmetic between them."""

    data: np.dtype
    arithmetic: np.dtype

    @classmethod
    def choose(cls, data: DTypeLike, wanted: DTypeLike | None) -> "Precision":
        """`wanted`, or else float64 where the platform has it, or else the data's dtype."""
        if wanted is None:
            wanted = np.float64 if jax.default_backend() in PLATFORMS_WITH_FLOAT64 else data
        return cls(np.dtype(data), np.dtype(wanted))

    @property
    def x64(self) -> bool:
        """Whether the arithmetic runs with x64 on."""
        return self.arithmetic == np.float64 or jax.enable_x64.value

    def run(self, function: Callable[..., T], *arguments: PyTree) -> T:
        """Call `function` in the arithmetic's dtype, and round its results to the data's.

        It closes over no traced value. A backward pass repeats it, so it should be cheap.
        """
        integer = jax.dtypes.canonicalize_dtype(np.int64)

        def rounded(leaf: Array) -> Array:
            return leaf.astype(integer) if leaf.dtype == np.int64 else _cast(leaf, self.data)

        def staged(*given: PyTree) -> T:
            return jax.tree.map(rounded, function(*self.convert(_unpacked(given))))

        with self._products():
            if boundary.is_needed(self.x64, arguments):
                return boundary.across(staged, *arguments, x64=self.x64)
            return staged(*arguments)

    def as_constant(self, function: Callable[..., Any], *arguments: PyTree) -> PyTree:
        """As `run`, for iterations: the result is a constant to autodiff, and is not rounded.

        It is opaque, and fit only to be an argument of these two methods. A backward pass does not
        repeat the work.
        """
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        constant = eqx.combine(lax.stop_gradient(arrays), rest)
        packed = _packed if self.x64 != jax.enable_x64.value else lambda found: found
        with self._products():
            if boundary.is_needed(self.x64, arguments):
                found = boundary.across(
                    lambda *given: packed(function(*self.convert(_unpacked(given)))),
                    *constant,
                    x64=self.x64,
                )
            else:
                found = function(*self.convert(_unpacked(constant)))
        return jax.tree.map(lambda leaf: checkpoint_name(leaf, OUTCOME), found)

    def convert(self, tree: PyTree) -> PyTree:
        """The tree with its real and complex arrays in the arithmetic's dtype."""
        if self.arithmetic == self.data:
            return tree
        return jax.tree.map(lambda leaf: _cast(leaf, self.arithmetic), tree)

    def _products(self) -> contextlib.AbstractContextManager[Any]:
        return jax.default_matmul_precision(precision_for(self.arithmetic))


def _cast(leaf: Any, dtype: np.dtype) -> Any:
    if not eqx.is_inexact_array(leaf):
        return leaf
    is_complex = jnp.issubdtype(leaf.dtype, jnp.complexfloating)
    return leaf.astype(np.result_type(dtype, np.complex64) if is_complex else dtype)


class _Bits(eqx.Module):
    """An array of 64-bit numbers, in a form that exists with x64 off."""

    high: UInt32[Array, "..."]
    low: UInt32[Array, "..."]
    dtype: np.dtype = eqx.field(static=True)


def _packed(tree: PyTree) -> PyTree:
    def pack(leaf: Any) -> Any:
        leaf = jnp.asarray(leaf)
        if leaf.dtype not in (np.float64, np.int64, np.uint64):
            return leaf
        # A bitcast to a narrower type would not survive the export of symbolic shapes.
        bits = lax.bitcast_convert_type(leaf, np.uint64)
        return _Bits((bits >> 32).astype(np.uint32), bits.astype(np.uint32), leaf.dtype)

    return jax.tree.map(pack, tree)


def _unpacked(tree: PyTree) -> PyTree:
    def is_packed(node: Any) -> bool:
        return isinstance(node, _Bits)

    def unpack(node: Any) -> Any:
        if not is_packed(node):
            return node
        bits = node.high.astype(np.uint64) << 32 | node.low.astype(np.uint64)
        return lax.bitcast_convert_type(bits, node.dtype)

    return jax.tree.map(unpack, tree, is_leaf=is_packed)
