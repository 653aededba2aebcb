"""A caller's f(x, args), traced at each call, in the dtype of the arithmetic if it can work in it.

`jit` knows a Python function by its identity, and would keep what it closed over at the first call.
So an entry point traces f before its own `jit`. The arrays that f read become operands, and the
program is known by the rest of the trace.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree, UInt32

from scpjax.fusion.matmul import precision_for
from scpjax.xla import boundary
from scpjax.xla.fingerprint import fingerprint
from scpjax.xla.precision import Precision
from scpjax.xla.rules import derivatives_with_rules, gradient
from scpjax.xla.varying import equations

# How many objectives are remembered as fit for float64 or not. One that is forgotten costs a trace.
VERDICTS_KEPT = 64


@dataclasses.dataclass(frozen=True)
class _Trace:
    """A function of x, then the arrays that f read, then those of `args`."""

    jaxpr: ClosedJaxpr = dataclasses.field(compare=False, repr=False)
    precision: Precision
    """That of the solve. f itself may work in a narrower dtype."""
    key: Hashable = dataclasses.field(repr=False)


class Traced(eqx.Module):
    """A function to call as `f(x, arrays_of(args))` in a stage of `precision`."""

    trace: _Trace = eqx.field(static=True)
    constants: list[Any]

    @property
    def precision(self) -> Precision:
        return self.trace.precision

    @property
    def dtype(self) -> np.dtype:
        """That in which f takes x."""
        return boundary.plain(self.trace.jaxpr.in_avals[0]).dtype

    def __call__(self, x: Array, args: list[Array]) -> Array:
        jaxpr = self.trace.jaxpr
        operands = map(_restored, [x, *self.constants, *args], jaxpr.in_avals)
        return jaxpr_as_fun(jaxpr)(*operands)[0]

    def restored(self) -> "Traced":
        """With its constants as f met them, though the stages convert every array.

        Call it once in a stage, or else each evaluation in the solver's loop does that work.
        """
        pairs = zip(self.constants, self.trace.jaxpr.in_avals[1:], strict=False)
        return Traced(self.trace, [_restored(constant, kind) for constant, kind in pairs])


def arrays_of(tree: PyTree) -> list[Any]:
    """The leaves that stay operands. The others are written into the trace."""
    return [leaf for leaf in jax.tree.leaves(tree) if _is_operand(leaf)]


def trace_objective(
    f: Callable[[Array, Any], Any], args: PyTree, size: int, data: DTypeLike, wanted: Any
) -> Traced:
    """Choose the precision as `Precision.choose` does, and trace f at a vector of `size` entries.

    f alone stays in the data's dtype if it fails in float64 or would be another function there.
    A `ShapeDtypeStruct` can stand for an array in `args`.
    """
    if isinstance(f, Traced):
        return f
    precision = Precision.choose(data, wanted)
    if precision.arithmetic.itemsize <= precision.data.itemsize:
        return _traced(f, args, size, precision)
    # An error that is not about the dtype comes again below, without this one's context.
    with contextlib.suppress(Exception):
        objective = _traced(f, args, size, precision)
        if _suits_float64(objective.trace):
            return objective
    narrow = _traced(f, args, size, dataclasses.replace(precision, arithmetic=precision.data))
    return Traced(dataclasses.replace(narrow.trace, precision=precision), narrow.constants)


def _is_operand(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _traced(f: Callable[..., Any], args: PyTree, size: int, precision: Precision) -> Traced:
    traced, traces = _traced_with(precision_for(precision.arithmetic), f, args, size, precision)
    # Arrays that f closes over keep their dtype, and it may multiply two that are float32.
    if any(_is_rough_product(e) for trace in traces for e in equations(trace.jaxpr)):
        return _traced_with("highest", f, args, size, precision)[0]
    return traced


def _is_rough_product(equation: JaxprEqn) -> bool:
    is_rough = equation.params.get("precision") == (lax.Precision.DEFAULT,) * 2
    return is_rough and precision_for([result.aval for result in equation.outvars]) == "highest"


def _traced_with(
    products: str, f: Callable[..., Any], args: PyTree, size: int, precision: Precision
) -> tuple[Traced, list[ClosedJaxpr]]:
    """f at this precision of products, and all the traces that its key is made of."""
    arrays, rest = eqx.partition((f, args), _is_operand)
    leaves, structure = jax.tree.flatten(arrays)

    def call(x: Array, leaves: list[Array]) -> Any:
        f, args = eqx.combine(jax.tree.unflatten(structure, leaves), rest)
        return f(x, args)

    shapes = [boundary.plain(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves]
    with boundary.inside(precision.x64), jax.default_matmul_precision(products):
        x = jax.ShapeDtypeStruct((size,), precision.arithmetic)
        shapes = jax.eval_shape(precision.convert, shapes)
        closed, result = jax.make_jaxpr(call, return_shape=True)(x, shapes)
        if getattr(result, "shape", None) != () or not jnp.issubdtype(result.dtype, jnp.floating):
            raise ValueError(f"f must return one real number, but it returns {result}.")
        jaxpr, read = _opened(closed)
        key = fingerprint(traces := [jaxpr, *derivatives_with_rules(jaxpr)])
    constants = [*map(_as_operand, read), *arrays_of(f)]
    return Traced(_Trace(jaxpr, precision, key), constants), traces


def _opened(closed: ClosedJaxpr) -> tuple[ClosedJaxpr, list[Any]]:
    """The same function with the arrays that it closes over as arguments after x, and those."""
    read, rest = eqx.partition(list(closed.consts), eqx.is_array)
    jaxpr: Any = closed.jaxpr

    def call(x: Array, read: list[Array], *leaves: Array) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, eqx.combine(read, rest), x, *leaves)

    x, *leaves = map(boundary.plain, closed.in_avals)
    opened = jax.make_jaxpr(call)(x, jax.tree.map(boundary.plain, read), *leaves)
    return opened, jax.tree.leaves(read)


class _Halves(eqx.Module):
    """The bits of an array of 64-bit numbers, which `jit` would round with x64 off."""

    high: UInt32[np.ndarray, " entries"]
    low: UInt32[np.ndarray, " entries"]


def _as_operand(constant: Any) -> Any:
    if not isinstance(constant, np.ndarray):
        return constant
    # The solve runs asynchronously, and the caller may change the array in the meantime.
    copy = np.array(constant, order="C")
    if copy.dtype == jax.dtypes.canonicalize_dtype(copy.dtype):
        return copy
    bits = copy.ravel().view(np.uint64)
    return _Halves((bits >> 32).astype(np.uint32), bits.astype(np.uint32))


def _restored(constant: Any, kind: Any) -> Array:
    if not isinstance(constant, _Halves):
        return constant if constant.dtype == kind.dtype else constant.astype(kind.dtype)
    bits = constant.high.astype(np.uint64) << 32 | constant.low.astype(np.uint64)
    if kind.dtype != np.complex128:
        return lax.bitcast_convert_type(bits, kind.dtype).reshape(kind.shape)
    parts = lax.bitcast_convert_type(bits, np.float64)
    return lax.complex(parts[::2], parts[1::2]).reshape(kind.shape)


@functools.lru_cache(VERDICTS_KEPT)
def _suits_float64(trace: _Trace) -> bool:
    """Not if f rounds to a narrower dtype, or draws random numbers, which depend on their dtype."""
    with boundary.inside(trace.precision.x64):
        derivative = gradient(trace.jaxpr, 0)
    return not any(
        equation.primitive.name.startswith("random_")
        or (not any(jaxprs_in_params(equation.params)) and _rounds(equation))
        for equation in equations(derivative.jaxpr)
    )


def _rounds(equation: JaxprEqn) -> bool:
    """Whether the equation takes double precision and gives less. Python numbers do not count."""

    def bits(variables: Any) -> list[int]:
        types = [v.aval for v in variables if isinstance(v.aval, jax.core.ShapedArray)]
        inexact = [t for t in types if jnp.issubdtype(t.dtype, jnp.inexact) and not t.weak_type]
        return [jnp.finfo(t.dtype).bits for t in inexact]

    return 64 in bits(equation.invars) and min(bits(equation.outvars), default=64) < 64
