"""The subproblem (28) of the exponential multiplier method, and its Newton model.

With r = Ax − b, the multiplier of a row responds to x as w = w₀ + rate·r. On a cone w is ln z and
the rate is μ/κ, where κ converts the dot product to the paper's inner product. On an equality row
w is z itself, which gives the quadratic augmented Lagrangian. So it does on a block with no
logarithm, where z is the projection of w on the dual cone.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from scpjax.algebra.blocks import Element
from scpjax.algebra.differences import EXP, POSITIVE_PART, exp_difference
from scpjax.algebra.layout import Layout
from scpjax.algebra.lowner import lowner_at
from scpjax.algebra.spectrum import Spectrum
from scpjax.form import Form
from scpjax.form.objective import Scalar
from scpjax.linalg.matrix import Vector

# An equality responds this much faster than a cone, so that it is met well before the end.
EQUALITY_RATE = 100.0
# A block with no logarithm responds as a half-line does whose multiplier has this size.
PROJECTION_RATE = 1.0


def penalty_rates(layout: Layout, mu: Scalar) -> Element:
    """How fast each row's w responds to its residual."""
    on_cones = np.where(layout.has_logarithm, 1 / layout.trace_scale, PROJECTION_RATE)
    return mu * jnp.where(layout.is_equality, EQUALITY_RATE, on_cones).astype(mu.dtype)


def is_logarithm(layout: Layout) -> np.ndarray:
    """The Peirce coordinates in which w is the logarithm of an eigenvalue of z."""
    return layout.is_diagonal & layout.has_logarithm


def subproblem(x: Vector, form: Form, log_multiplier: Element, mu: Scalar) -> Scalar:
    """f(x) + μ⁻¹ tr exp(ln z + μ(Ax − b)), the function that (28) minimises."""
    rates = penalty_rates(form.layout, mu)
    w = log_multiplier + rates * (form.A @ x - form.b)
    return form.objective.value(x) + penalty(w, Spectrum.of(form.layout, w), rates)


@jax.custom_jvp
def penalty(w: Element, spectrum: Spectrum, rates: Element) -> Scalar:
    """μ⁻¹ tr exp(w) on the cones, plus w²/(2·rate) on the equalities."""
    return jnp.sum(penalty_terms(spectrum, rates))


@penalty.defjvp
def _penalty_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    """Lemma 5.1: the gradient of tr exp is exp."""
    (w, spectrum, rates), (dw, _, rate_change) = primals, tangents
    layout = spectrum.layout
    z = jnp.where(
        layout.is_equality, w, lowner_at(EXP, jnp.where(layout.is_equality, 0, w), spectrum)
    )
    through_rates = penalty_terms(spectrum, rates) @ (rate_change / rates)
    return penalty(*primals), z @ (dw / rates) - through_rates


def penalty_terms(spectrum: Spectrum, rates: Element) -> Element:
    """The penalty's share from each eigenvalue and each equality."""
    layout, eigenvalues = spectrum.layout, spectrum.left
    on_cones = jnp.where(layout.is_diagonal, jnp.exp(eigenvalues), 0)
    on_cones /= layout.trace_scale.astype(rates.dtype)
    on_cones = layout.where_no_logarithm(lambda: multiplier(spectrum) ** 2 / 2, on_cones)
    return jnp.where(layout.is_equality, eigenvalues**2 / 2, on_cones) / rates


def multiplier(spectrum: Spectrum) -> Element:
    """The Peirce coordinates of z = exp(w), the update (29). The gradient of (28) is ∇f + Aᵀz."""
    layout, left = spectrum.layout, spectrum.left
    values = jnp.where(layout.is_equality, left, jnp.exp(left))
    return spectrum.diagonal(layout.where_no_logarithm(lambda: POSITIVE_PART.value(left), values))


def sensitivity(spectrum: Spectrum) -> Element:
    """The pair weights G of dz = G dw. The Hessian of (28) is ∇²f + Aᵀ(rate·G)A."""
    layout, left = spectrum.layout, spectrum.left
    weights = spectrum.pair_weights(jnp.exp, exp_difference)
    weights = layout.where_no_logarithm(
        lambda: POSITIVE_PART.first_difference(left, spectrum.right), weights
    )
    return jnp.where(layout.is_equality, 1, weights)
