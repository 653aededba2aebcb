"""A batch as the values on one sparsity pattern, in the rows that a peer wants."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

import scpjax as sj
from benchmarks.peers.conic import Rows
from benchmarks.peers.entrant import Answer, structure


class Values(NamedTuple):
    """In float64, which is all that these peers take. Shared matrices have no batch axis."""

    P: Float[np.ndarray, "*batch entries"]
    A: Float[np.ndarray, "*batch entries"]
    q: Float[np.ndarray, "batch n"]
    b: Float[np.ndarray, "batch m"]


class Compression:
    """The patterns of a batch. Values are in order of rows.

    Args:
        problem: A batch with dense NumPy data.
        rows: The map to the peer's rows, each of which is a multiple of one of ours.
    """

    def __init__(self, problem: sj.ConeProgram, rows: Rows) -> None:
        self.rows, entries = rows, rows.transform.tocoo()
        self.m, self.n = rows.transform.shape[0], problem.q.shape[-1]
        self.source, self.weight = np.zeros(self.m, int), np.zeros(self.m)
        self.source[entries.row], self.weight[entries.row] = entries.col, entries.data
        used = np.zeros(problem.A.shape[-2:], bool)
        used[structure(problem.A)] = True
        self.A = structure(used[self.source] & (self.weight != 0)[:, None])
        self.P = structure(np.zeros((0, 0)) if problem.P is None else problem.P)

    def values(self, problem: sj.ConeProgram) -> Values:
        rows, columns = self.A
        A = problem.A[..., self.source[rows], columns] * self.weight[rows]
        P = np.zeros((*A.shape[:-1], 0)) if problem.P is None else problem.P[..., *self.P]
        parts = P, A, problem.q, problem.b[:, self.source] * self.weight
        return Values(*(np.ascontiguousarray(part, np.float64) for part in parts))

    def matrices(self, values: Values) -> list[tuple[scipy.sparse.csc_matrix, ...]]:
        """The upper triangle of P, and A, for each member or for all."""
        upper = self.P[0] <= self.P[1]
        return [
            (
                scipy.sparse.csc_matrix((P[upper], [at[upper] for at in self.P]), (self.n, self.n)),
                scipy.sparse.csc_matrix((A, self.A), (self.m, self.n)),
            )
            for P, A in zip(np.atleast_2d(values.P), np.atleast_2d(values.A), strict=True)
        ]

    def restored(self, answer: Answer) -> Answer:
        """The peer's answer in the problem's own rows."""
        s, z = self.rows.restore(answer.s, answer.z)
        by_b = None if answer.by_b is None else answer.by_b @ self.rows.transform
        return answer._replace(s=s, z=z, by_b=by_b)
