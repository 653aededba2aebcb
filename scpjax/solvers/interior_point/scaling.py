"""How the interior-point method linearises complementarity, stack by stack.

A scaling is a frame and an inverse weight for each Peirce coordinate. With `root` their square
roots, the step obeys

    ds/root + root·dz = target.

The two terms on the left are the step's *halves*. A predictor's halves give the correction to the
corrector's target, in a form that is the scaling's own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from scpjax.algebra.blocks import AnyBlock, Element
from scpjax.algebra.hermitian import RealOrComplex
from scpjax.algebra.layout import Layout
from scpjax.algebra.nesterov_todd import (
    AlgebraScaling,
    HalfLineScaling,
    MatrixScaling,
    SecondOrderScaling,
)
from scpjax.algebra.second_order import SecondOrder
from scpjax.algebra.spectrum import Spectrum
from scpjax.arrays import map_blocks
from scpjax.form.objective import Scalar
from scpjax.nonsymmetric.block import CurvedBlock
from scpjax.nonsymmetric.scaling import BarrierScaling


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
        found = [_kind(block).frames(block, *pair) for block, *pair in parts]
        bases, weights = tuple(own[0] for own in found), layout.join([own[1] for own in found], s)
        inverse_weights = jnp.where(layout.is_equality, 0, weights)
        frame = Spectrum(layout, inverse_weights, inverse_weights, bases)
        rotated = [
            own if _kind(block) is MatrixScaling else map_blocks(block.to_peirce, basis, own)
            for block, basis, own in zip(blocks, bases, layout.split(z), strict=True)
        ]
        root = lax.optimization_barrier(jnp.sqrt(inverse_weights))
        scaled = root * layout.join(rotated, z)
        parts = zip(blocks, bases, layout.split(scaled), strict=True)
        prepared = [_kind(block).prepare(block, *own) for block, *own in parts]
        return cls(frame, inverse_weights, root, scaled, prepared)

    def target(self, s: Element, z: Element, centring: Element, correction: Element) -> Element:
        """The right side, for σμ = `centring`."""
        layout = self.frame.layout
        parts = zip(self._stacks(s, z), *map(layout.split, (centring, correction)), strict=True)
        target = layout.join([own.target(mu[:, :1], part) for own, mu, part in parts], s)
        return jnp.where(layout.is_equality, 0, target)

    def follow(
        self, s: Element, z: Element, of_s: Element, of_z: Element, least: Scalar
    ) -> tuple[Scalar, Element]:
        """The reciprocal of the step to the boundary, or `least`; and the correction."""
        layout, corrections = self.frame.layout, []
        for own, *halves in zip(self._stacks(s, z), *map(layout.split, (of_s, of_z)), strict=True):
            least, correction = own.follow(*halves, least)
            corrections.append(correction)
        return least, layout.join(corrections, s)

    def slack_change(self, of_s: Element, linear: Callable[[], Element]) -> Element:
        """ds. Only a rotation is undone by its transpose, so matrices take the `linear` rows'."""
        layout, ds = self.frame.layout, self.frame.from_peirce(self.root * of_s)
        is_matrix = [_kind(stack.block) is MatrixScaling for stack in layout.stacks]
        if not any(is_matrix):
            return ds
        parts = zip(is_matrix, layout.split(ds), layout.split(linear()), strict=True)
        return layout.join([pair[which] for which, *pair in parts], ds)

    def _stacks(self, s: Element, z: Element) -> list[Any]:
        layout = self.frame.layout
        vectors = map(layout.split, (s, z, self.root, self.scaled))
        parts = zip(layout.stacks, self.frame.bases, self.prepared, *vectors, strict=True)
        return [
            BarrierScaling.of(block, s, z, root, basis)
            if isinstance(block, CurvedBlock)
            else MatrixScaling(root, block)
            if _kind(block) is MatrixScaling
            else _kind(block)(scaled, prepared)
            for (block, *_), basis, prepared, s, z, root, scaled in parts
        ]


def _kind(block: AnyBlock) -> Any:
    if isinstance(block, CurvedBlock):
        return BarrierScaling
    if isinstance(block, SecondOrder):
        return SecondOrderScaling
    if isinstance(block, RealOrComplex) and block.rank > 2:
        return MatrixScaling
    return HalfLineScaling if block.dim == 1 else AlgebraScaling
