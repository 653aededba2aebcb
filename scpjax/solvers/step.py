"""What the steps of all phases share: the residuals, the linear model, and its solution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Element
from scpjax.algebra.spectrum import Spectrum
from scpjax.form import Form
from scpjax.form.objective import Scalar
from scpjax.fusion import dot, together
from scpjax.linalg.matrix import Vector, transpose_times
from scpjax.linalg.newton import Factor, NewtonSystem
from scpjax.linalg.refinement import refined_solve

Unknowns = Float[Array, " n+dim"]
"""dx and then dz, which is in Peirce coordinates. A right-hand side has the same form."""

# This gives a pivot to a variable that nothing holds. More would slow a problem with a large x.
RIDGE = {"float64": 1e-15, "float32": 1e-6}


class Candidate(NamedTuple):
    """A point that a phase has reached, and a cheap estimate of its relative gap."""

    x: Vector
    z: Element
    gap: Scalar


class Residuals(NamedTuple):
    """A point, and there ∇f, ∇f + Aᵀz and Ax − b."""

    x: Vector
    z: Element
    gradient: Vector
    dual: Vector
    primal: Element

    @classmethod
    def at(cls, form: Form, x: Vector, z: Element) -> "Residuals":
        gradient = form.objective.gradient(x)
        return cls(x, z, gradient, gradient + transpose_times(form.A, z), form.A @ x - form.b)


class LinearModel(NamedTuple):
    """A phase's Newton system: (∇²f dx + Aᵀdz, A dx − W⁻¹dz) = `side`.

    Attributes:
        inverse_weights: The pair weights of W⁻¹ in the `frame`.
        weights: Those of W, regularised for the factor.
        accuracy: The residual down to which a solve is refined, or inf.
        damping: What the factor adds to ∇²f, beyond the ridge.
    """

    frame: Spectrum
    weights: Element
    inverse_weights: Element
    side: Unknowns
    accuracy: Scalar
    damping: Scalar | None = None

    @property
    def right_side(self) -> Unknowns:
        """The side, with its rows in Peirce coordinates."""
        top, bottom = jnp.split(self.side, [len(self.side) - len(self.weights)])
        return jnp.concatenate([top, self.frame.to_peirce(bottom)])


class Factored(NamedTuple):
    """A model, ready for any side. The last two fields are as in `refined_solve`."""

    model: LinearModel
    system: NewtonSystem
    factor: Factor
    is_damped: bool
    is_brief: Any

    def solve(self, right_side: Unknowns) -> Unknowns:
        A, inverse_weights = self.system.A, self.model.inverse_weights
        n = len(right_side) - len(inverse_weights)

        def times(d: Unknowns) -> Unknowns:
            dx, dz = d[:n], d[n:]
            top = self.system.hessian_times(dx) + A.transpose_times(dz)
            return jnp.concatenate([top, A.times(dx) - inverse_weights * dz])

        def regularised(side: Unknowns) -> Unknowns:
            return jnp.concatenate(self.factor.solve_saddle(A, side[:n], side[n:]))

        unit = 1 / (1 + jnp.pad(inverse_weights, (n, 0)))
        return refined_solve(
            *(times, regularised, right_side, self.model.accuracy, unit),
            is_damped=self.is_damped,
            is_brief=self.is_damped or self.is_brief,
        )


class NewtonStep(NamedTuple):
    """A full step, and its `image` A dx."""

    dx: Vector
    image: Element
    candidate: Candidate

    @classmethod
    def of(cls, form: Form, at: Residuals, frame: Spectrum, solution: Unknowns) -> "NewtonStep":
        dx, dz = jnp.split(solution, [len(at.x)])
        z, image = at.z + frame.from_peirce(dz), form.A @ dx
        x = at.x + dx
        overlap, slope, support = together(
            dot(z, at.primal + image), dot(at.gradient, x), dot(form.b, z)
        )
        # Objectives that lie far apart are as promising: the point may be a certificate.
        gap = jnp.minimum(jnp.abs(overlap) / (1 + jnp.abs(slope)), 1 / jnp.abs(slope + support))
        return cls(dx, image, Candidate(x, z, gap))


def ridge(form: Form, share: Vector | float = 1.0) -> Any:
    """With this `share` of what rounded data call for."""
    return RIDGE[form.b.dtype.name] + share * form.least_ridge
