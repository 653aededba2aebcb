"""The factor of the Newton matrix against NumPy, on each route that the sizes choose."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from scpjax.linalg.dense.cholesky import FEW_ROWS, DenseFactor
from scpjax.linalg.rotated import Rotated
from scpjax.small import dense as small
from scpjax.small.dense import SMALL_ORDER


def rows_and_weights(m, n, dtype=np.float64):
    random = np.random.default_rng(0)
    return random.normal(size=(m, n)).astype(dtype), random.uniform(0, 2, m).astype(dtype)


@jax.jit
def solve(hessian, A, weights, right_side):
    return DenseFactor.of(hessian, Rotated(A, None), weights, 0.0).solve(right_side)


@pytest.mark.parametrize(("m", "n"), [(1, 1), (9, 3), (16, 4), (65, 30)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_small_kernels_at_sizes_with_and_without_padding(m, n, dtype):
    A, weights = rows_and_weights(m, n, dtype)
    matrix, tol = A.T * weights @ A, 1000 * np.finfo(dtype).eps
    gram, inverse = jax.jit(small.gram)(A, weights), jax.jit(small.inverse_factor)(matrix)
    assert gram.dtype == inverse.dtype == dtype
    assert_allclose(gram, matrix, atol=tol)
    assert_allclose(inverse, np.linalg.inv(np.linalg.cholesky(matrix)), atol=tol)


@pytest.mark.parametrize("position", range(5))
def test_a_negative_pivot_anywhere_reaches_the_last_entry(position):
    matrix = np.diag(np.where(np.arange(5) == position, -1.0, 1.0))
    assert np.isnan(jax.jit(small.inverse_factor)(matrix)[-1, -1])


@pytest.mark.parametrize(("m", "n"), [(0, 3), (7, 3), (FEW_ROWS + 1, 3), (7, SMALL_ORDER + 1)])
def test_every_route_solves_the_same_system(m, n):
    A, weights = rows_and_weights(m, n)
    hessian, x = np.eye(n) + 1, np.arange(n) + 1.0
    assert_allclose(solve(hessian, A, weights, (hessian + A.T * weights @ A) @ x), x, rtol=1e-10)


@pytest.mark.parametrize("n", [6, SMALL_ORDER + 1])
def test_a_slightly_indefinite_matrix_is_shifted_until_it_has_a_factor(n):
    A, weights = rows_and_weights(2, n)
    matrix = A.T * weights @ A
    right_side = matrix @ np.ones(n)
    x = solve(-1e-11 * np.eye(n), A, weights, right_side)
    assert_allclose(matrix @ x, right_side, rtol=1e-5)
