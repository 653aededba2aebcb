"""Packing, the smallest cones, bad input, and the quaternion and Albert algebras in a solve."""

import clarabel
import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import scpjax as sj
from scpjax.algebra.hypercomplex import multiplication_table
from tests.algebras import name

KINDS = [
    sj.Nonnegative,
    sj.SecondOrder,
    sj.Semidefinite,
    sj.ComplexSemidefinite,
    sj.QuaternionSemidefinite,
]


def embedded_eigenvalues(matrix):
    """A quaternion matrix is a complex one of twice the order, with each eigenvalue twice."""
    first, second = matrix[..., 0] + 1j * matrix[..., 1], matrix[..., 2] + 1j * matrix[..., 3]
    return np.linalg.eigvalsh(np.block([[first, second], [-second.conj(), first.conj()]]))[::2]


def cubic_eigenvalues(matrix):
    """The roots of the characteristic cubic, whose constant term is Freudenthal's determinant."""
    diagonal, opposite = np.diag(matrix[..., 0]), matrix[[1, 2, 0], [2, 0, 1]]
    squares = np.sum(opposite**2, axis=1)
    table = multiplication_table(8)
    triple = np.einsum("abc,cd,a,b,d", table, table[..., 0], *opposite)
    determinant = diagonal.prod() - diagonal @ squares + 2 * triple
    minors = diagonal @ np.roll(diagonal, 1) - squares.sum()
    return np.sort(np.roots([1, -diagonal.sum(), minors, -determinant]))


def test_packing_is_clarabels():
    cone, rng = sj.Semidefinite(4), np.random.default_rng(0)
    x, identity = rng.normal(size=cone.dim), scipy.sparse.identity(cone.dim, format="csc")
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.PSDTriangleConeT(4)]
    nearest = clarabel.DefaultSolver(identity, -x, -identity, 0 * x, cones, settings).solve().x
    assert_allclose(jax.jit(cone.project)(x), nearest, atol=1e-6)


@pytest.mark.parametrize("cone", [sj.QuaternionSemidefinite(3), sj.Albert()], ids=name)
def test_pack_takes_the_hermitian_part_and_keeps_the_norm(cone):
    matrices = np.random.default_rng(0).normal(size=(2, 3, 3, cone.components))
    signs = np.where(np.arange(cone.components), -1, 1)
    hermitian = (matrices + signs * matrices.swapaxes(1, 2)) / 2
    x = np.asarray(jax.jit(cone.pack)(matrices))
    assert_allclose(jax.jit(cone.unpack)(x), hermitian, atol=1e-15)
    assert_allclose(np.sum(x**2), np.sum(hermitian**2))
    assert_allclose(x[:, 6:9], np.sqrt(2) * hermitian[:, [0, 0, 1], [1, 2, 2], 1])
    with pytest.raises(ValueError, match="real array of shape"):
        cone.pack(np.eye(3))


def test_octonions_keep_norms_and_extend_hamiltons_quaternions():
    table = multiplication_table(8)
    p, q = np.random.default_rng(0).normal(size=(2, 8))
    product = np.einsum("abc,a,b", table, p, q)
    assert_allclose(product @ product, (p @ p) * (q @ q))
    assert table[1, 2, 3] == table[2, 3, 1] == table[3, 1, 2] == 1


@pytest.mark.parametrize("size", [0, 1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_smallest_cones(kind, size):
    cone = kind(size)
    x = np.random.default_rng(0).normal(size=cone.dim)

    @jax.jit
    def residuals(x):
        return [
            cone.eigenvalues(x) @ cone.frame(x) - x,
            cone.distance(0 * x, cone.identity()) - cone.rank,
            jax.grad(lambda x: cone.spectral(lambda v: v @ v, x) - cone.inner(x, x))(x),
            cone.project(x) - cone.project(-x) - x,
            cone.sqrt(4 * cone.identity()) - 2 * cone.identity(),
        ]

    for residual in residuals(x):
        assert_allclose(residual, 0, atol=1e-13)


def test_zero_rows_project_to_zero_and_make_no_algebra():
    cone = sj.Product(sj.SecondOrder(2), sj.Zero(2), sj.Nonnegative(1))
    assert_allclose(jax.jit(cone.project)(np.array([0.0, 2, 3, -4, 5])), [1, 1, 0, 0, 5])
    assert not jax.jit(jax.jacrev(sj.Zero(2).project))(np.ones(2)).any()
    assert sj.Zero(0).project([]).shape == (0,)
    with pytest.raises(ValueError, match="not a Jordan algebra"):
        cone.exp(np.ones(5))


def test_a_matrix_in_place_of_an_element_is_named():
    with pytest.raises(ValueError, match=r"Albert\(\) is a real vector of shape \(27,\)"):
        sj.Albert().exp(np.eye(3))


@pytest.mark.parametrize(
    ("cone", "reference"),
    [(sj.QuaternionSemidefinite(4), embedded_eigenvalues), (sj.Albert(), cubic_eigenvalues)],
    ids=["quaternion", "albert"],
)
def test_smallest_eigenvalue_as_a_cone_program_has_the_idempotent_as_gradient(cone, reference):
    def smallest(c):
        problem = sj.ConeProgram(q=-np.ones(1), A=cone.identity()[:, None], b=c, cone=cone)
        solution = sj.solve(problem, sj.ExponentialMultiplier())
        return solution.x[0], solution.status

    c = np.random.default_rng(0).normal(size=cone.dim)
    (value, status), gradient = jax.jit(jax.value_and_grad(smallest, has_aux=True))(c)
    assert status == sj.Status.optimal
    assert_allclose(value, reference(np.asarray(jax.jit(cone.unpack)(c)))[0], atol=1e-6)
    product = jax.jit(cone.product)
    assert_allclose(product(gradient, gradient), gradient, atol=1e-6)
    assert_allclose(product(c, gradient), value * gradient, atol=1e-6)
    assert_allclose(gradient @ cone.identity(), 1, atol=1e-6)
