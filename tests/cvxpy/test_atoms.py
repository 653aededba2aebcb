"""`log_det` and the quantum entropies, which a layer keeps in its objective."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import scpjax as sj
from benchmarks.models import quantum
from scpjax.cvxpy import Layer

SLOW = pytest.mark.slow


def matrix(kind, k, is_complex):
    return kind((k, k), **{"hermitian" if is_complex else "symmetric": True})


def real(expression):
    return cp.real(expression) if expression.is_complex() else expression


def drawn(k, is_complex, seed=0):
    """A Hermitian matrix with entries near 1."""
    parts = np.random.default_rng(seed).normal(size=(2, k, k))
    G = parts[0] + 1j * parts[1] if is_complex else parts[0]
    return (G + G.conj().T) / 2


def assert_moves_alike(found, wanted, values, directions, atol=1e-6):
    """The results and their forward derivatives."""
    pairs = (
        jax.jit(lambda v, d, f=f: jax.jvp(f, v, d))(values, directions) for f in (found, wanted)
    )
    for own, other in zip(*map(jax.tree.leaves, pairs), strict=True):
        assert_allclose(own, other, atol=atol)


@pytest.mark.parametrize("is_complex", [pytest.param(False, marks=SLOW), True])
def test_a_gibbs_state_with_its_dual_and_its_temperature(is_complex):
    X, H = matrix(cp.Variable, 3, is_complex), matrix(cp.Parameter, 3, is_complex)
    T, unit = cp.Parameter(nonneg=True), real(cp.trace(X)) == 1
    problem = cp.Problem(cp.Maximize(T * cp.von_neumann_entr(X) - real(cp.trace(H @ X))), [unit])
    layer = Layer(problem, [H, T], [X, unit.dual_variables[0]])
    assert layer.explain().kept == ("von_neumann_entr",)
    assert "kept exactly   von_neumann_entr" in repr(layer.explain())

    def found(H, T):
        variables, solution = layer.solve(H, T)
        return *variables, solution.objective

    def wanted(H, T):
        weights = jax.scipy.linalg.expm(-H / T)
        total = jnp.trace(weights).real
        return weights / total, T * (jnp.log(total) - 1), T * jnp.log(total)

    # At the lower temperature the state is singular to rounding.
    for T in (0.7, 0.04):
        values, directions = (drawn(3, is_complex), T), (drawn(3, is_complex, 1), 0.1)
        assert_moves_alike(found, wanted, values, directions, atol=1e-5)


@pytest.mark.parametrize("is_complex", [False, pytest.param(True, marks=SLOW)])
def test_water_filling_has_a_parameter_inside_log_det(is_complex):
    X, noise = matrix(cp.Variable, 3, is_complex), matrix(cp.Parameter, 3, is_complex)
    problem = cp.Problem(cp.Maximize(cp.log_det(noise + X)), [X >> 0, real(cp.trace(X)) <= 1])
    layer = Layer(problem, [noise], [X])

    def wanted(noise):
        """The water covers the two lower levels."""
        levels, V = jnp.linalg.eigh(noise)
        depths = jnp.maximum((1 + levels[:2].sum()) / 2 - levels, 0)
        return ((V * depths[None]) @ V.conj().T,)

    V = np.linalg.eigh(drawn(3, is_complex))[1]
    value = (V * [0.2, 0.5, 3]) @ V.conj().T
    assert_moves_alike(layer, wanted, (value,), (drawn(3, is_complex, 1),))
    assert layer.check_derivative(value).x_well_defined


@pytest.mark.parametrize("dtype", [np.complex64, pytest.param(np.complex128, marks=SLOW)])
def test_the_relative_entropy_of_entanglement_of_any_state(dtype):
    sigma, rho = matrix(cp.Variable, 4, True), matrix(cp.Parameter, 4, True)
    is_ppt = cp.partial_transpose(sigma, (2, 2), 1) >> 0
    problem = cp.Problem(
        cp.Minimize(cp.quantum_rel_entr(rho, sigma)), [is_ppt, cp.real(cp.trace(sigma)) == 1]
    )
    layer, cases = Layer(problem, [rho], [sigma]), quantum.entanglement_cases(2).values()
    states = np.array([case.data for case in cases])
    wanted = [case.value - quantum.entropy(case.data) for case in cases]
    solution = layer.solve(np.array([*states, np.diag([1.1, 0, 0, -0.1])], dtype))[1]
    assert list(solution.status) == [sj.Status.optimal] * len(states) + [sj.Status.invalid_data]
    assert_allclose(solution.objective[:-1], wanted, atol=1e-6 if dtype == np.complex128 else 1e-5)


def test_a_key_rate_has_variables_on_both_sides():
    rho, errors = matrix(cp.Variable, 4, True), cp.Parameter(3)
    pinched = cp.multiply(np.kron(np.eye(2), np.ones((2, 2))), rho)
    means = cp.hstack([cp.real(cp.trace(op @ rho)) for op in quantum.key_operators(2)])
    problem = cp.Problem(cp.Minimize(cp.quantum_rel_entr(rho, pinched)), [means == errors])
    layer = Layer(problem, [errors], [rho])
    run = jax.jit(jax.value_and_grad(lambda e: (s := layer.solve(e)[1]).objective + 1e3 * s.status))
    for case in quantum.key_rate_cases(2).values():
        value, gradient = run(case.data)
        assert value == pytest.approx(case.value, abs=1e-6)
        assert case.slope is None or gradient[2] == pytest.approx(case.slope, abs=1e-4)


@SLOW
def test_a_parameter_on_the_right_of_a_relative_entropy():
    X, prior = matrix(cp.Variable, 3, False), matrix(cp.Parameter, 3, False)
    problem = cp.Problem(cp.Minimize(cp.quantum_rel_entr(X, prior)), [cp.trace(X) == 1])
    layer, value = Layer(problem, [prior], [X]), scipy.linalg.expm(drawn(3, False))
    assert_moves_alike(layer, lambda P: (P / jnp.trace(P),), (value,), (drawn(3, False, 1),))
    assert layer.solve(np.diag([1, 1, 1e-17]))[1].status == sj.Status.invalid_data


@pytest.fixture(scope="module")
def precision():
    """The inverse of a covariance, with a bound on its corner."""
    K, S, most = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3)), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.trace(S @ K) - cp.log_det(K) + 2), [K[0, 0] <= most])
    return Layer(problem, [S, most], [K]), scipy.linalg.expm(drawn(3, False) / 2)


def test_a_precision_matrix_in_any_units(precision):
    (layer, S), units = precision, np.geomspace(1e-6, 1e6, 13)[:, None, None]
    (K,), solution = layer.solve(units * S, np.inf)
    assert np.all(solution.status == sj.Status.optimal)
    assert_allclose(units * K, [np.linalg.inv(S)] * 13, atol=1e-6)
    assert_allclose(solution.objective, 5 + np.linalg.slogdet(units * S)[1], atol=1e-6)


def test_statuses_and_warm_starts(precision):
    layer, S = precision
    values = np.array([S, S, -S, np.nan * S]), np.array([0.1, -1, np.inf, 1])
    (K,), solution = layer.solve(*values)
    names = [sj.Status(int(status)).name for status in solution.status]
    assert names == ["optimal", "primal_infeasible", "dual_infeasible", "invalid_data"]
    assert K[0, 0, 0] == pytest.approx(0.1) and np.isnan(K[1:]).all()
    (again,), warm = layer.solve(*values, warm_start=solution)
    assert_allclose(again, K, atol=1e-6)
    assert warm.stats.newton_steps[0] < solution.stats.newton_steps[0]


@SLOW
def test_log_det_has_a_second_derivative():
    X, most = matrix(cp.Variable, 2, False), cp.Parameter()
    layer = Layer(cp.Problem(cp.Maximize(cp.log_det(X)), [cp.trace(X) <= most]), [most], [X])
    curvature = jax.jit(jax.hessian(lambda most: layer.solve(most)[1].objective))(4.0)
    assert curvature == pytest.approx(-2 / 4**2, rel=1e-5)


def test_the_program_is_still_a_cone_program_and_a_pickle_still_solves(precision, tmp_path):
    layer, S = pickle.loads(pickle.dumps(precision))
    sj.write(layer.program(S, 0.1), tmp_path / "model.cbf")
    found = sj.solve(sj.read(tmp_path / "model.cbf")).objective
    assert found == pytest.approx(layer.solve(np.array([S] * 4), np.full(4, 0.1))[1].objective[0])


@SLOW
def test_the_program_of_a_relative_entropy_is_cvxpys_approximation():
    X, rho = matrix(cp.Variable, 2, False), matrix(cp.Parameter, 2, False)
    cost = cp.quantum_rel_entr(rho, X) + cp.sum_squares(cp.trace(X) - 1)
    layer, state = (
        Layer(cp.Problem(cp.Minimize(cost)), [rho], [X]),
        np.array([[0.6, 0.2], [0.2, 0.4]]),
    )
    # X is tρ, with 2t(t − 1) = 1.
    t = (1 + 3**0.5) / 2
    assert layer.solve(state)[1].objective == pytest.approx((t - 1) ** 2 - np.log(t), abs=1e-7)
    assert sj.solve(layer.program(state)).objective == pytest.approx(
        (t - 1) ** 2 - np.log(t), abs=1e-4
    )


def test_many_terms_beside_many_variables_have_a_sparse_factor():
    blocks, y = [matrix(cp.Variable, 2, False) for _ in range(20)], cp.Variable(500)
    price, target = cp.Parameter(nonneg=True), np.linspace(-1, 1, 500)
    cost = sum(price * cp.trace(X) - (i + 1) * cp.log_det(X) for i, X in enumerate(blocks))
    problem = cp.Problem(cp.Minimize(cost + cp.sum_squares(y - target)), [y >= 0])
    layer = Layer(problem, [price], [blocks[-1], y])
    assert layer.explain().factor.startswith("sparse")
    assert_moves_alike(
        layer, lambda p: (20 / p * np.eye(2), np.maximum(target, 0) + 0 * p), (2.0,), (1.0,), 1e-4
    )


def test_elsewhere_the_atoms_go_to_cvxpy():
    X, least = matrix(cp.Variable, 2, False), cp.Parameter()
    layer = Layer(cp.Problem(cp.Minimize(cp.trace(X)), [cp.log_det(X) >= least]), [least], [X])
    assert layer.explain().kept == ()
    assert_allclose(layer(2.0)[0], np.e * np.eye(2), atol=1e-5)
    inside_another = cp.Problem(cp.Maximize(cp.minimum(cp.log_det(X), least)))
    assert Layer(inside_another, [least], [X]).explain().kept == ()
    to_a_face = cp.Problem(cp.Minimize(cp.quantum_rel_entr(X, np.diag([1.0, 0]))))
    assert Layer(to_a_face, [], [X]).explain().kept == ()
    to_sparse = cp.Problem(cp.Minimize(cp.quantum_rel_entr(X, scipy.sparse.eye_array(2))))
    assert Layer(to_sparse, [], [X]).explain().kept == ("quantum_rel_entr",)
    assert Layer(to_sparse, [], [X], keep_atoms=False).explain().kept == ()


def test_the_program_has_the_quadrature_that_the_model_asks_for():
    X, Y = matrix(cp.Variable, 2, False), matrix(cp.Variable, 2, False)
    problems = (cp.Problem(cp.Minimize(cp.quantum_rel_entr(X, Y, (m, m)))) for m in (1, 2))
    coarse, fine = (Layer(problem, [], [X]).program().cone.dim for problem in problems)
    assert coarse < fine
