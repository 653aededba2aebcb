"""A dense matrix [H B; Bᵀ −C] with H and C definite, as two Cholesky factors."""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from scpjax.fusion.matmul import matmul
from scpjax.linalg.dense.cholesky import Cholesky, InverseFactor, fastest_factor
from scpjax.linalg.matrix import Square, Vector
from scpjax.small.dense import SMALL_ORDER
from scpjax.xla.members import per_member

T = TypeVar("T")


class QuasiDefinite(eqx.Module):
    """H = LLᵀ, Y = L⁻¹B and the factor of C + YᵀY."""

    first: Cholesky | InverseFactor
    coupling: Float[Array, "positives negatives"]
    second: Cholesky | InverseFactor

    @classmethod
    def of(cls, upper: Square, positives: int, ridge: Vector) -> "QuasiDefinite":
        """Factor the matrix with this upper triangle. `ridge` is the least size of each pivot."""
        orders = positives, len(upper) - positives
        return _for_orders(orders, functools.partial(_factor, positives))(upper, ridge)

    def solve(self, right_side: Vector) -> Vector:
        return _for_orders(self.coupling.shape, _solve)(self, right_side)


def _for_orders(orders: tuple[int, ...], function: Callable[..., T]) -> Callable[..., T]:
    """Members in lanes stay there, unless they need a library."""
    return function if max(orders) <= SMALL_ORDER else per_member(function)


def _factor(k: int, upper: Square, ridge: Vector) -> QuasiDefinite:
    def definite(matrix: Square, ridge: Vector) -> Cholesky | InverseFactor:
        # Rounding may have taken a diagonal entry below its bound, where no relative shift helps.
        return fastest_factor(matrix, jnp.maximum(ridge - jnp.diagonal(matrix), 0))

    first, coupling = definite(upper[:k, :k], ridge[:k]), upper[:k, k:]
    rest = -upper[k:, k:]
    if coupling.size:
        coupling = first.forward(coupling)
        rest += matmul(coupling.T, coupling)
    return QuasiDefinite(first, coupling, definite(rest, ridge[k:]))


def _solve(matrix: QuasiDefinite, right_side: Vector) -> Vector:
    k, coupling = len(matrix.coupling), matrix.coupling
    if not coupling.size:
        return matrix.first.solve(right_side) if k else -matrix.second.solve(right_side)
    half = matrix.first.forward(right_side[:k])
    bottom = matrix.second.solve(matmul(half, coupling) - right_side[k:])
    half -= matmul(coupling, bottom)
    return jnp.concatenate([matrix.first.backward(half), bottom])
