"""The power cone: its projection, by one root, and its barrier. Here β = 1 − α.

Let the projection of (x₀, y₀, z₀) keep r of |z₀| and lose m, and let θ = ln(r/m). Its x solves
x(x − x₀) = αrm, so x = √(αrm)·ξ with ln ξ = asinh(x₀·cosh(θ/2)/(√α·|z₀|)), and y = √(βrm)·η in the
same way. But for the sign of z, the rays are

    P = (√α·ξ, √β·η, e^(θ/2)),    D = (√α/ξ, √β/η, −e^(−θ/2)).

They are orthogonal and span the vector for any θ. At the root both lie on their boundaries.
"""

import dataclasses
import math
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from scpjax.algebra.blocks import Run
from scpjax.nonsymmetric.block import CurvedBlock, Rays, negligible
from scpjax.nonsymmetric.root import Sample, find_root
from scpjax.nonsymmetric.scaling import Barrier
from scpjax.nonsymmetric.triple import Each, Triple, once

# Beyond this many times ln(1/ε), the size of θ changes no digit of the projection.
THETA_REACH = 2.5
# Newton's steps for the conjugate point, from a guess that is right to a factor of two or three.
CONJUGATE_STEPS = 3


@dataclasses.dataclass(frozen=True)
class PowerBlock(CurvedBlock):
    """The barrier is −ln(x^2α·y^2β − z²) − β ln x − α ln y."""

    alphas: tuple[float, ...]
    """One for each copy, or one for them all."""

    def gather(self, runs: list[Run]) -> Self:
        alphas: list[float] = []
        for block, copies, _ in runs:
            assert isinstance(block, PowerBlock)
            alphas += block.alphas * (copies // len(block.alphas))
        return dataclasses.replace(
            self, alphas=tuple(alphas[:1] if len(set(alphas)) == 1 else alphas)
        )

    @property
    def block_identity(self) -> np.ndarray:
        alpha = np.array(self.alphas)
        return np.sqrt(np.stack([1 + alpha, 2 - alpha, 0 * alpha], axis=1))

    def _exponents(self, like: Array) -> tuple[np.ndarray, np.ndarray]:
        alpha = np.array(self.alphas)
        return alpha.astype(like.dtype), (1 - alpha).astype(like.dtype)

    def _mean_log(self, x: Each, y: Each) -> Each:
        alpha, beta = self._exponents(x)
        return alpha * jnp.log(x) + beta * jnp.log(y)

    def rays(self, w: Triple) -> Rays:
        (x, y, z), info = w, jnp.finfo(w.x.dtype)
        alpha, beta = self._exponents(x)
        height, side = jnp.maximum(jnp.abs(z), negligible(x.dtype)), jnp.sign(x)
        folded = jnp.where(x > 0, x, -x / alpha), jnp.where(x > 0, y, -y / beta)
        level = self._mean_log(folded[0] / height, folded[1] / height)
        depth = jnp.minimum(jnp.abs(x), jnp.abs(y)) * level / (1 + level)
        depth = jnp.where(level > 0, depth, 0)
        roots = np.sqrt(alpha), np.sqrt(beta)
        ratios = x / (roots[0] * height), y / (roots[1] * height)

        def stretched(theta: Each) -> tuple[Each, list[tuple[Each, Each]]]:
            """e^(θ/2); then ξ and η, each with 1 − |tanh| of its logarithm."""
            half, parts = jnp.exp(theta / 2), []
            for ratio in ratios:
                sinh = jnp.minimum(jnp.abs(ratio) * (half + 1 / half) / 2, info.max**0.5 / 16)
                cosh = jnp.sqrt(1 + sinh * sinh)
                inverse = 1 / (sinh + cosh)
                parts.append((jnp.where(ratio > 0, sinh + cosh, inverse), inverse / cosh))
            return half, parts

        def sample(theta: Each) -> Sample:
            """ln(r/(x^α·y^β)). Its slope is in (0, 1), and is summed so that it cannot cancel."""
            half, parts = stretched(theta)
            rest = 2 / (1 + jnp.maximum(half, 1 / half) ** 2)
            sign, tanh = jnp.where(theta < 0, -1, 1), 1 - rest
            value = size = lag = second_derivative = jnp.zeros_like(theta)
            for weight, root, ratio, (factor, short) in zip(
                (alpha, beta), roots, ratios, parts, strict=True
            ):
                term = weight * jnp.log(root * factor / half)
                share = jnp.where(sign * ratio > 0, short, 2 - short)
                value, size, lag = value - term, size + jnp.abs(term), lag + weight * share
                second_derivative += (
                    weight * (1 - share) * (rest * (2 - rest) + tanh**2 * short * (2 - short))
                )
            return Sample(value, (rest + tanh * lag) / 2, -sign * second_derivative / 4, 1 + size)

        reach = -THETA_REACH * math.log(info.eps)
        theta = find_root(sample, jnp.zeros_like(x), (-reach, reach), depth > 0)
        half, ((xi, _), (eta, _)) = stretched(theta)
        half = jnp.where(z < 0, -half, half)
        P = Triple(roots[0] * xi, roots[1] * eta, half)
        return Rays(P, Triple(roots[0] / xi, roots[1] / eta, -1 / half), side * depth)

    def generator(self, h: Triple) -> Triple:
        alpha, beta = self._exponents(h.x)
        return Triple(beta * h.x, -alpha * h.y, 0)

    def from_dual(self, d: Triple) -> Triple:
        alpha, beta = self._exponents(d.x)
        return Triple(d.x * (1 / alpha), d.y * (1 / beta), d.z)

    def to_dual(self, p: Triple) -> Triple:
        alpha, beta = self._exponents(p.x)
        return Triple(p.x * alpha, p.y * beta, p.z)

    def positive(self, p: Triple) -> tuple[Each, Each]:
        return p.x, p.y

    def _mean(self, p: Triple) -> Each:
        """x^α·y^β."""
        return p.y * jnp.exp(self._exponents(p.x)[0] * jnp.log(p.x / p.y))

    def slack(self, p: Triple) -> Each:
        return self._mean(p) - jnp.abs(p.z)

    def barrier(self, p: Triple) -> Barrier:
        (x, y, z), mean = p, self._mean(p)
        alpha, beta = self._exponents(x)
        asymmetry, share = beta - alpha, z / mean
        below, above = once((mean / (mean - z), mean / (mean + z)))
        # The relative changes of x, y, their mean, x/y, and the mean's distances from z and −z.
        of_x, of_y, z_over_mean = Triple(1 / x, 0, 0), Triple(0, 1 / y, 0), Triple(0, 0, 1 / mean)
        of_mean, of_ratio = of_x * alpha + of_y * beta, of_x - of_y
        of_below, of_above = (of_mean - z_over_mean) * below, (of_mean + z_over_mean) * above
        curvature = alpha * beta * (below + above)

        # Across p, the Hessian is a matrix of order 2 in `skew` and `of_ratio`, factored here.
        skew = (of_mean * share - z_over_mean) * (below * above)
        first = jnp.sqrt(2 + 2 / 3 * share * share)
        coupling = -2 / 3 * share * asymmetry / first
        second = jnp.sqrt(
            curvature + alpha * beta + 2 / 3 * asymmetry * asymmetry - coupling * coupling
        )
        gradient = of_below + of_above + of_x * beta + of_y * alpha
        rows = gradient * 3**-0.5, skew * first + of_ratio * coupling, of_ratio * second
        skew_column = (p * (-2 / 3 * share) - Triple(0, 0, mean / (below * above))) * (1 / first)
        ratio_column = self.generator(p) - p * (asymmetry / 3) - skew_column * coupling

        linear_form = ((of_x + of_y) * 2 - of_mean) * curvature
        linear_form += (of_below * below + of_above * above) * (3 * alpha * beta)
        forms = (1, of_below), (1, of_above), (beta, of_x), (alpha, of_y)
        columns = skew_column, ratio_column * (1 / second)
        return Barrier(rows, columns, forms, of_ratio, linear_form)

    def conjugate(self, d: Triple) -> Triple:
        (u, v, w), mean = d, self._mean(self.from_dual(d))
        alpha, beta = self._exponents(u)
        a, b = (1 + alpha) / alpha, (1 + beta) / beta
        # j = −1/(wz) solves (1 + aj)^2α·(1 + bj)^2β/(1 + 2j) = 1 + excess, which is nearly linear.
        square = jnp.maximum((w / mean) ** 2, jnp.finfo(u.dtype).eps)
        excess = 1 / square - 1

        def newton(_: int, j: Each) -> Each:
            level = 2 * (alpha * jnp.log1p(a * j) + beta * jnp.log1p(b * j)) - jnp.log1p(2 * j)
            slope = (1 + alpha) / (1 + a * j) + (1 + beta) / (1 + b * j) - 1 / (1 + 2 * j)
            reached = jnp.expm1(level)
            return j + (excess - reached) / (2 * slope * (1 + reached))

        k = 1 / lax.fori_loop(0, CONJUGATE_STEPS, newton, excess / 4)
        x, y = (alpha * k + 1 + alpha) / u, (beta * k + 1 + beta) / v
        return Triple(x, y, -(w / mean) * k / (square * mean))
