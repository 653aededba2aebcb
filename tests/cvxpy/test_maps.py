"""The maps into and out of the cone program, against CVXPY itself. Nothing here calls `solve`."""

import types

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse

import scpjax as sj
from scpjax.cvxpy import Layer, Solver
from tests.cvxpy.models import MODELS, definite, hermitian


def with_attributes():
    rng = np.random.default_rng(0)
    places = ([0, 1, 2], [2, 0, 1])
    parameters = [
        cp.Parameter((3, 3), PSD=True, value=definite(rng, 3)),
        cp.Parameter((3, 3), symmetric=True, value=definite(rng, 3) - 2),
        cp.Parameter((3, 3), hermitian=True, value=hermitian(rng, 3)),
        cp.Parameter((2, 3), complex=True, value=hermitian(rng, 3)[:2]),
        cp.Parameter(3, imag=True, value=1j * rng.normal(size=3)),
        cp.Parameter((3, 3), diag=True, value=np.diag([1.0, 2, 3])),
        cp.Parameter((2, 3, 2), value=rng.normal(size=(2, 3, 2))),
        cp.Parameter(nonneg=True, value=0.3),
        cp.Parameter(3, value=[1, np.inf, 2]),
        cp.Parameter((3, 3), sparsity=places),
    ]
    Q, S, H, C, J, D, T, weight, high, E = parameters
    E.value_sparse = scipy.sparse.coo_array(([4.0, 5, 6], places), shape=(3, 3))
    x, u, cube = cp.Variable(3), cp.Variable(3, complex=True), cp.Variable((2, 3, 2))
    X, Y = cp.Variable((3, 3), hermitian=True), cp.Variable((3, 3), sparsity=places)
    v = cp.Variable(3, imag=True)
    objective = cp.quad_form(x, Q) + weight * cp.norm1(x) + cp.real(cp.trace(H @ X)) + weight
    constraints = [X >> H, C @ u == 1j, v == J, (S + D + E) @ x <= 1, x <= high, cube >= T, Y <= 1]
    return cp.Problem(cp.Minimize(objective), constraints), parameters


def dense(value):
    return value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)


def check_maps(problem, parameters, gp=False):
    duals = [v for constraint in problem.constraints for v in constraint.dual_variables]
    layer = Layer(problem, parameters, problem.variables() + duals, gp=gp, keep_atoms=False)
    assert all(dual.value is None for dual in duals)

    values = [dense(p.value_sparse if p.sparse_idx else p.value) for p in parameters]
    program = jax.jit(layer.program)(*values) if values else layer.program()
    data, chain, inverse = problem.get_problem_data(Solver(), gp=gp)
    assert isinstance(program.A, sj.SparseMatrix)
    for name, key in {"q": "c", "A": "A", "b": "b", "P": "P", "offset": "offset"}.items():
        if key in data:
            np.testing.assert_allclose(np.asarray(getattr(program, name)), dense(data[key]), 1e-12)

    rng, (m, n) = np.random.default_rng(1), program.A.shape
    point = types.SimpleNamespace(x=rng.normal(size=n), z=rng.normal(size=m))
    found = jax.jit(lambda: [output(point) for output in layer._outputs])()
    stats = sj.Stats(0, 0.0, 0.0, 0.0, False)
    solution = sj.Solution(point.x, point.z, point.z, 0.0, sj.Status.optimal, stats)
    problem.unpack_results((solution, cp.OPTIMAL, 0.0), chain, inverse)
    for variable, value in zip(problem.variables() + duals, found, strict=True):
        assert value.shape == variable.shape
        signed = any(variable.attributes[name] for name in ("nonneg", "nonpos", "bounds"))
        value = variable.project(np.asarray(value)) if signed else value
        expected = variable.value_sparse if variable.sparse_idx else variable.value
        np.testing.assert_allclose(value, dense(expected).reshape(value.shape), 1e-12)


# CVXPY evaluates the objective at the random point, which may lie outside its domain.
@pytest.mark.filterwarnings("ignore:invalid value encountered in power")
@pytest.mark.parametrize("name", MODELS)
def test_constant_models(name):
    check_maps(MODELS[name](), [])


@pytest.mark.filterwarnings("ignore:Reading from a sparse CVXPY expression")
@pytest.mark.filterwarnings("ignore:The problem has an expression with dimension")
def test_every_attribute():
    check_maps(*with_attributes())


