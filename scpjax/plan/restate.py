"""From a caller's problem to the form that the solvers see, and to the plan for that form.

It is plain arithmetic on the data, and cheap enough to repeat in a backward pass.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from scpjax.form import Form, Point
from scpjax.form.objective import Quadratic, Scalar
from scpjax.form.standard import Standard
from scpjax.limits import memory_limit
from scpjax.linalg.matrix import Vector, dense
from scpjax.linalg.plan import NewtonPlan
from scpjax.linalg.sparse import SparseMatrix
from scpjax.linalg.sparse.gram.choice import PLANS_KEPT
from scpjax.plan.plan import Plan
from scpjax.plan.presolve import Presolve
from scpjax.problems import ConvexProgram, OverCone, Problem, member_shapes
from scpjax.reductions.automorphisms import automorphisms, has_plain_norms, kind_of
from scpjax.reductions.bounds import Bounds, Split, choose_split
from scpjax.reductions.canonical import canonical
from scpjax.reductions.chordal.cliques import Cliques
from scpjax.reductions.chordal.completion import is_faithful
from scpjax.reductions.chordal.plan import Decomposition
from scpjax.reductions.chordal.pruned import prune
from scpjax.reductions.copies import Copies, find_copies
from scpjax.reductions.dual import Dual
from scpjax.reductions.reduction import Chain, Reduction, Steps

# Beside a dense Newton matrix, an A of up to this many elements is dense too. A product with it is
# then one call, where a scatter is three kernels and no faster.
MOST_MADE_DENSE = 2**13


class Restated(NamedTuple):
    """A problem as a form in the caller's units. `entry` leads to the start of the chain."""

    entry: Reduction
    chain: Chain
    valid: Bool[Array, ""]
    start: Vector
    plan: Plan


def restate(
    problem: Problem,
    methods: set[str],
    presolve: Presolve = None,
    smoothing: Scalar | None = None,
    data_dtype: DTypeLike | None = None,
) -> Restated:
    """Reduce a problem to a form, through its dual if it is standard or `presolve` makes it so.

    Args:
        methods: Those that the solver allows.
        data_dtype: What the data were rounded to, if that is narrower than their dtype.
    """
    stated, entry, valid, start = canonical(problem, data_dtype)
    if isinstance(presolve, Decomposition):
        pruning, stated = prune(stated, presolve)
        entry = Steps((entry, *pruning))
    form = stated
    steps: list[Reduction] = []
    if isinstance(presolve, Split) and isinstance(form, Form):
        bounds, form = Bounds.of(form, presolve)
        steps.append(bounds)
    if presolve is None and isinstance(form, Form) and (places := find_copies(form)) is not None:
        copies, form = Copies.of(form, places)
        steps.append(copies)
    if isinstance(form, Standard):
        dual, form = Dual.of(form)
        steps.append(dual)
    if isinstance(presolve, Decomposition):
        cliques, form = Cliques.of(form, presolve, is_faithful(presolve, problem))
        steps.append(cliques)
    if smoothing is not None:
        good = (smoothing > 0) & (smoothing < jnp.inf)
        form, valid = (
            form.smoothed(jnp.where(good, smoothing, 1).astype(form.b.dtype)),
            valid & good,
        )
    is_plain = isinstance(problem, OverCone) or has_plain_norms(problem)
    form = dataclasses.replace(form, may_be_rotated=not is_plain)
    # The pattern makes room for any change of units, so that one analysis of it serves.
    rows = automorphisms(*kind_of(form)).of(jnp.ones_like(form.b))
    form = dataclasses.replace(form, A=rows.with_room(form.A))
    newton = _newton_plan(form)
    if newton.sparse is None and math.prod(form.A.shape) <= MOST_MADE_DENSE:
        form = dataclasses.replace(form, A=dense(form.A))
        newton = _newton_plan(form)
        if isinstance(stated, Form) and math.prod(stated.A.shape) <= MOST_MADE_DENSE:
            stated = dataclasses.replace(stated, A=dense(stated.A) if steps else form.A)
    if isinstance(problem, OverCone):
        # The proximal algorithm calls libraries, which lanes cannot.
        newton = dataclasses.replace(newton, is_matrix_free=problem.is_matrix_free, lanes=1)
    start = jnp.zeros(form.A.shape[1], form.b.dtype) if start is None else start
    chain = Chain(tuple(steps), stated, form)
    return Restated(entry, chain, valid, start, Plan.of(chain, newton, methods))


def plan_for_member(
    problem: Problem,
    methods: set[str],
    presolve: Presolve,
    is_smoothed: bool = False,
    may_split: bool = False,
) -> Plan:
    """The plan that `restate` makes for any member of a batch, from shapes and patterns alone.

    If it `may_split`, a member with no `presolve` chooses one as it would from traced values.
    """
    shapes = member_shapes(problem)

    def blank(name: str) -> Any:
        value = getattr(problem, name)
        if isinstance(value, SparseMatrix):
            return value.with_data(jax.ShapeDtypeStruct(value.pattern.rows.shape, np.float32))
        return None if value is None else jax.ShapeDtypeStruct(shapes[name], np.float32)

    parts = {name: blank(name) for name in shapes}
    if isinstance(problem, ConvexProgram):
        # All smooth objectives have the same plan.
        parts |= {
            "f": _ANY_OBJECTIVE,
            "args": None,
            "x0": jax.ShapeDtypeStruct(shapes["x0"], np.float32),
        }
    member = eqx.tree_at(
        lambda p: [getattr(p, name) for name in parts],
        problem,
        list(parts.values()),
        is_leaf=lambda part: part is None,
    )
    leaves, structure = jax.tree.flatten(member)
    choices = frozenset(methods), presolve, is_smoothed, may_split
    return _traced_plan(structure, choices, f"{memory_limit():.2g}", *leaves)


def restricted(entry: Reduction, chain: Chain, point: Point) -> Point:
    """The caller's point, as a point of the form."""
    form = chain.form
    x, s, z = chain.restrict(entry.restrict(Point(*(v.astype(form.b.dtype) for v in point))))
    return Point(x, jnp.where(form.active, s, 1), z)


def _newton_plan(form: Form) -> NewtonPlan:
    objective = form.objective
    if isinstance(objective, Quadratic):
        return NewtonPlan.of(objective.P, form.A, form.layout)
    hessian = objective.couplings and jax.eval_shape(objective.hessian, objective.unit)
    newton = NewtonPlan.of(
        hessian if isinstance(hessian, SparseMatrix) else "dense", form.A, form.layout
    )
    return dataclasses.replace(newton, is_matrix_free=False, smaller_side=None)


_ANY_OBJECTIVE = jax.tree_util.Partial(lambda x, _: x.sum())


@functools.lru_cache(PLANS_KEPT)
def _traced_plan(structure: Any, choices: tuple, memory: str, *leaves: Any) -> Plan:
    """The `memory` limit is in the key because the plan of a factor depends on it."""
    methods, presolve, is_smoothed, may_split = choices

    def plan(problem: Problem) -> Plan:
        if is_smoothed:
            return restate(problem, methods, None, jnp.ones((), np.float32)).plan
        chosen = presolve or (choose_split(problem) if may_split else None)
        return restate(problem, methods, chosen).plan

    return jax.eval_shape(plan, jax.tree.unflatten(structure, leaves))
