"""The nonnegative orthant, and the zero cone of equality rows."""

import dataclasses
import functools

import numpy as np

from scpjax.algebra.blocks import Element, Run
from scpjax.algebra.cone import Cone, SimpleAlgebra, check_size


@dataclasses.dataclass(frozen=True)
class Nonnegative(SimpleAlgebra):
    """Vectors of length n with no negative entry, under the entrywise product."""

    n: int

    def __post_init__(self) -> None:
        check_size(self, "n")

    @property
    def dim(self) -> int:
        return self.n

    @property
    def rank(self) -> int:
        return self.n

    @property
    def runs(self) -> tuple[Run, ...]:
        return (Run(HALF_LINE, self.n),)

    @functools.cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(self.n), np.arange(self.n)

    @property
    def block_identity(self) -> np.ndarray:
        return np.ones(self.n)

    def block_product(self, x: Element, y: Element) -> Element:
        return x * y

    def decompose(self, x: Element) -> tuple[Element, None]:
        return x, None

    def to_peirce(self, basis: None, h: Element) -> Element:
        return h

    def from_peirce(self, basis: None, h: Element) -> Element:
        return h


HALF_LINE = Nonnegative(1)


@dataclasses.dataclass(frozen=True)
class Zero(Cone):
    """The origin of Rⁿ. Its rows are equalities, and their duals are free."""

    n: int

    def __post_init__(self) -> None:
        check_size(self, "n")

    @property
    def dim(self) -> int:
        return self.n

    @property
    def runs(self) -> tuple[Run, ...]:
        return (Run(HALF_LINE, self.n, equality=True),)
