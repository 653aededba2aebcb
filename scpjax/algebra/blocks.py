"""What a block of a cone supplies, and the runs and stacks that its copies form.

A block that is no Jordan algebra has frames and weights too, for its projection alone. See
`Nonsymmetric`.
"""

import abc
from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Element = Float[Array, " dim"]
Stacked = Float[Array, "copies dim"]
Triples = Float[Array, "copies 3"]
Frames = Float[Array, "copies 3 3"]


class Block(abc.ABC):
    """All that the solvers and the derivative ask of a cone. They never ask which one it is.

    The methods with copies on the first axis take a whole stack.
    """

    has_logarithm: ClassVar[bool]
    """Without one, the multiplier method treats the block as an augmented Lagrangian does."""

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The length of an element."""

    @property
    @abc.abstractmethod
    def rank(self) -> int:
        """The number of eigenvalues."""

    @property
    @abc.abstractmethod
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """For each Peirce coordinate, the i and j of the space Vᵢⱼ that it belongs to."""

    @property
    @abc.abstractmethod
    def block_identity(self) -> np.ndarray:
        """A central point of both the cone and its dual; or one for each copy."""

    @property
    @abc.abstractmethod
    def scaling(self) -> "type[StackScaling]":
        """Its scaling on the central path."""

    @abc.abstractmethod
    def block_product(self, x: Element, y: Element) -> Element:
        """The Jordan product."""

    @abc.abstractmethod
    def to_peirce(self, basis: Any, h: Element) -> Element:
        """An orthogonal map to Peirce coordinates, in which each idempotent is positive."""

    @abc.abstractmethod
    def from_peirce(self, basis: Any, h: Element) -> Element:
        """The inverse, and transpose, of `to_peirce`."""

    @abc.abstractmethod
    def decompose_stack(self, v: Stacked) -> tuple[Stacked, Stacked, Any]:
        """Each coordinate's pair of eigenvalues, and the bases."""

    @abc.abstractmethod
    def misalignment(self, s: Stacked, z: Stacked) -> Stacked:
        """s∘z, or what stands in for it: zero for complementary s and z, and linear near them."""

    def columns_to_peirce(self, basis: Any, columns: Float[Array, "dim n"]) -> Array:
        return jax.vmap(self.to_peirce, (None, 1), 1)(basis, columns)

    @property
    def label(self) -> str:
        """Its name in a message."""
        return repr(self)


class Iterates(NamedTuple):
    """A stack's share of a point near the central path, and of its scaling.

    Attributes:
        root: The square roots of the inverse weights.
        scaled: root·z, in Peirce coordinates if the frame is a rotation.
        prepared: What the scaling has worked out for all directions.
    """

    s: Stacked
    z: Stacked
    root: Stacked
    scaled: Stacked
    bases: Any
    prepared: Any


class StackScaling(Protocol):
    """How the interior-point method linearises complementarity on one stack.

    With `root` the square roots of the inverse weights, a step obeys ds/root + root·dz = target in
    Peirce coordinates. The two terms on the left are its *halves*.
    """

    is_rotation: ClassVar[bool]
    """Whether its frame is orthogonal, so that `from_peirce` undoes `to_peirce`."""

    @staticmethod
    def frames(block: Any, s: Stacked, z: Stacked) -> tuple[Any, Stacked]:
        """The bases and the inverse weights of a W with Ws = z."""

    @staticmethod
    def prepare(block: Any, bases: Any, scaled: Stacked) -> Any: ...

    def __init__(self, block: Any, at: Iterates) -> None: ...

    def target(self, centring: Float[Array, "copies 1"], correction: Stacked) -> Stacked:
        """The right side, for σμ = `centring`."""

    def follow(self, of_s: Stacked, of_z: Stacked, least: Array) -> tuple[Array, Stacked]:
        """The reciprocal of the step to the boundary, or `least`; and the next correction."""


class Nonsymmetric(Block):
    """A block of three rows whose cone K is not its own dual.

    Moreau's decomposition v = z − s, with z in K* and s in K, stands in for the spectral one. Two
    axes of the frame lie along z and −s, with the eigenvalues of v on them, and the third has the
    pair of eigenvalues that gives the projection's slope there. So the positive part of a spectrum
    is the projection on K*, as on an algebra. No other Löwner operator has a meaning.

    A basis is an orthogonal matrix with the axes as its rows. The copies of a stack may differ in a
    parameter.
    """

    has_logarithm = False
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

    @abc.abstractmethod
    def gather(self, runs: "list[Run]") -> "Nonsymmetric":
        """One block that stands for all the copies in these runs of its kind."""

    @abc.abstractmethod
    def curvature(self, left: Triples, right: Triples, bases: Frames, *kh: Triples) -> Triples:
        """The second derivative of the positive part along k and h, in Peirce coordinates."""

    def block_product(self, x: Element, y: Element) -> Element:
        """Zero: the block adds nothing to what is computed from a Jordan product."""
        return jnp.zeros_like(x)

    # Sums that are written out fuse with the work around them, where a matrix product would not.
    def to_peirce(self, basis: Array, h: Element) -> Element:
        return basis[:, 0] * h[0] + basis[:, 1] * h[1] + basis[:, 2] * h[2]

    def from_peirce(self, basis: Array, h: Element) -> Element:
        return basis[0] * h[0] + basis[1] * h[1] + basis[2] * h[2]


class Run(NamedTuple):
    """Consecutive copies of one block. Equality rows are half-lines with `equality` set."""

    block: Block
    copies: int
    equality: bool = False


class Stack(NamedTuple):
    """All copies of one block, which begin at `start` in stacked order."""

    block: Block
    copies: int
    start: int

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + self.copies * self.block.dim)
