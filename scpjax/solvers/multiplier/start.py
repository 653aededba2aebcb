"""Where the multiplier method starts: cold, or from the solution of a similar problem."""

import dataclasses
from typing import Any, cast

import jax.numpy as jnp

from scpjax.algebra.blocks import Element
from scpjax.algebra.spectrum import Spectrum
from scpjax.form import Form
from scpjax.form.objective import Scalar
from scpjax.linalg.matrix import Vector, largest
from scpjax.solvers.multiplier.state import MultiplierScalars, MultiplierState, rates
from scpjax.solvers.warm import Warm
from scpjax.xla.branches import select

# With data of size 1, this moves w by about 1 in the first step.
FIRST_MU = 0.7
# A cold w is this share of the residual, so that violated rows start with more weight, but has no
# entry above 1.
COLD_SHARE = 0.2
# μ times a warm start's `change`. At about 1 the first update stays within the reach of its linear
# prediction.
WARM_MU = 1.2
# A multiplier that was zero restarts at this share of `change`, so that it can grow in time.
WARM_FLOOR = 0.13
# A slack counts as if this many updates at the first μ had acted on it.
WARM_UPDATES = 2.5


def first_state(form: Form, x: Vector, warm: Warm | None) -> MultiplierState:
    """The first state: at `warm` if that is near, and otherwise at x."""
    layout = form.layout
    w = jnp.where(layout.is_equality, 0, -form.b)
    peak = largest(jnp.where(layout.is_half_line & (w < 0), 0, w))
    w *= COLD_SHARE / jnp.maximum(1, COLD_SHARE * peak)
    # The new primal residual is left out. The first update brings it in, with a prediction of x.
    is_near: Any = warm is not None and warm.is_near
    spectrum = Spectrum.of(
        layout, w if warm is None else jnp.where(is_near, warm.point.z - warm.point.s, w)
    )
    left, right, mu = spectrum.left, spectrum.right, cast(Any, FIRST_MU)
    # A block of small entries may still have a large eigenvalue.
    excess = jnp.where(is_near, 1, jnp.maximum(layout.block_max(left), 1))
    w, left, right = w / excess, left / excess, right / excess
    if warm is not None:
        mu = jnp.where(is_near, WARM_MU / warm.change, FIRST_MU)
        left, right = (
            jnp.where(is_near, _logarithm(form, side, mu, warm.change), side)
            for side in (left, right)
        )
        x, w = select(is_near, (warm.point.x, spectrum.compose(left)), (x, w))
    spectrum = dataclasses.replace(spectrum, left=left, right=right)
    return MultiplierState(x, w, spectrum, MultiplierScalars.of(x.dtype, mu=mu))


def _logarithm(form: Form, eigenvalues: Element, mu: Scalar, change: Scalar) -> Element:
    """The eigenvalues of a w for the earlier solution, from those of its z − s."""
    z, s = jnp.maximum(eigenvalues, 0), jnp.maximum(-eigenvalues, 0)
    logarithms = jnp.log(z + WARM_FLOOR * change) - WARM_UPDATES * rates(form, mu) * s
    logarithms = form.layout.where_no_logarithm(lambda: z - rates(form, mu) * s, logarithms)
    return jnp.where(form.layout.is_equality, eigenvalues, logarithms)
