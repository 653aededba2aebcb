"""A term that is zero, and free, until it is differentiated.

The derivative of a Löwner operator is computed in a frame that autodiff must not look into. Its
dependence on x enters as the Taylor term B(x − x₀)h with x₀ = x. A `custom_jvp` alone cannot carry
that term, because reverse mode drops the rule of any function that it has to transpose in h. It
keeps those inside a linear solve, so the term is the w of this symmetric system:

    w − B(x − x₀)u = 0,    u = h.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array


def vanishing(bilinear: Callable[..., Array], x: Array, h: Array, *constants: Any) -> Array:
    """Zero, with the derivative `bilinear(dx, h, *constants)` in x.

    `bilinear` is self-adjoint in h and closes over no traced value. A further derivative, in x
    or in the constants, raises an error, since it would be wrong.
    """

    def times(unknowns: Array) -> Array:
        u, w = jnp.split(unknowns, 2)
        return jnp.concatenate([w - _term(bilinear, x, u, constants), u])

    def solve(_: Any, sides: Array) -> Array:
        return jnp.concatenate(jnp.split(sides, 2)[::-1])

    sides = jnp.concatenate([jnp.zeros_like(h), h])
    return jnp.split(lax.custom_linear_solve(times, sides, solve, symmetric=True), 2)[1]


def frozen(constant: Array, x: Array) -> Array:
    """The constant, which now refuses to be differentiated, in itself or in x."""
    if not jnp.issubdtype(constant.dtype, jnp.floating):
        return constant
    refusal = _last_order(constant) + _last_order(x).sum().astype(constant.dtype)
    return lax.stop_gradient(constant) + refusal


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _term(bilinear: Callable[..., Array], x: Array, u: Array, constants: tuple) -> Array:
    # Under `vmap` the zeros must be batched wherever their tangent is.
    zeros = (0 * (leaf != 0).sum() for leaf in jax.tree.leaves((x, u, constants)))
    return jnp.full_like(u, sum(zeros))


@functools.partial(_term.defjvp, symbolic_zeros=True)
def _term_jvp(bilinear: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, u, constants), (dx, _, changes) = primals, tangents
    tangent = jnp.zeros_like(u)
    if is_moving(dx):
        tangent = bilinear(dx, u, *jax.tree.map(lambda leaf: frozen(leaf, x), constants))
    for change in filter(is_moving, jax.tree.leaves(changes)):
        # The derivative in a constant is zero, but its own derivative in x is not.
        refusal = _last_order(x).sum()
        tangent += (refusal * jnp.where(refusal == 0, 0, change).sum()).astype(u.dtype)
    return _term(bilinear, *primals), tangent


def is_moving(tangent: Any) -> bool:
    """Whether a tangent in a rule with symbolic zeros may be nonzero."""
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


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
