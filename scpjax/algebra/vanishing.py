"""A term that is zero, and free, until it is differentiated.

The derivative of a Löwner operator is computed in a frame that autodiff must not look into. Its
own dependence on x enters as the Taylor term B(x − x₀)h with x₀ = x. A `custom_jvp` cannot carry
that term, because reverse mode drops the rule of any function that it has to transpose in h.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

_vanishing = Primitive("scpjax_vanishing")


def vanishing(bilinear: Callable[..., Array], x: Array, h: Array, *constants: Any) -> Array:
    """Zero, with the derivative `bilinear(dx, h, *constants)` in x.

    `bilinear` is self-adjoint in h and closes over no traced value. A further derivative, in x
    or in the constants, raises an error, since it would be wrong.
    """
    leaves, structure = jax.tree.flatten(constants)

    def flat(dx: Array, h: Array, *leaves: Array) -> Array:
        return bilinear(dx, h, *jax.tree.unflatten(structure, leaves))

    return _vanishing.bind(x, h, *leaves, bilinear=flat)


@jax.custom_jvp
def _last_order(x: Array) -> Array:
    return jnp.zeros_like(x)


@_last_order.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(
        "This computation asks for too high a derivative. On cones other than Nonnegative, "
        "`frame` has one; `eigenvalues`, `spectral` and Löwner operators such as `log` have two; "
        "`spectral_sum` and `entropy` have three. For tr φ(x), use `spectral_sum(phi, x)`."
    )


def _zeros(x: Array, h: Array, *constants: Array, bilinear: Any) -> Array:
    return jnp.zeros_like(h)


def _jvp(primals: Any, tangents: Any, *, bilinear: Any) -> tuple[Array, Any]:
    (x, h, *constants), (dx, dh, *changes) = primals, tangents
    value = _vanishing.bind(*primals, bilinear=bilinear)
    terms = []
    if not isinstance(dx, ad.Zero):
        guarded = [frozen(leaf, x) for leaf in constants]
        terms.append(bilinear(dx, h, *guarded))
    if not isinstance(dh, ad.Zero):
        terms.append(_vanishing.bind(x, dh, *constants, bilinear=bilinear))
    for change in changes:
        if not isinstance(change, ad.Zero) and change.dtype != jax.dtypes.float0:
            # The derivative in a constant is zero, but its own derivative in x is not.
            refusal = _last_order(x).sum()
            unread = jnp.where(refusal == 0, 0, change).sum()
            terms.append(jnp.broadcast_to(refusal * unread, h.shape).astype(h.dtype))
    return value, sum(terms[1:], terms[0]) if terms else dh


def frozen(constant: Array, x: Array) -> Array:
    """The constant, which now refuses to be differentiated, in itself or in x."""
    if not jnp.issubdtype(constant.dtype, jnp.floating):
        return constant
    refusal = _last_order(constant) + _last_order(x).sum().astype(constant.dtype)
    return jax.lax.stop_gradient(constant) + refusal


def _transpose(cotangent: Any, x: Array, h: Any, *constants: Array, bilinear: Any) -> list[Any]:
    if not isinstance(cotangent, ad.Zero):
        cotangent = _vanishing.bind(x, cotangent, *constants, bilinear=bilinear)
    return [None, cotangent, *[None] * len(constants)]


def _batch(operands: Any, axes: Any, *, bilinear: Any) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    x, h = (batching.bdim_at_front(operand, axis, size) for operand, axis in pairs[:2])
    mapped = jax.vmap(bilinear, in_axes=(0, 0, *axes[2:]))
    return _vanishing.bind(x, h, *operands[2:], bilinear=mapped), 0


_vanishing.def_impl(_zeros)
_vanishing.def_abstract_eval(lambda x, h, *constants, bilinear: h)
mlir.register_lowering(_vanishing, mlir.lower_fun(_zeros, multiple_results=False))
ad.primitive_jvps[_vanishing] = _jvp
ad.primitive_transposes[_vanishing] = _transpose
batching.primitive_batchers[_vanishing] = _batch
