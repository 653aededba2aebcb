"""What every cone is, and the operations that every Euclidean Jordan algebra has."""

import abc
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Element, Run
from scpjax.algebra.differences import EXP, LOG, POSITIVE_PART, SQRT, trace_function
from scpjax.algebra.entropy import distance, entropy
from scpjax.algebra.layout import Layout
from scpjax.algebra.lowner import lowner, lowner_at
from scpjax.algebra.spectral import (
    Eigenvalues,
    Scalar,
    eigenvalues,
    frame,
    inner,
    onto_boundary,
    spectral,
    spectral_sum,
)


class Cone(abc.ABC):
    """A closed convex cone of flat real vectors. Cones are hashable and hold no arrays."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The length of an element."""

    @property
    @abc.abstractmethod
    def runs(self) -> tuple[Run, ...]:
        """The simple blocks of the cone, in order."""

    @functools.cached_property
    def layout(self) -> Layout:
        """The stacked form that solvers work with. Internal."""
        return Layout(self.runs)

    def project(self, x: ArrayLike) -> Element:
        """The nearest point of the cone."""
        layout = self.layout.dual
        projection = lowner(layout, POSITIVE_PART, self._element(x))
        return jnp.where(layout.from_stacked(layout.is_equality), 0, projection)

    def _element(self, x: ArrayLike) -> Element:
        x = jnp.asarray(x)
        if x.shape != (self.dim,) or jnp.iscomplexobj(x):
            raise ValueError(
                f"An element of {self} is a real vector of shape ({self.dim},), not {x.dtype} of "
                f"shape {x.shape}. Use `pack` for a matrix and `jax.vmap` for a batch."
            )
        return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)

    def _pair(self, x: ArrayLike, y: ArrayLike) -> tuple[Element, Element]:
        x, y = self._element(x), self._element(y)
        dtype = jnp.result_type(x, y)
        return x.astype(dtype), y.astype(dtype)


