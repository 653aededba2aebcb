"""The scaling of a whole cone on the central path, from the `StackScaling` of each stack."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from scpjax.algebra.blocks import Element, Iterates, StackScaling
from scpjax.algebra.layout import Layout
from scpjax.algebra.spectrum import Spectrum
from scpjax.form.objective import Scalar
from scpjax.fusion.arrays import map_blocks


class ConeScaling(NamedTuple):
    """The scaling at one iterate.

    Attributes:
        scaled: root·z, in a frame that is a rotation. On a symmetric cone it is s/root too.
        prepared: What each stack has worked out for all directions.
    """

    frame: Spectrum
    inverse_weights: Element
    root: Element
    scaled: Element
    prepared: list[Any]

    @classmethod
    def at(cls, layout: Layout, s: Element, z: Element) -> "ConeScaling":
        blocks = [stack.block for stack in layout.stacks]
        parts = zip(blocks, layout.split(s), layout.split(z), strict=True)
        found = [block.scaling.frames(block, *pair) for block, *pair in parts]
        bases, weights = (
            tuple(pair[0] for pair in found),
            layout.join([pair[1] for pair in found], s),
        )
        inverse_weights = jnp.where(layout.is_equality, 0, weights)
        # Only the frame is meant: the weights stand in for the eigenvalues.
        frame = Spectrum(layout, inverse_weights, inverse_weights, bases)
        rotated = [
            map_blocks(block.to_peirce, basis, part) if block.scaling.is_rotation else part
            for block, basis, part in zip(blocks, bases, layout.split(z), strict=True)
        ]
        root = lax.optimization_barrier(jnp.sqrt(inverse_weights))
        scaled = root * layout.join(rotated, z)
        parts = zip(blocks, bases, layout.split(scaled), strict=True)
        prepared = [block.scaling.prepare(block, *share) for block, *share in parts]
        return cls(frame, inverse_weights, root, scaled, prepared)

    def target(self, s: Element, z: Element, centring: Element, correction: Element) -> Element:
        """The right side, for σμ = `centring`."""
        layout = self.frame.layout
        parts = zip(self._stacks(s, z), *map(layout.split, (centring, correction)), strict=True)
        target = layout.join([stack.target(mu[:, :1], part) for stack, mu, part in parts], s)
        return jnp.where(layout.is_equality, 0, target)

    def follow(
        self, s: Element, z: Element, of_s: Element, of_z: Element, least: Scalar
    ) -> tuple[Scalar, Element]:
        """The reciprocal of the step to the boundary, or `least`; and the correction."""
        layout, corrections = self.frame.layout, []
        for stack, *halves in zip(
            self._stacks(s, z), *map(layout.split, (of_s, of_z)), strict=True
        ):
            least, correction = stack.follow(*halves, least)
            corrections.append(correction)
        return least, layout.join(corrections, s)

    def slack_change(self, of_s: Element, linear: Callable[[], Element]) -> Element:
        """ds. Only a rotation is undone by its transpose, so the others take the `linear` rows'."""
        layout, ds = self.frame.layout, self.frame.from_peirce(self.root * of_s)
        is_rotation = [stack.block.scaling.is_rotation for stack in layout.stacks]
        if all(is_rotation):
            return ds
        parts = zip(is_rotation, layout.split(linear()), layout.split(ds), strict=True)
        return layout.join([pair[which] for which, *pair in parts], ds)

    def _stacks(self, s: Element, z: Element) -> list[StackScaling]:
        layout = self.frame.layout
        vectors = map(layout.split, (s, z, self.root, self.scaled))
        parts = zip(layout.stacks, *vectors, self.frame.bases, self.prepared, strict=True)
        return [block.scaling(block, Iterates(*share)) for (block, *_), *share in parts]
