"""Eigenvalues, frames and spectral functions (8), with derivatives from perturbation theory."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from scpjax.algebra.blocks import Element
from scpjax.algebra.differences import ScalarFunction, choose, rounding
from scpjax.algebra.layout import Layout
from scpjax.algebra.lowner import lowner_at, partial_jvp
from scpjax.algebra.spectrum import Spectrum
from scpjax.algebra.vanishing import frozen, is_moving, vanishing
from scpjax.fusion.arrays import or_one

Scalar = Float[Array, ""]
Eigenvalues = Float[Array, " rank"]

# Composing and then decomposing a block of rank r moves its eigenvalues by less than this many
# times √r units in the last place of the largest.
RESOLUTION_UNITS = 16.0


def resolution(spectrum: Spectrum) -> Element:
    """For each Peirce coordinate, the rounding error in the eigenvalues of its block."""
    layout, values = spectrum.layout, spectrum.left
    layout.require_symmetric()
    units = layout.per_row(_resolution_units)
    return jnp.finfo(values.dtype).eps * units.astype(values.dtype) * layout.block_max(abs(values))


def onto_boundary(spectrum: Spectrum) -> Spectrum:
    """The spectrum with zero for each eigenvalue that is negative by rounding alone."""
    floor = -resolution(spectrum)
    left, right = (jnp.where((v < 0) & (v > floor), 0, v) for v in (spectrum.left, spectrum.right))
    return dataclasses.replace(spectrum, left=left, right=right)


def inner(layout: Layout, x: Element, y: Element) -> Scalar:
    """tr(x∘y)."""
    terms = layout.to_stacked(x * y)
    return jnp.sum(layout.trace_scale.astype(terms.dtype) * terms)


def eigenvalues(layout: Layout, x: Element) -> Eigenvalues:
    """λ(x) of Theorem 2.1, in decreasing order."""
    spectrum = Spectrum.of(layout, x)
    return _eigenvalues(2, x, spectrum)[_decreasing(spectrum)]


def frame(layout: Layout, x: Element) -> Float[Array, "rank dim"]:
    """The idempotents of Theorem 2.1, in the order of `eigenvalues`."""
    return _frame(x, Spectrum.of(layout, x))


def spectral(layout: Layout, f: Callable[[Eigenvalues], Scalar], x: Element) -> Scalar:
    """F(x) = f(λ(x)) of (8).

    To second order, F is f of the diagonal Peirce coordinates, plus a quadratic form in the others
    with weights (∂ᵢf − ∂ⱼf)/(λᵢ − λⱼ). Unlike those of one eigenvalue, they have a limit at a tie.
    """
    spectrum = Spectrum.of(layout, x)
    order = _decreasing(spectrum)
    values = _eigenvalues(None, x, spectrum)[order]
    value = jnp.asarray(f(values))
    if value.shape != ():
        raise ValueError(
            f"A spectral function needs f to return a scalar, not shape {value.shape}."
        )
    if layout.is_half_line.all():
        return value
    i, j = (jnp.argsort(order)[index] for index in _pair_indices(layout))
    weights = _gradient_differences(f, jax.lax.stop_gradient(values), i, j)
    weights = jnp.where(layout.is_diagonal, 0, weights) * layout.trace_scale.astype(x.dtype)
    return value + _quadratic_form(x, spectrum, weights).astype(value.dtype)


def spectral_sum(phi: ScalarFunction, x: Element, spectrum: Spectrum, *parameters: Array) -> Scalar:
    """Σ φ(λⱼ). Its gradient is the Löwner operator of φ′, so it has three derivatives."""
    layout = spectrum.layout
    if layout.is_half_line.all():
        return jnp.sum(phi.value(layout.to_stacked(x), *parameters))
    return _spectral_sum(phi, x, spectrum, *parameters)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _spectral_sum(phi: ScalarFunction, x: Element, spectrum: Spectrum, *parameters: Array) -> Array:
    return jnp.sum(phi.value(spectrum.left, *parameters), where=spectrum.layout.is_diagonal)


@functools.partial(_spectral_sum.defjvp, symbolic_zeros=True)
def _spectral_sum_jvp(phi: ScalarFunction, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, spectrum, *parameters), (dx, _, *changes) = primals, tangents
    value = _spectral_sum(phi, *primals)
    tangent = jnp.zeros_like(value)
    if is_moving(dx):
        tangent += inner(spectrum.layout, lowner_at(phi.slope(), *primals), dx)
    if any(map(is_moving, changes)):
        identity = jnp.asarray(spectrum.layout.identity, x.dtype)

        def trace(*current: Array) -> Array:
            return inner(spectrum.layout, lowner_at(phi, x, spectrum, *current), identity)

        tangent += partial_jvp(trace, parameters, changes)
    return value, tangent


def _resolution_units(block: Any) -> float:
    return RESOLUTION_UNITS * math.sqrt(block.rank)


def _decreasing(spectrum: Spectrum) -> Int[Array, " rank"]:
    return jnp.argsort(-spectrum.left[spectrum.layout.is_diagonal])


def _pair_indices(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """For each Peirce coordinate, the places of its two eigenvalues among the diagonal ones."""
    pairs, start = [np.zeros((2, 0), int)], 0
    for block, copies, _ in layout.stacks:
        both = np.stack(block.pairs)
        place = np.argsort(both[0, both[0] == both[1]])
        offsets = start + block.rank * np.arange(copies)
        pairs.append((place[both][:, None, :] + offsets[None, :, None]).reshape(2, -1))
        start += block.rank * copies
    left, right = np.concatenate(pairs, axis=1)
    return left, right


def _inverse_gaps(spectrum: Spectrum) -> Element:
    """1/(λᵢ − λⱼ), or zero for a pair that rounding cannot tell apart."""
    gap = spectrum.left - spectrum.right
    tied = jnp.abs(gap) <= resolution(spectrum)
    return jnp.where(tied, 0, 1 / jnp.where(tied, 1, gap))


def _peirce_product(k: Element, coordinates: Element, spectrum: Spectrum) -> Element:
    return spectrum.to_peirce(k) * coordinates


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _eigenvalues(until_parted: int | None, x: Element, spectrum: Spectrum) -> Eigenvalues:
    """The eigenvalues in stacked order. With None, their second derivative is left out.

    At a tie that derivative is infinite, yet a symmetric function of them has a finite one, as a
    limit. So ties are parted once the eigenvalues have been differentiated `until_parted` times.
    """
    return (_parted(spectrum) if until_parted == 0 else spectrum).left[spectrum.layout.is_diagonal]


@_eigenvalues.defjvp
def _eigenvalues_jvp(until_parted: int | None, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, spectrum), layout = primals, primals[1].layout
    scale = layout.trace_scale.astype(x.dtype)
    coordinates = spectrum.to_peirce(tangents[0])
    tangent = (scale**0.5 * coordinates)[layout.is_diagonal]
    if until_parted is None or layout.is_half_line.all():
        return _eigenvalues(None, *primals), tangent
    # Each pair of eigenvalues repels, with the square of its coupling over its gap.
    repulsion = vanishing(_peirce_product, x, coordinates, spectrum)
    repulsion *= scale * _inverse_gaps(_parted(spectrum))
    left, right = _pair_indices(layout)
    tangent = tangent.at[left].add(repulsion).at[right].add(-repulsion)
    return _eigenvalues(max(until_parted - 1, 0), *primals), tangent


def _parted(spectrum: Spectrum) -> Spectrum:
    """With each eigenvalue raised, if need be, to stand clear of the next lower in its block."""
    layout, values = spectrum.layout, spectrum.left[spectrum.layout.is_diagonal]
    ends = np.cumsum([stack.copies * stack.block.rank for stack in layout.stacks])
    parts = []
    for stack, part in zip(layout.stacks, jnp.split(values, ends[:-1]), strict=True):
        part = part.reshape(stack.copies, -1)
        ascending, eps = jnp.sort(part, axis=1), jnp.finfo(part.dtype).eps
        sizes, largest = jnp.abs(ascending), or_one(jnp.abs(part).max(1, keepdims=True))
        # Across such a gap a gradient differs in its last third of digits. It must stay small
        # beside the eigenvalue itself, unless that is zero, and large beside rounding error.
        gaps, least = eps ** (2 / 3) * largest, 2 * _resolution_units(stack.block) * eps * largest
        gaps = jnp.where(sizes > least, jnp.minimum(gaps, eps ** (1 / 3) * sizes), gaps)
        lowered = ascending - jnp.cumsum(jnp.maximum(gaps, least), axis=1)
        rises = jax.lax.cummax(lowered, axis=1) - lowered
        # Of equal eigenvalues, `_decreasing` takes the earlier for the greater.
        places = part.shape[1] - 1 - jnp.argsort(jnp.argsort(-part, axis=1), axis=1)
        parts.append((part + jnp.take_along_axis(rises, places, axis=1)).ravel())
    left, right = (jnp.concatenate(parts)[index] for index in _pair_indices(layout))
    return dataclasses.replace(spectrum, left=left, right=right)


@jax.custom_jvp
def _frame(x: Element, spectrum: Spectrum) -> Float[Array, "rank dim"]:
    left, _ = _pair_indices(spectrum.layout)
    return jax.vmap(lambda i: spectrum.compose((left == i).astype(x.dtype)))(_decreasing(spectrum))


@_frame.defjvp
def _frame_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, spectrum = primals
    left, right = _pair_indices(spectrum.layout)
    rotation = frozen(_inverse_gaps(spectrum), x) * spectrum.to_peirce(tangents[0])

    def change(i: Array) -> Element:
        return spectrum.from_peirce(((left == i).astype(x.dtype) - (right == i)) * rotation)

    return _frame(*primals), jax.vmap(change)(_decreasing(spectrum))


def _gradient_differences(
    f: Callable[[Eigenvalues], Scalar], values: Eigenvalues, i: Array, j: Array
) -> Element:
    """(∂ᵢf − ∂ⱼf)/(λᵢ − λⱼ), which tends to ∂ᵢᵢf − ∂ᵢⱼf for a symmetric f."""
    gradient, hessian = jax.grad(f)(values), jax.hessian(f)(values)
    noise = rounding(jnp.abs(gradient) + jnp.abs(hessian) @ jnp.abs(values))
    limit = (hessian[i, i] + hessian[j, j]) / 2 - hessian[i, j]
    spread = jnp.abs(hessian[i, i] - hessian[j, j])
    rise = gradient[i] - gradient[j]
    return choose(rise, noise[i] + noise[j], values[i], values[j], limit, spread)[0]


@jax.custom_jvp
def _quadratic_form(x: Element, spectrum: Spectrum, weights: Element) -> Scalar:
    """Zero, with zero gradient, and with a Hessian that has these pair weights."""
    return jnp.zeros((), x.dtype)


@_quadratic_form.defjvp
def _quadratic_form_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, spectrum, weights = primals

    def curvature(k: Element, h: Element, spectrum: Spectrum, weights: Element) -> Element:
        return spectrum.weigh(weights, k) * h

    return _quadratic_form(*primals), vanishing(curvature, x, tangents[0], spectrum, weights).sum()
