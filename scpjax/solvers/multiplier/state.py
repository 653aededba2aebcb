"""What the multiplier method carries from one Newton step to the next.

A smoothed problem runs through the same iteration. Its residual is r + s(w), where s(w) is the
slack that smoothing assigns to z = exp(w), and its rates are those of (28) in series with 1/ε.
"""

from typing import NamedTuple

import jax.numpy as jnp

from scpjax.algebra.blocks import Element
from scpjax.algebra.spectrum import Spectrum
from scpjax.form import Form
from scpjax.form.objective import Scalar
from scpjax.fusion import Packed
from scpjax.linalg.matrix import Vector
from scpjax.solvers.subproblem import penalty_rates

# A multiplier below exp(FLOOR) is zero for every purpose, and is raised to it at each update so
# that its constraint can become active again.
FLOOR = -30.0
# Most problems end within this many steps. The others need μ to grow with more caution.
EASY_STEPS = 20


class MultiplierScalars(Packed):
    mu: Scalar
    steps: Scalar
    """The Newton steps on (28) so far."""
    inner_steps: Scalar
    """Those since the last update."""
    growth: Scalar
    """The most that μ may grow by in the update that is due, or 0 if none is."""


class MultiplierState(NamedTuple):
    x: Vector
    w: Element
    spectrum: Spectrum
    scalars: MultiplierScalars

    @property
    def mu(self) -> Scalar:
        return self.scalars.mu


def rates(form: Form, mu: Scalar) -> Element:
    """How fast each row's w responds to its residual."""
    plain = penalty_rates(form.layout, mu)
    if form.softness is None:
        return plain
    return jnp.where(form.is_unsmoothed, plain, 1 / (1 / plain + form.softness.epsilon))


def residual(form: Form, r: Element, spectrum: Spectrum, w: Element) -> Element:
    """What an update acts on, for r = Ax − b. It and w are in the Peirce coordinates given."""
    r = spectrum.to_peirce(r)
    if form.softness is None:
        return r
    epsilon, log_centre = form.softness
    return r + jnp.where(form.is_unsmoothed, 0, epsilon * (spectrum.diagonal(log_centre) - w))
