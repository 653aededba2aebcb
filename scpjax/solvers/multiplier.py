"""The exponential multiplier method: Algorithm 5.1 with inexact Newton inner steps.

The state holds w = ln z at the current x, never z. Each pass takes one Newton step on (28) and,
if that step was nearly exact, makes the update (29) and raises μ. A move of x is added to w, which
is never rebuilt from Ax − b: that would multiply the rounding error of the residual by μ.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from scpjax.algebra.layout import Element, Spectrum
from scpjax.batching import select
from scpjax.form import Form, Point
from scpjax.linalg.matrix import largest, root_mean_square, transpose_times
from scpjax.linalg.newton import Cholesky, Rotated, Square, Vector, factor, newton_matrix
from scpjax.objective import Scalar, Smooth
from scpjax.solvers.loop import Proposal
from scpjax.solvers.subproblem import multiplier, penalty_rates, penalty_terms, sensitivity

FIRST_MU = 0.7
START_SHARE = 0.2
PROXIMAL_WEIGHT = {"float64": 1e-8, "float32": 1e-5}
VISIBILITY = 0.35
VISIBILITY_CAP = 1.0
MIN_STEP = 0.3
DECREMENT = 40.0
GROWTH = 4.2
GROWTH_POWER = 0.3
MIN_GROWTH = 2.0
MAX_GROWTH = 40.0
OWN_RISE = 0.8
BELOW_TOP = 1.0
LEAST_GROWTH = 1.1
SLOW_GROWTH = 16.0
LONG_SUBPROBLEM = 1
MAX_RISE = 2.0
FLOOR = -10.0
MAX_MU = {"float64": 1e10, "float32": 1e4}
MAX_EXPONENT = {"float64": 1e9, "float32": 1e4}
PREDICTOR_STEPS = 2
MAX_HOLDS = 5
HOLD_RATIO = 1e-3
EXTEND = 1.15
STRETCH = 1.6
SHRINK = 0.5
WARM_MU = 1.2
WARM_FLOOR = 0.13
WARM_REACH = 1.0
PROMISING = 3.0
WARM_DRIFT = 0.0
CORRECT = 1.0
FINISH = 0.0001
HSHARE = 1.0
WARM_SLACK = 2.5


class State(NamedTuple):
    x: Vector
    w: Element
    spectrum: Spectrum
    mu: Scalar
    centre: Vector
    inner_steps: Int[Array, ""]
    holds: Int[Array, ""]


class Direction(NamedTuple):
    """A Newton step, and what is worth keeping from its computation."""

    dx: Vector
    image: Element
    gradient: Vector
    slope: Scalar
    hessian: Square | None
    cholesky: Cholesky


@dataclasses.dataclass(frozen=True, eq=False)
class MultiplierMethod:
    """The iteration on one scaled problem."""

    form: Form
    tol: float

    def start(self, x: Vector, warm: Point | None, trusted: Bool[Array, ""]) -> State:
        form, layout = self.form, self.form.layout
        mu, w = jnp.asarray(FIRST_MU, x.dtype), START_SHARE * jnp.where(layout.is_equality, 0, -form.b)
        if warm is not None:
            drift = form.A @ warm.x + warm.s - form.b
            imbalance = form.objective.gradient(warm.x) + transpose_times(form.A, warm.z)
            change = jnp.maximum(largest(drift), largest(imbalance))
            change = jnp.maximum(change, self.tol**0.5)
            warm_mu = WARM_MU / change
            rates = self._rates(warm_mu)
            spectrum = layout.decompose(warm.z - warm.s)
            v = spectrum.left
            logs = jnp.log(jnp.maximum(v, 0) + WARM_FLOOR * change) + WARM_SLACK * rates * jnp.minimum(v, 0)
            warm_w = spectrum.compose(jnp.where(layout.is_equality, v, logs)) + WARM_DRIFT * rates * drift
            near = trusted & (change < WARM_REACH) & jnp.isfinite(form.objective.value(warm.x))
            x, w, mu = select(near, (warm.x, warm_w, warm_mu), (x, w, mu))
        zero = jnp.zeros((), jnp.int32)
        return State(x, w, layout.decompose(w), mu, x, zero, zero)

    def propose(self, state: State) -> Proposal:
        form, (x, _, spectrum, mu, *_) = self.form, state
        A, rates = Rotated(form.A, spectrum).formed(), self._rates(mu)
        z, ridge = multiplier(spectrum), self._ridge(mu)
        objective_gradient = form.objective.gradient(x)
        gradient = objective_gradient + A.transpose_times(z) + ridge * (x - state.centre)

        depth = (1 + jnp.maximum(-spectrum.left, 0)) * (1 + jnp.maximum(-spectrum.right, 0))
        visibility = VISIBILITY * jnp.minimum(root_mean_square(gradient), VISIBILITY_CAP) / depth
        weights = rates * (sensitivity(spectrum) + jnp.where(form.layout.is_equality, 0, visibility))
        hessian = form.objective.hessian(x)
        cholesky = factor(newton_matrix(hessian, A, weights), ridge)
        dx = -cholesky.solve(gradient)

        image = form.A @ dx
        linearised = z + weights * A.times(dx)
        r = self._residual(x + dx, spectrum, rates * image)
        size = 1 + jnp.abs(objective_gradient @ x)

        def finish() -> tuple[Vector, Element, Array]:
            pull = rates * sensitivity(spectrum) * r
            d = -cholesky.solve(A.transpose_times(pull))
            change = A.times(d)
            z = linearised + pull + weights * change
            return x + dx + d, z, jnp.abs(z @ (r + change)) <= PROMISING * self.tol * size

        near = jnp.abs(linearised @ r) <= jnp.maximum(FINISH, self.tol**0.5) * size
        x, z, promising = lax.cond(near, finish, lambda: (x + dx, linearised, False))
        move = Direction(dx, image, objective_gradient, gradient @ dx, hessian, cholesky)
        return Proposal((x, spectrum.from_peirce(z)), promising, move)

    def _residual(self, x, spectrum, dw):
        form = self.form
        r = form.A @ x - form.b
        if form.softness is None:
            return spectrum.to_peirce(r)
        width, log_centre = form.softness
        slack = width * (spectrum.diagonal(log_centre - spectrum.left) - spectrum.to_peirce(dw))
        return spectrum.to_peirce(r) + jnp.where(form.layout.is_equality, 0, slack)

    def advance(self, state: State, move: Direction, residuals: Float[Array, "3"]) -> State:
        layout = self.form.layout
        dw = self._rates(state.mu) * move.image
        step, spectrum = self._search(state, move, dw)
        mass = jnp.sum(jnp.where(layout.is_diagonal, jnp.exp(spectrum.left), 0))
        mean = mass / layout.rank if layout.rank else jnp.inf
        decrement = -state.mu * move.slope / mean
        ready = (step >= MIN_STEP) & (decrement < DECREMENT) | (step == 0)

        primal, dual, gap = residuals
        ahead = (jnp.maximum(primal, gap) <= jnp.maximum(self.tol, HOLD_RATIO * dual)) & (dual < jnp.inf)
        hold = ready & ahead & (state.holds < MAX_HOLDS)
        state = state._replace(
            x=state.x + step * move.dx,
            w=state.w + step * dw,
            spectrum=spectrum,
            inner_steps=state.inner_steps + 1,
            holds=state.holds + hold,
        )
        growth = jnp.clip(GROWTH * (decrement + 1e-20) ** -GROWTH_POWER, MIN_GROWTH, MAX_GROWTH)
        growth = jnp.where(state.inner_steps > LONG_SUBPROBLEM, jnp.minimum(growth, SLOW_GROWTH), growth)
        return lax.cond(ready & ~hold, self._update, lambda s, *_: s, state, move, growth)

    def _search(self, state: State, move: Direction, dw: Element) -> tuple[Scalar, Spectrum]:
        form, (x, w, spectrum, mu, centre, *_) = self.form, state
        layout, rates, dx = form.layout, self._rates(mu), move.dx
        objective_change = form.objective.along(x, dx, move.gradient)
        before = penalty_terms(spectrum, rates)
        eps = jnp.finfo(x.dtype).eps
        spread = layout.block_max(jnp.abs(spectrum.left))
        noise = jnp.sum(before * (1 + jnp.where(layout.is_equality, 0, spread)))
        ridge = self._ridge(mu)
        drift, length = ridge * (x - centre) @ dx, ridge * dx @ dx

        def attempt(carry: tuple) -> tuple:
            trial, step, lowest, kept = carry
            moved = layout.decompose(w + trial * dw)
            change, size = objective_change(trial)
            change += trial * (drift + trial * length / 2) + jnp.sum(penalty_terms(moved, rates) - before)
            allowed = jnp.where(step > 0, lowest, 1e-4 * trial * move.slope + 10 * eps * (noise + size))
            better = change <= allowed
            longer = (trial >= 1) & (trial < 64) & (change < EXTEND * move.slope / 2 * trial**0.5 - 10 * eps * (noise + size))
            next_trial = jnp.where(better, jnp.where(longer, STRETCH * trial, 0), jnp.where((step == 0) & (trial > 1e-20), jnp.where(trial < 0.02, 0.1, SHRINK) * trial, 0))
            return next_trial, *select(better, (trial, change, moved), (step, lowest, kept))

        one = jnp.ones_like(mu)
        _, step, _, spectrum = lax.while_loop(lambda c: c[0] > 0, attempt, (one, 0 * one, 0 * one, spectrum))
        return step, spectrum

    def _update(self, state: State, move: Direction, growth: Scalar) -> State:
        form, (x, w, spectrum, mu, *_) = self.form, state
        layout, dtype = form.layout, x.dtype.name
        eigenvalues = jnp.where(layout.is_equality, spectrum.left, jnp.maximum(spectrum.left, FLOOR))
        r = spectrum.to_peirce(form.A @ x - form.b)
        if form.softness is not None:
            width, log_centre = form.softness
            r += spectrum.diagonal(jnp.where(layout.is_equality, 0, width * (log_centre - eigenvalues)))
        d, image = self._predict(state, move, r, growth)
        if isinstance(form.objective, Smooth):
            d, image = select(jnp.isfinite(form.objective.value(x + 2 * d)), (d, image), (0 * d, 0 * image))
        r += image

        def top(spectrum: Spectrum) -> Scalar:
            return jnp.max(spectrum.left, where=layout.is_diagonal, initial=FLOOR)

        ceiling = top(spectrum) + MAX_RISE
        reach = largest(jnp.where(layout.is_half_line | layout.is_equality, 0, r))
        highest = jnp.minimum(MAX_MU[dtype], MAX_EXPONENT[dtype] / reach)
        room = jnp.maximum(OWN_RISE, top(spectrum) - BELOW_TOP - eigenvalues)
        pace = jnp.max(r * layout.unit.astype(dtype) / room, where=layout.is_diagonal, initial=0)
        highest = jnp.minimum(highest, jnp.maximum(1 / pace, LEAST_GROWTH * mu))

        def attempt(carry: tuple) -> tuple:
            mu = carry[0] / 2
            moved = spectrum.from_peirce(spectrum.diagonal(eigenvalues) + self._rates(mu) * r)
            new = layout.decompose(moved)
            return mu, moved, new, (top(new) > ceiling) & (mu > 1e-10)

        start = (2 * jnp.minimum(growth * mu, highest), w, spectrum, True)
        mu, w, spectrum, _ = lax.while_loop(lambda c: c[3], attempt, start)
        zero = jnp.zeros_like(state.holds)
        return State(x + d, w, spectrum, mu, x + d, zero, zero)

    def _predict(self, state: State, move: Direction, r: Element, growth: Scalar) -> tuple[Vector, Element]:
        spectrum, ridge = state.spectrum, self._ridge(state.mu)
        A, weights = Rotated(self.form.A, spectrum), self._rates(state.mu) * sensitivity(spectrum)

        z = CORRECT / growth * multiplier(spectrum)
        gradient = CORRECT / growth * self.form.objective.gradient(state.x)
        hs = growth ** -HSHARE

        def conjugate_gradient(_: int, carry: tuple) -> tuple:
            d, image, previous_direction, previous = carry
            residual = -A.transpose_times(weights * (r + image) + z) - ridge * d - gradient
            if move.hessian is not None:
                residual -= hs * (move.hessian @ d)
            preconditioned = move.cholesky.solve(residual)
            current = residual @ preconditioned
            direction = preconditioned + _ratio(current, previous) * previous_direction
            change = A.times(direction)
            curvature = change @ (weights * change) + ridge * direction @ direction
            if move.hessian is not None:
                curvature += hs * direction @ (move.hessian @ direction)
            length = _ratio(current, curvature)
            return d + length * direction, image + length * change, direction, current

        zero = jnp.zeros_like(state.x)
        start = (zero, jnp.zeros_like(r), zero, jnp.zeros_like(ridge))
        return lax.fori_loop(0, PREDICTOR_STEPS, conjugate_gradient, start)[:2]

    def _rates(self, mu: Scalar) -> Element:
        form = self.form
        rates = penalty_rates(form.layout, mu)
        if form.softness is None:
            return rates
        return jnp.where(form.layout.is_equality, rates, 1 / (1 / rates + form.softness.width))

    def _ridge(self, mu: Scalar) -> Scalar:
        return PROXIMAL_WEIGHT[mu.dtype.name] / mu


def _ratio(numerator: Scalar, denominator: Scalar) -> Scalar:
    return jnp.where(denominator > 0, numerator / denominator, 0)
