"""The interior-point method's scaling of a nonsymmetric stack, after Dahl and Andersen.

The barrier F of K is explicit and its conjugate is not, so all is written for a pair p in K and d
in K*, which are z and s after a linear map. The central path has d = −μ∇F(p). Write d̃ = −∇F(p),
and p̃ for the point with −∇F(p̃) = d. The step solves

    Δd + MΔp = −d + σμd̃ + ½∇³F[Δp, ∇²F⁻¹Δd],

with the predictor's Δp and Δd in the last term. M is the BFGS update of μ∇²F that has Mp = d and
Mp̃ = d̃. Its eigenvalues span μ to 1/μ, so it is only ever held as a factor.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Frames, Iterates, Run, Triples
from scpjax.algebra.nesterov_todd import FULL_STEP
from scpjax.fusion import highest, together
from scpjax.nonsymmetric.triple import Each, Triple, once

Scalar = Float[Array, ""]

# Nearer than the root of this to the central path, Mp̃ = d̃ follows from Mp = d, and is only noise.
CENTRED = 1e-4
# Four sweeps of Jacobi's method leave a frame orthogonal to rounding error.
FRAME_ROTATIONS = 12
# The step to the boundary is found to this accuracy, from the safe side, usually in three tries.
STEP_SAFETY = 1.003
MAX_TRIES = 40


class Barrier(NamedTuple):
    """The cone's barrier F, of degree 3, at a point p inside it.

    With each ℓ a linear form, D³F[h, h, h] = −2 Σ weight·ℓ(h)³ − squared_form(h)²·linear_form(h).
    """

    rows: tuple[Triple, Triple, Triple]
    """Those of an R with RᵀR = ∇²F. The first is −∇F/√3, so that Rp = (√3, 0, 0)."""
    columns: tuple[Triple, Triple]
    """The second and third of R⁻¹. Its first is p/√3."""
    forms: tuple[tuple[Any, Triple], ...]
    """Each weight and ℓ."""
    squared_form: Triple
    linear_form: Triple


class BarrierScaling:
    """The step's equation at one iterate, on a stack of a `CurvedBlock`."""

    is_rotation: ClassVar[bool] = True

    def __init__(self, block: Any, at: Iterates) -> None:
        self.block, self.s, self.z = block, Triple.of(at.s), Triple.of(at.z)
        self.barrier: Barrier = block.barrier(_pair(block, self.s, self.z)[0])
        self.root, self.axes = at.root, at.bases

    @staticmethod
    def frames(block: Any, s_rows: Triples, z_rows: Triples) -> tuple[Frames, Triples]:
        """The eigenvectors and eigenvalues of M, in the terms of s and z."""
        p, d = _pair(block, Triple.of(s_rows), Triple.of(z_rows))
        barrier = block.barrier(p)
        (_, first, second), mu = barrier.rows, jnp.maximum(p @ d / 3, _rounding(p, d))

        # Where ∇²F is the identity, d/μ leaves the path by e, and μp̃ by −g.
        e = [column @ d / mu for column in barrier.columns]
        shadow = block.conjugate(d)
        g = [-mu * (row @ shadow) for row in (first, second)]
        overlap = e[0] * g[0] + e[1] * g[1]
        apart = overlap > CENTRED
        e, g = ([jnp.where(apart, v[0], 1), jnp.where(apart, v[1], 0)] for v in (e, g))
        along = jnp.sqrt(mu / jnp.where(apart, overlap, 1))
        across = jnp.sqrt(mu / (g[0] * g[0] + g[1] * g[1]))
        k = once([lax.rsqrt(3 * mu), e[0] * along, e[1] * along, g[0] * across, g[1] * across])
        factor = d * k[0], first * k[1] + second * k[2], second * k[3] - first * k[4]
        return _diagonalise(*(_slack(block, w) for w in factor))

    @staticmethod
    def prepare(block: Any, axes: Frames, scaled: Triples) -> None:
        return None

    def target(self, centring: Float[Array, "copies 1"], correction: Triples) -> Triples:
        """The right side over `root`, for σμ = `centring`."""
        central = self.barrier.rows[0] * (math.sqrt(3) * centring[:, 0]) - Triple.of(correction)
        side = _slack(self.block, central) - self.s
        return Triple(*(axis @ side for axis in self._axes)).rows() / self.root

    def follow(self, of_s: Triples, of_z: Triples, least: Scalar) -> tuple[Scalar, Triples]:
        """The reciprocal of the step to the boundary, or `least`; and the correction."""
        first, second, third = self._axes
        ds, dz = (
            first * step[:, 0] + second * step[:, 1] + third * step[:, 2]
            for step in (of_s * self.root, of_z / self.root)
        )
        return self._inverse_step(ds, dz, least), self._correction(ds, dz).rows()

    @property
    def _axes(self) -> list[Triple]:
        return [Triple.of(self.axes[:, index]) for index in range(3)]

    def _correction(self, ds: Triple, dz: Triple) -> Triple:
        """−½∇³F[Δp, ∇²F⁻¹Δd]."""
        barrier, p = self.barrier, _pair(self.block, self.s, self.z)[0]
        (first, second), squared, linear = (
            barrier.columns,
            barrier.squared_form,
            barrier.linear_form,
        )
        u, dd = _pair(self.block, ds, dz)
        k = once([p @ dd / 3, first @ dd, second @ dd])
        v = p * k[0] + first * k[1] + second * k[2]
        terms = [
            (linear, (squared @ u) * (squared @ v) / 6),
            (squared, ((squared @ u) * (linear @ v) + (squared @ v) * (linear @ u)) / 6),
            *((form, weight * (form @ u) * (form @ v)) for weight, form in barrier.forms),
        ]
        return sum((vector * once(factor) for vector, factor in terms), Triple(0, 0, 0))

    def _inverse_step(self, ds: Triple, dz: Triple, least: Scalar) -> Scalar:
        """The largest of `least`, FULL_STEP and each copy's own reciprocal t of the step.

        That is the root of slack(t·point + move), which is concave and increasing. Newton's
        method approaches it from outside the cone, and the margin takes it inside.
        """
        block, lines = self.block, [(self.s, ds), (self.z, dz)]
        inside, dual = lines[::-1] if block.is_dual else lines
        point, move = (
            Triple(*map(jnp.concatenate, zip(primal, block.from_dual(other), strict=True)))
            for primal, other in zip(inside, dual, strict=True)
        )
        block = block.gather([Run(block, len(self.root))] * 2)
        ratios = zip(block.positive(point), block.positive(move), strict=True)
        (edge,) = together(highest(jnp.maximum(*(-change / value for value, change in ratios))))

        def improve(carry: tuple[Array, Scalar, Array]) -> tuple[Array, Scalar, Array]:
            tries, t, _ = carry
            slack, slope = jax.jvp(block.slack, (point * t + move,), (point,))
            (rise,) = together(highest(jnp.where(slack > 0, 0, jnp.abs(slack / slope))))
            return tries + 1, jnp.where(rise > 0, STEP_SAFETY * (t + rise), t), rise > 0

        start = jnp.maximum(jnp.maximum(least, FULL_STEP), STEP_SAFETY * edge)
        first = jnp.zeros((), jnp.int32), start, jnp.asarray(True)
        return lax.while_loop(lambda c: c[2] & (c[0] < MAX_TRIES), improve, first)[1]


