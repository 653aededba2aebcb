"""The multiplier update (29), with a prediction of the next subproblem's minimiser.

Without the prediction each update would throw w far from the minimiser, and Newton's method is
slow on an exponential from far away.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from scpjax.algebra.blocks import Element
from scpjax.algebra.spectrum import Spectrum
from scpjax.form import Form
from scpjax.form.objective import Scalar, Smooth
from scpjax.linalg.matrix import Vector, hessian_times, largest
from scpjax.linalg.rotated import Rotated
from scpjax.parallel.batching import select
from scpjax.solvers.multiplier.state import FLOOR, Direction, State, rates, residual
from scpjax.solvers.subproblem import is_logarithm, multiplier, sensitivity

# Conjugate-gradient steps in the prediction. While bold, a short one serves where each step costs
# a library solve or a rotation. One step is too few for an LP.
PREDICTION = 4
SHORT_PREDICTION = 2
# Beyond this μ, the Newton matrix is too ill-conditioned for the dtype.
MAX_MU = {"float64": 1e10, "float32": 1e4}
MIN_MU = 1e-10
# A larger entry of w in a matrix block would leave too few digits in its top eigenvalues.
MAX_EXPONENT = {"float64": 1e9, "float32": 1e4}
# To first order an eigenvalue of w may rise by OWN_RISE, or to within BELOW_TOP of the largest.
OWN_RISE = 0.8
BELOW_TOP = 1.0
# That first-order limit never holds μ's growth below this.
LEAST_GROWTH = 1.1
# If the largest eigenvalue then rises by more than this, the prediction was poor. μ is halved and
# the predicted move is quartered until it does not.
MAX_RISE = 2.0


class _Attempt(NamedTuple):
    mu: Scalar
    share: Scalar
    w: Element
    spectrum: Spectrum
    too_high: Bool[Array, ""] | bool


def update(form: Form, state: State, move: Direction, growth: Scalar) -> State:
    """Accept exp(w) as the multiplier, multiply μ by up to `growth`, and predict the next x."""
    layout, spectrum, dtype = form.layout, state.spectrum, state.x.dtype
    eigenvalues = jnp.where(layout.is_equality, spectrum.left, jnp.maximum(spectrum.left, FLOOR))
    eigenvalues = layout.where_nonsymmetric(lambda: jnp.maximum(spectrum.left, 0), eigenvalues)
    w = spectrum.diagonal(eigenvalues)
    r = residual(form, state.x, spectrum, w)
    d, image = _predict(form, state, move, r, jnp.maximum(growth, 1))
    if isinstance(form.objective, Smooth):
        # Twice the move must stay in the domain of f, which keeps x away from its edge.
        inside = jnp.isfinite(form.objective.value(state.x + 2 * d))
        d, image = select(inside, (d, image), (jnp.zeros_like(d), jnp.zeros_like(image)))

    top = _top(spectrum)
    room = jnp.maximum(OWN_RISE, top - BELOW_TOP - eigenvalues)
    pace = jnp.max(
        (r + image) * layout.unit.astype(dtype) / room, initial=0, where=is_logarithm(layout)
    )
    reach = largest(jnp.where(layout.is_half_line | layout.is_equality, 0, r + image))
    mu = jnp.minimum(growth * state.mu, jnp.maximum(1 / pace, LEAST_GROWTH * state.mu))
    mu = jnp.minimum(mu, jnp.minimum(MAX_MU[dtype.name], MAX_EXPONENT[dtype.name] / reach))

    def attempt(last: _Attempt) -> _Attempt:
        mu, share = last.mu / 2, last.share / 4
        moved = spectrum.from_peirce(w + rates(form, mu) * (r + share * image))
        new = layout.decompose(moved)
        return _Attempt(mu, share, moved, new, (_top(new) > top + MAX_RISE) & (mu > MIN_MU))

    first = _Attempt(2 * jnp.maximum(mu, MIN_MU), jnp.asarray(4, dtype), state.w, spectrum, True)
    last = lax.while_loop(lambda attempt: attempt.too_high, attempt, first)
    x = state.x + last.share * d
    zero = jnp.zeros_like(state.inner_steps)
    return state._replace(
        x=x, w=last.w, spectrum=last.spectrum, mu=last.mu, centre=x, inner_steps=zero
    )


def _predict(
    form: Form, state: State, move: Direction, r: Element, growth: Scalar
) -> tuple[Vector, Element]:
    """Newton's step d for the next subproblem, linearised at the present w, and Ad.

    With τ = `growth` and g the present gradient, it solves (H/τ + μAᵀGA)d = −g/τ − μAᵀGr. G must
    be that of the new frame, so the old factor only preconditions conjugate gradients.
    """
    spectrum, ridge = state.spectrum, state.ridge(form)
    A, weights = Rotated(form.A, spectrum), rates(form, state.mu) * sensitivity(spectrum)
    z, gradient = multiplier(spectrum) / growth, form.objective.gradient(state.x) / growth

    def curve(d: Vector) -> Vector:
        return ridge * d + hessian_times(move.hessian, d) / growth

    def conjugate_gradient(_: int, carry: tuple) -> tuple:
        d, image, direction, last_size = carry
        defect = -(gradient + curve(d) + A.transpose_times(z + weights * (r + image)))
        preconditioned = move.factor.solve(defect)
        size = defect @ preconditioned
        direction = preconditioned + _ratio(size, last_size) * direction
        change = A.times(direction)
        # `size` equals this slope until rounding takes over, and would then give a wild step.
        slope = defect @ direction
        length = _ratio(slope, change @ (weights * change) + direction @ curve(direction))
        return d + length * direction, image + length * change, direction, size

    zero = jnp.zeros_like(state.x)
    cheap = form.layout.is_polyhedral and move.factor.is_cheap
    steps = PREDICTION if cheap else jnp.where(state.is_bold, SHORT_PREDICTION, PREDICTION)
    start = (zero, jnp.zeros_like(r), zero, jnp.zeros_like(ridge))
    return lax.fori_loop(0, steps, conjugate_gradient, start)[:2]


def _top(spectrum: Spectrum) -> Scalar:
    return jnp.max(spectrum.left, where=is_logarithm(spectrum.layout), initial=FLOOR)


def _ratio(numerator: Scalar, denominator: Scalar) -> Scalar:
    return jnp.where(denominator > 0, numerator / denominator, 0)
