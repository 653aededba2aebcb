"""The Newton step on (28), the candidate that it yields, and the decision to update."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Element
from scpjax.algebra.spectrum import Spectrum
from scpjax.form import Form
from scpjax.form.objective import Scalar
from scpjax.linalg.matrix import Vector, root_mean_square
from scpjax.linalg.newton import NewtonSystem
from scpjax.parallel.batching import select
from scpjax.solvers.loop import Proposal
from scpjax.solvers.multiplier.search import search
from scpjax.solvers.multiplier.state import FLOOR, Direction, State, rates, residual
from scpjax.solvers.multiplier.trial import Response, Trial, next_trial
from scpjax.solvers.multiplier.update import update
from scpjax.solvers.subproblem import PROJECTION_RATE, multiplier, sensitivity

# The weight that lets Newton see a constraint whose own weight has underflowed. It fades with the
# gradient, and with the constraint's distance.
VISIBILITY = 0.35
# A candidate is worth measuring once its complementarity is within this factor of the tolerance.
PROMISING = 3.0
# A shorter step than this shows that the subproblem is not nearly solved.
MIN_STEP = 0.3
# So does a larger Newton decrement, in units of a typical multiplier: while bold, and later.
BOLD_DECREMENT = 40.0
CAUTIOUS_DECREMENT = 2.0
# μ grows by GROWTH·decrement^−GROWTH_POWER: the better the last prediction, the longer the next.
GROWTH = 4.2
GROWTH_POWER = 0.3
MIN_GROWTH = 2.0
BOLD_GROWTH = 40.0
CAUTIOUS_GROWTH = 4.0
# A μ that has run ahead of the dual residual makes a valley too narrow and curved for Newton's
# method. It then shrinks, by at most this factor at a time.
RETREAT = 0.33
# A subproblem that takes more steps than this is such a valley, and is left unfinished.
MAX_INNER_STEPS = 15


@dataclasses.dataclass(frozen=True, eq=False)
class MultiplierMethod:
    """The iteration on one scaled problem."""

    form: Form
    tol: float

    def propose(self, state: State) -> Proposal:
        """Solve for the Newton step, and offer x + dx with the multiplier linearised along it.

        exp(w) itself carries an error of ε|λ_min|, at which the dual residual would stall.
        """
        form, x, row_rates = self.form, state.x, rates(self.form, state.mu)
        response, on_trial = _exponential_response(state.spectrum, row_rates), jnp.asarray(False)
        if state.trial is not None:
            on_trial = state.trial.running
            response = select(on_trial, state.trial.response, response)
        spectrum, z = response.spectrum, response.z
        objective_gradient, hessian = form.objective.gradient(x), form.objective.hessian(x)
        system = NewtonSystem.of(hessian, form.A, spectrum)
        A, ridge = system.A, state.ridge(form)
        gradient = objective_gradient + A.transpose_times(z) + ridge * (x - state.centre)
        visibility = jnp.where(on_trial, 0, row_rates * _visibility(spectrum, gradient))
        weights = response.weights + visibility
        factor = system.factor(weights, ridge)
        dx = -factor.solve(gradient)

        image = A.times(dx)
        z += weights * image
        r = residual(form, x + dx, spectrum, spectrum.diagonal(spectrum.left) + row_rates * image)
        size = 1 + jnp.abs(objective_gradient @ x)

        def refine() -> tuple[Vector, Element, Array]:
            """Remove the residual of the active constraints too, which saves the last step."""
            pulled = z + jnp.where(response.active, response.weights * r, 0)
            d = -factor.solve(
                objective_gradient + system.hessian_times(dx) + A.transpose_times(pulled)
            )
            change = A.times(d)
            refined = pulled + weights * change
            near_enough = PROMISING * (self.tol + form.least_ridge) * size
            promising = jnp.abs(refined @ (r + change)) <= near_enough
            return x + dx + d, refined, promising

        near = jnp.abs(z @ r) <= self.tol**0.5 * size
        new_x, z, promising = lax.cond(near, refine, lambda: (x + dx, z, False))
        candidate, dw = (new_x, spectrum.from_peirce(z)), row_rates * (form.A @ dx)
        move = Direction(dx, dw, gradient @ dx, objective_gradient, hessian, factor, candidate)
        return Proposal(candidate, promising, move)

    def advance(self, state: State, move: Direction, residuals: Float[Array, "3"]) -> State:
        """Take the step unless it was a trial, and decide whether the next one is."""
        form, trial = self.form, state.trial
        if trial is None:
            return self._descend(state, move, residuals)
        state = lax.cond(trial.running, lambda s, *_: s, self._descend, state, move, residuals)

        def renew() -> Trial:
            iterate = state.x, state.spectrum.from_peirce(multiplier(state.spectrum))
            x, z = select(trial.running, move.candidate, iterate)
            return next_trial(form, trial, state.x, state.mu, z, form.b - form.A @ x)

        due = trial.running | (state.mu >= trial.next_mu)
        return state._replace(trial=lax.cond(due, renew, lambda: trial))

    def _descend(self, state: State, move: Direction, residuals: Float[Array, "3"]) -> State:
        """Search along the Newton step, and update the multiplier if it is time to."""
        step, spectrum = search(self.form, state, move)
        state = state._replace(
            x=state.x + step * move.dx,
            w=state.w + step * move.dw,
            spectrum=spectrum,
            inner_steps=state.inner_steps + 1,
            steps=state.steps + 1,
        )
        decrement = jnp.abs(state.mu * move.slope) / _typical_multiplier(spectrum, len(state.x))
        solved = decrement < jnp.where(state.is_bold, BOLD_DECREMENT, CAUTIOUS_DECREMENT)
        stuck = (step == 0) | (state.inner_steps > MAX_INNER_STEPS)

        primal, dual, gap = residuals
        balance = jnp.where(dual > 0, jnp.maximum(primal, gap) / dual, jnp.inf)
        limit = jnp.where(state.is_bold, BOLD_GROWTH, jnp.clip(balance, RETREAT, CAUTIOUS_GROWTH))
        growth = jnp.minimum(jnp.maximum(GROWTH * decrement**-GROWTH_POWER, MIN_GROWTH), limit)
        growth = jnp.where(stuck, RETREAT, growth)
        due = solved & (step >= MIN_STEP) | stuck
        return lax.cond(
            due, functools.partial(update, self.form), lambda s, *_: s, state, move, growth
        )


def _exponential_response(spectrum: Spectrum, row_rates: Element) -> Response:
    """The linearisation of z = exp(w)."""
    layout, lower = spectrum.layout, jnp.minimum(spectrum.left, spectrum.right)
    active = layout.is_equality | layout.where_nonsymmetric(lambda: lower > 0, lower > FLOOR)
    return Response(spectrum, multiplier(spectrum), row_rates * sensitivity(spectrum), active)


def _visibility(spectrum: Spectrum, gradient: Vector) -> Element:
    depth = (1 + jnp.maximum(-spectrum.left, 0)) * (1 + jnp.maximum(-spectrum.right, 0))
    weights = VISIBILITY * jnp.minimum(root_mean_square(gradient), 1) / depth
    return jnp.where(spectrum.layout.is_equality, 0, weights)


def _typical_multiplier(spectrum: Spectrum, variables: int) -> Scalar | float:
    """The mean eigenvalue of z. However many constraints there are, about n of them are active."""
    layout, count = spectrum.layout, int(spectrum.layout.is_diagonal.sum())
    z = layout.where_nonsymmetric(
        lambda: PROJECTION_RATE, jnp.exp(jnp.maximum(spectrum.left, FLOOR))
    )
    mass = jnp.sum(jnp.where(layout.is_diagonal, z, 0))
    return mass / min(count, max(2 * variables, 1)) if count else jnp.inf
