"""The line search on the subproblem (28)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from scpjax.algebra.spectrum import Spectrum
from scpjax.form import Form
from scpjax.form.objective import Scalar
from scpjax.parallel.batching import select
from scpjax.solvers.multiplier.state import Direction, State, rates
from scpjax.solvers.subproblem import multiplier, penalty_terms

# Armijo's constant.
SUFFICIENT = 1e-4
# Values are compared with this many rounding units of slack.
NOISE = 10.0
# Coming down an exponential, Newton's step is too short and gains 1.26 times what its model says.
# A step that gains this much more than the model is lengthened, by STRETCH each time.
SURPLUS = 1.15
STRETCH = 1.6
LONGEST = 64.0
# Steps are halved down to this length. Below it the exponential has overflowed, and they are cut
# by ten.
SHORT = 0.02
SHORTEST = 1e-20


class _Search(NamedTuple):
    trial: Scalar
    """The next length to try, or 0 at the end."""
    step: Scalar
    change: Scalar
    spectrum: Spectrum


def search(form: Form, state: State, move: Direction) -> tuple[Scalar, Spectrum]:
    """A step length that lowers the subproblem, or 0, and the decomposition of w after it."""
    layout, x, dx, row_rates = form.layout, state.x, move.dx, rates(form, state.mu)
    objective_change = form.objective.along(x, dx, move.objective_gradient)
    ridge = state.ridge(form)
    drift, length = ridge * (x - state.centre) @ dx, ridge * dx @ dx
    before = penalty_terms(state.spectrum, row_rates)
    # An eigenvalue is known to the rounding error of the largest in its block.
    spread = jnp.where(layout.is_equality, 0, layout.block_max(jnp.abs(state.spectrum.left)))
    slopes = layout.where_nonsymmetric(lambda: multiplier(state.spectrum) / row_rates, before)
    penalty_size = jnp.sum(slopes * (1 + spread))

    def attempt(best: _Search) -> _Search:
        t = best.trial
        spectrum = layout.decompose(state.w + t * move.dw)
        change, objective_size = objective_change(t)
        change += t * (drift + t * length / 2) + jnp.sum(
            penalty_terms(spectrum, row_rates) - before
        )
        noise = NOISE * jnp.finfo(t.dtype).eps * (penalty_size + objective_size)

        found = best.step > 0
        better = change <= jnp.where(found, best.change, SUFFICIENT * t * move.slope + noise)
        steep = change + noise < SURPLUS * jnp.sqrt(t) * move.slope / 2
        longer = jnp.where(steep & (t >= 1) & (t < LONGEST), STRETCH * t, 0)
        shorter = jnp.where(found | (t < SHORTEST), 0, jnp.where(t > SHORT, t / 2, t / 10))
        return select(better, _Search(longer, t, change, spectrum), best._replace(trial=shorter))

    zero = jnp.zeros_like(state.mu)
    best = lax.while_loop(
        lambda s: s.trial > 0, attempt, _Search(zero + 1, zero, zero, state.spectrum)
    )
    return best.step, best.spectrum
