"""Real symmetric and complex Hermitian matrices, under X∘Y = (XY + YX)/2."""

import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from scpjax.algebra.blocks import Element, Run, StackScaling
from scpjax.algebra.cone import SimpleAlgebra, check_size
from scpjax.algebra.differences import ScalarFunction
from scpjax.algebra.eigh import eigh
from scpjax.algebra.nesterov_todd import AlgebraScaling, MatrixScaling
from scpjax.algebra.orthant import HALF_LINE
from scpjax.fusion.arrays import take
from scpjax.fusion.matmul import chain

Matrix = Inexact[Array, "k k"]


@dataclasses.dataclass(frozen=True)
class Hermitian(SimpleAlgebra):
    """Hermitian matrices of order k whose entries have `components` real parts.

    An element lists the real parts of the upper triangle by columns. Each imaginary part of the
    strict upper triangle follows, in the same order. Off-diagonal entries are multiplied by √2,
    so that the dot product of two elements is the trace of their product.
    """

    k: int
    components: ClassVar[int]

    def __post_init__(self) -> None:
        check_size(self, "k")

    def __hash__(self) -> int:
        # A pickled layout hashes its blocks, which may be before their size has been restored.
        return hash(getattr(self, "k", None))

    @property
    def dim(self) -> int:
        return self.k + self.components * self.k * (self.k - 1) // 2

    @property
    def rank(self) -> int:
        return self.k

    @property
    def runs(self) -> tuple[Run, ...]:
        return (Run(self, 1) if self.k > 1 else Run(HALF_LINE, self.k),)

    @functools.cached_property
    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, column and component of the matrix entry behind each coordinate."""
        triangles = [np.tril_indices(self.k, -min(c, 1)) for c in range(self.components)]
        columns, rows = np.concatenate(triangles, axis=1)
        return rows, columns, np.repeat(range(self.components), [len(t[0]) for t in triangles])

    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return self.entries[:2]

    @property
    def block_identity(self) -> np.ndarray:
        return np.equal(*self.pairs).astype(float)

    @functools.cached_property
    def entry_scale(self) -> np.ndarray:
        """What each matrix entry is multiplied by when it is packed."""
        return np.where(np.equal(*self.pairs), 1, np.sqrt(2))

    @functools.cached_property
    def sources(self) -> tuple[np.ndarray, np.ndarray]:
        """For each component of each matrix entry, its coordinate and the factor on it."""
        rows, columns, component = self.entries
        index = np.zeros((self.components, self.k, self.k), int)
        factor = np.zeros(index.shape)
        index[component, rows, columns] = index[component, columns, rows] = np.arange(self.dim)
        factor[component, columns, rows] = np.where(component, -1, 1) / self.entry_scale
        factor[component, rows, columns] = 1 / self.entry_scale
        return index, factor

    @property
    def coordinates(self) -> np.ndarray:
        """The coordinate of the real part of each matrix entry."""
        return self.sources[0][0]

    def to_components(self, x: Float[Array, "... dim"]) -> Float[Array, "... components k k"]:
        """The real matrices that make up x: one symmetric, the others skew."""
        index, factor = self.sources
        return take(x, index, axis=-1) * jnp.broadcast_to(
            factor.astype(x.dtype), (*x.shape[:-1], *factor.shape)
        )

    def from_components(self, parts: Float[Array, "... components k k"]) -> Float[Array, "... dim"]:
        """The inverse of `to_components`, which reads the upper triangles alone."""
        rows, columns, component = self.entries
        flat = parts.reshape(*parts.shape[:-3], self.components * self.k**2)
        x = take(flat, (component * self.k + rows) * self.k + columns, axis=-1)
        return x * jnp.broadcast_to(self.entry_scale.astype(x.dtype), x.shape)

    def _packed(self, x: ArrayLike) -> Float[Array, "... dim"]:
        x = jnp.asarray(x)
        if x.shape[-1:] != (self.dim,):
            raise ValueError(f"{self} unpacks shape (..., {self.dim}), not {x.shape}.")
        return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


class RealOrComplex(Hermitian):
    """The two matrix algebras that JAX has a dtype for. A frame is a unitary matrix.

    With any other matrix for it, `to_peirce` and `from_peirce` are still each other's transposes.
    """

    @property
    def scaling(self) -> type[StackScaling]:
        return MatrixScaling if self.k > 2 else AlgebraScaling

    def pack(self, matrix: ArrayLike) -> Float[Array, "... dim"]:
        """The element for the Hermitian part of a matrix, or of each in a batch."""
        matrix = jnp.asarray(matrix)
        if matrix.shape[-2:] != (self.k, self.k):
            raise ValueError(f"{self} packs shape (..., {self.k}, {self.k}), not {matrix.shape}.")
        if jnp.iscomplexobj(matrix) and self.components == 1:
            raise ValueError(f"{self} holds real matrices. Use ComplexSemidefinite({self.k}).")
        return self._pack_upper((matrix + matrix.conj().mT) / 2)

    def unpack(self, x: ArrayLike) -> Inexact[Array, "... k k"]:
        """The matrix of an element, or of each in a batch."""
        parts = self.to_components(self._packed(x))
        real = parts[..., 0, :, :]
        return real if self.components == 1 else jax.lax.complex(real, parts[..., 1, :, :])

    def block_product(self, x: Element, y: Element) -> Element:
        return self.pack(chain(self.unpack(x), self.unpack(y)))

    def decompose(
        self, x: Element, near: Matrix | None = None
    ) -> tuple[Float[Array, " k"], Matrix]:
        return eigh(self.unpack(x), near)

    def to_peirce(self, basis: Matrix, h: Element) -> Element:
        return self._pack_upper(chain(basis.conj().T, self.unpack(h), basis))

    def from_peirce(self, basis: Matrix, h: Element) -> Element:
        return self._pack_upper(chain(basis, self.unpack(h), basis.conj().T))

    def second_derivative(
        self, phi: ScalarFunction, left: Element, k: Element, h: Element
    ) -> Element:
        """φ″[K, H] in Peirce coordinates: M + Mᴴ, for Mᵢₗ = Σⱼ φ[λᵢ, λⱼ, λₗ] Kᵢⱼ Hⱼₗ."""
        places = np.diagonal(self.coordinates)[np.indices((self.k,) * 3).reshape(3, -1)]
        weights = phi.second_difference(*(take(left, place) for place in places))
        K, H = self.unpack(k), self.unpack(h)
        weighted = weights.reshape((self.k,) * 3).astype(H.dtype) * H[None]
        return 2 * self.pack(jax.vmap(chain)(K, weighted))

    def _pack_upper(self, matrix: Array) -> Array:
        parts = [matrix.real] if self.components == 1 else [matrix.real, matrix.imag]
        return self.from_components(jnp.stack(parts, axis=-3))


class Semidefinite(RealOrComplex):
    """Real symmetric k × k matrices with no negative eigenvalue.

    An element is the upper triangle by columns, with off-diagonal entries times √2.
    """

    components = 1


class ComplexSemidefinite(RealOrComplex):
    """Complex Hermitian k × k matrices with no negative eigenvalue.

    An element is the packed real part, then √2 times the imaginary parts above the diagonal.
    """

    components = 2