def _pair(block: Any, s: Triple, z: Triple) -> tuple[Triple, Triple]:
    """p and d."""
    return (z, s) if block.is_dual else (block.from_dual(z), block.to_dual(s))


def _slack(block: Any, d: Triple) -> Triple:
    """The s of a d."""
    return d if block.is_dual else block.from_dual(d)


def _rounding(p: Triple, d: Triple) -> Each:
    size = jnp.abs(p.x * d.x) + jnp.abs(p.y * d.y) + jnp.abs(p.z * d.z)
    return jnp.finfo(size.dtype).eps * size


def _diagonalise(*factor: Triple) -> tuple[Frames, Triples]:
    """The eigenvectors and eigenvalues of Σ wwᵀ, each to high relative accuracy.

    The one-sided Jacobi method turns pairs of the w until all are orthogonal.
    """

    def rotate(_: int, columns: Float[Array, "3 3 copies"]) -> Float[Array, "3 3 copies"]:
        a, b = Triple(*columns[0]), Triple(*columns[1])
        gap, overlap = b @ b - a @ a, 2 * (a @ b)
        # Dividing by the larger keeps the squares in range.
        size = jnp.maximum(jnp.abs(gap), jnp.abs(overlap))
        gap, overlap = jnp.where(size > 0, gap / size, 1), jnp.where(size > 0, overlap / size, 0)
        base = gap + jnp.where(gap < 0, -1, 1) * jnp.sqrt(gap * gap + overlap * overlap)
        scale = lax.rsqrt(base * base + overlap * overlap)
        cos, sin = (base * scale)[None], (overlap * scale)[None]
        turned = cos * columns[0] - sin * columns[1], sin * columns[0] + cos * columns[1]
        return jnp.stack([turned[1], columns[2], turned[0]])

    start = jnp.stack([w.rows().T for w in factor])
    a, b, c = (Triple(*w) for w in lax.fori_loop(0, FRAME_ROTATIONS, rotate, start))
    frames = jnp.stack([w.unit().rows() for w in (a, b, c)], axis=1)
    return frames, Triple(a @ a, b @ b, c @ c).rows()
