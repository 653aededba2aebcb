"""Hermitian matrices over the quaternions and octonions, held as arrays of real components."""

import functools

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Element
from scpjax.algebra.hermitian import Hermitian
from scpjax.fusion.matmul import einsum


def conjugation(components: int) -> np.ndarray:
    """The sign that conjugation puts on each component."""
    return np.where(np.arange(components), -1.0, 1.0)


@functools.cache
def multiplication_table(components: int) -> np.ndarray:
    """The T with eₐe_b = Σ T[a, b, c]e_c, by the doubling (p, q)(r, s) = (pr − s̄q, sp + qr̄)."""
    if components == 1:
        return np.ones((1, 1, 1))
    half = components // 2
    inner, signs = multiplication_table(half), conjugation(half)[None, :, None]
    swapped = inner.transpose(1, 0, 2)
    table = np.zeros((components,) * 3)
    table[:half, :half, :half] = inner
    table[half:, half:, :half] = -swapped * signs
    table[:half, half:, half:] = swapped
    table[half:, :half, half:] = inner * signs
    return table


def multiply(
    left: Float[Array, "components m k"], right: Float[Array, "components k n"]
) -> Float[Array, "components m n"]:
    """The matrix product, as one real matrix product."""
    table = multiplication_table(len(left)).astype(left.dtype)
    return einsum("bcij,bjl->cil", einsum("abc,aij->bcij", table, left), right)


def adjoint(matrix: Float[Array, "components m n"]) -> Float[Array, "components n m"]:
    """The conjugate transpose."""
    return matrix.mT * conjugation(len(matrix)).astype(matrix.dtype)[:, None, None]


def polar(vector: Array, fallback: ArrayLike) -> tuple[Float[Array, ""], Array]:
    """The length and direction of a vector. The direction is a unit even if squares underflow."""
    largest = jnp.max(jnp.abs(vector))
    vanishes = largest < jnp.finfo(vector.dtype).tiny
    scaled = jnp.where(vanishes, fallback, vector / jnp.where(vanishes, 1, largest))
    length = jnp.sqrt(jnp.sum(scaled * scaled))
    return largest * length, scaled / length


class Hypercomplex(Hermitian):
    """The matrix algebras that JAX has no dtype for. Components lie on a matrix's last axis."""

    def pack(self, matrix: ArrayLike) -> Float[Array, "... dim"]:
        """The element for the Hermitian part of a matrix, or of each in a batch."""
        matrix = jnp.asarray(matrix)
        if matrix.shape[-3:] != (self.k, self.k, self.components) or jnp.iscomplexobj(matrix):
            raise ValueError(
                f"{self} packs a real array of shape (..., {self.k}, {self.k}, {self.components}), "
                f"not {matrix.dtype} of shape {matrix.shape}."
            )
        parts = jnp.moveaxis(matrix, -1, -3) / 2
        mirrored = jnp.concatenate([parts[..., :1, :, :], -parts[..., 1:, :, :]], axis=-3).mT
        return self.from_components(parts + mirrored)

    def unpack(self, x: ArrayLike) -> Float[Array, "... k k components"]:
        """The matrix of an element, or of each in a batch."""
        return jnp.moveaxis(self.to_components(self._packed(x)), -3, -1)

    def block_product(self, x: Element, y: Element) -> Element:
        product = multiply(self.to_components(x), self.to_components(y))
        return self.from_components(product + adjoint(product)) / 2