def test_geometric_program_with_every_kind_of_parameter():
    x, X = cp.Variable(2, pos=True), cp.Variable((2, 2), pos=True, symmetric=True)
    both, exponent = cp.Parameter(pos=True, value=1.5), cp.Parameter(value=-0.7)
    S = cp.Parameter((2, 2), pos=True, symmetric=True, value=[[1, 2], [2, 3]])
    high = cp.Parameter(2, pos=True, value=[4, 5])
    constraints = [x <= high, X @ x <= 9, X >= S, x[0] * x[1] ** exponent == 2]
    problem = cp.Problem(cp.Maximize(both * x[0] ** both), constraints)
    check_maps(problem, [both, exponent, S, high], gp=True)


def test_a_model_of_the_other_kind_names_gp():
    x = cp.Variable(2, pos=True)
    with pytest.raises(ValueError, match="pass gp=True"):
        Layer(cp.Problem(cp.Minimize(x[0] / x[1])), [], [x])
    with pytest.raises(ValueError, match="not DGP.*leave out gp=True"):
        Layer(cp.Problem(cp.Minimize(x[0] - x[1])), [], [x], gp=True)


def test_only_data_with_a_batched_parameter_get_a_batch_axis():
    x, A, q = cp.Variable(2), cp.Parameter((3, 2)), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + q @ x), [A @ x <= 1])
    layer = Layer(problem, [A, q], [x])

    def data(A, q):
        program = layer.program(A, q)
        assert isinstance(program.P.data, np.ndarray) and isinstance(program.b, np.ndarray)
        return program.A.data, program.q

    # `vmap` raises if a result with no output axis is batched.
    shapes = jax.eval_shape(jax.vmap(data, (None, 0), (None, 0)), np.ones((3, 2)), np.ones((5, 2)))
    assert [shape.shape for shape in shapes] == [(6,), (5, 2)]


def test_refused_models():
    x, p, other = cp.Variable(2), cp.Parameter(2, name="p"), cp.Variable(name="other")
    whole, fine = cp.Variable(2, boolean=True), cp.Problem(cp.Minimize(cp.norm(x - p)))
    for problem, message in [
        (cp.Problem(cp.Minimize(cp.multiply(p, p) @ x)), "not DPP.*ConvexProgram"),
        (cp.Problem(cp.Maximize(cp.norm(x - p))), "not DCP"),
        (cp.Problem(cp.Minimize(p @ x), [x >= whole]), "integer"),
    ]:
        with pytest.raises(ValueError, match=message):
            Layer(problem, [p], [x])
    for parameters in ([], [p, p], [p, cp.Parameter()]):
        with pytest.raises(ValueError, match=r"each of \['p'\] once"):
            Layer(fine, parameters, [x])
    with pytest.raises(ValueError, match="other is neither"):
        Layer(fine, [p], [other])
    with pytest.raises(TypeError, match="dual_variables"):
        Layer(fine, [p], [x >= 0])
    with pytest.raises(TypeError, match="parameters must be a list"):
        Layer(fine, p, [x])


def test_refused_values():
    x, p, r = cp.Variable(2), cp.Parameter(2, name="p"), cp.Parameter(name="r")
    layer = Layer(cp.Problem(cp.Minimize(p @ x), [cp.norm(x) <= r]), [p, r], [x])
    with pytest.raises(TypeError, match=r"values for \(p, r\), but got 1"):
        layer(np.ones(2))
    with pytest.raises(ValueError, match=r"p has shape \(2,\), but its value has shape \(2, 1\)"):
        layer(np.ones((2, 1)), 1.0)
    with pytest.raises(ValueError, match="do not broadcast"):
        layer(np.ones((3, 2)), np.ones(4))
    with pytest.raises(TypeError, match="p is real"):
        layer(np.ones(2) * 1j, 1.0)
    with pytest.raises(TypeError, match="warm_start must be a Solution"):
        layer(np.ones(2), 1.0, warm_start=np.ones(2))
    with pytest.raises(ValueError, match="smoothing must be positive"):
        layer(np.ones(2), 1.0, smoothing=0.0)
    with pytest.raises(ValueError, match=r"warm_start has batch shape \(3,\)"):
        layer(np.ones(2), 1.0, warm_start=layer.cold_start(np.ones((3, 2)), 1.0))


def test_a_quadratic_form_that_is_only_symmetric_names_its_parameter():
    x, Q = cp.Variable(2), cp.Parameter((2, 2), symmetric=True, name="Q")
    problem = cp.Problem(cp.Minimize(0.5 * cp.quad_form(x, Q) + cp.sum(x)))
    with pytest.raises(ValueError, match="Declare Q with PSD=True"):
        Layer(problem, [Q], [x])
