"""`explain`: the plan of a solve, in words."""

import dataclasses
import numbers
from typing import Any

import jax
from jax.typing import ArrayLike

from scpjax.algebra.layout import Layout
from scpjax.driver.call import Call, Stages
from scpjax.driver.intake import precision_of
from scpjax.limits import as_size
from scpjax.plan.plan import Plan
from scpjax.plan.presolve import choose_presolve
from scpjax.plan.tactics import MULTIPLIER
from scpjax.plan.width import Room
from scpjax.problems import Composite, ConvexProgram, Problem
from scpjax.reductions.bounds import Bounds
from scpjax.reductions.chordal.cliques import Cliques
from scpjax.solution import Solution
from scpjax.solvers.settings import ConeSolver

# The table names this many kinds of cone.
KINDS_SHOWN = 6


@dataclasses.dataclass(frozen=True, repr=False)
class Explanation:
    """What a solve would do. It prints as a table, with a star where the data may decide otherwise.

    Attributes:
        problem: The caller's problem.
        reductions: The changes that lead from it to the problem that is iterated on.
        cones: Those of that problem.
        order: The unknowns of its Newton system.
        factor: How that system is solved.
        methods: The first method, and then any rescue.
        precision: The dtype of the arithmetic.
        batch: The number of members.
        device: The platform that they run on.
        width: How many of them it works on at once.
        lanes: How many of those go in lockstep.
        memory: An estimate of the bytes that the solve of one member needs.
        depends_on_data: For a row of the table, what the values may change in it.
        kept: The atoms that a layer keeps in its objective, in place of CVXPY's cones for them.
    """

    problem: str
    reductions: tuple[str, ...]
    cones: str
    order: int
    factor: str
    methods: tuple[str, ...]
    precision: str
    batch: int
    device: str
    width: int
    lanes: int
    memory: int
    depends_on_data: dict[str, str]
    kept: tuple[str, ...] = ()

    def __repr__(self) -> str:
        together = f"{self.width:,} at a time, {self.lanes:,} in lockstep"
        rows = {
            "problem": self.problem,
            **({"kept exactly": ", ".join(dict.fromkeys(self.kept))} if self.kept else {}),
            "reductions": ", then ".join(self.reductions) or "none",
            "cones": self.cones,
            "Newton system": f"order {self.order:,}, {self.factor}",
            "first method": self.methods[0],
            "rescue": ", ".join(self.methods[1:]) or "none",
            "arithmetic": self.precision,
            "batch": f"{self.batch:,} on {self.device}" + f", {together}" * (self.batch > 1),
            "memory": f"about {as_size(self.memory)} for each member",
        }
        lines = [
            f"{name:<15}{text}{' *' * (name in self.depends_on_data)}"
            for name, text in rows.items()
        ]
        return "\n".join([*lines, *(f"* {note}" for note in self.depends_on_data.values())])


def explain(
    problem: Problem,
    solver: ConeSolver | None = None,
    *,
    batch: int = 1,
    device: Any = None,
    warm_start: Solution | None = None,
    smoothing: ArrayLike | None = None,
    gradient_smoothing: ArrayLike | None = None,
    throw: bool = False,
) -> Explanation:
    """Tell what `solve` would do with the same arguments, without compiling it.

    Args:
        problem: One problem. For a batch, give one member.
        batch: The number of members.
        device: A JAX device, by default the first.
    """
    call = Call.checked(problem, solver, warm_start, smoothing, gradient_smoothing)
    stages = Stages(call.problem, choose_presolve(call.problem), call.solver, *call[3:])
    return explained(stages, batch, device, warm_start is not None)


def explained(stages: Stages, batch: int, device: Any, is_warm: bool = False) -> Explanation:
    if not isinstance(batch, numbers.Integral) or batch < 1:
        raise ValueError(f"batch must be a positive Python integer, not {batch!r}.")
    if not isinstance(device, jax.Device | None):
        raise TypeError(f"device must be one of jax.devices(), not {device!r}.")
    device, plan = device or jax.local_devices()[0], stages.plan
    newton, room = plan.newton, Room.of([device], batch)
    arithmetic = precision_of(stages.problem, stages.solver.precision).arithmetic
    return Explanation(
        problem=_problem(stages),
        reductions=tuple(step.summary for step in plan.reductions),
        cones=describe_cones(newton.layout),
        order=newton.shape[1],
        factor=_factor(plan),
        methods=plan.tactics.methods,
        precision=arithmetic.name,
        batch=int(batch),
        device=device.platform,
        width=min(room.width(newton), int(batch)),
        lanes=min(room.lanes(newton), int(batch)),
        memory=plan.memory(arithmetic).needed,
        depends_on_data=_notes(plan, is_warm),
        kept=stages.problem.names if isinstance(stages.problem, Composite) else (),
    )


def describe_cones(layout: Layout) -> str:
    """Each kind of block, with its number."""
    kinds = []
    for block, copies, is_equality in layout.stacked.runs:
        if block.dim == 1:
            kinds.append(f"{'Zero' if is_equality else 'Nonnegative'}({copies})")
        else:
            kinds.append(f"{copies:,} x " * (copies > 1) + block.label)
    if len(kinds) > KINDS_SHOWN:
        kinds[KINDS_SHOWN:] = [f"and {len(kinds) - KINDS_SHOWN:,} more kinds"]
    return ", ".join(kinds) or "none"


def _problem(stages: Stages) -> str:
    problem, (m, n) = stages.problem, stages.problem.A.shape
    objective = "linear" if getattr(problem, "P", None) is None else "quadratic"
    objective = "smooth" if isinstance(problem, ConvexProgram) else objective
    words = f"{objective} objective, {n:,} variables, {m:,} rows"
    words += ", smoothed" * (stages.smoothing is not None)
    return words + ", and a smoothed copy for the derivative" * (
        stages.gradient_smoothing is not None
    )


def _factor(plan: Plan) -> str:
    newton = plan.newton
    if not plan.forms_matrix:
        return "conjugate gradients with no matrix"
    if newton.smaller_side is not None and plan.tactics.has_path:
        return f"factored on the side of its {len(newton.smaller_side.others):,} other rows"
    words = "dense factor"
    if newton.sparse is not None:
        words = f"sparse factor of {newton.sparse.elimination.size:,} entries"
    return words + ", read off the scaling point" * newton.has_large_blocks


def _notes(plan: Plan, is_warm: bool) -> dict[str, str]:
    notes, tactics = {}, plan.tactics
    if Bounds in plan.reductions or Cliques in plan.reductions:
        notes["reductions"] = "These reductions rest on which values are known, and which are zero."
    if plan.newton.may_be_careful and tactics.has_path:
        notes["Newton system"] = "An orthogonal factor takes over if rounding holds up the path."
    if tactics.has_rescue:
        if tactics.methods[0] == MULTIPLIER:
            notes["first method"] = "The other method goes first if one cost dwarfs the rest."
        elif is_warm and tactics.resumes_warm:
            notes["first method"] = "The other method goes first if the warm start is near."
        notes["rescue"] = "The rescue runs only for a member on which the first method fails."
    return notes
