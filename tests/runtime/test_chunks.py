"""Chunks of a batch whose size is not yet known."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scpjax as sj


def test_an_exported_batch_of_any_size_can_be_stored():
    pytest.importorskip("flatbuffers")

    def clipped(y):
        problem = sj.ConeProgram(-y, -np.eye(2), np.zeros(2), sj.Nonnegative(2), np.eye(2))
        return sj.solve_batch(problem, sj.ExponentialMultiplier(history=True), chunk_size=2)

    y = np.random.default_rng(0).normal(size=(5, 2)).astype(np.float32)
    with jax.enable_x64(False):
        batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("size, 2"), y.dtype)
        stored = jax.export.export(jax.jit(clipped))(batch).serialize()
        solution = jax.export.deserialize(stored).call(y)
    assert isinstance(solution, sj.Solution) and isinstance(solution.history, sj.History)
    assert solution.status.tolist() == [sj.Status.optimal] * 5
    assert_allclose(solution.x, np.maximum(y, 0), atol=1e-6)
