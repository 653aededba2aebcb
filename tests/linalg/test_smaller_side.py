import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import scpjax as sj
from benchmarks import judge
from scpjax.algebra.spectrum import Spectrum
from scpjax.linalg import smaller_side
from scpjax.linalg.rotated import Rotated
from scpjax.linalg.smaller_side import SmallerSide, matrix_variable


@pytest.mark.parametrize(
    ("cone", "others"), [(sj.Semidefinite(6), 0), (sj.ComplexSemidefinite(5), 4)], ids=str
)
def test_it_is_exact_for_weights_of_rank_one_in_any_units(cone, others, monkeypatch):
    monkeypatch.setattr(smaller_side, "LEAST_VARIABLES", 0)
    rng, n = np.random.default_rng(0), cone.dim
    own = np.diag(rng.uniform(0.5, 2, n))[:, rng.permutation(n)]
    A = np.vstack([rng.normal(size=(others, n)), -own])
    units, w = (np.prod(v[np.array(cone.pairs)], 0) for v in 10 ** rng.uniform(-1, 1, (2, cone.k)))
    H, weights = own.T @ (units[:, None] * own), np.r_[rng.uniform(1, 1e4, others), w]
    whole = sj.Product(sj.Nonnegative(others), cone) if others else cone
    sparse = scipy.sparse.coo_array
    problem = sj.ConeProgram(np.zeros(n), sparse(A), np.zeros(len(A)), whole, P=sparse(H))
    at, top = matrix_variable(problem.P, problem.A, whole.layout), rng.normal(size=n)

    @jax.jit
    def both(point):
        spectrum = Spectrum.of(whole.layout, point)
        side = SmallerSide.of(at, problem.P, Rotated(problem.A, spectrum), weights, 0.0)
        return side.solve(top), spectrum.columns_to_peirce(A)

    found, rotated = both(rng.normal(size=len(A)))
    expected = np.linalg.solve(H + rotated.T @ (weights[:, None] * rotated), top)
    assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())


def test_nearest_correlation_matrices_under_any_weights():
    cone, rng = sj.Semidefinite(45), np.random.default_rng(0)
    n, k, identity = cone.dim, cone.k, scipy.sparse.eye_array(cone.dim, format="csr")
    A = scipy.sparse.vstack([identity[np.flatnonzero(np.equal(*cone.pairs))], -identity])
    b, guess = np.r_[np.ones(k), np.zeros(n)], rng.uniform(-1, 1, n)
    plain = sj.ConeProgram(-guess, A, b, sj.Product(sj.Zero(k), cone), P=identity)
    assert matrix_variable(plain.P, plain.A, plain.cone.layout) is not None

    for weights in (np.ones(n), 10 ** rng.uniform(-1, 1, n), 1.0 * (guess > 0), np.zeros(n)):
        problem = eqx.tree_at(lambda p: p.P.data, plain, weights)
        found = sj.solve(problem, sj.InteriorPoint())
        assert found.status == sj.Status.optimal and found.stats.newton_steps < 20
        assert judge.residuals(problem, found.x, found.s, found.z).worst <= 1e-8
    none = sj.solve(eqx.tree_at(lambda p: p.b, plain, -b), sj.InteriorPoint())
    assert none.status == sj.Status.primal_infeasible
