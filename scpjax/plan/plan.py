"""The plan of a solve."""

import dataclasses

import jax
import numpy as np
from jax.typing import DTypeLike

from scpjax.limits import Memory
from scpjax.linalg.plan import NewtonPlan
from scpjax.plan.tactics import Tactics
from scpjax.reductions.reduction import Chain, Reduction


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """What a solve will do with any data of one structure.

    Attributes:
        reductions: The changes of problem that lead to the form.
        stored: The entries of the form's A and P.
    """

    reductions: tuple[type[Reduction], ...]
    newton: NewtonPlan
    tactics: Tactics
    stored: int

    @classmethod
    def of(cls, chain: Chain, newton: NewtonPlan, methods: set[str]) -> "Plan":
        form = chain.form
        matrices = jax.tree.leaves((form.A, getattr(form.objective, "P", None)))
        stored, tactics = sum(matrix.size for matrix in matrices), Tactics.of(form, newton, methods)
        return cls(tuple(map(type, chain.steps)), newton, tactics, stored)

    @property
    def forms_matrix(self) -> bool:
        """Whether the iterations form the Newton matrix."""
        return self.tactics.has_path or not self.newton.is_matrix_free

    def memory(self, dtype: DTypeLike) -> Memory:
        """The estimate for one member, in arithmetic of this dtype."""
        (m, n), sparse = self.newton.shape, self.newton.sparse
        order = self.newton.layout.largest_rank
        factor = sparse.elimination.size if sparse else None if self.forms_matrix else n
        return Memory.of(n, m, self.stored, order, np.dtype(dtype).itemsize, factor)
