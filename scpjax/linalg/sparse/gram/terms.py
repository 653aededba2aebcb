"""Pair weights of a matrix block as a sum of three terms of rank one, or of the first alone.

On the central path the pair (a, b) has the weight wₐwᵦ. Elsewhere an eigenvalue is either a
multiplier z or a slack s. A multiplier and a slack still have the weight zₐ/sᵦ, which fixes w. The
second term takes away what w then gives to two slacks, and the third makes two multipliers as heavy
as they should be. For a derivative that is exact, since their weight stands for infinity.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from scpjax.algebra.blocks import Element
from scpjax.algebra.hermitian import RealOrComplex
from scpjax.arrays import gather, take

SIGNS = np.array([1, -1, 1])
# The first term stands alone if it is within this factor of each weight on the diagonal.
NEAR = 4.0


class Terms(NamedTuple):
    """The vectors, of which those beyond `count` are zero."""

    vectors: Float[Array, "3 k"]
    count: Int[Array, ""]  # type: ignore[assignment]

    @classmethod
    def of(cls, block: RealOrComplex, weights: Element) -> "Terms":
        tiny = jnp.finfo(weights.dtype).tiny ** 0.25
        W = jnp.maximum(take(weights, block.coordinates), tiny * weights.max())
        own = jnp.diagonal(W)
        # The w of a slack is in the row of the largest multiplier, and the other way round.
        lightest = gather(W, jnp.argmin(W.sum(axis=1)))
        top = jnp.argmax(lightest + tiny * own)
        heaviest = gather(W, top)
        as_slack = heaviest * lax.rsqrt(heaviest[top])
        as_multiplier = lightest / lightest[top] * jnp.sqrt(heaviest[top])
        w = as_slack * (as_multiplier / as_slack) ** jnp.minimum(own / as_slack**2, 1)

        is_slack, is_light = NEAR * own < w**2, NEAR * w**2 < own
        second = jnp.sqrt(jnp.where(is_slack, w**2 - own, 0))
        third = jnp.sqrt(jnp.where(is_light.any() & ~is_slack, own, 0))
        vectors = jnp.where(weights.max() > 0, jnp.stack([w, second, third]), 0)
        return cls(vectors, jnp.where(is_light.any(), 3, 1 + is_slack.any()).astype(np.int32))

    def summed(self, block: RealOrComplex) -> Element:
        products = [take(own, block.pairs[0]) * take(own, block.pairs[1]) for own in self.vectors]
        return products[0] - products[1] + products[2]


def nearest(block: RealOrComplex, weights: Element) -> Element:
    return Terms.of(block, weights).summed(block)
