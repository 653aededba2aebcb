"""The second-order cone, whose algebra is the spin factor. Every operation is O(n)."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Element, Run, StackScaling
from scpjax.algebra.cone import SimpleAlgebra, check_size
from scpjax.algebra.nesterov_todd import SecondOrderScaling
from scpjax.algebra.orthant import HALF_LINE
from scpjax.fusion.arrays import fold

Reflector = Float[Array, " dim-1"]
ROOT_TWO = math.sqrt(2)


@dataclasses.dataclass(frozen=True)
class SecondOrder(SimpleAlgebra):
    """Vectors (t, u) of length n with ‖u‖ ≤ t. The eigenvalues are t ± ‖u‖.

    A frame is (1, ±d)/2 for a unit vector d. The Peirce coordinates are the components along
    those two, then the rest of u after the Householder reflection that takes d to the first axis.
    The basis is that reflection's vector v, of length √2, so that a rotation needs no division.
    """

    n: int

    def __post_init__(self) -> None:
        check_size(self, "n")

    def __hash__(self) -> int:
        # A pickled layout hashes its blocks, which may be before their size has been restored.
        return hash(getattr(self, "n", None))

    @property
    def dim(self) -> int:
        return self.n

    @property
    def rank(self) -> int:
        return min(self.n, 2)

    @property
    def scaling(self) -> type[StackScaling]:
        return SecondOrderScaling

    @property
    def runs(self) -> tuple[Run, ...]:
        return (Run(self, 1) if self.n > 1 else Run(HALF_LINE, self.n),)

    @functools.cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        index = np.arange(self.n)
        return (index == 1).astype(int), (index > 0).astype(int)

    @property
    def block_identity(self) -> np.ndarray:
        return np.eye(1, self.n)[0]

    def block_product(self, x: Element, y: Element) -> Element:
        return jnp.concatenate([_dot(x, y)[None], x[0] * y[1:] + y[0] * x[1:]])

    def decompose(self, x: Element) -> tuple[Float[Array, "2"], Reflector]:
        t, u = x[0], x[1:]
        square, info = _dot(u, u), jnp.finfo(x.dtype)
        # Where squares underflow, u/‖u‖ would not be a unit vector.
        square = jnp.where(square < info.tiny / info.eps, 0, square)
        # The sign makes d[0] nonnegative, which keeps the reflection free of cancellation.
        radius = jnp.where(u[0] < 0, -1, 1) * jnp.sqrt(square)
        first_axis = np.eye(1, self.n - 1, dtype=x.dtype)[0]
        scale = jnp.sign(radius) * lax.rsqrt(jnp.where(radius == 0, 1, square + radius * u[0]))
        radius, scale = lax.optimization_barrier(jnp.stack([radius, scale]))
        reflector = jnp.where(radius == 0, ROOT_TWO * first_axis, scale * (u + radius * first_axis))
        return jnp.where(np.array([True, False]), t + radius, t - radius), reflector

    def to_peirce(self, basis: Reflector, h: Element) -> Element:
        u = h[1:] - basis * _dot(basis, h[1:])
        return jnp.concatenate([(h[:1] - u[:1]) / ROOT_TWO, (h[:1] + u[:1]) / ROOT_TWO, u[1:]])

    def from_peirce(self, basis: Reflector, h: Element) -> Element:
        # A choice fuses with both its uses, where a concatenation would be a kernel.
        u = jnp.where(np.arange(1, self.n) == 1, (h[1] - h[0]) / ROOT_TWO, h[1:])
        return jnp.concatenate([(h[:1] + h[1:2]) / ROOT_TWO, u - basis * _dot(basis, u)])


def directions(bases: Float[Array, "copies dim-1"]) -> Float[Array, "copies dim-1"]:
    """The d of each basis."""
    return bases[:, :1] * bases - np.eye(1, bases.shape[1], dtype=bases.dtype)


def _dot(x: Array, y: Array) -> Array:
    return fold(jnp.add, x * y)
