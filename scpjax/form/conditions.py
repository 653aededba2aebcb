"""A point, and the terms of the optimality conditions at it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from scpjax.algebra.blocks import Element
from scpjax.form.objective import Scalar
from scpjax.fusion import norm
from scpjax.linalg.matrix import Vector


class Point(NamedTuple):
    """A primal point, its slack and a dual point."""

    x: Vector
    s: Element
    z: Element


class Balance(NamedTuple):
    """The sum of terms that should cancel, and the size of those terms."""

    residual: Array
    size: Scalar
    row_size: Array | float = 0.0
    """That of terms which count in their own rows alone."""

    @property
    def relative(self) -> Scalar:
        """The relative residual, pending."""
        return norm(self.residual / (1 + jnp.maximum(self.size, self.row_size)))


class Conditions(NamedTuple):
    """Primal feasibility, stationarity and the duality gap. The scalars are pending at first.

    Attributes:
        slope: xᵀ∇f, which cancels `support`, bᵀz, at a solution.
        size: What stands in for the `value` of an f that may hold a large constant.
    """

    primal: Balance
    dual: Balance
    slope: Scalar
    support: Scalar
    value: Scalar
    size: Scalar | None = None

    @property
    def gap(self) -> Scalar:
        return jnp.abs(self.slope + self.support)

    @property
    def gap_size(self) -> Scalar:
        """What the gap is measured against."""
        return 1 + (jnp.abs(self.value) if self.size is None else self.size)
