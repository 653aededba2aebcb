"""A sparse P: its symmetric part, and the test of its definiteness."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from scpjax.fusion.arrays import sum_at, take
from scpjax.limits import TooLargeError, memory_limit
from scpjax.linalg.matrix import diagonal
from scpjax.linalg.sparse import ldl
from scpjax.linalg.sparse.elimination import Elimination, analyse, symmetric_graph
from scpjax.linalg.sparse.gram.choice import PLANS_KEPT
from scpjax.linalg.sparse.matrix import Pattern, SparseMatrix
from scpjax.linalg.sparse.ordering import Indices


def with_transpose(P: SparseMatrix) -> tuple[SparseMatrix, SparseMatrix]:
    """P and Pᵀ on one symmetric pattern, in which no position repeats."""
    pattern, places, mirror = _symmetric(P.pattern)
    data = P.data if places is None else sum_at(len(mirror), places, P.data)
    return SparseMatrix(data, pattern), SparseMatrix(take(data, mirror), pattern)


def as_full_diagonal(P: SparseMatrix) -> SparseMatrix:
    """A diagonal P with all its entries stored in order. A product then needs no indices."""
    every = np.arange(P.shape[0])
    return SparseMatrix(diagonal(P), Pattern(every, every, P.pattern.shape))


def is_definite(P: SparseMatrix, shift: float) -> Bool[Array, ""]:
    """Whether P + shift·I is positive definite, for a P from `with_transpose`."""
    below = np.flatnonzero(P.pattern.rows > P.pattern.columns)
    values = jnp.concatenate([diagonal(P) + shift, take(P.data, below)])
    return ldl.is_definite(*_plan(P.pattern), values)


@functools.lru_cache(PLANS_KEPT)
def _symmetric(pattern: Pattern) -> tuple[Pattern, Indices | None, Indices]:
    n, rows, columns = np.int64(pattern.shape[0]), pattern.rows, pattern.columns
    given = rows * n + columns
    keys = np.union1d(given, columns * n + rows)
    if len(keys) == len(given) == len(np.unique(given)):
        order = np.argsort(given)
        return pattern, None, order[np.searchsorted(keys, columns * n + rows)]
    places, mirror = np.searchsorted(keys, given), np.searchsorted(keys, keys % n * n + keys // n)
    return Pattern(keys // n, keys % n, pattern.shape), places.astype(np.int32), mirror


@functools.lru_cache(PLANS_KEPT)
def _plan(pattern: Pattern) -> tuple[Elimination, Indices]:
    n, below = pattern.shape[0], pattern.rows > pattern.columns
    rows, columns, every = pattern.rows[below], pattern.columns[below], np.arange(n)
    most = memory_limit() / np.dtype(float).itemsize
    plan = analyse(symmetric_graph(rows, columns, n), every >= 0, every < 0, most)
    if plan is None:
        raise TooLargeError(f"The factor of P, of order {n:,}, would fill in beyond the memory.")
    return plan, ldl.sources_of(plan, np.append(every, rows), np.append(every, columns))
