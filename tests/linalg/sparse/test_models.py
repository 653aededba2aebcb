"""Whole solves and derivatives through the sparse factor."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import scpjax as sj
from scpjax.xla.routing import lockstep

N = 60
EYE = scipy.sparse.eye_array(N)
# The nearest rising sequence, whose entries are the means of their runs.
RISING = sj.SparseMatrix.from_scipy(
    scipy.sparse.eye_array(N - 1, N) - scipy.sparse.eye_array(N - 1, N, k=1)
)
DATA = np.linspace(0, 3, N) + np.random.default_rng(0).normal(size=(11, N))


def isotonic(y):
    return sj.ConeProgram(-y, RISING, np.zeros(N - 1), sj.Nonnegative(N - 1), EYE)


def averaging(y):
    runs = np.searchsorted(scipy.optimize.isotonic_regression(y).blocks, np.arange(N), "right")
    same = runs[:, None] == runs
    return same / same.sum(1, keepdims=True)


def cubes(solver, y):
    solution = sj.solve(isotonic(y), solver)
    return jnp.sum(solution.x**3) / 3, solution


def test_the_system_is_sparse():
    assert sj.explain(isotonic(jnp.asarray(DATA[0]))).factor.startswith("sparse")


@pytest.mark.parametrize(
    "solver", [sj.Automatic(), sj.ExponentialMultiplier()], ids=lambda s: type(s).__name__
)
def test_a_batch_in_lanes_with_an_invalid_member(solver):
    data = np.where(np.arange(11)[:, None] == 4, np.nan, DATA)
    gradient, solution = jax.jit(jax.vmap(jax.grad(lambda y: cubes(solver, y), has_aux=True)))(data)
    assert solution.status.tolist() == [0] * 4 + [sj.Status.invalid_data] + [0] * 6
    assert not gradient[4].any()
    for i in (0, 3, 5, 10):
        x = averaging(DATA[i]) @ DATA[i]
        assert_allclose(solution.x[i], x, atol=1e-5)
        assert_allclose(gradient[i], x**2, atol=1e-4)


def test_second_derivative_and_the_accelerators_route():
    def hessian(y):
        return jax.hessian(lambda y: cubes(sj.InteriorPoint(), y)[0])(y)

    with lockstep():
        found = jax.jit(jax.vmap(hessian))(DATA[:2])
    for y, own in zip(DATA, found, strict=False):
        assert_allclose(own, 2 * (averaging(y) @ y)[:, None] * averaging(y), atol=1e-5)


def test_cuda_gets_loops_of_fixed_length_in_place_of_the_scalar_ones():
    solve = jax.jit(jax.vmap(lambda y: sj.solve(isotonic(y), sj.InteriorPoint()).x))
    cuda, cpu = (
        jax.export.export(solve, platforms=[p])(DATA).mlir_module() for p in ("cuda", "cpu")
    )
    assert "xla_cpu_small_call" in cpu and "xla_cpu_small_call" not in cuda
    assert "callback" not in cuda
