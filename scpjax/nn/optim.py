"""The explicit entropic step, as an Optax transformation."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PyTree

from scpjax.algebra.blocks import Element
from scpjax.algebra.cone import Algebra, Cone
from scpjax.algebra.layout import Layout
from scpjax.algebra.spectral import onto_boundary, resolution
from scpjax.algebra.spectrum import Spectrum

Elements = Float[Array, "... dim"]

# Eigenvalues of ln x stay within this of their block's largest. Lower ones no longer show in x,
# and left to fall they would take the precision of the others with them.
LOG_RANGE = 80.0


class ExponentiatedGradientState(NamedTuple):
    """The number of steps taken, and ln x for each parameter x."""

    step: Int[Array, ""]
    log_parameters: PyTree


def exponentiated_gradient(
    cone: PyTree[Algebra | None], learning_rate: optax.ScalarOrSchedule, trace: float | None = None
) -> optax.GradientTransformation:
    """Keep parameters inside a cone by the step x ← exp(ln x − η∇f(x)).

    This is the proximal step (11) with f linearised. It takes the place of
    `optax.scale_by_learning_rate` at the end of a chain, and `update` needs `params`.

    Args:
        cone: One cone for every parameter, or a prefix of the parameters' pytree with cones as
            leaves. A parameter's last axis holds an element, and its other axes are a batch.
            Updates pass unchanged where the cone is None or the parameter is not an array.
        learning_rate: η, as a number or an Optax schedule.
        trace: If given, each step rescales each element to this trace.
    """
    for leaf in jax.tree.leaves(cone, is_leaf=_is_cone):
        if leaf is not None and (not isinstance(leaf, Algebra) or leaf.layout.equalities):
            raise ValueError(f"exponentiated_gradient needs cones with an interior, not {leaf!r}.")
    if trace is not None and not isinstance(trace, jax.core.Tracer) and not 0 < trace < math.inf:
        raise ValueError(f"The trace must be positive and finite, not {trace}.")

    def over_parameters(function: Callable[..., Any], *trees: PyTree) -> PyTree:
        """Map `function(cone, parameter, ...)`. The cone is None for a leaf that is skipped."""

        def over_subtrees(leaf: Algebra | None, *subtrees: PyTree) -> PyTree:
            return jax.tree.map(
                lambda x, *rest: function(leaf if eqx.is_array(x) else None, x, *rest), *subtrees
            )

        return jax.tree.map(over_subtrees, cone, *trees, is_leaf=_is_cone)

    def init(params: PyTree) -> ExponentiatedGradientState:
        logs = over_parameters(lambda leaf, x: None if leaf is None else _start(leaf, x), params)
        return ExponentiatedGradientState(jnp.zeros((), jnp.int32), logs)

    def update(
        updates: PyTree, state: ExponentiatedGradientState, params: PyTree | None = None
    ) -> tuple[PyTree, ExponentiatedGradientState]:
        if params is None:
            raise ValueError("exponentiated_gradient needs `params` as update's third argument.")
        rate = learning_rate(state.step) if callable(learning_rate) else learning_rate

        def step(leaf: Algebra | None, x: Elements, log_x: Elements, gradient: Elements) -> Any:
            if leaf is None:
                return gradient, None
            one = functools.partial(_step, leaf.layout, trace)
            descent = (rate * gradient).astype(x.dtype)
            return jnp.vectorize(one, signature="(d),(d),(d)->(d),(d)")(x, log_x, descent)

        pairs = over_parameters(step, params, state.log_parameters, updates)
        changes, logs = (jax.tree.map(lambda _, p, i=i: p[i], params, pairs) for i in range(2))
        return changes, ExponentiatedGradientState(optax.safe_increment(state.step), logs)

    return optax.GradientTransformation(init, update)


def _is_cone(node: Any) -> bool:
    return node is None or isinstance(node, Cone)


def _start(cone: Algebra, x: Elements) -> Elements:
    x = jnp.asarray(x)
    if x.shape[-1:] != (cone.dim,) or x.dtype not in (jnp.float32, jnp.float64):
        raise ValueError(
            f"A parameter in {cone} is float32 or float64 of shape (..., {cone.dim}), not "
            f"{x.dtype} of shape {x.shape}. Use `pack` for a matrix."
        )
    log_x = jnp.vectorize(functools.partial(_log, cone.layout), signature="(d)->(d)")(x)
    if not isinstance(log_x, jax.core.Tracer) and not jnp.isfinite(log_x).all():
        raise ValueError(f"A parameter starts outside {cone}. Start from `cone.identity()`.")
    return log_x


@functools.partial(jax.jit, static_argnums=0)
def _log(layout: Layout, x: Element) -> Element:
    """ln x, with a boundary point moved just inside, and NaN for a point outside."""
    spectrum = onto_boundary(Spectrum.of(layout, x))
    inside = jnp.log(jnp.maximum(spectrum.left, _margin(spectrum, spectrum.left)))
    return spectrum.compose(jnp.where(spectrum.left < 0, jnp.nan, inside))


@functools.partial(jax.jit, static_argnums=0)
def _step(
    layout: Layout, trace: float | None, x: Element, log_x: Element, descent: Element
) -> tuple[Element, Element]:
    """The change in x, and the next ln x."""
    # `jax.grad` pairs by the dot product, and the step by tr(x∘y).
    log_x -= layout.from_stacked(layout.to_stacked(descent) / layout.trace_scale.astype(x.dtype))
    spectrum = Spectrum.of(layout, log_x)
    logs = spectrum.left
    if trace is not None:
        logs -= jnp.max(logs, initial=-np.inf)
        logs += jnp.log(jnp.asarray(trace, x.dtype) / jnp.exp(logs).sum(where=layout.is_diagonal))
    top = jnp.maximum(layout.block_max(logs), -LOG_RANGE)
    logs = jnp.maximum(logs, jnp.where(layout.is_half_line, -LOG_RANGE, top - LOG_RANGE))

    # Optax adds the change to the old x, so the margin must outlast the rounding of both.
    values = jnp.exp(logs)
    sizes = jnp.maximum(values, jnp.abs(layout.to_stacked(x)))
    values = jnp.maximum(values, _margin(spectrum, sizes))
    if trace is not None:
        values *= jnp.asarray(trace, x.dtype) / values.sum(where=layout.is_diagonal)
    return spectrum.compose(values) - x, log_x + spectrum.compose(logs - spectrum.left)


def _margin(spectrum: Spectrum, sizes: Element) -> Element:
    """The least eigenvalue that stays positive through the rounding of numbers of these sizes."""
    limits = jnp.finfo(sizes.dtype)
    rounding = resolution(dataclasses.replace(spectrum, left=sizes))
    # Below this, a difference of two values would be flushed to zero.
    return jnp.maximum(rounding, limits.tiny / limits.eps)
