import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import scpjax as sj
from scpjax.linalg.sparse import Pattern

# The first and last entries share a position, and one row is empty.
MATRIX = sj.SparseMatrix(np.array([1.0, 2, 3, 4]), Pattern([2, 0, 0, 2], [1, 1, 0, 1], (3, 2)))
DENSE = np.array([[3.0, 2], [0, 0], [0, 5]])

times = jax.jit(lambda left, right: left @ right)


def test_conversions_add_repeated_entries():
    for found in (MATRIX.todense(), MATRIX, MATRIX.to_scipy().toarray(), MATRIX.T.T):
        np.testing.assert_array_equal(np.asarray(found), DENSE)
    np.testing.assert_array_equal(np.asarray(-MATRIX), -DENSE)
    batch = MATRIX.with_data(np.outer([1, 2], MATRIX.data))
    assert batch.shape == (2, 3, 2)
    for found in (batch, batch.todense()):
        np.testing.assert_array_equal(np.asarray(found), [DENSE, 2 * DENSE])


@pytest.mark.parametrize("shape", [(2,), (2, 4)])
def test_products_on_either_side(shape):
    other = np.random.default_rng(0).normal(size=shape)
    np.testing.assert_allclose(times(MATRIX, other), DENSE @ other)
    np.testing.assert_allclose(times(other.T, MATRIX.T), other.T @ DENSE.T)


def test_a_numpy_vector_on_the_left_does_not_make_the_matrix_dense(monkeypatch):
    monkeypatch.delattr(sj.SparseMatrix, "__array__")
    np.testing.assert_array_equal(np.ones(3) @ MATRIX, [3, 7])


@pytest.mark.parametrize("kind", ["scattered", "block"])
def test_long_rows_and_their_gradient(kind):
    rng = np.random.default_rng(1)
    mask = rng.random((200, 400)) < (0.5 if kind == "scattered" else 0.02)
    mask[::3, 1::2] = True
    reference = scipy.sparse.csr_array(rng.normal(size=mask.shape) * mask)
    A, x, z = sj.SparseMatrix.from_scipy(reference), rng.normal(size=400), rng.normal(size=200)
    assert (A.pattern.block is None) == (kind == "scattered")
    by_A, by_x = jax.jit(jax.grad(lambda A, x: z @ (A @ x), (0, 1)))(A, x)
    np.testing.assert_allclose(by_A.data, z[A.pattern.rows] * x[A.pattern.columns])
    np.testing.assert_allclose(by_x, z @ reference, atol=1e-12)
    x[[0, -1]] = np.inf
    np.testing.assert_allclose(times(A, x), reference @ x, atol=1e-12)


@pytest.mark.parametrize("shape", [(0, 2), (2, 0), (2, 2)])
def test_no_entries(shape):
    empty = sj.SparseMatrix(np.zeros(0), Pattern([], [], shape))
    np.testing.assert_array_equal(times(empty, np.ones(shape[1])), np.zeros(shape[0]))


def test_products_name_the_wrong_shape():
    with pytest.raises(ValueError, match=r"\(3, 2\) and \(3,\)"):
        MATRIX @ np.ones(3)
    with pytest.raises(ValueError, match=r"\(2,\) and \(3, 2\)"):
        jnp.ones(2) @ MATRIX
    with pytest.raises(ValueError, match="vmap"):
        MATRIX.with_data(np.ones((5, 4))) @ np.ones(2)


def test_a_pattern_is_a_value():
    rows = np.array([0, 1], np.int32)
    pattern = Pattern(rows, [1, 0], (2, 2))
    rows[0] = 1
    assert {pattern} == {Pattern([0, 1], np.array([1, 0], np.uint8), (2, 2))}
    assert pattern != Pattern([0, 1], [1, 0], (2, 3))
    with pytest.raises(ValueError, match="read-only"):
        pattern.rows[0] = 1


@pytest.mark.parametrize(
    ("rows", "columns", "shape", "message"),
    [
        ([0, 2], [0, 0], (2, 2), "row index 2 is outside"),
        ([0], [-1], (2, 2), "column index -1 is outside"),
        ([2**32], [0], (2, 2), "row index 4294967296 is outside"),
        ([0, 1], [0], (2, 2), "2 row indices but 1"),
        ([0.5], [0], (2, 2), "vector of integers"),
        ([[0]], [[0]], (2, 2), "vector of integers"),
        ([0], [0], (2, 2, 2), "two integers"),
        ([0], [0], (2.0, 2), "two integers"),
        ([], [], (-1, 2), "between 0 and"),
    ],
)
def test_a_bad_pattern_is_refused(rows, columns, shape, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Pattern(rows, columns, shape)


def test_a_traced_pattern_is_refused():
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.eval_shape(lambda index: Pattern(index, index, (2, 2)), np.arange(2))
