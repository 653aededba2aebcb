"""A point, and the terms of the optimality conditions at it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Element
from scpjax.form.objective import Scalar
from scpjax.linalg.matrix import Vector, largest


class Point(NamedTuple):
    """A primal point, its slack and a dual point."""

    x: Vector
    s: Element
    z: Element


class Balance(NamedTuple):
    """The sum of terms that should cancel, and the size of those terms."""

    residual: Array
    size: Array

    @property
    def relative(self) -> Scalar:
        return largest(self.residual / (1 + self.size))


class Conditions(NamedTuple):
    """Primal feasibility, stationarity and the duality gap, with the objective's value."""

    primal: Balance
    dual: Balance
    gap: Balance
    value: Scalar

    @property
    def residuals(self) -> Float[Array, "3"]:
        return jnp.stack([self.primal.relative, self.dual.relative, self.gap.relative])
