"""The Newton system by conjugate gradients on its Schur complement, with products alone.

It serves large matrix blocks. Their AᵀWA is cheap to form only for weights of low rank, so the
nearest such matrix preconditions. Where no matrix of that order fits, a diagonal does.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Protocol, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from scpjax.algebra.blocks import Element
from scpjax.algebra.spectrum import Spectrum
from scpjax.fusion import Flag, norm, together
from scpjax.fusion.arrays import map_blocks, or_one
from scpjax.linalg.dense.cholesky import Ridge
from scpjax.linalg.krylov import KrylovIterate, Scalar, conjugate_gradients
from scpjax.linalg.matrix import Vector, diagonal, hessian_times, transpose_times
from scpjax.linalg.rotated import Rotated
from scpjax.linalg.sparse import Matrix
from scpjax.linalg.sparse.gram.kronecker import Kronecker
from scpjax.linalg.sparse.gram.terms import nearest

# Weights that differ by less than this share are the same to a preconditioner.
SAME = 1e-3
# The most iterations of one solve, and of a brief one.
MOST, FEW = 2000, 50


class Preconditioner(Protocol):
    def solve(self, top: Vector) -> Vector: ...


class Diagonal(eqx.Module):
    entries: Vector

    def solve(self, top: Vector) -> Vector:
        return top / self.entries


class IterativeFactor(eqx.Module):
    """The system, and a preconditioner for it.

    Attributes:
        forcing: The share of a right side that a solve may leave as its residual.
        is_exact: Whether the preconditioner is the system itself.
    """

    hessian: Matrix | None
    A: Rotated
    weights: Element
    ridge: Ridge
    near: Preconditioner
    is_exact: Flag | bool
    forcing: float = eqx.field(static=True)
    is_brief: Flag | bool = False

    @classmethod
    def with_factor(
        cls,
        hessian: Matrix | None,
        A: Rotated,
        weights: Element,
        ridge: Ridge,
        forcing: float,
        routes: list[list[Kronecker]],
        factor: Callable[[Element], Preconditioner],
    ) -> "IterativeFactor":
        """`factor` forms the `nearest` weights in the blocks of each stack's `routes`."""
        layout = cast(Spectrum, A.spectrum).layout
        parts = layout.split(weights)
        for index, of_stack in enumerate(routes):
            if of_stack:
                members = np.concatenate([route.group.members for route in of_stack])
                chosen = np.isin(np.arange(len(parts[index])), members)[:, None]
                changed = map_blocks(functools.partial(nearest, of_stack[0].block), parts[index])
                parts[index] = jnp.where(chosen, changed, parts[index])
        near, formed = factor(weights), layout.join(parts, weights)
        # The heaviest weights stand for infinity, so those that were formed serve as well.
        weights = jnp.where(weights >= (1 - SAME) * layout.block_max(weights), formed, weights)
        is_exact = jnp.all(jnp.abs(weights - formed) <= SAME * formed + jnp.min(ridge) * SAME)
        return cls(hessian, A, weights, ridge, near, is_exact, forcing)

    @classmethod
    def with_diagonal(
        cls, hessian: Matrix | None, A: Rotated, weights: Element, ridge: Ridge, forcing: float
    ) -> "IterativeFactor":
        layout = cast(Spectrum, A.spectrum).layout
        entries = transpose_times(jax.tree.map(jnp.square, A.A), layout.block_max(weights)) + ridge
        near = Diagonal(or_one(entries if hessian is None else entries + diagonal(hessian)))
        return cls(hessian, A, weights, ridge, near, False, forcing)

    def within(self, is_brief: Flag | bool) -> "IterativeFactor":
        return dataclasses.replace(self, is_brief=is_brief)

    def solve(self, top: Vector) -> Vector:
        return self._solve(top, *together(norm(top)))

    def solve_saddle(self, A: Rotated, top: Vector, bottom: Element) -> tuple[Vector, Element]:
        sizes = together(norm(top), norm(jnp.minimum(self.weights, 1) * bottom))
        dx = self._solve(top + A.transpose_times(self.weights * bottom), jnp.maximum(*sizes))
        return dx, self.weights * (A.times(dx) - bottom)

    def _solve(self, side: Vector, size: Scalar) -> Vector:
        def times(dx: Vector) -> Vector:
            rows = self.A.transpose_times(self.weights * self.A.times(dx))
            return hessian_times(self.hessian, dx) + self.ridge * dx + rows

        def goes_on(last: KrylovIterate) -> Flag:
            is_far = together(norm(last.residual))[0] > self.forcing * size
            return is_far & (last.coefficients.iterations < jnp.where(self.is_brief, FEW, MOST))

        return conjugate_gradients(times, self.near.solve, side, goes_on, self.is_exact).solution
