"""The entropy of Lemma 3.2 and the distance (12), both with 0 ln 0 = 0."""

import jax.numpy as jnp
from jax.scipy.special import entr

from scpjax.algebra.blocks import Element
from scpjax.algebra.differences import LOG, ScalarFunction
from scpjax.algebra.layout import Layout
from scpjax.algebra.lowner import lowner_at
from scpjax.algebra.spectral import Scalar, inner, onto_boundary, spectral_sum
from scpjax.algebra.spectrum import Spectrum

T_LOG_T = ScalarFunction(lambda t: -entr(t))


def entropy(layout: Layout, x: Element) -> Scalar:
    """Φ(x) = tr(x∘ln x) of (13), and +∞ outside the cone."""
    return spectral_sum(T_LOG_T, x, onto_boundary(Spectrum.of(layout, x)))


def distance(layout: Layout, x: Element, y: Element) -> Scalar:
    """H(x, y) of (12), in the form (16)."""
    spectrum = Spectrum.of(layout, y)
    log_y = jnp.log(y) if layout.is_half_line.all() else lowner_at(LOG, y, spectrum)
    trace = inner(layout, y - x, jnp.asarray(layout.identity, x.dtype))
    value = entropy(layout, x) - inner(layout, x, log_y) + trace
    return jnp.where(jnp.any(spectrum.left <= 0), jnp.inf, value)
