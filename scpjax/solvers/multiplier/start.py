"""Where the multiplier method starts: cold, or from the solution of a similar problem."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from scpjax.algebra.blocks import Element
from scpjax.form import Form, Point
from scpjax.form.objective import Scalar
from scpjax.linalg.matrix import Vector, largest, transpose_times
from scpjax.parallel.batching import select
from scpjax.solvers.multiplier.state import State, rates
from scpjax.solvers.multiplier.trial import idle_trial, next_trial

# With data of size 1, this moves w by about 1 in the first step.
FIRST_MU = 0.7
# A cold w leans this far towards the residual, so that violated rows start with more weight.
# No entry leans above 1.
LEAN = 0.2
# Below, `change` is the largest residual of the earlier solution on the new data. A larger one
# than this makes a warm start no better than a cold one.
MAX_CHANGE = 1.0
# μ·change. At about 1 the first update stays within the reach of its linear prediction.
WARM_MU = 1.2
# A multiplier that was zero restarts at this share of `change`, so that it can grow in time.
WARM_FLOOR = 0.13
# A slack counts as if this many updates at the first μ had acted on it.
WARM_UPDATES = 2.5


def start(form: Form, x: Vector, warm: Point | None, trusted: Bool[Array, ""], tol: float) -> State:
    """The first state: at `warm` if that is `trusted` and near, and otherwise at x."""
    w = jnp.where(form.layout.is_equality, 0, -form.b)
    w *= LEAN / jnp.maximum(1, LEAN * largest(jnp.where(form.layout.is_half_line & (w < 0), 0, w)))
    mu = jnp.asarray(FIRST_MU, x.dtype)
    if warm is not None:
        primal = form.A @ warm.x + warm.s - form.b
        dual = form.objective.gradient(warm.x) + transpose_times(form.A, warm.z)
        # The earlier solution is itself accurate to no more than about √tol on a curved boundary.
        change = jnp.maximum(largest(jnp.concatenate([primal, dual])), tol**0.5)
        near = trusted & (change < MAX_CHANGE) & jnp.isfinite(form.objective.value(warm.x))
        warm_mu = WARM_MU / change
        x, w, mu = select(
            near, (warm.x, _logarithm(form, warm, warm_mu, change), warm_mu), (x, w, mu)
        )
    zero, spectrum = jnp.zeros((), jnp.int32), form.layout.decompose(w)
    trial = idle_trial(form, spectrum)
    if warm is not None and trial is not None:
        trial = next_trial(form, trial, x, mu, warm.z, warm.s)
    return State(x, w, spectrum, mu, x, zero, zero, trial)


def _logarithm(form: Form, warm: Point, mu: Scalar, change: Scalar) -> Element:
    """A w for the earlier solution.

    The new primal residual is left out. The first update brings it in, with a prediction of x.
    """
    spectrum = form.layout.decompose(warm.z - warm.s)
    z, s = jnp.maximum(spectrum.left, 0), jnp.maximum(-spectrum.left, 0)
    logarithms = jnp.log(z + WARM_FLOOR * change) - WARM_UPDATES * rates(form, mu) * s
    logarithms = form.layout.where_nonsymmetric(lambda: z - rates(form, mu) * s, logarithms)
    return spectrum.compose(jnp.where(form.layout.is_equality, spectrum.left, logarithms))
