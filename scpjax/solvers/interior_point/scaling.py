"""How the interior-point method linearises complementarity, for each kind of cone.

Every scaling is a frame and a `root` for each Peirce coordinate, in which the step obeys

    ds/root + root·dz = aim.

The two terms on the left are the step's *halves*. A predictor's halves give the correction that
the corrector aims with, in a form that is the scaling's own.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import lax

from scpjax.algebra.blocks import Element
from scpjax.algebra.layout import Layout
from scpjax.algebra.spectrum import Spectrum
from scpjax.form.objective import Scalar
from scpjax.nonsymmetric.block import CurvedBlock
from scpjax.nonsymmetric.scaling import BarrierScaling


@dataclasses.dataclass(frozen=True, eq=False)
class NesterovTodd:
    """The scaling of a symmetric cone, in the frame of the point w with Q(w)z = s."""

    frame: Spectrum
    compliance: Element
    """The pair weights of Q(w), and zero on equalities."""
    root: Element
    scaled: Spectrum
    """W = Q(√w) takes z, and its inverse takes s, to this one point λ."""

    @classmethod
    def of(cls, layout: Layout, s: Element, z: Element) -> "NesterovTodd":
        frame = _scaling_point(layout, s, z)
        compliance = jnp.where(layout.is_equality, 0, frame.left * frame.right)
        root = jnp.sqrt(compliance)
        return cls(frame, compliance, root, _decompose(layout, frame.weigh(root, z)))

    def aim(self, centring: Scalar, correction: Element) -> Element:
        """λ∘aim = σμe − λ² − correction, and λ∘ has the pair weights (λᵢ + λⱼ)/2."""
        scaled = self.scaled
        target = scaled.diagonal(centring - scaled.left**2) - correction
        return self.frame.to_peirce(scaled.from_peirce(2 * target / (scaled.left + scaled.right)))

    def follow(self, of_s: Element, of_z: Element, least: Scalar) -> tuple[Scalar, Element]:
        """The reciprocal of the step to the boundary, or `least`; and the correction.

        λ + t·h leaves the cone when 1/t is minus the lowest eigenvalue of Q(λ^−½)h.
        """
        layout, scaled = self.frame.layout, self.scaled
        halves = self.frame.from_peirce(of_s), self.frame.from_peirce(of_z)
        if layout.is_polyhedral:
            lowest = jnp.where(layout.is_equality, 0, jnp.minimum(*halves)) / scaled.left
        else:
            shrink = jnp.where(layout.is_equality, 0, lax.rsqrt(scaled.left * scaled.right))
            eigenvalues = jax.vmap(lambda h: layout.decompose(scaled.weigh(shrink, h)).left)
            lowest = eigenvalues(jnp.stack(halves))
        pace = jnp.maximum(jnp.max(-lowest, initial=0), least)
        return pace, scaled.to_peirce(layout.product(*halves))


@dataclasses.dataclass(frozen=True, eq=False)
class MixedScaling:
    """`NesterovTodd` on the leading rows, and a `BarrierScaling` on each nonsymmetric stack."""

    layout: Layout
    symmetric: NesterovTodd
    stacks: dict[int, BarrierScaling]
    """Each under its first row."""

    @classmethod
    def of(cls, layout: Layout, s: Element, z: Element) -> "MixedScaling":
        part = layout.symmetric_part
        stacks = {
            start: BarrierScaling.of(block, *pair)
            for (block, _, start), *pair in zip(
                layout.stacks, layout.split(s), layout.split(z), strict=True
            )
            if isinstance(block, CurvedBlock)
        }
        return cls(layout, NesterovTodd.of(part, s[: part.dim], z[: part.dim]), stacks)

    @functools.cached_property
    def compliance(self) -> Element:
        return _join(self.symmetric.compliance, *(own.compliance for own in self.stacks.values()))

    @functools.cached_property
    def root(self) -> Element:
        return _join(self.symmetric.root, *(own.root for own in self.stacks.values()))

    @property
    def frame(self) -> Spectrum:
        bases = (*self.symmetric.frame.bases, *(own.frames for own in self.stacks.values()))
        return Spectrum(self.layout, self.root, self.root, bases)

    def aim(self, centring: Scalar, correction: Element) -> Element:
        parts = zip(self._scalings, self._split(correction), strict=True)
        return _join(*(scaling.aim(centring, part) for scaling, part in parts))

    def follow(self, of_s: Element, of_z: Element, least: Scalar) -> tuple[Scalar, Element]:
        corrections = []
        for own, *halves in zip(self._scalings, self._split(of_s), self._split(of_z), strict=True):
            least, correction = own.follow(*halves, least)
            corrections.append(correction)
        return least, _join(*corrections)

    @property
    def _scalings(self) -> list:
        return [self.symmetric, *self.stacks.values()]

    def _split(self, rows: Element) -> list[Element]:
        first, *others = jnp.split(rows, list(self.stacks))
        return [first, *(part.reshape(-1, 3) for part in others)]


Scaling = NesterovTodd | MixedScaling


def scaling_at(layout: Layout, s: Element, z: Element) -> Scaling:
    return (NesterovTodd if layout.is_symmetric else MixedScaling).of(layout, s, z)


def _join(*parts: Element) -> Element:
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
