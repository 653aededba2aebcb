"""The numeric phase of LDLᵀ for a quasi-definite matrix with a fixed pattern."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from scpjax.fusion.arrays import add_at, take
from scpjax.fusion.matmul import matmul
from scpjax.linalg.dense.quasi_definite import QuasiDefinite
from scpjax.linalg.sparse import levels, loops, tables
from scpjax.linalg.sparse.elimination import Elimination, Guard
from scpjax.linalg.sparse.ordering import Indices
from scpjax.small import dense as small
from scpjax.xla.kernel import kernel
from scpjax.xla.members import per_member

Unknowns = Float[Array, " unknowns"]

# Up to this many columns, a plain loop multiplies a panel sooner than a CPU's library does.
NARROW = 48


class LDL(eqx.Module):
    """A factor.

    Attributes:
        scaled: The head's D⁻¹, the listed entries of L in their places, and a zero.
        inverses: D⁻¹ for each unknown, with 0 in the tail.
        panel: The panel's rows of Lᵀ, if the plan does not list them.
        tail: The factor of the tail's Schur complement.
    """

    scaled: Array
    inverses: Unknowns
    panel: Float[Array, "k t"] | None
    tail: QuasiDefinite | None
    plan: Elimination = eqx.field(static=True)

    @classmethod
    def of(cls, plan: Elimination, sources: Indices, values: Array, least: Unknowns) -> "LDL":
        """Factor the matrix whose entries `values` holds at the `sources`.

        In exact arithmetic each pivot has the sign of its entry of `least`, and at least its size.
        One that rounding has spoilt is given both.
        """
        scaled, panel, schur = _head(plan, _guarded, sources, values, least)
        inverses = take(scaled, np.where(plan.places < plan.head, plan.places, plan.stored))
        tail = None
        if plan.tail:
            ridge = jnp.abs(take(least, plan.order[plan.head :]))
            tail = QuasiDefinite.of(schur, plan.positives, ridge)
        return cls(scaled, inverses, panel if plan.is_mostly_dense else None, tail, plan)

    def solve(self, right_side: Unknowns) -> Unknowns:
        plan, forward = self.plan, self._substitute(False, right_side)
        x = self.inverses * forward
        if self.tail is not None:
            places = plan.order[plan.head :]
            if self.panel is None:
                terms = self.tail.solve(take(forward, places))
            else:
                wide = plan.order[plan.panel]
                side = take(forward, places) - matmul(take(forward, wide), self.panel)
                last = self.tail.solve(side)
                places, terms = np.append(places, wide), jnp.append(last, -matmul(self.panel, last))
            x = add_at(x, places.astype(np.int32), terms)
        return self._substitute(True, x)

    def _substitute(self, backward: bool, x: Unknowns) -> Unknowns:
        if not len(self.plan.listed):
            return x
        on_cpu, elsewhere = (
            functools.partial(way.substitute, self.plan, backward) for way in (tables, levels)
        )
        return kernel(on_cpu, elsewhere, results=(1,))(self.scaled, x)[0]


def sources_of(plan: Elimination, rows: Indices, columns: Indices) -> Indices:
    """For each number of a factor, its place among values at these positions; one past for fill."""
    places = plan.locate(plan.places[rows], plan.places[columns])
    in_head = places < plan.stored
    sources = np.full(plan.stored, len(rows), np.int32)
    sources[places[in_head]] = np.flatnonzero(in_head)
    # The tail is mostly fill, so it lists pairs of a place and a source instead.
    return np.concatenate([sources, places[~in_head] - len(sources), np.flatnonzero(~in_head)])


def is_definite(plan: Elimination, sources: Indices, values: Array) -> Bool[Array, ""]:
    """Whether a matrix that was planned with positive unknowns alone is positive definite."""
    least = jnp.zeros(len(plan.order), values.dtype)
    scaled, _, schur = _head(plan, jnp.add, sources, values, least)
    inverses, tail = scaled[: plan.head], lax.linalg.cholesky(schur.T, symmetrize_input=False)
    return jnp.all((inverses > 0) & (inverses < jnp.inf)) & ~jnp.isnan(tail).any()


def _guarded(pivot: Array, least: Array) -> Array:
    size = jnp.abs(pivot)
    return jnp.where(size > jnp.abs(least), jnp.where(least < 0, -size, size), least)


def _head(
    plan: Elimination, guard: Guard, sources: Indices, values: Array, least: Unknowns
) -> tuple[Array, Array | None, Array]:
    """`LDL.scaled`, the panel's rows of Lᵀ, and the upper triangle of the Schur complement."""
    head, order, values = plan.head, plan.tail, jnp.pad(values, (0, 1))
    places, given = np.split(sources[plan.stored :].astype(np.int32), 2)
    tail = jnp.zeros(order**2, values.dtype)
    if order:
        tail = add_at(tail, places, take(values, given))
    values = take(values, np.append(sources[: plan.stored], len(values) - 1))
    values, scaled, tail = _eliminate(plan, guard, values, tail, take(least, plan.order[:head]))
    schur = tail.reshape(order, order)
    if not len(plan.panel):
        return scaled, None, schur
    chosen = np.flatnonzero(plan.in_panel)
    table = np.full((len(plan.panel), order), plan.stored)
    lines = np.searchsorted(plan.panel, plan.columns[chosen])
    table[lines, plan.rows[chosen] - head] = head + chosen
    rows = take(values, table.ravel()).reshape(table.shape)
    panel = take(scaled, plan.panel)[:, None] * rows
    return scaled, panel, schur - _cross(panel, rows)


def _eliminate(
    plan: Elimination, guard: Guard, values: Array, tail: Array, least: Array
) -> Sequence[Array]:
    """Factor the head. Its `values` are the pivots, the entries and a zero.

    The results are `values` with LD for the entries, `LDL.scaled`, and the flat tail less its
    updates from outside the panel.
    """
    head = plan.head

    def completed(inverses: Array, entries: Array, tail: Array) -> tuple[Array, Array, Array]:
        both = entries, entries * take(inverses, plan.columns)
        values, scaled = (jnp.pad(jnp.concatenate([inverses, factors]), (0, 1)) for factors in both)
        return values, scaled, tail

    if not plan.updates:
        return completed(1 / guard(values[:head], least), values[head:-1], tail)
    nested, levelled = (functools.partial(way.factor, plan, guard) for way in (loops, levels))
    if plan.updates > tables.MAX_UPDATES:
        eliminate = kernel(nested, levelled, results=(0, 1, 2))
        return completed(*eliminate(values[:head], values[head:-1], tail, least))

    def elsewhere(values: Array, tail: Array, least: Array) -> tuple[Array, Array, Array]:
        return completed(*levelled(values[:head], values[head:-1], tail, least))

    listed = functools.partial(tables.factor, plan, guard)
    return kernel(listed, elsewhere, results=(0, 0, 1))(values, tail, least)


def _cross(left: Float[Array, "k t"], right: Float[Array, "k t"]) -> Float[Array, "t t"]:
    def product(left: Array, right: Array) -> Array:
        return matmul(left.T, right)

    return (small.cross if left.shape[1] <= NARROW else per_member(product))(left, right)
