"""What the exponential and power cones share: Moreau's decomposition and its derivatives.

Outside K and its polar, a vector is w = λP − νD with λ, ν ≥ 0, for a unit ray P of K and a unit
ray D of K* that is orthogonal to it. Its projection on K is λP. Let U be the third axis.

The curved boundary of either cone is the orbit of one ray under a group exp(ωG) of automorphisms.
Along it P turns towards U at the rate a = UᵀGP, and −D at the rate b = DᵀGU. So the projection has
slope 1 along P, 0 along D, and γ = λa/(λa + νb) along U. On a second-order cone a = b.
"""

import abc
import dataclasses
from collections.abc import Hashable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax.typing import DTypeLike

from scpjax.algebra.blocks import Frames, Nonsymmetric, Run, StackScaling, Triples
from scpjax.nonsymmetric.scaling import Barrier, BarrierScaling
from scpjax.nonsymmetric.triple import Each, Triple, choose


class Rays(NamedTuple):
    """Where a vector lies."""

    primal: Triple
    """P, of any length. It means nothing unless `depth` is zero."""
    dual: Triple
    """D, likewise."""
    depth: Each
    """Roughly how far inside K it is, or minus that for the polar. Zero between the two."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class CurvedBlock(Nonsymmetric):
    """A stack of the cone K that a subclass describes or, with `is_dual`, of K*."""

    is_dual: bool = False

    @property
    def kind(self) -> Hashable:
        return type(self), self.is_dual

    @property
    def dual(self) -> Self:
        return dataclasses.replace(self, is_dual=not self.is_dual)

    @property
    def label(self) -> str:
        return "dual " * self.is_dual + type(self).__name__.removesuffix("Block")

    @property
    def scaling(self) -> type[StackScaling]:
        return BarrierScaling

    def gather(self, runs: list[Run]) -> Self:
        return self

    @abc.abstractmethod
    def rays(self, w: Triple) -> Rays:
        """Locate a vector with no entry above 1. It may be moved by `negligible`."""

    @abc.abstractmethod
    def generator(self, h: Triple) -> Triple:
        """Gh."""

    @abc.abstractmethod
    def from_dual(self, d: Triple) -> Triple:
        """A symmetric linear map that takes K* onto K."""

    @abc.abstractmethod
    def to_dual(self, p: Triple) -> Triple:
        """The inverse of `from_dual`."""

    @abc.abstractmethod
    def positive(self, p: Triple) -> tuple[Each, Each]:
        """The two coordinates that are positive inside K."""

    @abc.abstractmethod
    def slack(self, p: Triple) -> Each:
        """A concave function that is positive just inside K, given that `positive` is."""

    @abc.abstractmethod
    def barrier(self, p: Triple) -> Barrier:
        """The barrier at a point inside K."""

    @abc.abstractmethod
    def conjugate(self, d: Triple) -> Triple:
        """The p with −∇F(p) = d, to about five digits, for d inside K*."""

    def decompose_stack(self, v: Triples) -> tuple[Triples, Triples, Frames]:
        # The positive part of v is the projection of w = v on K, or v plus that of w = −v.
        sign = 1 if self.is_dual else -1
        w = Triple.of(sign * v)
        peak = jnp.maximum(jnp.maximum(jnp.abs(w.x), jnp.abs(w.y)), jnp.abs(w.z))
        shrunk = Triple(*(entry / jnp.where(peak > 0, peak, 1) for entry in w))
        P, D, depth = self.rays(shrunk)

        # Inside, the slope is 0 or 1 in any frame. In this one the smaller eigenvalue is the depth.
        inside, (x, y, z) = depth != 0, shrunk
        across = choose(jnp.abs(x) > jnp.abs(z), Triple(-y, x, 0), Triple(0, -z, y)).unit()
        square = shrunk @ shrunk
        rest = jnp.sign(depth) * jnp.sqrt(square - depth * depth)
        across *= jnp.sqrt(square)
        P = choose(inside, shrunk * rest + across * depth, P).unit()
        D = choose(inside, shrunk * depth - across * rest, D).unit()
        U = P.cross(D)

        on_P = jnp.where(inside, rest * peak, jnp.maximum(w @ P, 0))
        on_D = jnp.where(inside, depth * peak, jnp.minimum(w @ D, 0))
        high = jnp.where(inside, depth * peak, on_P * jnp.abs(U @ self.generator(P)))
        low = jnp.where(inside, depth * peak, on_D * jnp.abs(D @ self.generator(U)))
        left, right = (sign * Triple(on_P, on_D, third).rows() for third in (high, low))
        return left, right, jnp.stack([P.rows(), D.rows(), U.rows()], axis=1)

    def curvature(self, left: Triples, right: Triples, bases: Frames, *kh: Triples) -> Triples:
        """It is a symmetric tensor whose only entries are PUU, DUU and UUU."""
        sign = 1 if self.is_dual else -1
        (on_P, on_D, high), low = Triple.of(sign * left), sign * right[:, 2]
        P, U, (k, h) = Triple.of(bases[:, 0]), Triple.of(bases[:, 2]), map(Triple.of, kh)
        curved = (high > 0) & (low < 0)
        on_P, on_D, span = (jnp.where(curved, value, 1) for value in (on_P, on_D, high - low))
        spread = jnp.where(curved, (high / span) * (-low / span), 0)

        # Along the orbit, ln(b/a) changes at the rate tr G − 3UᵀGU.
        axes = (Triple(1, 0, 0), Triple(0, 1, 0), Triple(0, 0, 1))
        one = jnp.ones_like(span)
        log_rate = sum(e @ self.generator(e * one) for e in axes) - 3 * (U @ self.generator(U))
        log_rate *= jnp.sign(U @ self.generator(P))
        puu, duu, uuu = spread / on_P, -spread / on_D, -spread * log_rate / span
        both = k.z * h.z
        third = puu * (k.x * h.z + k.z * h.x) + duu * (k.y * h.z + k.z * h.y) + uuu * both
        return Triple(puu * both, duu * both, third).rows()

    def misalignment(self, s: Triples, z: Triples) -> Triples:
        """pᵀd, and its rate of change along the orbit."""
        p, d = map(Triple.of, (z, s) if self.is_dual else (s, z))
        return Triple(p @ d, self.generator(p) @ d, 0).rows()


def negligible(dtype: DTypeLike) -> float:
    """A number far below the rounding error of 1, whose small powers do not underflow."""
    info = jnp.finfo(dtype)
    return min(float(info.eps) / 4, float(info.tiny) ** (1 / 6))
