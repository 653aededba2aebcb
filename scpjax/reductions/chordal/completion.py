"""The free entries of a solution: the completion of greatest determinant.

From the root down, let a clique share the nodes U with its parent and add the nodes R. Beside every
earlier node its rows are then X[R] = GᴴX[U], where X[U, U]G = X[U, R]. Where the ranks make the
completion unique, any such G gives it, and its derivative too.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from scpjax.algebra.blocks import Element
from scpjax.algebra.eigh import eigh
from scpjax.algebra.layout import Layout
from scpjax.fusion.arrays import add_at, take
from scpjax.fusion.matmul import chain
from scpjax.linalg.sparse import SparseMatrix
from scpjax.linalg.sparse.ordering import Indices
from scpjax.problems import Problem, StandardProgram
from scpjax.reductions.chordal.entries import Window, node_table, unit_scale
from scpjax.reductions.chordal.plan import Decomposition, Tree
from scpjax.solution import Solution, Status

# The matrix that is completed has this share more on its diagonal, which covers its rounding.
COMPLETION_SHIFT = {"float64": 1e-12, "float32": 4e-6}
# With a unit diagonal, a smaller eigenvalue counts as zero in a rank or a derivative.
ZERO_EIGENVALUE = {"float64": 1e-6, "float32": 1e-3}
# Each correction of G makes its derivatives exact to one more order.
CORRECTIONS = 2


class _CliqueStep(NamedTuple):
    """One clique, in the nodes of the caller's block. `number` counts the cliques of all blocks."""

    start: Any
    tree: Any
    number: Any
    shared: Any
    added: Any


def completed(
    plan: Decomposition, data_dtype: DTypeLike, problem: Problem, solution: Solution
) -> Solution:
    """A solution or a certificate whose free entries were zero, made whole."""
    name = jnp.dtype(data_dtype).name
    fields: dict[str, Any] = {}
    for (field, block), trees in _alike(plan, problem).items():
        vector = fields.get(field, getattr(solution, field))
        fields[field] = _complete(vector, block.k, block.components, trees, name)
    if len(plan.unused.columns):
        (columns, rows, entries), A = plan.unused, cast(SparseMatrix, problem.A)
        is_ray = (solution.status == Status.primal_infeasible) | (
            solution.status == Status.dual_infeasible
        )
        dtype = solution.x.dtype
        b, d = take(problem.b, rows).astype(dtype), take(A.data, entries).astype(dtype)
        b = jnp.where(is_ray | ~jnp.isfinite(b), 0, b)
        d = jnp.where((d == 0) | ~jnp.isfinite(d), 1, d)
        fields["x"] = add_at(solution.x, columns, (b - take(fields["s"], rows)) / d)
    return dataclasses.replace(solution, **fields)


def is_faithful(plan: Decomposition, problem: Problem) -> Bool[Array, ""]:
    """Whether each free entry is, for the values that were traced."""
    return jnp.all(take(cast(SparseMatrix, problem.A).data, plan.unused.entries) != 0)


def free_entries(
    plan: Decomposition, layout: Layout, is_standard: bool, field: str
) -> list[tuple[Tree, Indices]]:
    """For each block, the places in x, s or z that the completion fills."""
    is_free, found = np.ones(layout.dim, bool), []
    is_free[layout.order[plan.pruning.sources]] = False
    for tree in plan.trees:
        (block, start, _), free_field = tree.absence.place, _field(tree, is_standard)
        if field == free_field:
            found.append((tree, start + np.flatnonzero(is_free[start : start + block.dim])))
        elif (field, free_field) == ("x", "s"):
            rows = plan.unused.rows
            found.append((tree, plan.unused.columns[(rows >= start) & (rows < start + block.dim)]))
    return found


def is_unique(tree: Tree, is_standard: bool, solution: Any, name: str) -> Bool[Array, ""]:
    """Whether a block has one completion: that of greatest rank has no more than some clique."""
    block, vector = tree.absence.place.block, getattr(solution, _field(tree, is_standard))
    window, steps = Window(tree.absence.place.start, block.k, block.components), _steps([tree])

    def rank(nodes: Array) -> Array:
        matrix = window.read(vector, nodes, nodes)
        # A node whose own entry is noise beside the others has no rank.
        scale = unit_scale(
            matrix + ZERO_EIGENVALUE[name] * jnp.abs(matrix).max() * jnp.eye(len(nodes)) / 2
        )
        return jnp.sum(eigh(matrix * jnp.outer(scale, scale))[0] > ZERO_EIGENVALUE[name] ** (2 / 3))

    whole = lax.map(rank, node_table([np.append(step.shared, step.added) for step in steps]))
    return (
        jnp.sum(whole - lax.map(rank, node_table([step.shared for step in steps]))) <= whole.max()
    )


