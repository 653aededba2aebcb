"""A spectral decomposition, and the Peirce coordinates that its frame gives a cone.

A Jordan frame c₁, …, cᵣ splits an algebra into orthogonal spaces Vᵢⱼ, one for each pair of
eigenvalues. *Peirce coordinates* are coordinates in an orthonormal basis that respects the split.
In them the derivative of a Löwner operator (Lemma 2.2) is a product with one weight per
coordinate, so a set of pair weights is a plain vector of length `dim`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Element, Nonsymmetric
from scpjax.algebra.layout import Layout
from scpjax.fusion.arrays import map_blocks


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum:
    """A spectral decomposition: a frame, and the pair of eigenvalues of each Peirce coordinate.

    `left` and `right` agree on diagonal coordinates. An equality row is its own eigenvalue.
    `bases` holds what `decompose` returned for each stack, with the copies on the first axis.
    """

    layout: Layout = dataclasses.field(metadata={"static": True})
    left: Element
    right: Element
    bases: tuple[Any, ...]

    @staticmethod
    @functools.partial(jax.jit, static_argnums=0, inline=True)
    def of(layout: Layout, x: Element) -> "Spectrum":
        """Theorem 2.1 for every block. The result is a constant to autodiff."""
        x = layout.to_stacked(jax.lax.stop_gradient(x))
        parts = zip(layout.stacks, layout.split(x), strict=True)
        found = [stack.block.decompose_stack(part) for stack, part in parts]
        left, right = (layout.join([parts[side] for parts in found], x) for side in (0, 1))
        return Spectrum(layout, left, right, tuple(parts[2] for parts in found))

    def to_peirce(self, h: Element) -> Element:
        """The Peirce coordinates of an element: an orthogonal change of basis."""
        return self._rotate("to_peirce", self.layout.to_stacked(h))

    def columns_to_peirce(self, matrix: Float[Array, "dim n"]) -> Float[Array, "dim n"]:
        """`to_peirce` of each column."""
        return jax.vmap(self.to_peirce, 1, 1)(matrix)

    def from_peirce(self, coordinates: Element) -> Element:
        return self.layout.from_stacked(self._rotate("from_peirce", coordinates))

    def diagonal(self, values: Element) -> Element:
        """The Peirce coordinates of Σ valuesⱼ cⱼ, for `values` computed entrywise from `left`."""
        unit = self.layout.unit.astype(values.dtype)
        return values if np.all(unit == 1) else jnp.where(unit > 0, values, 0) * unit

    def compose(self, values: Element) -> Element:
        """Σ valuesⱼ cⱼ, as in (6), for `values` computed entrywise from `left`."""
        return self.from_peirce(self.diagonal(values))

    def weigh(self, pair_weights: Element, h: Element) -> Element:
        """Scale the part of h in each space Vᵢⱼ by its weight, as in (7)."""
        return self.from_peirce(pair_weights * self.to_peirce(h))

    def pair_weights(self, slope: Callable, difference: Callable) -> Element:
        """Those of a function with this derivative and this divided difference."""
        return slope(self.left) if self.layout.is_polyhedral else difference(self.left, self.right)

    def kinks(self) -> tuple[np.ndarray, Element]:
        """The Peirce coordinates in which the projection's slope can jump, and how far off it is.

        Along the third axis of a nonsymmetric block it jumps where both of the pair vanish.
        """
        is_third = self.layout.is_nonsymmetric & ~self.layout.is_diagonal
        distances = jnp.abs(self.left) + is_third * jnp.abs(self.right)
        return self.layout.is_diagonal | is_third, distances

    def nonsymmetric_curvature(self, k: Element, h: Element) -> Element:
        """`Nonsymmetric.curvature` along two elements. It is zero on the other blocks."""
        layout = self.layout
        rows = map(layout.split, (self.left, self.right, self.to_peirce(k), self.to_peirce(h)))
        parts = [
            block.curvature(left, right, basis, *directions)
            if isinstance(block, Nonsymmetric)
            else jnp.zeros_like(left)
            for (block, *_), basis, left, right, *directions in zip(
                layout.stacks, self.bases, *rows, strict=True
            )
        ]
        return self.from_peirce(layout.join(parts, h))

    @functools.partial(jax.jit, static_argnums=1, inline=True)
    def _rotate(self, direction: str, rows: Element) -> Element:
        layout = self.layout
        parts = [
            map_blocks(getattr(stack.block, direction), basis, part)
            for stack, basis, part in zip(
                layout.stacks, self.bases, layout.split(rows), strict=True
            )
        ]
        return layout.join(parts, rows)


def projections(layout: Layout, vectors: Float[Array, "count dim"], sides: Array) -> Array:
    """Each vector projected on the dual cone if its side is 1, and on the cone if that is −1.

    Equality rows become zero.
    """

    def project(v: Element, side: Array) -> Element:
        spectrum = Spectrum.of(layout, v if layout.is_symmetric else side * v)
        values = spectrum.left if layout.is_symmetric else side * spectrum.left
        # Adding the negative part leaves a point of the cone exactly as it is.
        return jnp.where(layout.is_equality, 0, v + spectrum.compose(jnp.maximum(-values, 0)))

    if layout.is_symmetric:
        return jax.vmap(project)(vectors, sides)
    # Under `vmap` the loop for a root has a vector for its test, which lanes cannot take.
    return jax.lax.map(lambda pair: project(*pair), (vectors, sides))
