"""Nesterov and Todd's scaling of a stack of symmetric cones.

Its frame is that of the point w with Q(w)z = s, and its inverse weights are those of Q(w). Q(√w)
takes z, and its inverse takes s, to one point λ. In that frame's Peirce coordinates:

- `target` solves λ∘target = σμe − λ² − correction.
- `follow` takes the scaled changes of s and z. It gives the reciprocal of the step at which λ plus
  either leaves the cone, if that is over `least`, and their product as the next correction.
"""

import dataclasses
import functools
import math
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Block, Element, Iterates, Run, Stacked
from scpjax.algebra.eigh import rough_eigh
from scpjax.algebra.layout import Layout
from scpjax.algebra.spectrum import Spectrum
from scpjax.fusion import dot, highest, together
from scpjax.fusion.arrays import map_blocks, take
from scpjax.fusion.matmul import chain
from scpjax.fusion.norms import reduce_axes
from scpjax.small.dense import definite_factor
from scpjax.small.depth import depth

Scalar = Float[Array, ""]
Each = Float[Array, "copies 1"]

# At this reciprocal of the step to the boundary the method takes a full step.
FULL_STEP = 0.98


@dataclasses.dataclass(frozen=True, eq=False)
class _SymmetricScaling:
    block: Any
    at: Iterates
    is_rotation: ClassVar[bool] = True

    @staticmethod
    def prepare(block: Block, bases: Any, scaled: Stacked) -> Any:
        return None


class HalfLineScaling(_SymmetricScaling):
    """It is prepared with 1/λ. Equalities come this way too, with zero for that and for λ."""

    @staticmethod
    def frames(block: Any, s: Stacked, z: Stacked) -> tuple[None, Stacked]:
        return None, s / z

    @staticmethod
    def prepare(block: Block, bases: None, scaled: Stacked) -> Stacked:
        return jnp.where(scaled > 0, 1 / scaled, 0)

    def target(self, centring: Each, correction: Stacked) -> Stacked:
        return (centring - correction) * self.at.prepared - self.at.scaled

    def follow(self, of_s: Stacked, of_z: Stacked, least: Scalar) -> tuple[Scalar, Stacked]:
        return _at_least(least, -jnp.minimum(of_s, of_z) * self.at.prepared), of_s * of_z


