"""The exact finish: Newton's method on the optimality conditions, tried once they are nearly met.

With v = z − s, a solution has z = Π(v). The pair weights γ of that projection give dz = WA dx
with W = γ/(1 − γ). On an orthant this holds the active rows as equalities and drops the others, so
that one step solves an LP or a QP whose active set is plain. On other cones it converges
quadratically.

From further away it need not converge at all. So a trial leaves x, w and μ as they are, and the
multiplier method goes on from there if the trial fails.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from scpjax.algebra.blocks import Element
from scpjax.algebra.differences import positive_part_difference
from scpjax.algebra.spectrum import Spectrum
from scpjax.form import Form
from scpjax.form.objective import Scalar
from scpjax.linalg.matrix import Vector, largest

# A held row gives way by this much to its multiplier. The inverse is its weight in the Newton
# matrix, which must leave the factor some correct digits.
COMPLIANCE = {"float64": 1e-9, "float32": 1e-4}
# From this μ on, a multiplier and its slack are far enough apart to tell which will vanish.
FIRST_TRIAL_MU = 20.0
# A trial goes on while each step leaves less than this share of its error. At a degenerate solution
# Newton's method gains only about a half each step, and the multiplier method does better.
CONTRACTION = 0.35
# After a failure, μ must grow by this factor before the next trial.
WAIT = 8.0


class Response(NamedTuple):
    """The multiplier as a function z + weights·A dx, in the Peirce coordinates of a frame."""

    spectrum: Spectrum
    z: Element
    weights: Element
    active: Bool[Array, " dim"]
    """The coordinates in which the slack should vanish."""


class Trial(NamedTuple):
    """A run of Newton steps on the optimality conditions, or the wait for the next one."""

    response: Response
    running: Bool[Array, ""]
    error: Scalar
    """How far the last step of this trial left z from Π(z − s)."""
    next_mu: Scalar


def idle_trial(form: Form, spectrum: Spectrum) -> Trial | None:
    """A trial that has yet to begin, or None for a form that has no exact finish."""
    if not form.is_conic:
        return None
    zero = jnp.zeros_like(form.b)
    response = Response(spectrum, zero, zero, zero > 0)
    return Trial(response, jnp.asarray(False), *jnp.asarray([jnp.inf, FIRST_TRIAL_MU], zero.dtype))


def next_trial(form: Form, trial: Trial, x: Vector, mu: Scalar, z: Element, s: Element) -> Trial:
    """Begin or continue a trial at z and s. It ends when its error falls too slowly."""
    (spectrum, projection, weights, held), plain = projection_response(form, x, z - s)
    at_x = projection + weights * spectrum.to_peirce(form.A @ x - form.b)
    error = jnp.where(trial.running, largest(spectrum.to_peirce(z) - projection), jnp.inf)
    begins = plain & ~trial.running & (mu >= trial.next_mu)
    running = begins | plain & (error < CONTRACTION * trial.error)
    next_mu = jnp.where(begins, WAIT * mu, trial.next_mu)
    return Trial(Response(spectrum, at_x, weights, held), running, error, next_mu)


def projection_response(form: Form, x: Vector, v: Element) -> tuple[Response, Bool[Array, ""]]:
    """The linearisation of z = Π(v) about Ax = b, and whether its active set is plain."""
    spectrum, equality = form.layout.decompose(v), form.layout.is_equality
    left, right = spectrum.left, spectrum.right
    projection = spectrum.diagonal(jnp.where(equality, left, jnp.maximum(left, 0)))
    gamma = jnp.where(equality, 1, positive_part_difference(left, right))
    # Rounded equalities may contradict each other, and their multipliers must not run away either.
    compliance = COMPLIANCE[x.dtype.name] + form.least_ridge * equality.astype(x.dtype)
    weights = gamma / (1 - gamma + compliance)

    # x must be able to meet all the held rows and, in a linear problem, be determined by the rows.
    n, held = len(x), gamma == 1
    plain = jnp.sum(held) <= n
    if form.objective.hessian(x) is None:
        plain &= jnp.sum(gamma > 0) >= n
    return Response(spectrum, projection, weights, held), plain
