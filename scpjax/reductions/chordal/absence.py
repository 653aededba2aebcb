"""Which entries of a problem's large matrix blocks are absent, as far as its known values show."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from scpjax.algebra.hermitian import ComplexSemidefinite, RealOrComplex
from scpjax.linalg.matrix import is_worth_sparse
from scpjax.linalg.sparse import Pattern, SparseMatrix
from scpjax.linalg.sparse.ordering import Indices
from scpjax.problems import ConeProgram, Problem, StandardProgram

# A block of lower order is as fast whole.
MIN_SPLIT_ORDER = 30
# Cliques cannot pay unless this share of the entries is absent.
LEAST_ABSENT = 0.5


class Place(NamedTuple):
    """A block of the caller's cone.

    Attributes:
        start: Its first row, in the cone's own order.
        is_embedded: Whether it is a complex matrix H, as the real [[Re H, −Im H], [Im H, Re H]].
    """

    block: RealOrComplex
    start: int
    is_embedded: bool

    @property
    def working(self) -> RealOrComplex:
        """The block that it stands for."""
        return ComplexSemidefinite(self.block.k // 2) if self.is_embedded else self.block

    def sources(self, i: Indices, j: Indices, component: Indices) -> tuple[Indices, np.ndarray]:
        """The two rows that each such coordinate of the working block is in, and their factors."""
        k = self.working.k
        if not self.is_embedded:
            rows = self.start + coordinate(k, i, j, component)
            return np.stack([rows, rows]), np.outer([1.0, 0.0], np.ones(len(rows)))
        first = coordinate(k, np.where(component, j, i), np.where(component, i + k, j), 0)
        second = coordinate(k, np.where(component, i, i + k), j + k, 0)
        factors = np.stack([np.ones(len(first)), 1 - 2 * component]) / np.sqrt(2)
        return self.start + np.stack([first, second]), factors


class Absence(NamedTuple):
    """What is known of one block. It is hashable.

    Attributes:
        is_variable: Whether it is s that has the free entries.
        present: The bytes of the sorted i·k + j of the present entries above the diagonal.
    """

    place: Place
    is_variable: bool
    present: bytes


class Findings(NamedTuple):
    """All that a plan depends on, beside the cone.

    Attributes:
        pattern: That of A, or of Aᵀ for a standard program.
        is_zero: The bytes of the places of its entries that are known to be zero.
        is_linear: Whether the objective is.
    """

    pattern: Pattern
    is_zero: bytes
    is_linear: bool
    blocks: tuple[Absence, ...]


def coordinate(k: Any, i: Any, j: Any, component: Any) -> Any:
    """That of the entry i ≤ j in a matrix of order k. An imaginary part has i < j."""
    return j * (j + 1) // 2 + i + component * (k * (k + 1) // 2 - j)


def findings(problem: Problem) -> Findings | None:
    """Those of a problem or a batch. Traced data count as present everywhere."""
    places = [*_large_blocks(problem)]
    if not places or not isinstance(problem.A, SparseMatrix) or not _is_sparse(problem.A):
        return None
    random, P = np.random.default_rng(0), getattr(problem, "P", None)
    if isinstance(problem, ConeProgram):
        A, side, is_used = problem.A, problem.b, _typical(problem.q, random) != 0
        if isinstance(P, SparseMatrix):
            is_used[P.pattern.rows] = True
        elif P is not None:
            is_used[:] = True
    elif isinstance(problem, StandardProgram) and problem.cone.layout.is_symmetric:
        A, side, is_used = problem.A.T, problem.c, np.ones(problem.A.shape[-2], bool)
    else:
        return None
    data, b = _typical(A.data, random), _typical(side, random)
    rows, columns = A.pattern.rows[data != 0], A.pattern.columns[data != 0]
    matrix = scipy.sparse.csr_array((data[data != 0], (rows, columns)), shape=A.pattern.shape)
    lengths, uses = (
        np.bincount(rows, minlength=len(b)),
        np.bincount(columns, minlength=len(is_used)),
    )
    # For a row with one entry, how many rows its variable is in, or 0 if it is in the objective.
    sharing = np.zeros(len(b), np.int32)
    sharing[rows] = np.where(is_used, 0, uses)[columns] * (lengths[rows] == 1)

    found = []
    for block, start in places:
        place = Place(block, start, _is_embedded(Place(block, start, True), matrix, b))
        block_rows = slice(start, start + block.dim)
        ways = (
            (lengths[block_rows] == 0) & (b[block_rows] == 0),
            sharing[block_rows] == 1 + place.is_embedded,
        )
        is_variable = bool(ways[1].sum() > ways[0].sum())
        if ways[is_variable].mean() >= LEAST_ABSENT:
            found.append(Absence(place, is_variable, _present(place, ~ways[is_variable]).tobytes()))
    zeros = np.flatnonzero(data == 0).tobytes()
    return Findings(A.pattern, zeros, P is None, tuple(found)) if found else None


def entry_of(block: RealOrComplex, coordinates: Indices) -> tuple[Indices, Indices, Indices]:
    """The inverse of `coordinate`, with no table of the block's size."""
    real = block.k * (block.k + 1) // 2
    component = (coordinates >= real).astype(int)
    rest = coordinates - component * real
    j = ((np.sqrt(8 * rest + 1) - 1) // 2).astype(int)
    return rest - j * (j + 1) // 2, j + component, component


def _is_sparse(A: SparseMatrix) -> bool:
    return is_worth_sparse(SparseMatrix(A.pattern.rows, A.pattern))  # type: ignore[arg-type]


def _large_blocks(problem: Problem) -> Iterator[tuple[RealOrComplex, int]]:
    start = 0
    for block, copies, _ in problem.cone.layout.runs:
        if isinstance(block, RealOrComplex) and block.k >= MIN_SPLIT_ORDER:
            yield from ((block, start + copy * block.dim) for copy in range(copies))
        start += copies * block.dim


def _typical(values: Any, random: np.random.Generator) -> np.ndarray:
    """A vector with just the zeros, and the equal entries, that all members are known to have."""
    length = values.shape[-1]
    if isinstance(values, jax.core.Tracer | jax.ShapeDtypeStruct):
        return random.uniform(1, 2, length)
    members = np.asarray(values, float).reshape(math.prod(values.shape[:-1]), length)
    # A value that is not finite is present, and spoils only its own member.
    members = np.where(np.isfinite(members), members, 1)
    return (random.uniform(1, 2, (len(members), 1)) * members).sum(axis=0)


def _is_embedded(place: Place, A: scipy.sparse.csr_array, b: np.ndarray) -> bool:
    if place.block.components > 1 or place.block.k % 2:
        return False
    k, lengths = place.working.k, np.diff(A.indptr)
    vanishing = place.start + coordinate(k, np.arange(k), np.arange(k) + k, 0)
    if lengths[vanishing].any() or b[vanishing].any():
        return False
    # The diagonal refutes most blocks, and is far cheaper than the whole.
    for count in (None, place.working.dim):
        diagonal = np.arange(k), np.arange(k), np.zeros(k, int)
        entries = diagonal if count is None else entry_of(place.working, np.arange(count))
        (first, second), factors = place.sources(*entries)
        signs = np.sign(factors[1])
        if np.any(b[first] != signs * b[second]):
            return False
        if (A[first] - scipy.sparse.diags_array(signs) @ A[second]).count_nonzero():
            return False
    return True


def _present(place: Place, is_present: np.ndarray) -> Indices:
    k = place.working.k
    i, j = (end % k for end in entry_of(place.block, np.flatnonzero(is_present))[:2])
    return np.unique((np.minimum(i, j) * k + np.maximum(i, j))[i != j])
