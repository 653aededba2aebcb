"""A sparse semidefinite matrix as a sum over its cliques, which a warm start needs.

A clique can spare its Schur complement on the nodes that it shares with another. From the leaves up
each passes on all of that, as in a Cholesky factorisation. From the root down each passes a half
back, so that every summand has as high a rank as an interior-point method would give it.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from scpjax.algebra.blocks import Element
from scpjax.fusion.matmul import chain
from scpjax.reductions.chordal.entries import Window, node_table, unit_scale
from scpjax.reductions.chordal.plan import Decomposition, Tree
from scpjax.xla.branches import select

# A singular matrix is factored with this many rounding units on its diagonal.
SUMMAND_SHIFT = {"float64": 1e6, "float32": 1e2}


def summands(plan: Decomposition, owned: Element) -> list[Element]:
    """For a vector of the decomposed form that has each entry with its owner.

    The second result is what each clique has had from its parent, in all.
    """
    both = jnp.pad(owned, (0, len(owned)))
    for components in (1, 2):
        trees = [t for t in plan.trees if t.absence.place.working.components == components]
        if moves := [move for tree in trees for move in _moves(tree)]:
            tables = [
                node_table(field) if np.ndim(field[0]) else np.array(field, np.int32)
                for field in zip(*moves, strict=True)
            ]
            both = lax.scan(functools.partial(_move, components), both, tables)[0]
    return jnp.split(both, 2)


def _moves(tree: Tree) -> list[tuple]:
    """The divisor, the giver's other nodes, and each side's window and shared nodes."""

    def side(at: int, shared: np.ndarray) -> tuple:
        return tree.starts[at], tree.orders[at], np.searchsorted(tree.cliques[at].nodes, shared)

    def move(giver: int, taker: int, shared: np.ndarray, divisor: int) -> tuple:
        others = np.flatnonzero(~np.isin(tree.cliques[giver].nodes, shared))
        return divisor, others, *side(giver, shared), *side(taker, shared)

    edges = [
        (at, clique.parent, clique.shared)
        for at, clique in enumerate(tree.cliques)
        if clique.parent >= 0
    ]
    up = [move(child, parent, shared, 1) for child, parent, shared in reversed(edges)]
    return up + [move(parent, child, shared, 2) for child, parent, shared in edges]


def _move(components: int, vector: Element, tables: list[Array]) -> tuple[Element, None]:
    divisor, others, start, order, shared, *taker, its_shared = tables
    giver, dtype = Window(start, order, components), vector.dtype
    inner = giver.read(vector, others, others)
    scale = unit_scale(inner)
    raised = 1 + SUMMAND_SHIFT[dtype.name] * jnp.finfo(dtype).eps
    inner = jnp.where(np.eye(len(inner), dtype=bool), raised, inner * jnp.outer(scale, scale))
    border = scale[:, None] * giver.read(vector, others, shared)
    half = jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(inner), border, lower=True)
    spare = giver.read(vector, shared, shared) - chain(half.conj().T, half)
    spare = jnp.where(jnp.isfinite(spare), spare, 0) / divisor.astype(spare.dtype)
    sides = (start, order, shared, -spare), (*taker, its_shared, spare)
    first, *rest = select(divisor == 1, *sides)
    for at, its_order, nodes, change in (*sides, (first + len(vector) // 2, *rest)):
        vector = Window(at, its_order, components).add(vector, nodes, nodes, change)
    return vector, None
