"""The Löwner operator (6) and its first two derivatives.

Nothing here differentiates a decomposition, whose derivative is infinite at repeated eigenvalues.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from scpjax.algebra.blocks import Element
from scpjax.algebra.differences import ScalarFunction
from scpjax.algebra.layout import Layout
from scpjax.algebra.spectrum import Spectrum
from scpjax.algebra.vanishing import is_moving, vanishing
from scpjax.fusion.arrays import map_blocks

# The second derivative has one term for each idempotent. Beyond this many entries in all, they are
# summed one at a time, so that a matrix of order k takes O(k²) memory.
MAX_ENTRIES_AT_ONCE = 2**18


class LownerDerivative(eqx.Module):
    """The linear map φ′(x) of Lemma 2.2. It is self-adjoint, and differentiable once in x."""

    phi: ScalarFunction = eqx.field(static=True)
    x: Element
    spectrum: Spectrum
    parameters: tuple[Array, ...]
    pair_weights: Element

    def __init__(
        self, phi: ScalarFunction, x: Element, spectrum: Spectrum, *parameters: Array
    ) -> None:
        self.phi, self.x, self.spectrum, self.parameters = phi, x, spectrum, parameters
        self.pair_weights = phi.first_difference(spectrum.left, spectrum.right, *parameters)

    def __call__(self, h: Element) -> Element:
        def curvature(k: Element, h: Element, at: Spectrum, parameters: Any) -> Element:
            second = _second_derivative(phi, k, h, at, parameters)
            return second if at.layout.is_symmetric else second + at.nonsymmetric_curvature(k, h)

        phi = self.phi
        change = vanishing(curvature, self.x, h, self.spectrum, self.parameters)
        return self.spectrum.weigh(self.pair_weights, h) + change


def lowner(layout: Layout, phi: ScalarFunction, x: Element, *parameters: Array) -> Element:
    """φˢᶜ(x) of (6), differentiable in x and in the parameters of φ.

    A parameter may hold one value for each row in stacked order, constant within each block.
    On a `Nonsymmetric` block, φ must be the positive part.
    """
    if layout.is_polyhedral:
        return layout.from_stacked(phi.value(layout.to_stacked(x), *parameters))
    return lowner_at(phi, x, Spectrum.of(layout, x), *parameters)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def lowner_at(phi: ScalarFunction, x: Element, spectrum: Spectrum, *parameters: Array) -> Element:
    """`lowner` for an x whose decomposition is at hand."""
    return spectrum.compose(phi.value(spectrum.left, *parameters))


@functools.partial(lowner_at.defjvp, symbolic_zeros=True)
def _lowner_jvp(phi: ScalarFunction, primals: Any, tangents: Any) -> tuple[Element, Element]:
    (x, spectrum, *parameters), (dx, _, *changes) = primals, tangents
    value = lowner_at(phi, *primals)
    if is_moving(dx):
        tangent = LownerDerivative(phi, x, spectrum, *parameters)(dx)
    else:
        tangent = jnp.zeros_like(value)

    def near_x(*current: Array) -> Element:
        # First order in x, so that the mixed second derivative is right.
        weights = phi.first_difference(spectrum.left, spectrum.right, *current)
        step = vanishing(lambda k, w, at: w * at.to_peirce(k), x, weights, spectrum)
        return spectrum.from_peirce(spectrum.diagonal(phi.value(spectrum.left, *current)) + step)

    if any(map(is_moving, changes)):
        tangent += partial_jvp(near_x, parameters, changes)
    return value, tangent


def partial_jvp(function: Callable[..., Array], primals: Sequence, tangents: Sequence) -> Array:
    """The tangent of `function`, which is differentiated in its moving arguments alone."""
    moving = [i for i, tangent in enumerate(tangents) if is_moving(tangent)]

    def restricted(moved: dict[int, Array]) -> Array:
        return function(*(moved.get(i, primal) for i, primal in enumerate(primals)))

    at, along = ({i: side[i] for i in moving} for side in (primals, tangents))
    return jax.jvp(restricted, (at,), (along,))[1]


def _second_derivative(
    phi: ScalarFunction, k: Element, h: Element, spectrum: Spectrum, parameters: tuple[Array, ...]
) -> Element:
    """φ″(x)[k, h] = Σⱼ Wⱼ 2{k cⱼ h}, where Wⱼ has the pair weights φ[λᵢ, λⱼ, λₗ].

    For the resolvent this is the familiar R k R h R + R h R k R, and Cauchy's formula carries it
    to other functions. All blocks take their j-th idempotent at once, unless they have a
    `second_derivative` of their own.
    """
    layout = spectrum.layout
    rank = layout.largest_rank
    is_small = rank * layout.dim <= MAX_ENTRIES_AT_ONCE
    blocks = [stack.block for stack in layout.stacks]
    if is_small and not parameters and all(hasattr(block, "second_derivative") for block in blocks):
        rows = map(layout.split, (spectrum.left, spectrum.to_peirce(k), spectrum.to_peirce(h)))
        parts = [
            map_blocks(functools.partial(cast(Any, block).second_derivative, phi), *share)
            for block, *share in zip(blocks, *rows, strict=True)
        ]
        return spectrum.from_peirce(layout.join(parts, h))
    index = layout.per_row(lambda block: block.pairs[0], int)
    on_diagonal = layout.unit > 0

    def term(j: Array) -> Element:
        chosen = on_diagonal & (index == j)
        # A block of lower rank has no j-th eigenvalue, and its term is zero for any stand-in.
        middle = layout.block_max(jnp.where(chosen, spectrum.left, -np.inf))
        middle = jnp.where(middle == -np.inf, spectrum.left, middle)
        weights = phi.second_difference(spectrum.left, middle, spectrum.right, *parameters)
        idempotent = spectrum.compose(chosen.astype(h.dtype))
        return 2 * weights * spectrum.to_peirce(layout.triple(k, idempotent, h))

    if is_small:
        return spectrum.from_peirce(jax.vmap(term)(jnp.arange(rank)).sum(0))
    add = jax.checkpoint(lambda total, j: (total + term(j), None), prevent_cse=False)
    return spectrum.from_peirce(jax.lax.scan(add, jnp.zeros_like(h), jnp.arange(rank))[0])
