"""The warning for a derivative that fails its residual test, with no callback.

The test runs inside a compiled linear solve, which has only derivatives to hand back. So that solve
has one more unknown, the *alarm*, whose entry of the solution is 1 if it failed. The alarm is zero
and has no effect, but its tangent or cotangent leaves the program with the others. Outside `jit`
that is a number, which can be looked at. Under `jit` there is no alarm.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, PyTree

from scpjax.notices import warn

T = TypeVar("T")
Alarm = Float[Array, ""] | None

SILENT = np.float32(0)


def watched(compute: Callable[[Alarm], tuple[T, Alarm]], inputs: PyTree) -> T:
    """The result of `compute`, which passes an alarm through solves that depend on `inputs`."""
    leaves = jax.tree.leaves(eqx.filter(inputs, eqx.is_inexact_array))
    traced = [leaf for leaf in leaves if isinstance(leaf, jax.core.Tracer)]
    # Only `jit` and its like trace work on a constant.
    if not traced or isinstance(lax.neg(SILENT), jax.core.Tracer):
        return compute(None)[0]
    result, alarm = compute(_alarm.bind(*traced, role="source"))
    _alarm.bind(alarm, role="sink")
    return result


def ring(change: Any) -> None:
    """Warn if this derivative of an alarm is not zero."""
    if np.any(np.asarray(change) > 0):
        warn(
            "The derivative of a solution failed its residual test. It is a least-squares one if "
            "the solution is not unique, and NaN if the problem is too ill-conditioned. "
            "`check_derivative` tells which member it is, and `gradient_smoothing` gives a "
            "derivative that always exists.",
            RuntimeWarning,
        )


# Zero, whatever its operands. A source stands before a solve and a sink after it. The derivative
# that reaches either of them from the solve goes to a bell, which rings.
_alarm = Primitive("scpjax_alarm")


def _impl(*operands: Array, role: str) -> Array:
    if role == "bell":
        ring(*operands)
    return jnp.asarray(SILENT)


def _jvp(primals: Any, tangents: Any, *, role: str) -> tuple[Array, Array]:
    moving = [tangent for tangent in tangents if not isinstance(tangent, ad.Zero)]
    of_tangents = {"source": "source", "sink": "bell", "bell": "sink"}[role]
    return _alarm.bind(*primals, role=role), _alarm.bind(*moving, role=of_tangents)


def _transpose(cotangent: Any, *operands: Any, role: str) -> list[None]:
    if role == "source" and not isinstance(cotangent, ad.Zero):
        _alarm.bind(cotangent, role="bell")
    return [None] * len(operands)


_alarm.def_impl(_impl)
_alarm.def_abstract_eval(lambda *_, role: jax.core.ShapedArray((), SILENT.dtype))
ad.primitive_jvps[_alarm] = _jvp
ad.primitive_transposes[_alarm] = _transpose
batching.primitive_batchers[_alarm] = lambda operands, _, role: (
    _alarm.bind(*operands, role=role),
    None,
)
mlir.register_lowering(_alarm, mlir.lower_fun(lambda *_, role: SILENT, multiple_results=False))
