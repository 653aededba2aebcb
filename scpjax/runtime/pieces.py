"""The programs of a structure: some steps of a piece's solve, and its derivative."""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from scpjax.driver.call import Finished, Stages
from scpjax.driver.carry import cold_start
from scpjax.driver.state import DONE, Opening, Pause, WarmStart
from scpjax.plan.presolve import Presolve
from scpjax.plan.width import Room
from scpjax.problems import Problem
from scpjax.reductions.chordal.plan import Decomposition
from scpjax.runtime.programs import ArraySlot, Blueprint, abstract, slots
from scpjax.solution import Solution
from scpjax.solvers.settings import ConeSolver, Limits
from scpjax.xla.alarm import SILENT, Alarm
from scpjax.xla.branches import only_if


class Family(eqx.Module):
    """What the members of a batch share, and how each makes a problem of its own data."""

    @abc.abstractmethod
    def problem_of(self, data: PyTree) -> tuple[Problem, Presolve]: ...

    def results(self, finished: Finished) -> tuple[list[Array], Solution]:
        """The arrays that a caller may differentiate, and the solution as it should see it."""
        return [], finished.whole


class Member(NamedTuple):
    data: PyTree
    smoothing: Any = None
    gradient_smoothing: Any = None


class Control(NamedTuple):
    """The entries of the one integer vector that steers a call."""

    count: Any
    """How many members are real."""
    is_first: Any
    until: Any
    max_steps: Any
    is_watched: Any


class Advanced(NamedTuple):
    """The results for a piece, as they stand.

    Attributes:
        report: For each member, where it stands, its steps, and the last record for `progress`.
        found: All that the derivative needs of the iterations.
        saved: All that the next call needs.
    """

    report: Array
    outputs: list[Array]
    solution: Solution
    found: PyTree
    saved: PyTree


class Piece(NamedTuple):
    """The members of a piece, how many of them go in lockstep, and the slots that it adds."""

    width: int
    lanes: int
    warm: WarmStart
    saved: PyTree


def solving(
    family: Family, solver: ConeSolver, member: Member, room: Room | None, opening: Opening | None
) -> Blueprint:
    """The program that advances a piece of a batch or, with no `room`, a lone problem."""

    def sketch(family: Family, member: Member) -> tuple[Any, WarmStart, PyTree]:
        stages = _stages(family, solver, member)
        warm = WarmStart.of(cold_start(stages.problem, solver))
        return room and stages.plan, warm, stages.blank_saved()

    plan, warm, saved = eqx.filter_eval_shape(sketch, abstract(family), abstract(member))
    width, lanes = (room.width(plan.newton), room.lanes(plan.newton)) if room else (1, 1)

    def advance(
        index: Array,
        family: Family,
        tol: Array,
        control: Array,
        member: Member,
        warm: WarmStart,
        saved: PyTree,
    ) -> Advanced:
        present, is_first, until, max_steps, is_watched = Control(*control)
        stages = _stages(family, solver, member)
        pause = Pause(index < present, is_first > 0, until, is_watched > 0, saved, opening)
        found, saved, report = stages.iterate(Limits(tol, max_steps), warm, pause)
        # The way back may be far more work than a step, as it is for a matrix in cliques.
        is_due = not isinstance(stages.presolve, Decomposition) or width > 1 or report[0] == DONE
        outputs, solution = only_if(is_due, lambda: family.results(stages.conclude(found, None)[0]))
        return Advanced(report, outputs, solution, found, saved)

    each = slots(abstract(slots((member, warm, saved)), width))
    control = (
        ArraySlot((), np.dtype(np.float32)),
        ArraySlot((len(Control._fields),), np.dtype(np.int32)),
    )
    return Blueprint(advance, (family, *control), Piece(width, lanes, *each[1:]), each)


def differentiating(
    family: Family,
    solver: ConeSolver,
    fixed: tuple[Member, PyTree],
    arrays: list[ArraySlot],
    counts: tuple[int, ...],
    width: int,
) -> Blueprint:
    """The program for an alarm and gradients, from a member's data, a list, and cotangents.

    The result is a function of such arrays again, and `counts` has the number of arguments of
    each function that has been pulled back. In `fixed`, the member has no data.
    """

    def pulled(
        counts: tuple[int, ...], family: Family, fixed: Any, arrays: list, alarm: Alarm
    ) -> Any:
        (member, found), arguments = fixed, arrays[: counts[-1]] if counts else arrays
        if not counts:
            member = member._replace(data=arrays)
            return family.results(_stages(family, solver, member).conclude(found, alarm)[0])[0]
        inner = functools.partial(pulled, counts[:-1], family, fixed)
        _, pull_back = jax.vjp(inner, arguments, alarm if len(counts) == 1 else None)
        # PyTorch's gradient in a complex number is the conjugate of JAX's.
        gradients, heard = pull_back([cotangent.conj() for cotangent in arrays[len(arguments) :]])
        return [gradient.conj() for gradient in gradients] + [heard] * (heard is not None)

    def pull_back(index: Array, family: Family, fixed: Any, arrays: list) -> list[Array]:
        return pulled(
            counts, family, fixed, arrays, jnp.asarray(SILENT) if len(counts) == 1 else None
        )

    return Blueprint(pull_back, (family,), None, slots(abstract((fixed, arrays), width)))


def _stages(family: Family, solver: ConeSolver, member: Member) -> Stages:
    return Stages(
        *family.problem_of(member.data), solver, member.smoothing, member.gradient_smoothing
    )
