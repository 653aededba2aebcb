"""The layers of the benchmarks, and the manual's page."""

import pathlib
import re

import cvxpy as cp
import jax
import numpy as np
import pytest

import scpjax as sj
from benchmarks.models.layers import LAYERS

torch = pytest.importorskip("torch", reason="PyTorch is absent: install the `torch` extra")

# The differences divide the solver's error by their step.
TIGHT = sj.ExponentialMultiplier(tol=1e-11)


def drawn(name):
    model = LAYERS[name](np.random.default_rng(0), 2)
    layer = sj.torch.Layer(model.problem, list(model.values), [model.output], TIGHT)
    return layer, [torch.tensor(array, requires_grad=True) for array in model.arrays()]


@pytest.mark.parametrize("name", ["monotone", "supply_chain", "predictive_control"])
def test_gradcheck(name):
    assert torch.autograd.gradcheck(*drawn(name))


def test_the_same_values_and_gradients_as_in_jax():
    model = LAYERS["supply_chain"](np.random.default_rng(0), 2)
    layer, tensors = drawn("supply_chain")
    (found,) = layer(*tensors)
    gradients = torch.autograd.grad(found.sin().sum(), tensors)

    def loss(arrays):
        (output,) = model.layer(TIGHT)(*arrays)
        return jax.numpy.sin(output).sum(), output

    expected, output = jax.jit(jax.grad(loss, has_aux=True))(model.arrays())
    for ours, theirs in zip((found.detach(), *gradients), (output, *expected), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_the_manual_page_trains():
    page = (pathlib.Path(__file__).parents[2] / "docs" / "torch.md").read_text("utf-8")
    names = {}
    exec("\n".join(re.findall(r"^```py\n(.*?)^```", page, re.S | re.M)), names)
    assert names["losses"][-1] < names["losses"][0] / 10
    assert names["solved"].all()


def test_a_kept_entropy_has_its_gradient_in_a_complex_state():
    X, H = cp.Variable((2, 2), hermitian=True), cp.Parameter((2, 2), hermitian=True)
    free_energy = cp.real(cp.trace(H @ X)) - cp.von_neumann_entr(X)
    problem = cp.Problem(cp.Minimize(free_energy), [cp.real(cp.trace(X)) == 1])
    layer = sj.torch.Layer(problem, [H], [X])
    assert layer.explain().kept == ("von_neumann_entr",)
    root = torch.tensor([[1, 2 - 1j], [0.5j, -1]], dtype=torch.complex128, requires_grad=True)
    weights = torch.linalg.matrix_exp(-(root + root.mH))
    states = layer(root + root.mH)[0], weights / weights.trace()
    found, wanted = (torch.autograd.grad(state[0, 1].imag, root)[0] for state in states)
    torch.testing.assert_close(found, wanted, atol=1e-6, rtol=0)
