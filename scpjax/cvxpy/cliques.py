"""A layer's chordal decomposition, which holds for all values of its parameters."""

import weakref
from collections.abc import Sequence

import jax
import numpy as np

from scpjax.cvxpy.inward import Affine, DataMap
from scpjax.cvxpy.outward import Output
from scpjax.linalg.sparse import SparseMatrix
from scpjax.problems import ConeProgram
from scpjax.reductions.chordal.completion import free_entries
from scpjax.reductions.chordal.plan import Decomposition, choose_decomposition

_known: weakref.WeakKeyDictionary[DataMap, Decomposition | None] = weakref.WeakKeyDictionary()


def decomposition_of(data: DataMap) -> Decomposition | None:
    if data not in _known:
        may_split = data.cone.layout.has_matrices and data.terms is None
        _known[data] = choose_decomposition(_typical(data)) if may_split else None
    return _known[data]


def reads_free(data: DataMap, outputs: Sequence[Output]) -> bool:
    """Whether any output needs the completion."""
    if (plan := decomposition_of(data)) is None:
        # The traced program may still find one of its own.
        return True
    return any(
        np.isin(part.indices[part.factors != 0], places).any()
        for output in outputs
        for _, places in free_entries(plan, data.cone.layout, False, output.field)
        for part in output.parts
    )


def _typical(data: DataMap) -> ConeProgram:
    """The program at random values. It has only the zeros and ties that all values give it."""

    sizes = (slot.size for slot in data.slots)
    flat = [np.random.default_rng(index).uniform(1, 2, size) for index, size in enumerate(sizes)]

    def value(affine: Affine) -> np.ndarray:
        return affine.on_the_host(flat)

    A, P = (matrix and SparseMatrix(value(matrix[0]), matrix[1]) for matrix in (data.A, data.P))  # type: ignore[arg-type]
    with jax.enable_x64(True):
        return ConeProgram(value(data.q), A, value(data.b), data.cone, P)
