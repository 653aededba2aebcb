"""The route of `sparse_gram` for large real and complex blocks. It forms the `nearest` weights.

With pair weights wₐwᵦ in the frame Q, and P = Q diag(w) Qᴴ, the entry (i, j) of the result is
tr(AᵢPAⱼP). The central path has such weights, and the other phases a sum of up to three.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from scpjax.fusion.arrays import gather, map_blocks, take
from scpjax.fusion.matmul import chain
from scpjax.linalg.sparse.gram.costs import ELEMENT_COST, KERNEL_COST
from scpjax.linalg.sparse.gram.group import Group
from scpjax.linalg.sparse.gram.products import add_squares
from scpjax.linalg.sparse.gram.route import Gram, Values, Weights, loop
from scpjax.linalg.sparse.gram.terms import TERM_SIGNS, RankOneTerms
from scpjax.linalg.sparse.gram.traces import Chosen, Long, LowRank, Matrices, Share, Short

# A block of lower order is rotated whole at least as fast.
MIN_ORDER = 12


class Kronecker:
    """Each column takes one of the `formulas`."""

    def __init__(self, group: Group) -> None:
        matrices = Matrices(group)
        self.group, self.block = group, (block := matrices.block)
        phase = 1j ** block.entries[2][group.row] if block.components > 1 else 1
        self.factor = phase / block.entry_scale[group.row] / (1 + (matrices.row == matrices.column))
        _, formula, chosen = _best_division(matrices)
        parts = (formula, chosen), (Long, ~chosen)
        self.formulas = [kind(matrices, taken) for kind, taken in parts if taken.any()]

    @staticmethod
    def cost(group: Group) -> float:
        matrices = Matrices(group)
        each = 2 * matrices.work * matrices.block.k**3 + ELEMENT_COST * group.width**2
        return KERNEL_COST + _best_division(matrices)[0] + group.copies * each

    def add(self, gram: Gram, values: Values, bases: Any, weights: Weights) -> Gram:
        group, square = self.group, self.squares(values, bases, weights)
        if group.copies == 1 and np.all(np.diff(group.columns[0]) == 1):
            whole, span = gram.reshape(group.n, -1), slice(*group.columns[0, [0, -1]] + [0, 1])
            return (
                whole.at[span, span].set(square(jnp.zeros((), np.int32), whole[span, span])).ravel()
            )

        def step(copy: Array, gram: Gram) -> Gram:
            return add_squares(gram, group.n, gather(group.columns, copy), square(copy))

        return loop(group.copies, step, gram)

    def squares(self, values: Values, bases: Any, weights: Weights) -> Callable[..., Share]:
        """A function that adds a copy's share, on the columns that touch it, to a start or zero."""
        group = self.group
        entries = take(values, group.source).astype(bases.dtype) * self.factor.astype(bases.dtype)
        terms = map_blocks(functools.partial(RankOneTerms.of, self.block), weights)

        def square(copy: Array, start: Share | None = None) -> Share:
            Q, (vectors, count) = gather((bases, terms), gather(group.members, copy))

            def add(number: Array, share: Share) -> Share:
                w, sign = gather((vectors, TERM_SIGNS.astype(values.dtype)), number)
                P = chain(Q * w.astype(Q.dtype)[None], Q.conj().T)
                for formula in self.formulas:
                    share = formula.add(share, P, entries, copy, sign)
                return share

            start = jnp.zeros((group.width,) * 2, values.dtype) if start is None else start
            return lax.fori_loop(np.int32(0), count, add, start)

        return square


def _best_division(matrices: Matrices) -> tuple[float, Any, Chosen]:
    """The least cost, and the formula and the matrices that it keeps from being long."""
    offers: list[tuple[float, Any, Chosen]] = [(0.0, Short, np.zeros(len(matrices.lengths), bool))]
    offers += [
        (cost, kind, taken) for kind in (Short, LowRank) for cost, taken in kind.offers(matrices)
    ]
    totals = ((cost + Long.cost(matrices, ~taken), kind, taken) for cost, kind, taken in offers)
    return min(totals, key=lambda offer: offer[0])
