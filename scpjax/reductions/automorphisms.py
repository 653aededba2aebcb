"""The factors for the rows of a block that leave its cone as it is.

Every cone is kept by one factor for all its rows. Four kinds allow more, and a caller's units for
the quantities in them lie exactly along these maps:

    matrices        X → DXD, for a diagonal D
    second-order    (u, v, w) → (au, bv, √(ab) w), in the *turned* rows u, v = s₁ ± s₀
    power           (x, y, z) → (ax, by, a^α b^(1−α) z)
    exponential     (x, y, z) → (a(x + y ln t), ay, atz)

So a few *free* rows of a block have a factor of their own, and the others follow.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from scpjax.algebra.blocks import Element
from scpjax.algebra.hermitian import Hermitian
from scpjax.algebra.layout import Layout
from scpjax.algebra.second_order import SecondOrder
from scpjax.form import Form
from scpjax.fusion.arrays import power_of_two, sum_at, take
from scpjax.linalg.scaled import RowMap, Shear, partners
from scpjax.linalg.sparse import Pattern, SparseMatrix
from scpjax.linalg.sparse.gram.choice import PLANS_KEPT
from scpjax.nonsymmetric.exponential import ExponentialBlock
from scpjax.nonsymmetric.power import PowerBlock
from scpjax.problems import Problem, StandardProgram


@dataclasses.dataclass(frozen=True, eq=False)
class Automorphisms:
    """Tables for a layout in stacked order.

    Attributes:
        is_rigid: The rows of blocks that have one factor alone.
        parents: The two free rows whose factors' geometric mean each row takes.
        share: The weight of the first in that mean.
        pairs: The x and y of each exponential cone, with the row that is sheared first.
        turns: The first two rows of each second-order cone, in both orders.
    """

    layout: Layout
    is_rigid: np.ndarray
    parents: np.ndarray
    share: np.ndarray
    pairs: Pattern
    turns: Pattern

    @property
    def is_flexible(self) -> np.ndarray:
        """The rows of blocks that have several factors."""
        return self.layout.is_curved & ~self.is_rigid

    def turn(self, dtype: DTypeLike) -> Shear:
        signs = np.sign(partners(self.turns) - np.arange(self.layout.dim)).astype(dtype)
        return Shear(jnp.asarray(signs) if signs.any() else None, self.turns)

    def turned(self, rows: Element) -> Element:
        return self.turn(rows.dtype).times(rows)

    def of(self, factors: Element) -> RowMap:
        """The map with these factors for the turned rows."""
        amounts = None
        if len(self.pairs.rows):
            amounts = jnp.log(take(factors, self._third_rows) / factors)
        return RowMap(factors, Shear(amounts, self.pairs), self.turn(factors.dtype))

    def on_face(self, v: Element, least: Array, is_slack: bool) -> Element:
        """A point of the cone or its dual, with a factor of 0 for the rows under `least`."""
        turned = self.turned(v)
        kept = self.completed((self.tied(jnp.abs(turned)) > least).astype(v.dtype))
        # Of an exponential cone's x and y, one may stay without the third row, and it has a sign.
        needs_third = np.zeros(len(v), bool)
        needs_third[self.pairs.columns if is_slack else self.pairs.rows] = True
        third = np.maximum(self._third_rows, self._third_rows[partners(self.pairs)])
        kept = jnp.where(needs_third, kept * take(kept, third), kept)
        return RowMap(kept, Shear(None, self.pairs), self.turn(v.dtype)).times(v)

    def tied(self, sizes: Element) -> Element:
        """For each free row, the largest size among those that have the same factor."""
        sizes = jnp.maximum(sizes, take(sizes, partners(self.pairs)))
        if not self.is_rigid.any():
            return sizes
        return jnp.where(self.is_rigid, self.layout.block_max(sizes), sizes)

    def spread(self, sizes: Element) -> Element:
        """The size that each row could have, given those of the rows that it is tied to."""
        sizes = self.tied(sizes)
        return jnp.maximum(sizes, self.completed(sizes)) if self._has_parents else sizes

    def largest(self, sizes: Element) -> Element:
        """For each free row, the largest size in any row that its factor has a share in."""
        if self._has_parents:
            places = self.parents.ravel()
            sizes = sizes.at[places].max(
                jnp.tile(sizes, 2), mode="promise_in_bounds", wrap_negative_indices=False
            )
        return self.tied(sizes)

    def pooled(self, terms: Element) -> Element:
        """For each free row, the sum of terms over all rows, weighted by its share in them."""
        layout, share = self.layout, self.share.astype(terms.dtype)
        if not self.is_flexible.any():
            return layout.block_sum(terms)
        shares = jnp.concatenate([share * terms, (1 - share) * terms])
        pooled = sum_at(layout.dim, self.parents.ravel(), shares)
        pooled += jnp.where(
            partners(self.pairs) != np.arange(layout.dim), take(pooled, partners(self.pairs)), 0
        )
        return jnp.where(self.is_rigid, layout.block_sum(terms), pooled)

    def completed(self, factors: Element) -> Element:
        """The factors of all rows, from those of the free ones."""
        if not self._has_parents:
            return factors
        first, second = (take(factors, parent) for parent in self.parents)
        if np.all(self.share == 0.5):
            return jnp.where(first == second, first, jnp.sqrt(first) * jnp.sqrt(second))
        share = self.share.astype(factors.dtype)
        return jnp.where(first == second, first, first**share * second ** (1 - share))

    def rounded(self, factors: Element) -> Element:
        """As `completed`, in powers of two. Only the z of a power cone cannot have one."""
        if not self._has_parents:
            return power_of_two(factors)
        squares = power_of_two(jnp.sqrt(factors)) ** 2
        return self.completed(jnp.where(self.is_flexible, squares, power_of_two(factors)))

    @property
    def _has_parents(self) -> bool:
        return bool(np.any(self.parents[0] != self.parents[1]))

    @property
    def _third_rows(self) -> np.ndarray:
        """For the sheared row of each exponential cone, its last. Other rows have themselves."""
        last = np.arange(self.layout.dim)
        last[self.pairs.rows] = np.maximum(self.pairs.rows, self.pairs.columns) + 1
        return last


def kind_of(form: Form) -> tuple[Layout, bool, bool]:
    """The arguments of `automorphisms` for a form."""
    return form.layout, form.softness is not None, form.may_be_rotated


def has_plain_norms(problem: Problem) -> bool:
    """Whether it has second-order cones, and its pattern shows none to read (u + v, u − v, …)."""
    if isinstance(problem, StandardProgram) or not isinstance(problem.A, SparseMatrix):
        return False
    layout, pattern = problem.cone.layout, problem.A.pattern
    turns, n = automorphisms(layout.stacked, False, True).turns, np.int64(pattern.shape[1])
    rows = np.argsort(layout.order)[pattern.rows]
    is_turned = np.isin(rows, turns.rows)
    places, other = (
        at[is_turned] * n + pattern.columns[is_turned] for at in (rows, partners(turns)[rows])
    )
    return len(turns.rows) > 0 and not np.isin(places, other).any()


@functools.lru_cache(PLANS_KEPT)
def automorphisms(
    layout: Layout, is_smoothed: bool = False, may_be_rotated: bool = False
) -> Automorphisms:
    """Smoothing takes the exponential of a symmetric block, and that allows one factor alone."""
    m = layout.dim
    is_rigid, parents, share = np.zeros(m, bool), np.tile(np.arange(m), (2, 1)), np.full(m, 0.5)
    sheared, turned = [np.zeros((2, 0), int)], [np.zeros((2, 0), int)]
    for stack in layout.stacks:
        block, rows = stack.block, np.arange(m)[stack.rows].reshape(stack.copies, -1)
        if isinstance(block, Hermitian) and not is_smoothed:
            diagonal = rows[:, np.equal(*block.pairs)]
            parents[:, rows] = [diagonal[:, side] for side in block.pairs]
        elif isinstance(block, SecondOrder) and may_be_rotated and not is_smoothed:
            parents[:, rows[:, 2:]] = rows.T[:2, :, None]
            turned += [rows.T[[0, 1]], rows.T[[1, 0]]]
        elif isinstance(block, PowerBlock):
            parents[:, rows[:, 2]], share[rows[:, 2]] = rows.T[:2], block.alphas
        elif isinstance(block, ExponentialBlock):
            # The dual cone is kept by (u, v, w) → (au, a(v + u ln t), atw).
            sheared.append(rows.T[[1, 0] if block.is_dual else [0, 1]])
        else:
            is_rigid[rows] = block.dim > 1
    places = (np.concatenate(parts, axis=1) for parts in (sheared, turned))
    pairs, turns = (Pattern(rows, columns, (m, m)) for rows, columns in places)
    return Automorphisms(layout, is_rigid, parents, share, pairs, turns)
