"""`check_derivative` tells each kind of degeneracy from a sound problem."""

import jax
import numpy as np
import pytest

import scpjax as sj


@jax.jit
def examine(q, A, b, curvature):
    problem = sj.ConeProgram(q, A, b, sj.Nonnegative(3), curvature * np.eye(2))
    gradient, solution = jax.jacrev(lambda p: ((s := sj.solve(p)).x, s), has_aux=True)(problem)
    return sj.check_derivative(problem, solution), gradient


CORNER = [[-1.0, 0], [0, -1], [1, 1]]


@pytest.mark.parametrize(
    ("q", "A", "b", "curvature", "fault"),
    [
        ([1.0, 2], CORNER, [0.0, 0, 1], 0.0, None),
        ([-1.0, -1], CORNER, [0.0, 0, 1], 0.0, "x_error"),
        ([1.0, 2], [[-1.0, 0], [0, -1], [0, -1]], [0.0, 0, 0], 0.0, "z_error"),
        ([0.0, 2], CORNER, [0.0, 0, 1], 1.0, "margin"),
        ([1.0, 2], CORNER, [0.0, 0, -1], 0.0, "status"),
    ],
    ids=["sound", "several optima", "dependent rows", "weakly active", "infeasible"],
)
def test_faults(q, A, b, curvature, fault):
    report, gradient = examine(np.array(q), np.array(A), np.array(b), curvature)
    assert report.well_defined == (fault is None)
    assert f"well_defined={fault is None}" in repr(report)
    assert max(np.abs(leaf).max() for leaf in jax.tree.leaves(gradient)) < 10
    if fault != "status":
        assert (report.x_error > 1e-3) == (fault == "x_error")
        assert (report.z_error > 1e-3) == (fault == "z_error")
        assert (report.margin < 1e-3) == (fault == "margin")
