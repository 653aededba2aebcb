"""The two kinds of objective that solvers see: a quadratic, and any smooth convex function."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from scpjax.fusion import dot
from scpjax.fusion.arrays import take
from scpjax.linalg.matrix import Vector, added, hessian_times, in_best_storage, scale
from scpjax.linalg.sparse import Matrix, Pattern, SparseMatrix
from scpjax.linalg.sparse.gram.choice import PLANS_KEPT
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

    @property
    def terms(self) -> Vector:
        """For `Conditions`: what the gradient may be the small difference of."""
        return jnp.abs(self.q)

    def value_and_size(self, x: Vector, gradient: Vector) -> tuple[Scalar, Scalar | None]:
        """For `Conditions`. A quadratic has no constant term."""
        return dot(x, (gradient + self.q) / 2), None


class Smooth(eqx.Module):
    """x ↦ factor·f(unit·x, args) + rest(x) for a caller's f, with derivatives by autodiff.

    Every array that f depends on, whether passed in `args` or closed over, is in `constants`, so
    that batch and derivative rules see it.

    Attributes:
        coarseness: The rounding error of f, as a multiple of that of the arithmetic around it.
        couplings: As in `Composite`. With none, the Hessian is dense.
    """

    function: Callable[..., Scalar] = eqx.field(static=True)
    constants: list[Array]
    unit: Vector
    factor: Scalar
    rest: Quadratic | None = None
    coarseness: float = eqx.field(static=True, default=1.0)
    couplings: tuple[int, ...] | None = eqx.field(static=True, default=None)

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
        return value if self.rest is None else value + self.rest.value(x)

    def gradient(self, x: Vector) -> Vector:
        return jax.grad(self.value)(x)

    def hessian(self, x: Vector) -> Matrix:
        of_f, P = dataclasses.replace(self, rest=None).gradient, getattr(self.rest, "P", None)
        if self.couplings is None:
            return added(jax.jacfwd(of_f)(x), P)
        # One product serves a variable of each group.
        pattern, probes = _coloured(self.couplings)
        images = jax.vmap(lambda dx: jax.jvp(of_f, (x,), (dx,))[1])(probes.astype(x.dtype))
        places = probes.argmax(axis=0)[pattern.columns] * len(x) + pattern.rows
        return added(in_best_storage(SparseMatrix(take(images.ravel(), places), pattern)), P)

    def terms_along(self, x: Vector, dx: Vector, gradient: Vector) -> Pair:
        """What `change_along` needs, pending."""
        slopes = jnp.abs(gradient) + (0 if self.rest is None else self.rest.terms)
        return self.value(x), dot(slopes, jnp.abs(x))

    def change_along(self, x: Vector, dx: Vector, t: Scalar, terms: Pair) -> Pair:
        """f(x + t dx) − f(x), and the size of the terms whose rounding errors it carries."""
        start, variation = terms
        return self.value(x + t * dx) - start, self.coarseness * (jnp.abs(start) + variation)

    def scaled(self, unit: Vector, factor: Scalar) -> "Smooth":
        """x ↦ factor·f(unit·x)."""
        rest = self.rest and self.rest.scaled(unit, factor)
        return dataclasses.replace(
            self, unit=self.unit * unit, factor=self.factor * factor, rest=rest
        )

    def reordered(self, order: np.ndarray) -> "Smooth":
        """The same function of x[order], if its `rest` is linear."""
        function, back = self.function, np.argsort(order)
        unit, rest = jax.tree.map(lambda v: take(v, order), (self.unit, self.rest))
        return dataclasses.replace(
            self, function=lambda x, more: function(take(x, back), more), unit=unit, rest=rest
        )

    def plus_linear(self, slope: Vector) -> "Smooth":
        """x ↦ f(x) + slopeᵀx."""
        rest = Quadratic(None, slope) if self.rest is None else self.rest.plus_linear(slope)
        return dataclasses.replace(self, rest=rest)

    def frozen_unless(self, usable: Bool[Array, ""]) -> "Smooth":
        """Cut the derivatives after a failed solve: f may be NaN there, and 0·NaN is NaN."""
        return select(usable, self, jax.lax.stop_gradient(self))


class Tangent(eqx.Module):
    """A smooth f as `Conditions` see it at one point, which needs no further evaluation."""

    value: Scalar
    slope: Vector
    terms: Vector
    size: Scalar

    def gradient(self, x: Vector) -> Vector:
        return self.slope

    def value_and_size(self, x: Vector, gradient: Vector) -> tuple[Scalar, Scalar | None]:
        return self.value, self.size


Objective = Quadratic | Smooth


@functools.lru_cache(PLANS_KEPT)
def _coloured(couplings: tuple[int, ...]) -> tuple[Pattern, np.ndarray]:
    """The pattern with a full block for each group; and each place in a group, as a mask."""
    groups, n = np.array(couplings), len(couplings)
    members = [np.flatnonzero(groups == group) for group in np.unique(groups[groups >= 0])]
    probes = np.zeros((max(map(len, members)), n), bool)
    for group in members:
        probes[np.arange(len(group)), group] = True
    pairs = [np.reshape(np.meshgrid(group, group), (2, -1)) for group in members]
    rows, columns = np.hstack(pairs)
    return Pattern(rows, columns, (n, n)), probes
