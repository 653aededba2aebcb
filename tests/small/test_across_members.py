"""The entrywise routines against LAPACK, for one matrix and for many."""

import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

from scpjax.algebra.eigh import ROUGH_OFF_DIAGONAL, eigh, rough_eigh
from scpjax.small import dense
from scpjax.small.depth import LANCZOS_STEPS, WIDEST, depth
from scpjax.xla.routing import lockstep

KINDS = [(2, float), (3, float), (10, float), (15, float), (4, complex), (7, complex), (6, "f")]


def spectra(k, dtype):
    """Clustered, graded, singular and extreme ones, and some plain."""
    ramp, rng, far = np.linspace(0, 1, k), np.random.default_rng(0), np.finfo(dtype).max ** 0.8
    signs = np.where(np.arange(k) % 2, -1, 1)
    clustered = [1 + gap * ramp for gap in (0, 1e-15, 1e-8)] + [signs + 1e-12 * ramp, ramp > 0.5]
    graded = [1e-16**ramp, signs * 1e-30**ramp, ramp == 1, 0 * ramp, far * ramp, ramp / far]
    return np.array(clustered + graded + list(rng.normal(size=(21, k))))


def matrices(k, dtype, values=None):
    values = spectra(k, dtype) if values is None else values
    group = scipy.stats.unitary_group if dtype is complex else scipy.stats.ortho_group
    Q = group.rvs(k, len(values), random_state=0)
    M = Q * values[:, None] @ Q.conj().mT
    return ((M + M.conj().mT) / 2).astype(dtype)


def errors(M, values, V):
    """Of the product and of orthogonality, in rounding units."""
    eps, size = np.finfo(M.dtype).eps, np.abs(M).max((1, 2), keepdims=True, initial=1e-300)
    values, V = np.asarray(values, float), np.asarray(V, complex)
    product = (V * values[:, None] @ V.conj().mT - M) / np.maximum(size, np.finfo(M.dtype).tiny)
    return np.abs(product).max() / eps, departure(V) / eps


def departure(V):
    return np.abs(V.conj().mT @ V - np.eye(len(V[0]))).max()


@pytest.mark.parametrize(("k", "dtype"), KINDS)
@pytest.mark.parametrize("route", ["cold", "near", "far", "accelerator"])
def test_jacobi_is_as_accurate_as_lapack(k, dtype, route):
    M = matrices(k, dtype)
    reference = np.linalg.eigh(M)
    start = {"near": [reference[1]], "far": [np.roll(reference[1], 1, 0)]}.get(route, [])
    if route == "accelerator":
        with lockstep():
            lowered = jax.jit(jax.vmap(eigh)).lower(M)
    else:
        lowered = jax.jit(jax.vmap(eigh)).lower(M, *start)
    assert "lapack" not in lowered.as_text()
    found = errors(M, *lowered.compile()(M, *start))
    assert np.all(found <= 4 * np.maximum(errors(M, *reference), k))


def test_a_frame_stays_orthogonal_however_often_it_is_handed_on():
    M = matrices(8, float)

    def follow(M):
        return jax.lax.fori_loop(
            0,
            2000,
            lambda i, last: eigh(M + np.eye(8, k=1) * i + np.eye(8, k=-1) * i, last[1]),
            eigh(M),
        )

    assert departure(np.asarray(jax.jit(jax.vmap(follow))(M)[1])) <= 30 * np.finfo(float).eps


def test_a_member_does_not_depend_on_its_neighbours():
    M = matrices(6, float)
    others = M.copy()
    others[1:], others[1] = np.diag(np.arange(6.0)), np.nan
    decompose = jax.jit(jax.vmap(eigh))
    M[0] = others[0] = M[-1]
    for own, other in zip(decompose(M), decompose(others), strict=True):
        assert_array_equal(own[0], other[0])
    assert np.isnan(decompose(others)[0][1]).all()


@pytest.mark.parametrize("members", [(1,), (3,), (5, 7), (265,)])
def test_every_number_of_members_has_a_route(members):
    M = matrices(5, float, np.random.default_rng(0).normal(size=(np.prod(members) + 1, 5)))[1:]
    decompose = eigh
    for _ in members:
        decompose = jax.vmap(decompose)
    values, V = jax.jit(decompose)(M.reshape(*members, 5, 5))
    assert max(errors(M, values.reshape(-1, 5), V.reshape(M.shape))) <= 40


def test_a_rough_decomposition_is_still_unitary():
    M = matrices(10, float)
    product, orthogonality = errors(M, *jax.jit(jax.vmap(rough_eigh))(M))
    assert product * np.finfo(float).eps <= 10 * ROUGH_OFF_DIAGONAL and orthogonality <= 40


@pytest.mark.parametrize(("k", "dtype"), [*KINDS[1:], (LANCZOS_STEPS + 1, complex), (90, float)])
@pytest.mark.parametrize("together", [False, True])
def test_depth_is_a_close_bound_from_the_safe_side(k, dtype, together):
    values = spectra(k, dtype)[np.r_[:9, 11:32]] * np.resize([1, -3, 40, -1e3], 30)[:, None]
    M, over = (
        matrices(k, dtype, values),
        jax.vmap if together else lambda f: lambda M: jax.lax.map(f, M),
    )
    found = jax.jit(over(lambda matrix: depth(matrix, 0.98)))(M)
    wanted = np.maximum(-values.min(axis=1), 0.98)
    noise = 10 * k * np.finfo(dtype).eps * np.abs(values).max(axis=1)
    most = 1.002 if k <= LANCZOS_STEPS else 1 + WIDEST
    assert np.all((wanted - noise <= found) & (found <= most * wanted + noise))
    assert np.median(found / wanted) <= 1.01


@pytest.mark.parametrize(("m", "n"), [(1, 1), (9, 3), (55, 22)])
def test_products_and_factors_across_members(m, n):
    rng = np.random.default_rng(0)
    A, weights = rng.normal(size=(6, m, n)), rng.uniform(size=(6, m))
    M = A.mT * weights[:, None] @ A
    assert_allclose(jax.vmap(dense.gram)(A, weights), M, atol=1e-12)
    assert_allclose(jax.vmap(dense.cross)(A, weights[..., None] * A), M, atol=1e-12)
    L, M[0, 0, 0] = np.linalg.cholesky(M), -1
    for routine, wanted in (
        (dense.definite_factor, L.mT),
        (dense.inverse_factor, np.linalg.inv(L)),
    ):
        found = jax.vmap(routine)(M)
        assert_allclose(found[1:], wanted[1:], atol=1e-9)
        assert np.isnan(found[0, -1, -1])
