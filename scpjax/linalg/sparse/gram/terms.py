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
from scpjax.fusion.arrays import gather, take

TERM_SIGNS = np.array([1, -1, 1])
# The first term stands alone if it is within this factor of each weight on the diagonal.
LONE_TERM = 4.0


class RankOneTerms(NamedTuple):
    """The vectors, of which those beyond `count` are zero."""

    vectors: Float[Array, "3 k"]
    count: Int[Array, ""]  # type: ignore[assignment]

    @classmethod
    def of(cls, block: RealOrComplex, weights: Element) -> "RankOneTerms":
        tiny = jnp.finfo(weights.dtype).tiny ** 0.25
        W = jnp.maximum(take(weights, block.coordinates), tiny * weights.max())
        diagonal_weights = jnp.diagonal(W)
        # The w of a slack is in the row of the largest multiplier, and the other way round.
        lightest = gather(W, jnp.argmin(W.sum(axis=1)))
        top = jnp.argmax(lightest + tiny * diagonal_weights)
        heaviest = gather(W, top)
        as_slack = heaviest * lax.rsqrt(heaviest[top])
        as_multiplier = lightest / lightest[top] * jnp.sqrt(heaviest[top])
        w = as_slack * (as_multiplier / as_slack) ** jnp.minimum(diagonal_weights / as_slack**2, 1)

        is_slack, is_light = (
            LONE_TERM * diagonal_weights < w**2,
            LONE_TERM * w**2 < diagonal_weights,
        )
        second = jnp.sqrt(jnp.where(is_slack, w**2 - diagonal_weights, 0))
        third = jnp.sqrt(jnp.where(is_light.any() & ~is_slack, diagonal_weights, 0))
        vectors = jnp.where(weights.max() > 0, jnp.stack([w, second, third]), 0)
        return cls(vectors, jnp.where(is_light.any(), 3, 1 + is_slack.any()).astype(np.int32))

    def summed(self, block: RealOrComplex) -> Element:
        products = [
            take(vector, block.pairs[0]) * take(vector, block.pairs[1]) for vector in self.vectors
        ]
        return products[0] - products[1] + products[2]


def nearest(block: RealOrComplex, weights: Element) -> Element:
    return RankOneTerms.of(block, weights).summed(block)