def _field(tree: Tree, is_standard: bool) -> str:
    """The part of the caller's solution that has the free entries."""
    return "x" if is_standard else "s" if tree.absence.is_variable else "z"


def _alike(plan: Decomposition, problem: Problem) -> dict[tuple[str, Any], list[Tree]]:
    groups: dict[tuple[str, Any], list[Tree]] = {}
    for tree in plan.trees:
        field = _field(tree, isinstance(problem, StandardProgram))
        groups.setdefault((field, tree.absence.place.block), []).append(tree)
    return groups


def _steps(trees: list[Tree]) -> list[_CliqueStep]:
    """Parents come first, and so do large cliques as far as that allows."""
    found = []
    for number, tree in enumerate(trees):
        place, reach = tree.absence.place, [len(clique.nodes) for clique in tree.cliques]
        for at, clique in reversed([*enumerate(tree.cliques)]):
            if clique.parent >= 0:
                reach[clique.parent] = max(reach[clique.parent], reach[at])
        for at, clique in enumerate(tree.cliques):
            nodes = clique.shared, np.setdiff1d(clique.nodes, clique.shared)
            if place.is_embedded:
                nodes = cast(Any, [np.append(part, part + place.working.k) for part in nodes])
            found.append((-reach[at], number, at, place.start, *nodes))
    found.sort(key=lambda entry: entry[:3])
    return [
        _CliqueStep(start, tree, at, *nodes) for at, (_, tree, _, start, *nodes) in enumerate(found)
    ]


def _complete(vector: Element, k: int, components: int, trees: list[Tree], name: str) -> Element:
    steps, numbers = _steps(trees), np.zeros((len(trees), k), np.int32)
    for clique_step in steps:
        numbers[clique_step.tree, clique_step.added] = clique_step.number
    partial, every = vector, np.arange(k, dtype=np.int32)

    def extend(vector: Element, both: tuple[_CliqueStep, Array]) -> tuple[Element, None]:
        clique_step, G = both
        window = Window(clique_step.start, k, components)
        is_earlier = jnp.asarray(numbers)[clique_step.tree] < clique_step.number
        columns = jnp.where(
            is_earlier & (clique_step.shared[:, None] != every[None]).all(0), every, -1
        )
        rows = chain(G.conj().T, window.read(vector, clique_step.shared, columns))
        return window.add(vector, clique_step.added, columns, 2 * rows), None

    for stage in _stages([clique_step for clique_step in steps if len(clique_step.shared)]):
        start, tree, number, shared, added = zip(*stage, strict=True)
        numbered = (np.array(value, np.int32) for value in (start, tree, number))
        tables = _CliqueStep._make([*numbered, node_table(shared), node_table(added)])
        G = jax.vmap(functools.partial(_regression, partial, k, components, name))(tables)
        vector = lax.scan(extend, vector, (tables, G))[0]
    return vector


def _stages(steps: list[_CliqueStep]) -> list[list[_CliqueStep]]:
    """The steps in one run, or in two if that halves the padding."""
    sizes = np.array([(len(step.shared), len(step.added)) for step in steps]).reshape(-1, 2)
    before = np.maximum.accumulate(sizes).sum(1) * np.arange(1, len(steps) + 1)
    after = np.maximum.accumulate(sizes[::-1]).sum(1) * np.arange(1, len(steps) + 1)
    costs = before[:-1] + after[-2::-1] if len(steps) > 1 else before
    if not steps or 2 * costs.min() > before[-1]:
        return [steps] if steps else []
    return [steps[: costs.argmin() + 1], steps[costs.argmin() + 1 :]]


def _regression(vector: Element, k: int, components: int, name: str, step: _CliqueStep) -> Array:
    """G. Its value comes from a decomposition, and its derivatives from corrections that vanish."""
    window = Window(step.start, k, components)
    inner, border = (window.read(vector, step.shared, nodes) for nodes in (step.shared, step.added))
    scale = unit_scale(inner)
    values, V = eigh(inner * jnp.outer(scale, scale))
    V = scale[:, None] * V

    def solved(inverses: Array, side: Array) -> Array:
        return chain(V, inverses.astype(V.dtype)[:, None] * chain(V.conj().T, side))

    G = solved(1 / (jnp.maximum(values, 0) + COMPLETION_SHIFT[name]), lax.stop_gradient(border))
    for _ in range(CORRECTIONS):
        change = solved(values / (values**2 + ZERO_EIGENVALUE[name] ** 2), border - chain(inner, G))
        G += change - lax.stop_gradient(change)
    return G
