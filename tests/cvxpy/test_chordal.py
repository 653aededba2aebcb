"""The sparse semidefinite models, by cliques and whole."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scpjax as sj
from benchmarks.models.sparse import graph_cut, power_flow
from scpjax.cvxpy import Layer, Solver
from scpjax.cvxpy.cliques import decomposition_of
from scpjax.reductions.chordal import absence, plan, tree

MODELS = [
    (power_flow, {"buses": 16}),
    (graph_cut, {"nodes": 32}),
]


@pytest.fixture(autouse=True)
def at_any_gain(monkeypatch):
    monkeypatch.setattr(tree, "LEAST_GAIN", 0)
    monkeypatch.setattr(tree, "PRICES", (0.0,))
    yield
    plan._plan.cache_clear()


@pytest.mark.parametrize(("model", "sizes"), MODELS)
def test_values_and_gradients_are_those_of_the_whole_model(model, sizes, monkeypatch):
    problem, output, values = model(np.random.default_rng(0), 3, **sizes)
    (value,) = values.values()

    def results(is_split):
        layer = Layer(problem, list(values), [output])
        assert (decomposition_of(layer._data) is not None) == is_split

        def loss(value):
            (found,), solution = layer.solve(value)
            return (found.ravel() * np.cos(np.arange(found.size))).sum(), (found, solution.status)

        return jax.jit(jax.grad(loss, has_aux=True))(value)

    gradient, (found, status) = results(True)
    monkeypatch.setattr(absence, "MIN_SPLIT_ORDER", np.inf)
    wanted, (whole, _) = results(False)
    assert status.tolist() == [sj.Status.optimal] * 3
    assert_allclose(found, whole, atol=1e-4 * np.abs(whole).max())
    assert_allclose(gradient, wanted, atol=1e-3 * np.abs(wanted).max())


def test_a_hermitian_variable_is_completed_from_complex_cliques():
    problem, _, values = power_flow(np.random.default_rng(0), 1, buses=16)
    ((demand, value),) = values.items()
    demand.value, (W,) = value[0], (v for v in problem.variables() if v.ndim == 2)
    problem.solve(solver=Solver())
    assert problem.status == cp.OPTIMAL
    assert max(np.max(rule.violation()) for rule in problem.constraints) <= 1e-7
    values = np.linalg.eigvalsh(W.value)
    assert values[0] >= -1e-9 and values[-2] <= 1e-5 * values[-1]
    (own,) = decomposition_of(Layer(problem, [demand], [W])._data).trees
    assert own.absence.place.working == sj.ComplexSemidefinite(16)


def test_a_layer_completes_only_for_outputs_that_need_it():
    problem, edges, values = graph_cut(np.random.default_rng(0), 1, nodes=32)
    (X,), (value,) = (v for v in problem.variables() if v.ndim == 2), values.values()

    def completes(output):
        layer = Layer(problem, list(values), [output])
        return "_regression" in jax.jit(layer).lower(value[0]).as_text(debug_info=True)

    assert completes(X) and not completes(edges)
