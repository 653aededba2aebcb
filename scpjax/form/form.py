"""The one form that solvers and derivatives work on: min f(x) with Ax + s = b and s in K."""

import dataclasses
from typing import NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from scpjax.algebra.blocks import Element
from scpjax.algebra.differences import POSITIVE_PART, ScalarFunction
from scpjax.algebra.layout import Layout
from scpjax.algebra.lowner import lowner_at
from scpjax.algebra.softening import SOFT_POSITIVE_PART, soft_except
from scpjax.algebra.spectrum import Spectrum
from scpjax.form.conditions import Balance, Conditions, Point
from scpjax.form.objective import Objective, Quadratic, Scalar, Tangent
from scpjax.fusion import dot, highest, norm
from scpjax.linalg.matrix import Vector, scale, transpose_times
from scpjax.linalg.sparse import Matrix


class Softness(NamedTuple):
    """Smoothing: z = exp(log_centre − s/epsilon) takes the place of complementarity.

    Both have an entry for each row and are constant within a block. Equality rows and
    nonsymmetric blocks ignore them, and hold exactly.
    """

    epsilon: Element
    log_centre: Element


class Form(eqx.Module):
    """A problem with finite data, and its rows in stacked order.

    A row whose bound was +inf is not `active`, and its entry of b is a stand-in. `least_ridge` is
    the curvature below which the rounding of the data decides the sign, once they are scaled.
    It `may_be_rotated` if the first two rows of a second-order cone may share a variable.
    With a `variable_cone`, x itself is in that cone: the rows after the equalities are −I in units.
    """

    objective: Objective
    A: Matrix
    b: Element
    active: Bool[Array, " dim"]
    layout: Layout = eqx.field(static=True)
    softness: Softness | None = None
    least_ridge: float = eqx.field(static=True, default=0.0)
    may_be_rotated: bool = eqx.field(static=True, default=False)
    variable_cone: Layout | None = eqx.field(static=True, default=None)

    @property
    def is_unsmoothed(self) -> np.ndarray:
        """The rows that smoothing leaves as they are."""
        return self.layout.is_equality | ~self.layout.has_logarithm

    @property
    def is_plain_conic(self) -> bool:
        """Whether it is a plain cone program: linear optimality conditions, and s∘z = 0."""
        return isinstance(self.objective, Quadratic) and self.softness is None

    def value(self, x: Vector, usable: Bool[Array, ""]) -> Scalar:
        return self.objective.frozen_unless(usable).value(x)

    def conditions(self, point: Point, images: tuple[Element, Vector] | None = None) -> Conditions:
        """Ax + s = b, ∇f + Aᵀz = 0 and xᵀ∇f + bᵀz = 0. `images` are Ax and Aᵀz, if known.

        A smooth f must first give way to its `Tangent` at x.
        """
        (x, s, z), objective = point, cast(Quadratic | Tangent, self.objective)
        image, A_z = images or (self.A @ x, transpose_times(self.A, z))
        image, s, b = (jnp.where(self.active, rows, 0) for rows in (image, s, self.b))
        gradient = objective.gradient(x)
        terms = jnp.maximum(jnp.maximum(jnp.abs(gradient), jnp.abs(A_z)), objective.terms)
        return Conditions(
            # A bound counts in its own block alone, so that one huge bound excuses no other row.
            Balance(image + s - b, norm(image), self.layout.block_max(jnp.abs(b))),
            Balance(gradient + A_z, highest(terms)),
            dot(x, gradient),
            dot(b, z),
            *objective.value_and_size(x, gradient),
        )

    def smoothed(self, epsilon: Scalar) -> "Form":
        """One exact step of (28)-(29) from z = e with μ = 1/ε."""
        by_row = epsilon * self.layout.trace_scale.astype(epsilon.dtype)
        return dataclasses.replace(self, softness=Softness(by_row, jnp.zeros_like(by_row)))

    def without_inactive_rows(self) -> "Form":
        """Replace each inactive row by 0 ≤ 1, which no solver needs to treat specially."""
        if not self.layout.is_half_line.any():
            return self
        dtype = self.b.dtype
        A = scale(self.A, self.active.astype(dtype), jnp.ones(self.A.shape[1], dtype))
        return dataclasses.replace(self, A=A, b=jnp.where(self.active, self.b, 1))

    @property
    def splitting(self) -> tuple[ScalarFunction, tuple[Element, ...]]:
        """The scalar function, and its parameters, whose Löwner operator takes z − s to z."""
        if self.softness is None:
            return POSITIVE_PART, ()
        if self.layout.has_logarithm.all():
            return SOFT_POSITIVE_PART, self.softness
        return soft_except(~self.layout.has_logarithm), self.softness

    def dual_part(self, v: Element, spectrum: Spectrum) -> Element:
        """The z of v = z − s. Without smoothing, this is the projection on the dual cone."""
        phi, parameters = self.splitting
        return self.off_cone(v, lowner_at(phi, v, spectrum, *parameters))

    def off_cone(self, on_equalities: Element | float, on_cones: Element) -> Element:
        """Complete a dual quantity: its own value on equality rows, and zero on inactive rows."""
        rows = jnp.where(self.active, on_cones, 0)
        return jnp.where(self.layout.is_equality, on_equalities, rows)
