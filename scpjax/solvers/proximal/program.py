"""The problem that the proximal algorithm works on, and the sizes of its quantities at a point."""

from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from scpjax.algebra.blocks import Element
from scpjax.algebra.layout import Layout
from scpjax.algebra.spectrum import Spectrum
from scpjax.form import Form
from scpjax.form.objective import Scalar, Smooth
from scpjax.linalg.matrix import (
    in_best_storage,
    largest,
    largest_entries,
    scale,
    take_rows,
    transpose_times,
)
from scpjax.linalg.scaled import Scaled
from scpjax.linalg.sparse import Matrix

Rows = Float[Array, " m"]

# A solution or a gradient may be zero, so each is measured against at least this share of its
# size at the start, or of 1 if that is less.
LEAST_SIZE = {"float64": 1e-4, "float32": 1e-1}


class Program(eqx.Module):
    """CSCP (1) with equalities. x is in stacked order, and each row of A has largest entry 1."""

    objective: Smooth
    transposed: Matrix
    """Aᵀ, whose columns are elements."""
    b: Rows
    row_unit: Rows
    """What 1 in each row of Ax − b is in the caller's units."""
    layout: Layout = eqx.field(static=True)

    @classmethod
    def of(cls, objective: Smooth, A: Matrix, b: Rows, layout: Layout) -> "Program":
        """`layout` gives the order of x in the objective and in A."""
        ones, objective = jnp.ones(layout.dim, b.dtype), objective.reordered(layout.order)
        A = in_best_storage(A)
        peak = largest_entries(lax.stop_gradient(A))[0]
        unit = jnp.where((peak > 0) & (peak < jnp.inf), peak, 1)
        transposed = take_rows(scale(A, 1 / unit, ones).T, layout.order)
        return cls(objective, transposed, b / unit, unit, layout.stacked)

    def image(self, x: Element) -> Rows:
        """Ax."""
        return transpose_times(self.transposed, x)

    def transpose_times(self, z: Rows) -> Element:
        """Aᵀz."""
        return self.transposed @ z


class InSlacks(eqx.Module):
    """A form with a `variable_cone`, as a program in its slacks. They are x in another `unit`."""

    program: Program
    unit: Element
    cone: Layout = eqx.field(static=True)

    @classmethod
    def of(cls, form: Form) -> "InSlacks":
        cone, m = cast(Layout, form.variable_cone), form.layout.equalities
        A = form.A.formed() if isinstance(form.A, Scaled) else form.A
        unit = -(A @ jnp.ones(cone.dim, form.b.dtype))[m:]
        columns, one = 1 / cone.from_stacked(unit), jnp.ones((), unit.dtype)
        equalities = scale(take_rows(A, np.arange(m)), jnp.ones(m, unit.dtype), columns)
        objective = cast(Smooth, form.objective).scaled(columns, one)
        return cls(Program.of(objective, equalities, form.b[:m], cone), unit, cone)

    def slack(self, x: Element) -> Element:
        return self.unit * self.cone.to_stacked(x)

    def variable(self, s: Element) -> Element:
        return self.cone.from_stacked(s / self.unit)


class Iterate(NamedTuple):
    """An interior point, kept as the decomposition of w = ln x, and what follows from it."""

    spectrum: Spectrum
    w: Element
    x: Element
    value: Scalar
    gradient: Element

    @classmethod
    def at(cls, objective: Smooth, spectrum: Spectrum) -> "Iterate":
        # x never underflows, nor does the 1/x² in the Hessian of a logarithm overflow.
        lowest = jnp.finfo(spectrum.left.dtype).tiny ** 0.4
        x = spectrum.compose(jnp.maximum(jnp.exp(spectrum.left), lowest))
        w = spectrum.compose(spectrum.left)
        return cls(spectrum, w, x, *jax.value_and_grad(objective.value)(x))

    @property
    def in_domain(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient + self.w + self.x).all()


class Sizes(NamedTuple):
    """The natural units at a point. They make the method and its test independent of scale."""

    x: Scalar
    gradient: Scalar
    """The largest of the terms that cancel in ∇f + Aᵀz."""
    objective_gradient: Scalar
    """The same for ∇f alone."""

    @property
    def curvature(self) -> Scalar:
        return self.gradient / self.x


def sizes_at(program: Program, iterate: Iterate, z: Rows, start: Iterate) -> Sizes:
    """Measure a point of a run that began at `start`."""
    x, gradient, objective = iterate.x, iterate.gradient, program.objective
    # Beside a kink or the edge of the domain the Hessian is huge, and would excuse any residual.
    # So it counts only as far as the gradient really changes over a long distance.
    secant = jnp.nan_to_num(2 * jnp.abs(gradient - objective.gradient(x / 2)), posinf=0)
    secant = jnp.maximum(secant, jnp.abs(gradient - start.gradient))
    hessian_x = jax.jvp(objective.gradient, (x,), (x,))[1]
    abs_hessian_x = jnp.fmin(jnp.abs(hessian_x), secant)

    of_objective = largest(jnp.stack([gradient, abs_hessian_x])) + least_size(start.gradient)
    whole = jnp.maximum(of_objective, largest(program.transpose_times(z)))
    return Sizes(largest(x) + least_size(start.x), whole, of_objective)


def least_size(at_start: Element) -> Scalar:
    """What a vector is measured against when it has become zero."""
    size = largest(at_start)
    return LEAST_SIZE[size.dtype.name] * jnp.where(size > 0, jnp.minimum(size, 1), 1)


def first_iterate(program: Program, x0: Element) -> Iterate:
    """The iterate at x0. It is not `in_domain` unless x0 is interior and f is finite there."""
    layout = program.layout
    return Iterate.at(program.objective, map_eigenvalues(jnp.log, Spectrum.of(layout, x0)))


def map_eigenvalues(phi: Callable[[Element], Element], spectrum: Spectrum) -> Spectrum:
    """The decomposition of φˢᶜ(x) of (6), from that of x."""
    return Spectrum(spectrum.layout, phi(spectrum.left), phi(spectrum.right), spectrum.bases)