class SecondOrderScaling(_SymmetricScaling):
    """With x₀ = eᵀx, the product is x₀y + y₀x − ⟨x, y⟩e, for ⟨x, y⟩ = 2x₀y₀ − xᵀy.

    That holds in any orthonormal coordinates, and ⟨x, x⟩ is the determinant.
    """

    @staticmethod
    def frames(block: Any, s: Stacked, z: Stacked) -> tuple[Any, Stacked]:
        """w is along s/√det s + z⁻¹√det z, and its determinant is √(det s/det z)."""
        ss, zz, sz = _dots((s, s), (z, z), (s, z))
        of_s, of_z = (lax.rsqrt(_determinant(v[:, :1], vv)) for v, vv in ((s, ss), (z, zz)))
        size = lax.rsqrt(2 + 2 * jnp.maximum(of_s * of_z * sz, 1))
        k = lax.optimization_barrier(jnp.stack([of_s * size, of_z * size, of_z / of_s]))
        signs = np.where(np.arange(block.dim) == 0, 1, -1).astype(s.dtype)[None]
        eigenvalues, bases = map_blocks(block.decompose, k[0] * s + k[1] * signs * z)
        # The smaller eigenvalue is the reciprocal of the larger, which keeps all its digits.
        first, second = eigenvalues[:, :1], eigenvalues[:, 1:]
        square = jnp.where(first >= second, first**2, second**-2)
        index = np.arange(block.dim)[None]
        return bases, k[2] * jnp.where(index == 0, square, jnp.where(index == 1, 1 / square, 1))

    def target(self, centring: Each, correction: Stacked) -> Stacked:
        scaled, side = self.at.scaled, centring * self._identity - correction
        square, overlap = _dots((scaled, scaled), (scaled, side))
        mean, of_side = _mean(scaled), _mean(side)
        quotient = (2 * mean * of_side - overlap) / _determinant(mean, square)
        return (
            side - quotient * scaled + (2 * quotient * mean - of_side) * self._identity
        ) / mean - scaled

    def follow(self, of_s: Stacked, of_z: Stacked, least: Scalar) -> tuple[Scalar, Stacked]:
        """The reciprocal t of the step is the larger root of det(tλ + change)."""
        scaled, mean = self.at.scaled, _mean(self.at.scaled)
        square, cross, *sums = _dots(
            (scaled, scaled), (of_s, of_z), *((h, v) for h in (of_s, of_z) for v in (scaled, h))
        )
        determinant = _determinant(mean, square)

        def root(h: Stacked, overlap: Stacked, square_of_h: Stacked) -> Stacked:
            linear, constant = 2 * mean * _mean(h) - overlap, 2 * _mean(h) ** 2 - square_of_h
            return (
                jnp.sqrt(jnp.maximum(linear**2 - determinant * constant, 0)) - linear
            ) / determinant

        fall = jnp.maximum(root(of_s, *sums[:2]), root(of_z, *sums[2:]))
        s0, z0 = _mean(of_s), _mean(of_z)
        return _at_least(least, fall), s0 * of_z + z0 * of_s - (
            2 * s0 * z0 - cross
        ) * self._identity

    @property
    def _identity(self) -> np.ndarray:
        return (np.arange(self.at.scaled.shape[1])[None] < 2).astype(
            self.at.scaled.dtype
        ) / math.sqrt(2)


class MatrixScaling(_SymmetricScaling):
    """Real or complex matrices, by one factor and one decomposition. The frame is no rotation.

    With z = LLᴴ and LᴴsL = VΛ²Vᴴ it is the congruence T = LVΛ⁻¹, so TᴴsT = I and z = TΛ²Tᴴ. The
    inverse weights are then 1/λᵢλⱼ, and λ is diagonal. An error in V only makes this a slightly
    different scaling.
    """

    is_rotation = False

    @staticmethod
    def frames(block: Any, s: Stacked, z: Stacked) -> tuple[Any, Stacked]:
        def one(s: Element, z: Element) -> tuple[Array, Element]:
            upper = definite_factor(block.unpack(z))
            squares, V = rough_eigh(chain(upper, block.unpack(s), upper.conj().T))
            (peak,) = together(highest(squares))
            inverses = lax.rsqrt(jnp.maximum(squares, jnp.finfo(s.dtype).eps * peak))
            left, right = (take(inverses, side) for side in block.pairs)
            return chain(upper.conj().T, V) * inverses.astype(V.dtype)[None], left * right

        return map_blocks(one, s, z)

    def target(self, centring: Each, correction: Stacked) -> Stacked:
        is_diagonal = np.equal(*self.block.pairs)
        places = (np.flatnonzero(is_diagonal)[side] for side in self.block.pairs)
        left, right = (1 / take(self.at.root, indices, axis=1) for indices in places)
        side = jnp.where(is_diagonal[None], centring - left**2, 0) - correction
        return 2 * side / (left + right)

    def follow(self, of_s: Stacked, of_z: Stacked, least: Scalar) -> tuple[Scalar, Stacked]:
        both = self.block.unpack(jnp.concatenate([self.at.root * of_s, self.at.root * of_z]))
        falls = jax.vmap(functools.partial(depth, least=FULL_STEP))(both)
        return _at_least(least, falls), map_blocks(self.block.block_product, of_s, of_z)


