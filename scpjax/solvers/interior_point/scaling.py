"""How the interior-point method linearises complementarity, for each kind of cone.

A scaling is a frame and an inverse weight for each Peirce coordinate. With `root` their square
roots, the step obeys

    ds/root + root·dz = target.

The two terms on the left are the step's *halves*. A predictor's halves give the correction to the
corrector's target, in a form that is the scaling's own. Symmetric cones take Nesterov and Todd's
scaling, in the frame of the point w with Q(w)z = s. The others take `BarrierScaling`.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from scpjax.algebra.blocks import Element
from scpjax.algebra.layout import Layout
from scpjax.algebra.spectrum import Spectrum
from scpjax.form.objective import Scalar
from scpjax.fusion import highest, together
from scpjax.nonsymmetric.block import CurvedBlock
from scpjax.nonsymmetric.scaling import BarrierScaling, barrier_frames


def scaling_frame(layout: Layout, s: Element, z: Element) -> tuple[Spectrum, Element]:
    """The frame and the inverse weights, which are zero on equalities."""
    part = layout.symmetric_part
    point = _scaling_point(part, s[: part.dim], z[: part.dim])
    bases, weights = [*point.bases], [jnp.where(part.is_equality, 0, point.left * point.right)]
    for stack in _curved_stacks(layout, s, z):
        frames, own = barrier_frames(*stack)
        bases, weights = [*bases, frames], [*weights, own]
    inverse_weights = _join(weights)
    return Spectrum(layout, inverse_weights, inverse_weights, tuple(bases)), inverse_weights


def scaled_point(frame: Spectrum, scaled: Element) -> Spectrum:
    """The decomposition of λ on the symmetric blocks, from its Peirce coordinates."""
    frame = _symmetric_part(frame)
    return _decompose(frame.layout, frame.from_peirce(scaled[: frame.layout.dim]))


@dataclasses.dataclass(frozen=True, eq=False)
class NesterovTodd:
    """Q(√w) takes z, and its inverse takes s, to the one point λ that is `scaled`."""

    frame: Spectrum
    scaled: Spectrum

    def target(self, centring: Scalar, correction: Element) -> Element:
        """λ∘target = σμe − λ² − correction, and λ∘ has the pair weights (λᵢ + λⱼ)/2."""
        scaled = self.scaled
        side = scaled.diagonal(centring - scaled.left**2) - correction
        return self.frame.to_peirce(scaled.from_peirce(2 * side / (scaled.left + scaled.right)))

    def follow(self, of_s: Element, of_z: Element, least: Scalar) -> tuple[Scalar, Element]:
        """λ + t·h leaves the cone when 1/t is minus the lowest eigenvalue of Q(λ^−½)h."""
        layout, scaled = self.frame.layout, self.scaled
        halves = self.frame.from_peirce(of_s), self.frame.from_peirce(of_z)
        if layout.is_polyhedral:
            lowest = jnp.where(layout.is_equality, 0, jnp.minimum(*halves)) / scaled.left
        else:
            shrink = jnp.where(layout.is_equality, 0, lax.rsqrt(scaled.left * scaled.right))
            eigenvalues = jax.vmap(lambda h: layout.decompose(scaled.weigh(shrink, h)).left)
            lowest = eigenvalues(jnp.stack(halves))
        inverse_step = jnp.maximum(*together(highest(-lowest), least))
        return inverse_step, scaled.to_peirce(layout.product(*halves))


@dataclasses.dataclass(frozen=True, eq=False)
class ConeScaling:
    """The scalings of all the blocks, at s and z."""

    frame: Spectrum
    root: Element
    scaled: Spectrum
    s: Element
    z: Element

    def target(self, centring: Scalar, correction: Element) -> Element:
        """The right side, for σμ = `centring`."""
        parts = zip(self._parts, self._split(correction), strict=True)
        return _join([scaling.target(centring, part) for scaling, part in parts])

    def follow(self, of_s: Element, of_z: Element, least: Scalar) -> tuple[Scalar, Element]:
        """The reciprocal of the step to the boundary, or `least`; and the correction."""
        corrections = []
        for own, *halves in zip(self._parts, self._split(of_s), self._split(of_z), strict=True):
            least, correction = own.follow(*halves, least)
            corrections.append(correction)
        return least, _join(corrections)

    @functools.cached_property
    def _parts(self) -> list[Any]:
        symmetric = NesterovTodd(_symmetric_part(self.frame), self.scaled)
        stacks = _curved_stacks(self.frame.layout, self.s, self.z, self.root)
        pairs = zip(stacks, self.frame.bases[len(self.scaled.bases) :], strict=True)
        return [symmetric, *(BarrierScaling.of(*stack, frames) for stack, frames in pairs)]

    def _split(self, rows: Element) -> list[Element]:
        curved = _curved_stacks(self.frame.layout, rows)
        return [rows[: self.scaled.layout.dim], *(part for _, part in curved)]


def _curved_stacks(layout: Layout, *vectors: Element) -> list[tuple]:
    """Each nonsymmetric stack's block, and its rows of each vector."""
    stacks = zip((stack.block for stack in layout.stacks), *map(layout.split, vectors), strict=True)
    return [stack for stack in stacks if isinstance(stack[0], CurvedBlock)]


def _symmetric_part(frame: Spectrum) -> Spectrum:
    part = frame.layout.symmetric_part
    left, right = frame.left[: part.dim], frame.right[: part.dim]
    return Spectrum(part, left, right, frame.bases[: len(part.stacks)])


def _join(parts: list[Element]) -> Element:
    return jnp.concatenate([part.ravel() for part in parts])


def _scaling_point(layout: Layout, s: Element, z: Element) -> Spectrum:
    """The decomposition of w = Q(√s)(Q(√s)z)^(−½)."""
    if layout.is_polyhedral:
        return _decompose(layout, jnp.sqrt(s / z))
    of_s = _decompose(layout, s)
    root = jnp.sqrt(of_s.left * of_s.right)
    middle = _decompose(layout, of_s.weigh(root, z))
    return _decompose(layout, of_s.weigh(root, middle.compose(lax.rsqrt(middle.left))))


def _decompose(layout: Layout, interior: Element) -> Spectrum:
    """Decompose an interior point, whose eigenvalues are positive whatever rounding says."""
    spectrum = layout.decompose(jnp.where(layout.is_equality, 1, interior))
    floor = jnp.finfo(interior.dtype).eps * layout.block_max(jnp.abs(spectrum.left))
    left, right = jnp.maximum(spectrum.left, floor), jnp.maximum(spectrum.right, floor)
    return Spectrum(layout, left, right, spectrum.bases)
