"""The line search on the subproblem (28)."""

import jax.numpy as jnp
from jax import lax

from scpjax.algebra.blocks import Element
from scpjax.algebra.spectrum import Spectrum
from scpjax.form import Form
from scpjax.form.objective import Scalar
from scpjax.fusion import Flag, Packed, dot, together, total
from scpjax.linalg.matrix import Vector
from scpjax.solvers.multiplier.state import MultiplierState, rates
from scpjax.solvers.step import Residuals
from scpjax.solvers.subproblem import multiplier, penalty_terms
from scpjax.xla.branches import select

# Armijo's constant.
SUFFICIENT = 1e-4
# Values are compared with this many rounding units of slack.
VALUE_NOISE = 10.0
# Coming down an exponential, Newton's step is too short and gains 1.26 times what its model says.
# A step that gains this much more than the model is lengthened, by STRETCH each time.
SURPLUS = 1.15
STRETCH = 1.6
LONGEST = 64.0
# Steps are halved down to this length. Below it the exponential has overflowed, and they are cut
# by ten.
SHORT = 0.02
SHORTEST = 1e-20


class _LineSearch(Packed):
    next_length: Scalar
    """The one to try, or 0 at the end."""
    length: Scalar
    change: Scalar
    improved: Flag


def search(
    form: Form, state: MultiplierState, at: Residuals, dx: Vector, dw: Element
) -> tuple[Scalar, Scalar, Spectrum]:
    """A length that lowers the subproblem, or 0; the slope at 0; and the decomposition of w."""
    layout, row_rates = form.layout, rates(form, state.mu)
    before = penalty_terms(state.spectrum, row_rates)
    # An eigenvalue is known to the rounding error of the largest in its block.
    spread = jnp.where(layout.is_equality, 0, layout.block_max(jnp.abs(state.spectrum.left)))
    slopes = layout.where_no_logarithm(lambda: multiplier(state.spectrum) / row_rates, before)
    slope, penalty_size, terms = together(
        dot(at.dual, dx), dot(slopes, 1 + spread), form.objective.terms_along(at.x, dx, at.gradient)
    )

    def attempt(carry: tuple[_LineSearch, Spectrum]) -> tuple[_LineSearch, Spectrum]:
        best, t = carry[0], carry[0].next_length
        spectrum = Spectrum.of(layout, state.w + t * dw)
        change, objective_size = form.objective.change_along(at.x, dx, t, terms)
        change += together(total(penalty_terms(spectrum, row_rates) - before))[0]
        noise = VALUE_NOISE * jnp.finfo(t.dtype).eps * (penalty_size + objective_size)

        found = best.length > 0
        better = change <= jnp.where(found, best.change, SUFFICIENT * t * slope + noise)
        steep = change + noise < SURPLUS * jnp.sqrt(t) * slope / 2
        longer = jnp.where(steep & (t >= 1) & (t < LONGEST), STRETCH * t, 0)
        shorter = jnp.where(found | (t < SHORTEST), 0, jnp.where(t > SHORT, t / 2, t / 10))
        best = best.replace(
            next_length=jnp.where(better, longer, shorter),
            length=jnp.where(better, t, best.length),
            change=jnp.where(better, change, best.change),
            improved=better,
        )
        return best, select(best.improved, spectrum, carry[1])

    first = _LineSearch.of(dx.dtype, next_length=1), state.spectrum
    best, spectrum = lax.while_loop(lambda carry: carry[0].next_length > 0, attempt, first)
    return best.length, slope, spectrum