class AlgebraScaling(_SymmetricScaling):
    """Any Jordan algebra. It is `prepared` with the frame of w and the decomposition of λ."""

    @staticmethod
    def frames(block: Any, s: Stacked, z: Stacked) -> tuple[Any, Stacked]:
        """w = Q(√s)(Q(√s)z)^(−½)."""
        layout = Layout((Run(block, len(s)),))
        of_s = _decompose(layout, s.ravel())
        root = jnp.sqrt(of_s.left * of_s.right)
        middle = _decompose(layout, of_s.from_peirce(root * of_s.to_peirce(z.ravel())))
        inverse_root = of_s.to_peirce(middle.compose(lax.rsqrt(middle.left)))
        w = _decompose(layout, of_s.from_peirce(root * inverse_root))
        return w.bases[0], (w.left * w.right).reshape(s.shape)

    @staticmethod
    def prepare(block: Block, bases: Any, scaled: Stacked) -> tuple[Spectrum, Spectrum]:
        frame = Spectrum(
            Layout((Run(block, len(scaled)),)), scaled.ravel(), scaled.ravel(), (bases,)
        )
        return frame, _decompose(frame.layout, frame.from_peirce(scaled.ravel()))

    def target(self, centring: Each, correction: Stacked) -> Stacked:
        """In the frame of λ, the product with it has the pair weights (λᵢ + λⱼ)/2."""
        frame, scaled_frame = self.at.prepared
        centring = jnp.broadcast_to(centring, correction.shape).ravel()
        side = scaled_frame.diagonal(centring - scaled_frame.left**2) - correction.ravel()
        target = frame.to_peirce(
            scaled_frame.from_peirce(2 * side / (scaled_frame.left + scaled_frame.right))
        )
        return target.reshape(correction.shape)

    def follow(self, of_s: Stacked, of_z: Stacked, least: Scalar) -> tuple[Scalar, Stacked]:
        """The reciprocal of the step is minus the lowest eigenvalue of Q(λ^−½) times the change."""
        (frame, scaled_frame), layout = self.at.prepared, self.at.prepared[1].layout
        halves = [scaled_frame.to_peirce(frame.from_peirce(half.ravel())) for half in (of_s, of_z)]
        shrink = lax.rsqrt(scaled_frame.left * scaled_frame.right)
        product = scaled_frame.to_peirce(layout.product(*map(scaled_frame.from_peirce, halves)))
        lowest = jax.vmap(lambda h: Spectrum.of(layout, scaled_frame.from_peirce(shrink * h)).left)(
            jnp.stack(halves)
        )
        return _at_least(least, -lowest), product.reshape(of_s.shape)


def _at_least(least: Scalar, values: Array) -> Scalar:
    return jnp.maximum(*together(highest(values), least))


def _dots(*pairs: tuple[Stacked, Stacked]) -> list[Float[Array, "copies 1"]]:
    return [sums[:, None] for sums in reduce_axes([dot(*pair) for pair in pairs], [1])]


def _mean(x: Stacked) -> Float[Array, "copies 1"]:
    """The x₀ of Peirce coordinates, which is the mean of the two eigenvalues."""
    return (x[:, :1] + x[:, 1:2]) / math.sqrt(2)


def _determinant(mean: Array, square: Array) -> Array:
    """That of an interior point, which is positive whatever rounding says."""
    return jnp.maximum(2 * mean**2 - square, jnp.finfo(square.dtype).eps * square)


def _decompose(layout: Layout, interior: Element) -> Spectrum:
    """Decompose an interior point of one stack, whose eigenvalues are positive likewise."""
    block, copies = cast(Any, layout.runs[0].block), layout.runs[0].copies
    eigenvalues, bases = map_blocks(block.decompose, interior.reshape(copies, block.dim))
    (peak,) = reduce_axes([highest(jnp.abs(eigenvalues))], [1])
    eigenvalues = jnp.maximum(eigenvalues, jnp.finfo(interior.dtype).eps * peak[:, None])
    left, right = (take(eigenvalues, side, axis=1).ravel() for side in block.pairs)
    return Spectrum(layout, left, right, (bases,))
