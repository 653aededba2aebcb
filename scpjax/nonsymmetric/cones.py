"""The exponential and power cones as a caller names them."""

import dataclasses

from scpjax.algebra.blocks import Run
from scpjax.algebra.cone import Cone
from scpjax.nonsymmetric.exponential import ExponentialBlock
from scpjax.nonsymmetric.power import PowerBlock


@dataclasses.dataclass(frozen=True)
class Exponential(Cone):
    """The closure of the vectors (x, y, z) with y·exp(x/y) ≤ z and y > 0."""

    @property
    def dim(self) -> int:
        return 3

    @property
    def runs(self) -> tuple[Run, ...]:
        return (Run(ExponentialBlock(), 1),)


@dataclasses.dataclass(frozen=True)
class Power(Cone):
    """Vectors (x, y, z) with x^α·y^(1−α) ≥ |z| and x, y ≥ 0, for a fixed 0 < α < 1."""

    alpha: float

    def __post_init__(self) -> None:
        try:
            if isinstance(self.alpha, str | bytes):
                raise TypeError
            alpha = float(self.alpha)
        except TypeError:
            raise TypeError(
                f"The exponent of Power must be a fixed number, not {self.alpha!r}."
            ) from None
        if not 0 < alpha < 1:
            raise ValueError(
                f"The exponent of Power must lie strictly between 0 and 1, and is {alpha}."
            )
        object.__setattr__(self, "alpha", alpha)

    @property
    def dim(self) -> int:
        return 3

    @property
    def runs(self) -> tuple[Run, ...]:
        return (Run(PowerBlock((self.alpha,)), 1),)
