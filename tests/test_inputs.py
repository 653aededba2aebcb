import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse as jax_sparse

import scpjax as sj
from scpjax.inputs import as_arrays

DENSE = np.array([[3.0, 0, 1], [0, 0, 0], [0, 5, 0], [2, 0, 0]])
INDICES = np.argwhere(DENSE)
VALUES = DENSE[DENSE != 0]
COMPRESSED = scipy.sparse.csr_array(DENSE)


def converted(A):
    return as_arrays(A=A)[0]


def assert_sparse(found, expected):
    assert isinstance(found, sj.SparseMatrix)
    np.testing.assert_array_equal(np.asarray(found), expected)


def program(**changes):
    data = {"q": np.ones(3), "A": DENSE, "b": np.ones(4), "cone": sj.Nonnegative(4)}
    return sj.ConeProgram(**data | changes)


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "lil", "dok", "dia", "bsr"])
def test_scipy_formats(layout, kind):
    A = converted(getattr(scipy.sparse, f"{layout}_{kind}")(DENSE.astype(int)))
    assert_sparse(A, DENSE)
    assert A.dtype == np.float64


def test_scipy_duplicates_and_stored_zeros_keep_their_places():
    given = scipy.sparse.coo_array(([1.0, 0, 2], ([0, 1, 0], [1, 1, 1])), shape=(2, 2))
    A = converted(given)
    given.data[:] = 7
    np.testing.assert_array_equal(A.data, [1, 0, 2])
    assert_sparse(A, [[0, 3], [0, 0]])


@pytest.mark.parametrize("shape", [(0, 3), (4, 3)])
def test_matrices_with_no_entries(shape):
    no_entries = (jnp.zeros(0), jnp.zeros((0, 2), int))
    for empty in (scipy.sparse.csr_array(shape), jax_sparse.BCOO(no_entries, shape=shape)):
        assert_sparse(converted(empty), np.zeros(shape))


@pytest.mark.parametrize("layout", ["BCOO", "BCSR", "COO", "CSR", "CSC"])
def test_jax_formats_with_padding(layout):
    given = jax.jit(lambda dense: getattr(jax_sparse, layout).fromdense(dense, nse=6))(DENSE)
    assert_sparse(converted(given), DENSE)


def test_negative_and_repeated_bcoo_indices():
    given = jax_sparse.BCOO((jnp.ones(3), jnp.array([[1, -1], [1, 2], [0, 0]])), shape=(2, 3))
    assert_sparse(converted(given), given.todense())


@pytest.mark.parametrize("to_array", [np.asarray, jax.device_put], ids=["numpy", "jax"])
@pytest.mark.parametrize("layout", ["BCOO", "BCSR"])
def test_traced_values_over_a_fixed_pattern(layout, to_array):
    indices = [INDICES] if layout == "BCOO" else [COMPRESSED.indices, COMPRESSED.indptr]
    indices, x = list(map(to_array, indices)), np.array([1.0, 2, 3])

    def total(values):
        A = converted(getattr(jax_sparse, layout)((values, *indices), shape=DENSE.shape))
        assert isinstance(A, sj.SparseMatrix)
        return jnp.sum(A @ x)

    found, gradients = jax.jit(jax.vmap(jax.value_and_grad(total)))(np.outer([1, 2], VALUES))
    np.testing.assert_allclose(found, np.array([1, 2]) * np.sum(DENSE @ x))
    np.testing.assert_allclose(gradients, [x[INDICES[:, 1]]] * 2)


def test_a_batch_stays_sparse_if_it_has_one_pattern():
    alike, unlike = np.stack([DENSE, 2 * DENSE]), np.stack([DENSE, DENSE[::-1]])
    as_batch = jax.jit(lambda dense: jax_sparse.BCOO.fromdense(dense, nse=4, n_batch=1))
    assert_sparse(converted(as_batch(alike)), alike)
    found = converted(as_batch(unlike))
    assert isinstance(found, jax.Array)
    np.testing.assert_array_equal(found, unlike)


def test_traced_indices_give_a_dense_matrix_unless_it_is_large():
    parts = (jnp.array(VALUES), jnp.array(INDICES))
    np.testing.assert_array_equal(jax.jit(converted)(jax_sparse.BCOO(parts, shape=(4, 3))), DENSE)
    large = jax_sparse.BCOO(parts, shape=(10**6, 10**3))
    with pytest.raises(ValueError, match="A has no fixed pattern.*outside `jit`"):
        jax.jit(converted)(large)
    assert jax.eval_shape(converted, converted(large)).data.shape == (4,)


@pytest.mark.parametrize(
    ("first", "second", "dtype"),
    [
        ([1, 2], np.arange(2), "float64"),
        (np.ones(2, bool), 1, "float64"),
        (np.ones(2, np.float32), [0.1, 0.2], "float32"),
        (np.ones(2, np.float32), np.ones(2), "float64"),
        (np.ones(2, np.float16), 0.5, "float32"),
        (jax.device_put(np.ones(2, np.float32)), COMPRESSED, "float32"),
        (jax.device_put(np.arange(2)), COMPRESSED.astype(np.float32), "float32"),
    ],
)
def test_data_get_one_dtype(first, second, dtype):
    assert [array.dtype.name for array in as_arrays(q=first, A=second)] == [dtype, dtype]


@pytest.mark.parametrize(
    "b", [[1, 0, 0.1, 2], [[1], [0], [0.1], [2]], scipy.sparse.csc_array([[1], [0], [0.1], [2]])]
)
def test_vectors_on_the_host_keep_their_precision(b):
    with jax.enable_x64(False):
        assert program(b=b).b.tolist() == [1, 0, 0.1, 2]


def test_a_list_may_hold_tracers():
    gradient = jax.grad(lambda t: program(q=[t, 1, 2 * t]).q.sum())
    assert jax.jit(gradient)(1.0) == 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"b": np.ones(3)}, r"b has shape \(3,\) but must have shape \(4,\)"),
        ({"q": 1.0}, r"q has shape \(\) but must have shape \(3,\)"),
        ({"A": COMPRESSED.T}, r"A has shape \(3, 4\) but must have shape \(4, n\)"),
        ({"A": np.ones(4)}, r"A has shape \(4,\)"),
        ({"P": COMPRESSED}, r"P has shape \(4, 3\) but must have shape \(3, 3\)"),
        ({"A": [[1, 2], [3]]}, "A is not a rectangular array"),
        ({"A": COMPRESSED * 1j}, "A is complex"),
        ({"q": ["1", "2", "3"]}, "q must hold real numbers"),
        ({"q": [1, None, 3]}, "q must hold real numbers"),
        ({"A": converted(COMPRESSED).with_data([1, 2])}, r"A.data has shape \(2,\).*\(4,\)"),
        ({"A": sj.SparseMatrix(VALUES, INDICES.tolist())}, "A must be a SparseMatrix of values"),
    ],
)
def test_bad_data_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        program(**changes)
