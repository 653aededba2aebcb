"""What a block of a cone supplies, and the runs and stacks that its copies form.

A block that is no Jordan algebra has frames and weights too, for its projection alone. See
`Nonsymmetric`.
"""

import abc
from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Element = Float[Array, " dim"]
Triples = Float[Array, "copies 3"]
Frames = Float[Array, "copies 3 3"]


class Block(Protocol):
    """What a simple algebra supplies. `SimpleAlgebra` documents each member."""

    @property
    def dim(self) -> int: ...
    @property
    def rank(self) -> int: ...
    @property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]: ...
    @property
    def block_identity(self) -> np.ndarray: ...
    def block_product(self, x: Element, y: Element) -> Element: ...
    def decompose(self, x: Element) -> tuple[Array, Any]: ...
    def to_peirce(self, basis: Any, h: Element) -> Element: ...
    def from_peirce(self, basis: Any, h: Element) -> Element: ...


class Nonsymmetric(abc.ABC):
    """A block of three rows whose cone K is not its own dual.

    Moreau's decomposition v = z − s, with z in K* and s in K, stands in for the spectral one. Two
    axes of the frame lie along z and −s, with the eigenvalues of v on them, and the third has the
    pair of eigenvalues that gives the projection's slope there. So the positive part of a spectrum
    is the projection on K*, as on an algebra. No other Löwner operator has a meaning.

    A basis is an orthogonal matrix with the axes as its rows. The methods that have copies on the
    first axis take a whole stack, whose copies may differ in a parameter.
    """

    dim = 3
    rank = 2
    pairs = (np.array([0, 1, 0]), np.array([0, 1, 1]))

    @property
    @abc.abstractmethod
    def kind(self) -> Hashable:
        """What the blocks of one stack have in common."""

    @property
    @abc.abstractmethod
    def dual(self) -> "Nonsymmetric":
        """The block of K*."""

    @property
    @abc.abstractmethod
    def block_identity(self) -> np.ndarray:
        """A central point of both K and K*, of length √3; or one for each copy."""

    @abc.abstractmethod
    def gather(self, runs: "list[Run]") -> "Nonsymmetric":
        """One block that stands for all the copies in these runs of its kind."""

    @abc.abstractmethod
    def decompose_stack(self, v: Triples) -> tuple[Triples, Triples, Frames]:
        """The `left`, `right` and basis of each copy."""

    @abc.abstractmethod
    def curvature(self, left: Triples, right: Triples, bases: Frames, *kh: Triples) -> Triples:
        """The second derivative of the positive part along k and h, in Peirce coordinates."""

    @abc.abstractmethod
    def misalignment(self, s: Triples, z: Triples) -> Triples:
        """What stands in for s∘z: it is zero for complementary s and z, and linear near them."""

    def block_product(self, x: Element, y: Element) -> Element:
        """Zero: the block adds nothing to what is computed from a Jordan product."""
        return jnp.zeros_like(x)

    # Sums that are written out fuse with the work around them, where a matrix product would not.
    def to_peirce(self, basis: Array, h: Element) -> Element:
        return basis[:, 0] * h[0] + basis[:, 1] * h[1] + basis[:, 2] * h[2]

    def from_peirce(self, basis: Array, h: Element) -> Element:
        return basis[0] * h[0] + basis[1] * h[1] + basis[2] * h[2]


AnyBlock = Block | Nonsymmetric


class Run(NamedTuple):
    """Consecutive copies of one block. Equality rows are half-lines with `equality` set."""

    block: AnyBlock
    copies: int
    equality: bool = False


class Stack(NamedTuple):
    """All copies of one block, which begin at `start` in stacked order."""

    block: AnyBlock
    copies: int
    start: int

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + self.copies * self.block.dim)
