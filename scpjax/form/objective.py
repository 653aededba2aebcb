"""The two kinds of objective that solvers see: a quadratic, and any smooth convex function."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from scpjax.fusion import dot
from scpjax.linalg.matrix import Square, Vector, hessian_times, scale
from scpjax.linalg.sparse import Matrix
from scpjax.xla.branches import select

Scalar = Float[Array, ""]
Pair = tuple[Scalar, Scalar]


class Quadratic(eqx.Module):
    """½xᵀPx + qᵀx. P is None for a linear objective."""

    P: Matrix | None
    q: Vector
    coarseness: ClassVar[float] = 1.0

    def value(self, x: Vector) -> Scalar:
        return x @ (self.gradient(x) + self.q) / 2

    def gradient(self, x: Vector) -> Vector:
        return self.q if self.P is None else self.P @ x + self.q

    def hessian(self, x: Vector) -> Matrix | None:
        return self.P

    def terms_along(self, x: Vector, dx: Vector, gradient: Vector) -> Pair:
        """What `change_along` needs, pending."""
        return dot(gradient, dx), dot(dx, hessian_times(self.P, dx))

    def change_along(self, x: Vector, dx: Vector, t: Scalar, terms: Pair) -> Pair:
        """f(x + t dx) − f(x), and the size of the terms whose rounding errors it carries."""
        slope, curvature = terms
        return t * (slope + t * curvature / 2), jnp.abs(t * slope)

    def scaled(self, unit: Vector, factor: Scalar) -> "Quadratic":
        """x ↦ factor·f(unit·x)."""
        P = None if self.P is None else scale(self.P, factor * unit, unit)
        return Quadratic(P, factor * unit * self.q)

    def plus_linear(self, slope: Vector) -> "Quadratic":
        """x ↦ f(x) + slopeᵀx."""
        return Quadratic(self.P, self.q + slope)

    def frozen_unless(self, usable: Bool[Array, ""]) -> "Quadratic":
        """A quadratic is finite everywhere, so a failed solve needs no guard on its data."""
        return self

    def value_and_variation(self, x: Vector, gradient: Vector) -> tuple[Scalar, Scalar | float]:
        """For `Conditions`. A quadratic has no constant term."""
        return dot(x, (gradient + self.q) / 2), math.inf


class Smooth(eqx.Module):
    """x ↦ factor·f(unit·x, args) + linearᵀx for a caller's f, with derivatives by autodiff.

    Every array that f depends on, whether passed in `args` or closed over, is in `constants`, so
    that batch and derivative rules see it.

    Attributes:
        coarseness: The rounding error of f, as a multiple of that of the arithmetic around it.
    """

    function: Callable[..., Scalar] = eqx.field(static=True)
    constants: list[Array]
    unit: Vector
    factor: Scalar
    linear: Vector | None = None
    coarseness: float = eqx.field(static=True, default=1.0)

    @classmethod
    def of(
        cls, f: Callable[[Vector, Any], Scalar], args: Any, like: Vector, dtype: DTypeLike
    ) -> "Smooth":
        """Trace f, which works in `dtype`, at a vector with the shape and dtype of `like`."""
        traced, shape = jax.make_jaxpr(lambda x: f(x, args), return_shape=True)(like)
        if getattr(shape, "shape", None) != () or not jnp.issubdtype(shape.dtype, jnp.floating):
            raise ValueError(f"f must return one real number, but it returns {shape}.")
        jaxpr = traced.jaxpr

        def function(x: Vector, constants: list[Array]) -> Scalar:
            return jnp.asarray(jax.core.eval_jaxpr(jaxpr, constants, x)[0], x.dtype)

        coarseness = float(jnp.finfo(dtype).eps) / float(jnp.finfo(like.dtype).eps)
        units = jnp.ones_like(like), jnp.ones((), like.dtype)
        return cls(function, list(traced.consts), *units, coarseness=coarseness)

    def value(self, x: Vector) -> Scalar:
        value = self.factor * self.function(self.unit * x, self.constants)
        return value if self.linear is None else value + self.linear @ x

    def gradient(self, x: Vector) -> Vector:
        return jax.grad(self.value)(x)

    def hessian(self, x: Vector) -> Square:
        return jax.jacfwd(self.gradient)(x)

    def terms_along(self, x: Vector, dx: Vector, gradient: Vector) -> Pair:
        """What `change_along` needs, pending."""
        slopes = jnp.abs(gradient) + (0 if self.linear is None else jnp.abs(self.linear))
        return self.value(x), dot(slopes, jnp.abs(x))

    def change_along(self, x: Vector, dx: Vector, t: Scalar, terms: Pair) -> Pair:
        """f(x + t dx) − f(x), and the size of the terms whose rounding errors it carries."""
        start, variation = terms
        return self.value(x + t * dx) - start, self.coarseness * (jnp.abs(start) + variation)

    def scaled(self, unit: Vector, factor: Scalar) -> "Smooth":
        """x ↦ factor·f(unit·x)."""
        linear = None if self.linear is None else factor * unit * self.linear
        return dataclasses.replace(
            self, unit=self.unit * unit, factor=self.factor * factor, linear=linear
        )

    def plus_linear(self, slope: Vector) -> "Smooth":
        """x ↦ f(x) + slopeᵀx."""
        return dataclasses.replace(
            self, linear=slope if self.linear is None else self.linear + slope
        )

    def frozen_unless(self, usable: Bool[Array, ""]) -> "Smooth":
        """Cut the derivatives after a failed solve: f may be NaN there, and 0·NaN is NaN."""
        return select(usable, self, jax.lax.stop_gradient(self))

    def value_and_variation(self, x: Vector, gradient: Vector) -> tuple[Scalar, Scalar | float]:
        """For `Conditions`."""
        return self.value(x), dot(jnp.abs(x), jnp.abs(gradient))


Objective = Quadratic | Smooth
