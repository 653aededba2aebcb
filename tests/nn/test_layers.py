import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import scpjax as sj
from scpjax.nn import ProgramLayer, Projection

QUICK = sj.ExponentialMultiplier()


def unit_ball(**options):
    return Projection(-np.eye(4, 3, -1), [1, 0, 0, 0], sj.SecondOrder(4), solver=QUICK, **options)


def ridge(weights, y):
    return sj.ConeProgram(-y, None, None, sj.Zero(0), jnp.diag(weights))


def test_projection_in_a_float32_network():
    linear = eqx.nn.Linear(2, 3, dtype=jnp.float32, key=jax.random.key(0))
    inputs = np.array([[9, -7], [0.1, 0.2], [-8, -6]], np.float32)

    @eqx.filter_jit
    @eqx.filter_grad(has_aux=True)
    def evaluate(network):
        outputs = eqx.filter_vmap(network)(inputs)
        return jnp.sum(outputs[:, 0]), outputs

    exact = eqx.nn.Lambda(lambda y: y / jnp.maximum(1, jnp.linalg.norm(y)))
    ours, expected = (evaluate(eqx.nn.Sequential([linear, last])) for last in (unit_ball(), exact))
    assert np.linalg.norm(expected[1], axis=1).max() == pytest.approx(1)
    for found, wanted in zip(jax.tree.leaves(ours), jax.tree.leaves(expected), strict=True):
        assert found.dtype == jnp.float32
        np.testing.assert_allclose(found, wanted, atol=2e-3)


def test_auxiliary_variables_a_varying_bound_and_a_warm_start():
    # The l1 ball: −t ≤ x ≤ t and sum(t) ≤ radius.
    eye = np.eye(2)
    A = scipy.sparse.csr_array(np.block([[eye, -eye], [-eye, -eye], [np.zeros(2), np.ones(2)]]))
    solver = sj.ExponentialMultiplier(max_steps=60, history=True)
    layer = Projection(A, np.eye(5)[4], sj.Nonnegative(5), auxiliary=2, solver=solver)
    radii, y = np.array([2, 2.01, -1, 2]), np.array([2.0, -1])

    @jax.jit
    def run(layer, y):
        def step(warm, radius):
            x, solution = layer.solve(y, radius * np.eye(5)[4], warm_start=warm)
            return solution, (x, solution)

        return jax.lax.scan(step, layer.cold_start(y), radii)[1]

    x, solutions = jax.device_get(run(layer, y))
    expected = [[1.5, -0.5], [1.505, -0.505], [np.nan, np.nan], [1.5, -0.5]]
    np.testing.assert_allclose(x, expected, atol=1e-6)
    assert solutions.status[2] == sj.Status.primal_infeasible
    assert solutions.objective[0] == pytest.approx(0.25, abs=1e-6)
    steps = solutions.stats.newton_steps
    assert steps[1] < steps[0] == steps[3]


def test_weight_decay_leaves_the_constraints_alone():
    model = (ProgramLayer(ridge, jnp.ones(3), smoothing=0.1), unit_ball(gradient_smoothing=0.1))
    trained = eqx.filter(model, eqx.is_inexact_array)
    optimiser = optax.add_decayed_weights(-0.5)
    zeros = jax.tree.map(jnp.zeros_like, trained)
    model = eqx.apply_updates(model, optimiser.update(zeros, optimiser.init(trained), trained)[0])
    np.testing.assert_allclose(model[0].weights, 0.5)
    assert model[0].smoothing == 0.1
    assert eqx.tree_equal(model[1], unit_ball(gradient_smoothing=0.1))


def test_serialisation_and_a_failed_example():
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, (ProgramLayer(ridge, jnp.array([2.0, 4])), unit_ball()))
    file.seek(0)
    layer, _ = eqx.tree_deserialise_leaves(file, (ProgramLayer(ridge, jnp.ones(2)), unit_ball()))

    @eqx.filter_jit
    @eqx.filter_grad(has_aux=True)
    def evaluate(layer):
        x = jax.vmap(layer)(np.array([[1.0, 2], [np.nan, 1]]))
        return jnp.sum(x**2), x

    gradient, x = evaluate(layer)
    np.testing.assert_allclose(x, [[0.5, 0.5], [np.nan, np.nan]], atol=1e-7)
    np.testing.assert_allclose(gradient.weights, [-0.25, -0.125], atol=1e-6)


def test_refusals():
    A, b, cone = np.eye(2), np.ones(2), sj.Nonnegative(2)
    with pytest.raises(ValueError, match=r"input has shape \(2,\) but must have shape \(3,\)"):
        unit_ball()(np.ones(2))
    with pytest.raises(ValueError, match="vmap"):
        unit_ball()(np.ones((5, 3)))
    with pytest.raises(ValueError, match="A has shape"):
        Projection(np.eye(3), b, cone)
    with pytest.raises(ValueError, match="auxiliary"):
        Projection(A, b, cone, auxiliary=2)
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda b: Projection(A, b, cone))(b)
    with pytest.raises(TypeError, match="build must return"):
        ProgramLayer(lambda weights, y: y)(b)
    with pytest.raises(TypeError, match="build must be a function"):
        ProgramLayer(A)
