"""What every cone is, and the operations that every Euclidean Jordan algebra has."""

import abc
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Block, Element, Run, Stacked, StackScaling
from scpjax.algebra.differences import EXP, LOG, POSITIVE_PART, SQRT, trace_function
from scpjax.algebra.entropy import distance, entropy
from scpjax.algebra.layout import Layout
from scpjax.algebra.lowner import lowner, lowner_at
from scpjax.algebra.nesterov_todd import AlgebraScaling, HalfLineScaling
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
from scpjax.algebra.spectrum import Spectrum
from scpjax.fusion.arrays import map_blocks, take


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

    def __getstate__(self) -> Any:
        """The usual state, without caches."""
        state: Any = super().__getstate__()
        fields, slots = state if isinstance(state, tuple) else (state, None)
        return (_without_caches(self, fields), slots) if slots else _without_caches(self, fields)

    def __setstate__(self, state: Any) -> None:
        # The pickles of some releases hold caches, which may be stale.
        fields, slots = state if isinstance(state, tuple) else (state, {})
        for name, value in (_without_caches(self, fields) | slots).items():
            object.__setattr__(self, name, value)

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
        return spectral_sum(function, x, Spectrum.of(self._algebra, x), *parameters)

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
        return lowner_at(SQRT, x, onto_boundary(Spectrum.of(layout, x)))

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


class SimpleAlgebra(Algebra, Block):
    """An algebra that is one block.

    A subclass supplies `dim`, `rank`, `pairs`, `block_identity`, `block_product`, `decompose`,
    `to_peirce` and `from_peirce`. The rest of what `Block` asks for follows from them.
    """

    has_logarithm = True

    @property
    def runs(self) -> tuple[Run, ...]:
        return (Run(self, 1),)

    @property
    def scaling(self) -> type[StackScaling]:
        return HalfLineScaling if self.dim == 1 else AlgebraScaling

    @abc.abstractmethod
    def decompose(self, x: Element) -> tuple[Float[Array, " rank"], Any]:
        """The eigenvalues in any order, and a pytree that describes a frame for them."""

    def decompose_stack(self, v: Stacked) -> tuple[Stacked, Stacked, Any]:
        return self._in_pairs(*map_blocks(self.decompose, v))

    def misalignment(self, s: Stacked, z: Stacked) -> Stacked:
        return map_blocks(self.block_product, s, z)

    def _in_pairs(self, eigenvalues: Array, bases: Any) -> tuple[Stacked, Stacked, Any]:
        left, right = (take(eigenvalues, side, axis=1) for side in self.pairs)
        return left, right, bases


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


def _without_caches(cone: Cone, state: dict[str, Any] | None) -> dict[str, Any]:
    def is_cache(name: str) -> bool:
        return isinstance(getattr(type(cone), name, None), functools.cached_property)

    return {name: value for name, value in (state or {}).items() if not is_cache(name)}
