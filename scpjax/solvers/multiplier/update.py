"""The multiplier update (29), with a prediction of the next subproblem's minimiser.

Without the prediction each update would throw w far from the minimiser, and Newton's method is
slow on an exponential from far away.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from scpjax.algebra.blocks import Element
from scpjax.algebra.spectrum import Spectrum
from scpjax.form import Form
from scpjax.form.objective import Scalar, Smooth
from scpjax.fusion import Flag, Packed, highest, norm, together
from scpjax.linalg.iterative import IterativeFactor
from scpjax.linalg.krylov import conjugate_gradients
from scpjax.linalg.matrix import Vector
from scpjax.linalg.rotated import Rotated
from scpjax.solvers.multiplier.state import FLOOR, MultiplierState, rates, residual
from scpjax.solvers.step import Factored, ridge
from scpjax.solvers.subproblem import is_logarithm, multiplier, sensitivity
from scpjax.xla.branches import only_if

# Conjugate-gradient steps in the prediction. One is too few for an LP.
PREDICTION = 4
# Those where the solves are iterative, and their preconditioner serves instead.
ROUGH_PREDICTION = 20
# Beyond this μ, the Newton matrix is too ill-conditioned for the dtype.
MAX_MU = {"float64": 1e10, "float32": 1e4}
MIN_MU = 1e-10
# A larger entry of w in a matrix block would leave too few digits in its top eigenvalues.
MAX_EXPONENT = {"float64": 1e9, "float32": 1e4}
# To first order an eigenvalue of w may rise by FREE_RISE, or to within BELOW_TOP of the largest.
FREE_RISE = 0.8
BELOW_TOP = 1.0
# That first-order limit never holds μ's growth below this.
LEAST_GROWTH = 1.1
# If the largest eigenvalue then rises by more than this, the prediction was poor. μ is halved and
# the predicted move is quartered until it does not.
MAX_RISE = 2.0


class _Attempt(Packed):
    mu: Scalar
    share: Scalar
    """That of the predicted move which is made."""
    again: Flag


class _Prediction(NamedTuple):
    """ln z, the residual and A times the predicted move `d`, in Peirce coordinates."""

    w: Element
    r: Element
    image: Element
    d: Vector
    mu: Scalar


def update(
    form: Form, factored: Factored, primal: Element, top: Scalar, state: MultiplierState
) -> MultiplierState:
    """If it is due: accept exp(w) as the multiplier, let μ grow, and predict the next x.

    `primal` is Ax − b, and `top` is the largest eigenvalue of w.
    """
    due, spectrum = state.scalars.growth > 0, state.spectrum
    w, r, image, d, wanted = only_if(due, lambda: _prediction(form, factored, primal, top, state))

    def attempt(carry: tuple[_Attempt, Element, Spectrum]) -> tuple[_Attempt, Element, Spectrum]:
        mu, share = carry[0].mu / 2, carry[0].share / 4
        moved = spectrum.from_peirce(w + rates(form, mu) * (r + share * image))
        new = Spectrum.of(form.layout, moved)
        again = (together(top_eigenvalue(new))[0] > top + MAX_RISE) & (mu > MIN_MU)
        return carry[0].replace(mu=mu, share=share, again=again), moved, new

    first = _Attempt.of(w.dtype, mu=2 * wanted, share=4, again=due), state.w, spectrum
    last, w, spectrum = lax.while_loop(lambda carry: carry[0].again, attempt, first)
    scalars = state.scalars.replace(
        mu=jnp.where(due, last.mu, state.mu),
        inner_steps=jnp.where(due, 0, state.scalars.inner_steps),
    )
    return MultiplierState(jnp.where(due, state.x + last.share * d, state.x), w, spectrum, scalars)


def _prediction(
    form: Form, factored: Factored, primal: Element, top: Scalar, state: MultiplierState
) -> _Prediction:
    layout, spectrum, dtype = form.layout, state.spectrum, state.x.dtype
    eigenvalues = jnp.where(layout.is_equality, spectrum.left, jnp.maximum(spectrum.left, FLOOR))
    eigenvalues = layout.where_no_logarithm(lambda: jnp.maximum(spectrum.left, 0), eigenvalues)
    w = spectrum.diagonal(eigenvalues)
    r = residual(form, primal, spectrum, w)
    d = _predict(form, factored, state, r)
    if isinstance(form.objective, Smooth):
        # Twice the move must stay in the domain of f, which keeps x away from its edge.
        d = jnp.where(jnp.isfinite(form.objective.value(state.x + 2 * d)), d, 0)
    image = spectrum.to_peirce(form.A @ d)

    room = jnp.maximum(FREE_RISE, top - BELOW_TOP - eigenvalues)
    rise, reach = together(
        highest(jnp.where(is_logarithm(layout), (r + image) * layout.unit.astype(dtype) / room, 0)),
        norm(jnp.where(layout.is_half_line | layout.is_equality, 0, r + image)),
    )
    mu = jnp.minimum(
        state.scalars.growth * state.mu, jnp.maximum(1 / rise, LEAST_GROWTH * state.mu)
    )
    mu = jnp.minimum(mu, jnp.minimum(MAX_MU[dtype.name], MAX_EXPONENT[dtype.name] / reach))
    return _Prediction(w, r, image, d, jnp.maximum(mu, MIN_MU))


def top_eigenvalue(spectrum: Spectrum) -> Scalar:
    """The largest logarithm of a multiplier, pending."""
    return highest(jnp.where(is_logarithm(spectrum.layout), spectrum.left, FLOOR), FLOOR)


def _predict(form: Form, factored: Factored, state: MultiplierState, r: Element) -> Vector:
    """Newton's step d for the next subproblem, linearised at the present w.

    With τ the growth of μ and g the present gradient, it solves (H/τ + μAᵀGA)d = −g/τ − μAᵀGr.
    G must be that of the new frame, so the old factor only preconditions conjugate gradients.
    """
    spectrum, growth = state.spectrum, jnp.maximum(state.scalars.growth, 1)
    A, weights = Rotated(form.A, spectrum), rates(form, state.mu) * sensitivity(spectrum)

    def times(d: Vector) -> Vector:
        curvature = ridge(form) * d + factored.system.hessian_times(d) / growth
        return curvature + A.transpose_times(weights * A.times(d))

    rows = multiplier(spectrum) / growth + weights * r
    side = -form.objective.gradient(state.x) / growth - A.transpose_times(rows)
    precondition, steps = factored.factor.solve, PREDICTION
    if isinstance(factored.factor, IterativeFactor):
        precondition, steps = factored.factor.near.solve, ROUGH_PREDICTION
    return conjugate_gradients(
        times, precondition, side, lambda last: last.coefficients.iterations < steps
    ).solution
