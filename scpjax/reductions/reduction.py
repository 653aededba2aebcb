"""What a reduction is, and a chain of them."""

import dataclasses
from typing import ClassVar, Self

import equinox as eqx
from jaxtyping import Array, Bool, Int

from scpjax.form import Form, Point, Standard
from scpjax.form.objective import Scalar


class Reduction(eqx.Module):
    """A change of problem. A subclass builds the reduced problem, and overrides what it changes."""

    is_dual: ClassVar[bool] = False
    """Whether primal and dual quantities change places."""
    summary: ClassVar[str] = ""
    """What `explain` calls it."""

    def restrict(self, point: Point) -> Point:
        """The way there, for a point."""
        return point

    def recover(self, point: Point, is_ray: Bool[Array, ""] | bool) -> Point:
        """The way back, for a point or a certificate."""
        return point

    def recover_value(self, value: Scalar) -> Scalar:
        """The way back, for the optimal value."""
        return value

    def recover_status(self, status: Int[Array, ""]) -> Int[Array, ""]:
        return status


class Steps(Reduction):
    """Reductions in turn."""

    steps: tuple[Reduction, ...]

    @property
    def is_dual(self) -> bool:  # type: ignore[override]
        return sum(step.is_dual for step in self.steps) % 2 == 1

    def restrict(self, point: Point) -> Point:
        for step in self.steps:
            point = step.restrict(point)
        return point

    def recover(self, point: Point, is_ray: Bool[Array, ""] | bool) -> Point:
        for step in reversed(self.steps):
            point = step.recover(point, is_ray)
        return point

    def recover_value(self, value: Scalar) -> Scalar:
        for step in reversed(self.steps):
            value = step.recover_value(value)
        return value

    def recover_status(self, status: Int[Array, ""]) -> Int[Array, ""]:
        for step in reversed(self.steps):
            status = step.recover_status(status)
        return status


class Chain(Steps):
    """Those from the problem as the caller `stated` it to a `form` to iterate on."""

    stated: Form | Standard
    form: Form

    def then(self, step: Reduction, form: Form) -> Self:
        return dataclasses.replace(self, steps=(*self.steps, step), form=form)
