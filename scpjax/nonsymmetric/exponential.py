"""The exponential cone: its projection, after Friberg's reduction to one root, and its barrier.

The curved boundary has the rays P = (ρ, 1, e^ρ), and the dual cone D = (−1, ρ − 1, e^−ρ). A vector
(r, s, t) lies in their plane when

    ((ρ − 1)r + s)e^ρ − (r − ρs)e^−ρ = (ρ² − ρ + 1)t,

and between the cone and its polar this has one root at which both brackets are positive.
"""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from scpjax.nonsymmetric.block import CurvedBlock, Rays, negligible
from scpjax.nonsymmetric.root import Sample, find_root
from scpjax.nonsymmetric.scaling import Barrier
from scpjax.nonsymmetric.triple import Each, Triple, choose, once

ROOT_E = math.exp(0.5)
# The points at which the barrier of K, and that of K*, have the gradient minus the point.
CENTRE = (-0.827838399065679, 0.805102001584795, 1.290927709856958)
DUAL_CENTRE = (-1.051383943750229, 0.556409618604338, 1.258967886464460)


@dataclasses.dataclass(frozen=True)
class ExponentialBlock(CurvedBlock):
    """The barrier is −ln(y ln(z/y) − x) − ln y − ln z."""

    @property
    def block_identity(self) -> np.ndarray:
        return np.array(CENTRE if self.is_dual else DUAL_CENTRE)

    def rays(self, w: Triple) -> Rays:
        (r, s, t), floor = w, negligible(w.x.dtype)
        # The cone has s·ln(t/s) ≥ r with s, t > 0, and its polar r·ln(−et/r) ≥ s with r, −t > 0.
        base, other, height = jnp.where(t > 0, s, r), jnp.where(t > 0, r, s), jnp.abs(t)
        level = jnp.log(height / jnp.maximum(base, floor)) + (t < 0)
        depth = (base * level - other) / (1 + jnp.abs(level) + base / height)
        depth = jnp.where(
            depth > 0, jnp.maximum(jnp.minimum(depth, jnp.minimum(base, height)), 0), 0
        )
        flat = (r <= 0) & (s <= 0)

        # Exchanging r with s, and t with −t, nearly reflects the equation about ρ = ½.
        rising = (s - r / 2) * ROOT_E - (r - s / 2) / ROOT_E < 0.75 * t
        upper = (2 * s <= r) | (s < 2 * r) & rising
        lead = jnp.maximum(jnp.where(upper, r, s), floor)
        offset = _offset(
            jnp.where(upper, s, r) / lead,
            jnp.where(upper, t / ROOT_E, -t * ROOT_E) / lead,
            jnp.where(upper, 1 / math.e, math.e).astype(t.dtype),
            flat | (depth > 0),
        )
        rho = 0.5 + jnp.where(upper, offset, -offset)
        small = jnp.exp(jnp.where(upper, -rho, rho))
        P = choose(upper, Triple(rho * small, small, 1), Triple(rho, 1, small))
        D = choose(upper, Triple(-1, rho - 1, small), Triple(-small, (rho - 1) * small, 1))
        P = choose(flat, Triple(jnp.minimum(r, -floor), 0, jnp.maximum(t, 0)), P)
        D = choose(flat, Triple(0, jnp.maximum(-s, floor), jnp.maximum(-t, 0)), D)
        return Rays(P, D, jnp.sign(t) * depth)

    def generator(self, h: Triple) -> Triple:
        return Triple(h.y, 0, h.z)

    def from_dual(self, d: Triple) -> Triple:
        return Triple(d.x - d.y, -d.x, d.z)

    def to_dual(self, p: Triple) -> Triple:
        return Triple(-p.y, -p.x - p.y, p.z)

    def positive(self, p: Triple) -> tuple[Each, Each]:
        return p.y, p.z

    def slack(self, p: Triple) -> Each:
        return p.y * jnp.log(p.z / p.y) - p.x

    def barrier(self, p: Triple) -> Barrier:
        x, y, z = p
        level = jnp.log(z / y)
        slack = once(y * level - x)
        # The relative changes of the slack, of y, of z and of y/z.
        of_slack = Triple(-1, level - 1, y / z) * (1 / slack)
        of_y, of_z = Triple(0, 1 / y, 0), Triple(0, 0, 1 / z)
        of_ratio, curvature = of_y - of_z, y / slack
        width = jnp.sqrt(0.5 + curvature)
        rows = (of_slack + of_y + of_z) * 3**-0.5, (of_slack * 2 - of_y - of_z) * 6**-0.5
        columns = (
            (p + Triple(3 * slack, 0, 0)) * -(6**-0.5),
            Triple(y * (level - 2), y, -z) * (0.5 / width),
        )
        linear_form = (of_slack * 3 + of_y + of_z * 2) * curvature
        forms = (1, of_slack), (1, of_y), (1, of_z)
        return Barrier((*rows, of_ratio * width), columns, forms, of_ratio, linear_form)

    def conjugate(self, d: Triple) -> Triple:
        u, v, w = d
        level = 1 - v / u
        # ω = −1/(uy) solves ω + ln(1 + ω) = c. The first guess is right to about 1%.
        c = level + jnp.log(-w / u)
        omega = c * (c + 4) / (c + 8)
        omega -= (omega + jnp.log1p(omega) - c) * (1 + omega) / (2 + omega)
        y = -1 / (u * omega)
        return Triple(y * level + 2 / u, y, (1 - u * y) / w)


def _offset(b: Each, c: Each, k: Each, unwanted: Bool[Array, " copies"]) -> Each:
    """x = |ρ − ½|, the root of x − ½ + b − c(x² + ¾)e^−x − k(1 − (x + ½)b)e^−2x."""

    def sample(x: Each) -> Sample:
        decay = jnp.exp(-x)
        once, twice = c * decay, k * decay * decay
        square, bracket = x * x + 0.75, 1 - (x + 0.5) * b
        return Sample(
            x - 0.5 + b - once * square - twice * bracket,
            1 + once * (square - 2 * x) + twice * (2 * bracket + b),
            -once * (square - 4 * x + 2) - 4 * twice * (bracket + b),
            1 + x,
        )

    # For a large c, the root is near ln c + ln ln c.
    level = jnp.log(jnp.maximum(c, 1))
    low = jnp.maximum(0.5 - b, 0)
    high = jnp.maximum(low, 1.5 * level + 3) + 3
    high = jnp.where(b > 0, jnp.minimum(high, 1 / b - 0.5), high)
    start = jnp.clip(level + 4 * level / (level + 6), low, high)
    return find_root(sample, start, (low, high), unwanted)
