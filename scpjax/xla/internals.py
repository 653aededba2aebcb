"""Everything that the package needs of JAX and that JAX does not document.

A new release of JAX may change any of it, so `tests/xla/test_internals.py` checks each piece. A
piece falls back on a default only where that cannot give a wrong result.
"""

import contextlib
import os
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, mlir

# Whether XLA makes one kernel of a loop unasked, however long. Older ones abort on some requests.
MERGES_LONG_LOOPS = jax.__version_info__ < (0, 12, 2)
# Where JAX defines mathematical functions. Elsewhere its derivative rules may wrap a caller's.
FUNCTION_SOURCES = tuple(
    os.path.join(os.path.dirname(jax.__file__), "_src", *place)
    for place in (("nn", ""), ("numpy", ""), ("scipy", ""), ("lax", "other.py"))
)


def without_varying_checks() -> contextlib.AbstractContextManager[Any]:
    """Turn off `shard_map`'s `check_vma`, which has no public switch.

    If the setting is gone this does nothing. That matters only where a caller's f closes over an
    array that varies between devices.
    """
    try:
        from jax._src.config import _check_vma
    except ImportError:
        return contextlib.nullcontext()
    return _check_vma(False)


def has_started() -> bool:
    """Whether JAX has started its threads. If that cannot be told, a fork goes unnoticed."""
    try:
        from jax._src.xla_bridge import _backends
    except ImportError:
        return False
    # JAX's own function for this takes a lock, which a fork must not wait for.
    return bool(_backends)


def varying_axes(kind: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which a value of this type differs between devices."""
    return kind.mat.varying


def leave_expansion_to_lowering(primitive: Primitive) -> None:
    """Declare that a primitive needs no rule to expand the composite operations in its jaxpr.

    JAX 0.12 would otherwise ask for one. A version that does not ask ignores the attribute.
    """
    primitive.is_high = lambda *_, **__: False  # type: ignore[method-assign]


def is_batched(value: Any) -> bool:
    """Whether a value differs between the members of the `vmap` that is tracing it.

    If the attribute is gone, a batched value passes for a shared one, and `vmap` refuses to return
    it as such.
    """
    return getattr(value, "batch_dim", None) is not None


def has_tangent(value: Any) -> bool:
    """Whether the `jvp` that is tracing a value gives it a tangent other than a symbolic zero."""
    return isinstance(value, ad.JVPTracer) and not isinstance(value.tangent, ad.Zero)


def known_value(array: Any) -> Any:
    """The constant behind a tracer, or else None or a tracer. Any other array is left as it is.

    Under `jit`, JAX wraps even a constant NumPy array in a tracer, which remembers it. If the
    method is gone the tracer is returned, and counts as unknown.
    """
    return array.get_const() if hasattr(array, "get_const") else array


def rule_source(equation: JaxprEqn) -> str:
    """The file of the rule of a `custom_jvp`, or "" if that cannot be told."""
    origin = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    return getattr(origin, "func_filename", None) or ""


def hidden_operands(lowered: jax.stages.Lowered) -> list[Any] | None:
    """The constants that are arguments of the code, and so are not in its text.

    JAX 0.12 makes one of every large constant, and serialises it with the program. The result is
    None unless they account for all that the code takes beside the function's own arguments, none
    of which may have been dropped.
    """
    constants = list(getattr(getattr(lowered, "_lowering", None), "const_args", ()))
    module: Any = lowered.compiler_ir()
    main: Any = ir.SymbolTable(module.operation)["main"]
    count = len(constants) + len(jax.tree.leaves(lowered.args_info))
    return constants if len(main.arguments) == count else None


def lower_jaxpr(
    context: Any,
    body: ClosedJaxpr,
    operands: Sequence[Any],
    x64: bool,
    settings: contextlib.AbstractContextManager[Any],
) -> Any:
    """Lower `body` in place, from a primitive's lowering rule, under `settings` that set `x64`."""
    inner = context.replace(avals_in=body.in_avals, avals_out=body.out_avals)
    if context.dim_var_values and x64 != jax.enable_x64.value:
        # Symbolic sizes are passed around as the default integer, which x64 changes. Functions
        # that were lowered for the other width cannot be reused.
        integer = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64 if x64 else 32))
        inner = inner.replace(
            dim_var_values=[stablehlo.convert(integer, size) for size in context.dim_var_values],
            module_context=context.module_context.replace(
                lowering_cache={}, cached_primitive_lowerings={}
            ),
        )
    with settings:
        results = mlir.lower_fun(jaxpr_as_fun(body))(inner, *operands)
    context.set_tokens_out(inner.tokens_out)
    return results