class Algebra(Cone):
    """A Euclidean Jordan algebra, and its cone of squares."""

    @property
    def rank(self) -> int:
        """The number of eigenvalues."""
        return self._algebra.rank

    def identity(self, dtype: DTypeLike | None = None) -> Element:
        """The unit element e."""
        return jnp.asarray(self._algebra.identity, dtype or float)

    def product(self, x: ArrayLike, y: ArrayLike) -> Element:
        """The Jordan product x∘y."""
        return self._algebra.product(*self._pair(x, y))

    def inner(self, x: ArrayLike, y: ArrayLike) -> Scalar:
        """⟨x, y⟩ = tr(x∘y). On a second-order cone this is 2xᵀy."""
        return inner(self._algebra, *self._pair(x, y))

    def trace(self, x: ArrayLike) -> Scalar:
        """The sum of the eigenvalues."""
        x = self._element(x)
        return self.inner(x, self.identity(x.dtype))

    def quadratic(self, x: ArrayLike, y: ArrayLike) -> Element:
        """The quadratic representation Q(x)y = 2x∘(x∘y) − x²∘y."""
        x, y = self._pair(x, y)
        return self._algebra.triple(x, y, x)

    def eigenvalues(self, x: ArrayLike) -> Eigenvalues:
        """The eigenvalues in decreasing order, as in Theorem 2.1.

        A simple eigenvalue has two derivatives. A repeated one has none, and is given the finite
        stand-in ⟨cⱼ, dx⟩ for its row of `frame`. For a symmetric function of them, use `spectral`.
        """
        return eigenvalues(self._algebra, self._element(x))

    def frame(self, x: ArrayLike) -> Float[Array, "rank dim"]:
        """A Jordan frame of x, one idempotent to a row, in the order of `eigenvalues`.

        It has one derivative, in which idempotents of equal eigenvalues do not mix.
        """
        return frame(self._algebra, self._element(x))

    def spectral(self, f: Callable[[Eigenvalues], Scalar], x: ArrayLike) -> Scalar:
        """The spectral function (8) of a symmetric JAX function: f(λ(x)).

        It has two derivatives, and both are right at repeated eigenvalues.
        """
        return spectral(self._algebra, f, self._element(x))

    def spectral_sum(self, phi: Callable[[Scalar], Scalar], x: ArrayLike) -> Scalar:
        """Σ φ(λⱼ), with three derivatives in x. With `jnp.log` this is the log-determinant."""
        x = self._element(x)
        function, parameters = trace_function(phi, x.dtype)
        return spectral_sum(function, x, self._algebra.decompose(x), *parameters)

    def lowner(self, phi: Callable[[Scalar], Scalar], x: ArrayLike) -> Element:
        """The Löwner operator (6) of a scalar JAX function: Σ φ(λⱼ)cⱼ.

        It has two derivatives, in x and in any array that φ closes over, and both are right at
        repeated eigenvalues.
        """
        x = self._element(x)
        function, parameters = trace_function(phi, x.dtype)
        return lowner(self._algebra, function, x, *parameters)

    def exp(self, x: ArrayLike) -> Element:
        """The exponential, which lies inside the cone."""
        return lowner(self._algebra, EXP, self._element(x))

    def log(self, x: ArrayLike) -> Element:
        """The logarithm of an interior point."""
        return lowner(self._algebra, LOG, self._element(x))

    def sqrt(self, x: ArrayLike) -> Element:
        """The square root of a point of the cone, which rounding may have put just outside."""
        layout, x = self._algebra, self._element(x)
        if layout.is_half_line.all():
            return jnp.sqrt(x)
        return lowner_at(SQRT, x, onto_boundary(layout.decompose(x)))

    def entropy(self, x: ArrayLike) -> Scalar:
        """Φ(x) = tr(x∘ln x) of Lemma 3.2: convex, finite on the boundary and +∞ outside."""
        return entropy(self._algebra, self._element(x))

    def distance(self, x: ArrayLike, y: ArrayLike) -> Scalar:
        """H(x, y) = tr(x∘ln x − x∘ln y + y − x) of (12).

        It is +∞ unless x is in the cone, to rounding, and y is in its interior.
        """
        return distance(self._algebra, *self._pair(x, y))

    @property
    def _algebra(self) -> Layout:
        if self.layout.equalities:
            raise ValueError(f"{self} holds a Zero cone, so it is not a Jordan algebra.")
        self.layout.require_symmetric()
        return self.layout


class SimpleAlgebra(Algebra):
    """An algebra that is one block. A subclass supplies `dim`, `rank` and the members below."""

    @property
    def runs(self) -> tuple[Run, ...]:
        return (Run(self, 1),)

    @property
    @abc.abstractmethod
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """For each Peirce coordinate, the i and j of the space Vᵢⱼ that it belongs to."""

    @property
    @abc.abstractmethod
    def block_identity(self) -> np.ndarray:
        """The unit element."""

    @abc.abstractmethod
    def block_product(self, x: Element, y: Element) -> Element:
        """The Jordan product."""

    @abc.abstractmethod
    def decompose(self, x: Element) -> tuple[Float[Array, " rank"], Any]:
        """The eigenvalues in any order, and a pytree that describes a frame for them."""

    @abc.abstractmethod
    def to_peirce(self, basis: Any, h: Element) -> Element:
        """An orthogonal map to Peirce coordinates, in which each idempotent is positive."""

    @abc.abstractmethod
    def from_peirce(self, basis: Any, h: Element) -> Element:
        """The inverse, and transpose, of `to_peirce`."""


def check_size(cone: Cone, field: str) -> None:
    """Make the size in `field` a Python integer, or say what is wrong with it."""
    given, name = getattr(cone, field), type(cone).__name__
    try:
        size = operator.index(given)
    except TypeError:
        raise TypeError(f"The size of {name} must be a fixed integer, not {given!r}.") from None
    if size < 0:
        raise ValueError(f"The size of {name} cannot be negative, and is {size}.")
    object.__setattr__(cone, field, size)
