"""What the multiplier method carries from one Newton step to the next.

A smoothed problem runs through the same iteration. Its residual is r + s(w), where s(w) is the
slack that smoothing assigns to z = exp(w), and its rates are those of (28) in series with 1/ε.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from scpjax.algebra.blocks import Element
from scpjax.algebra.spectrum import Spectrum
from scpjax.form import Form
from scpjax.form.objective import Scalar
from scpjax.linalg.matrix import Vector
from scpjax.linalg.newton import Factor
from scpjax.linalg.sparse import Matrix
from scpjax.solvers.loop import WATCH_FROM
from scpjax.solvers.multiplier.trial import Trial
from scpjax.solvers.subproblem import penalty_rates

# The weight, times μ, of ½‖x − centre‖². It only has to keep the subproblem bounded.
PROXIMAL_WEIGHT = {"float64": 1e-11, "float32": 1e-6}
# A multiplier below exp(FLOOR) is zero for every purpose, and is raised to it at each update so
# that its constraint can become active again.
FLOOR = -30.0


class State(NamedTuple):
    x: Vector
    w: Element
    spectrum: Spectrum
    mu: Scalar
    centre: Vector
    """x at the last update."""
    inner_steps: Int[Array, ""]
    steps: Int[Array, ""]
    """The Newton steps on (28) so far. Those of a trial do not count."""
    trial: Trial | None

    @property
    def is_bold(self) -> Bool[Array, ""]:
        """Easy problems end before the loop measures every iterate. The others need caution."""
        return self.steps < WATCH_FROM

    def ridge(self, form: Form) -> Scalar:
        return PROXIMAL_WEIGHT[self.mu.dtype.name] / self.mu + form.least_ridge


class Direction(NamedTuple):
    """A Newton step, and what is worth keeping from its computation."""

    dx: Vector
    dw: Element
    slope: Scalar
    """The derivative of the subproblem along dx."""
    objective_gradient: Vector
    hessian: Matrix | None
    factor: Factor
    candidate: tuple[Vector, Element]


def rates(form: Form, mu: Scalar) -> Element:
    """How fast each row's w responds to its residual."""
    plain = penalty_rates(form.layout, mu)
    if form.softness is None:
        return plain
    return jnp.where(_is_exact(form), plain, 1 / (1 / plain + form.softness.width))


def residual(form: Form, x: Vector, spectrum: Spectrum, w: Element) -> Element:
    """The residual that an update at x acts on. It and w are in the Peirce coordinates given."""
    r = spectrum.to_peirce(form.A @ x - form.b)
    if form.softness is None:
        return r
    width, log_centre = form.softness
    return r + jnp.where(_is_exact(form), 0, width * (spectrum.diagonal(log_centre) - w))


def _is_exact(form: Form) -> np.ndarray:
    """The rows that smoothing leaves as they are."""
    return form.layout.is_equality | form.layout.is_nonsymmetric
