"""A layer on two devices. JAX fixes its devices when it starts, so this runs as a program."""

import subprocess
import sys

import cvxpy as cp
import jax
import numpy as np
from numpy.testing import assert_allclose

import scpjax as sj


def test_batch_is_split_over_devices():
    run = subprocess.run([sys.executable, __file__], capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    x, y, floor, shift = cp.Variable(2), cp.Parameter(2), cp.Parameter(2), cp.Parameter()
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - y - shift)), [x >= floor])
    solver = sj.ExponentialMultiplier()
    layer = sj.cvxpy.Layer(model, [y, floor, shift], [x], solver, devices=jax.devices())
    targets = np.arange(6.0).reshape(3, 1, 2)
    floors = np.arange(6.0).reshape(3, 2)

    def total(shift):
        (points,) = layer(targets, floors, shift)
        return points.sum(), points

    step = jax.jit(jax.grad(total, has_aux=True)).lower(0.5).compile()
    gradient, points = step(0.5)
    assert "num_partitions=2" in step.as_text()
    assert_allclose(points, np.maximum(targets + 0.5, floors), atol=1e-3)
    assert_allclose(gradient, np.sum(targets + 0.5 > floors), atol=1e-2)
