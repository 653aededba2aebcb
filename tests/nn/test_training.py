import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import scpjax as sj
from scpjax.nn import ProgramLayer

QUICK = sj.ExponentialMultiplier()


def train(layer, inputs, targets, optimiser, steps):
    """Full-batch training, each example warm-started. Returns the losses and last outputs."""

    @eqx.filter_value_and_grad(has_aux=True)
    def loss(layer, warm):
        outputs, solutions = jax.vmap(lambda u, w: layer.solve(u, warm_start=w))(inputs, warm)
        return jnp.mean(jnp.sum((outputs - targets) ** 2, axis=1)), (outputs, solutions)

    @eqx.filter_jit
    def run(layer):
        trained, fixed = eqx.partition(layer, eqx.is_inexact_array)

        def step(carry, _):
            trained, state, warm = carry
            (value, (outputs, warm)), gradient = loss(eqx.combine(trained, fixed), warm)
            updates, state = optimiser.update(gradient, state)
            return (eqx.apply_updates(trained, updates), state, warm), (value, outputs)

        start = (trained, optimiser.init(trained), jax.vmap(layer.cold_start)(inputs))
        return jax.lax.scan(step, start, length=steps)[1]

    losses, outputs = jax.device_get(run(layer))
    return losses, outputs[-1]


def test_learning_a_hamiltonian_from_its_ground_states():
    rng, cone = np.random.default_rng(0), sj.Semidefinite(3)
    rows, columns = np.tril_indices(3)
    scale = np.where(rows == columns, 1, np.sqrt(2))
    hidden, fields = (m + m.mT for m in (rng.normal(size=(3, 3)), rng.normal(size=(12, 3, 3))))
    states = np.linalg.eigh(hidden + fields)[1][:, :, 0]
    targets = states[:, rows] * states[:, columns] * scale

    def ground_state(weights, field):
        return sj.StandardProgram(weights + cone.pack(field), [1.0 * (rows == columns)], [1], cone)

    layer = ProgramLayer(ground_state, jnp.zeros(cone.dim), solver=QUICK)
    losses, _ = train(layer, fields, targets, optax.adam(0.1), 200)
    assert losses[0] > 0.1 and losses[-1] < 1e-4


def test_learning_to_choose_a_vertex_through_a_smoothed_lp_in_float32():
    rng = np.random.default_rng(0)
    labels = np.arange(16) % 4
    features = (np.eye(4)[labels] + 0.1 * rng.normal(size=(16, 4))).astype(np.float32)

    def choice(network, u):
        return sj.StandardProgram(network(u), np.ones((1, 4)), [1], sj.Nonnegative(4))

    with jax.enable_x64(False):
        network = eqx.nn.Linear(4, 4, key=jax.random.key(0))
        layer = ProgramLayer(choice, network, solver=QUICK, smoothing=0.5)
        targets = np.eye(4, dtype=np.float32)[labels]
        losses, outputs = train(layer, features, targets, optax.adam(0.05), 150)
    assert outputs.dtype == np.float32 and losses[0] > 0.5 and losses[-1] < 1e-3
    np.testing.assert_array_equal(outputs.argmax(axis=1), labels)
