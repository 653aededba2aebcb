"""The Newton step on (28), and the decision to update."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from scpjax.algebra.blocks import Element
from scpjax.algebra.spectrum import Spectrum
from scpjax.form import Form
from scpjax.form.objective import Scalar
from scpjax.fusion import dot, norm, together, total
from scpjax.plan.plan import Plan
from scpjax.solvers.multiplier.search import search
from scpjax.solvers.multiplier.state import EASY_STEPS, FLOOR, MultiplierState, rates
from scpjax.solvers.multiplier.update import top_eigenvalue, update
from scpjax.solvers.step import Candidate, Factored, LinearModel, NewtonStep, Residuals
from scpjax.solvers.subproblem import PROJECTION_RATE, multiplier, sensitivity

# The weight that lets Newton see a constraint whose own weight has underflowed. It fades with the
# gradient, and with the constraint's distance.
VISIBILITY = 0.35
# Beyond this size of x, distances count relative to it. Otherwise, far along a ray, those weights
# would sink below rounding, and every step would run into a constraint that it had not seen.
FARTHEST = 1e5
# A solve errs by about μ rounding units. It is refined if that is over this share of the tolerance.
MULTIPLIER_ACCURACY = 1e-2
# The relative gap is about this over μ.
GAP_TIMES_MU = 0.4
# A shorter step than this shows that the subproblem is not nearly solved.
MIN_STEP = 0.3
# So does a larger Newton decrement, in units of a typical multiplier: early on, and later.
EARLY_DECREMENT = 40.0
LATE_DECREMENT = 2.0
# μ grows by GROWTH·decrement^−GROWTH_POWER: the better the last prediction, the longer the next.
GROWTH = 4.2
GROWTH_POWER = 0.3
MIN_GROWTH = 2.0
EARLY_GROWTH = 40.0
LATE_GROWTH = 4.0
# A μ that has run ahead of the dual residual makes a valley too narrow and curved for Newton's
# method. It then shrinks, by at most this factor at a time.
RETREAT = 0.33
# A subproblem that takes more steps than this is such a valley, and is left unfinished.
MAX_INNER_STEPS = 15


@dataclasses.dataclass(frozen=True, eq=False)
class MultiplierMethod:
    """The iteration on one scaled problem."""

    form: Form
    plan: Plan
    tol: Any

    def iterate(self, state: MultiplierState) -> Candidate:
        """x, and z = exp(w)."""
        z = state.spectrum.from_peirce(multiplier(state.spectrum))
        return Candidate(state.x, z, GAP_TIMES_MU / state.mu)

    def model(self, state: MultiplierState, at: Residuals) -> LinearModel:
        """Newton's equation for (28), whose gradient is ∇f + Aᵀz.

        The candidate's multiplier is z linearised along the step. exp(w) itself carries an error of
        ε|λ_min|, at which the dual residual would stall.
        """
        spectrum, accuracy = state.spectrum, MULTIPLIER_ACCURACY * self.tol
        weights = rates(self.form, state.mu) * (sensitivity(spectrum) + _visibility(spectrum, at))
        info = jnp.finfo(weights.dtype)
        accuracy = jnp.where(state.mu * info.eps > accuracy, accuracy, jnp.inf)
        inverse_weights = 1 / jnp.maximum(weights, info.tiny**0.25)
        return LinearModel(
            spectrum, weights, inverse_weights, jnp.pad(-at.dual, (0, len(at.z))), accuracy
        )

    def advance(
        self,
        at: Residuals,
        step: NewtonStep,
        factored: Factored,
        balance: Scalar,
        state: MultiplierState,
    ) -> MultiplierState:
        """Search along the Newton step, and update the multiplier if it is time to.

        `balance` is the last candidate's other errors over its dual one.
        """
        form, scalars, dw = self.form, state.scalars, rates(self.form, state.mu) * step.image
        length, slope, spectrum = search(form, state, at, step.dx, dw)
        typical, top = together(_typical_multiplier(spectrum, len(at.x)), top_eigenvalue(spectrum))
        decrement = jnp.abs(state.mu * slope) / typical
        is_early = scalars.steps + 1 < EASY_STEPS
        solved = decrement < jnp.where(is_early, EARLY_DECREMENT, LATE_DECREMENT)
        stuck = (length == 0) | (scalars.inner_steps >= MAX_INNER_STEPS)

        limit = jnp.where(is_early, EARLY_GROWTH, jnp.clip(balance, RETREAT, LATE_GROWTH))
        # The iterations of a solve with no factor grow with μ, and a poor prediction costs many.
        limit = jnp.minimum(limit, MIN_GROWTH) if self.plan.newton.is_matrix_free else limit
        growth = jnp.minimum(jnp.maximum(GROWTH * decrement**-GROWTH_POWER, MIN_GROWTH), limit)
        growth = jnp.where(stuck, RETREAT, jnp.where(solved & (length >= MIN_STEP), growth, 0))
        scalars = scalars.replace(
            steps=scalars.steps + 1, inner_steps=scalars.inner_steps + 1, growth=growth
        )
        state = MultiplierState(at.x + length * step.dx, state.w + length * dw, spectrum, scalars)
        return update(form, factored, at.primal + length * step.image, top, state)


def _visibility(spectrum: Spectrum, at: Residuals) -> Element:
    square, size = together(dot(at.dual, at.dual), norm(at.x))
    unit = jnp.maximum(size / FARTHEST, 1)
    left, right = (1 + jnp.maximum(-w, 0) / unit for w in (spectrum.left, spectrum.right))
    mean_square = square / max(len(at.x), 1)
    weights = VISIBILITY * jnp.minimum(jnp.sqrt(mean_square), 1) / (left * right)
    return jnp.where(spectrum.layout.is_equality, 0, weights)


def _typical_multiplier(spectrum: Spectrum, variables: int) -> Scalar | float:
    """The mean eigenvalue of z, pending. Of however many constraints, about n are active."""
    layout, count = spectrum.layout, int(spectrum.layout.is_diagonal.sum())
    z = layout.where_no_logarithm(
        lambda: PROJECTION_RATE, jnp.exp(jnp.maximum(spectrum.left, FLOOR))
    )
    active = min(count, max(2 * variables, 1))
    return total(jnp.where(layout.is_diagonal, z / active, 0)) if count else jnp.inf
