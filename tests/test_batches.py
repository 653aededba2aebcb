"""`solve_batch` against the projection on a rotated orthant, whose answer is known.

JAX fixes its devices when it starts, so the tests of several devices run this file as a program.
"""

import functools
import os
import pathlib
import re
import socket
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from jax.extend.core import jaxprs_in_params
from jax.sharding import NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import scpjax as sj
from scpjax.solvers.monitor import Measures

SOLVER = sj.ExponentialMultiplier(tol=1e-10)
COLLECTIVE = re.compile(r" (all-[a-z-]+|collective-[a-z-]+|reduce-scatter|send|recv)\(")
LOOPBACK = "127.0.0.1"
TIME_LIMIT = 300


def draw(size, n=4):
    """An orthogonal Q, and points y with every entry of Qy well away from zero."""
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return (rng.uniform(0.5, 2, (size, n)) * rng.choice([-1, 1], (size, n))) @ Q, Q


def projection(y, Q, b=None):
    """The point nearest to y with Qx + b ≥ 0."""
    n = len(Q)
    return sj.ConeProgram(-y, -Q, np.zeros(n) if b is None else b, sj.Nonnegative(n), np.eye(n))


def nearest(y, Q):
    return np.maximum(y @ Q.T, 0) @ Q


def shared_gradient(y, Q):
    """The gradient of the loss below with b: each active row adds −1."""
    return -np.sum(y @ Q.T < 0, axis=0)


def differentiated(Q, **options):
    """(y, b) ↦ the gradients of Σ(½‖x‖² + 1ᵀQx) at b = 0, and the solution. Members share b."""

    def loss(y, b):
        solution = sj.solve_batch(projection(y, Q, b), SOLVER, **options)
        return jnp.sum(solution.x**2) / 2 + jnp.sum(solution.x @ Q.T), solution

    return jax.jit(jax.grad(loss, (0, 1), has_aux=True))


def check(y, Q, by_y, x, status):
    assert_array_equal(status, np.full(len(y), sj.Status.optimal))
    assert_allclose(x, nearest(y, Q), atol=1e-7)
    assert_allclose(by_y, nearest(y, Q) + (y @ Q.T > 0) @ Q, atol=1e-6)


def shapes(*arguments, **options):
    return eqx.filter_eval_shape(sj.solve_batch, *arguments, **options)


def test_a_prime_batch_goes_through_chunks_in_bounded_memory():
    size, n = 503, 48
    y, Q = draw(size, n)
    compiled = differentiated(Q, chunk_size=4).lower(y, np.zeros(n)).compile()
    (by_y, by_b), solution = compiled(y, np.zeros(n))
    check(y, Q, by_y, solution.x, solution.status)
    assert_allclose(by_b, shared_gradient(y, Q), atol=1e-5)
    # Without chunks, or with their factors kept for the backward pass, each member needs matrices.
    assert compiled.memory_analysis().temp_size_in_bytes < size * Q.nbytes / 2


def count_solves(jaxpr):
    """How many operations go through a batch's members and return the measures of a point."""
    total = 0
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        if equation.primitive.name == "scpjax_routed":
            total += any(
                result.aval.shape[-1:] == (len(Measures.names),) for result in equation.outvars
            )
        total += sum(map(count_solves, jaxprs_in_params(equation.params)))
    return total


def test_neither_a_remainder_nor_the_backward_pass_repeats_the_solver():
    y, Q = draw(11)
    assert count_solves(differentiated(Q, chunk_size=4).trace(y, np.zeros(4)).jaxpr) == 1


def test_sparse_values_warm_starts_and_two_batch_axes():
    # The least of cᵀx on {x ≥ 0, aᵀx = 1} is at the vertex with the least cᵢ/aᵢ.
    rng = np.random.default_rng(0)
    a, c = rng.uniform(0.5, 2, (2, 3, 4)), np.array([1.0, 1.1, 1.2, 1.3])
    a[1, 1] = np.nan
    A = sj.SparseMatrix.from_scipy(scipy.sparse.coo_array(np.ones((1, 4)))).with_data(a)
    problem = sj.StandardProgram(c, A, [1.0], sj.Nonnegative(4))
    failed = jax.tree.map(lambda a: np.ones(a.shape, a.dtype), shapes(problem, SOLVER))
    failed = eqx.tree_at(lambda s: s.status, failed, failed.status * int(sj.Status.max_steps))
    cold = sj.solve_batch(problem, SOLVER, warm_start=failed, chunk_size=2)
    warm = sj.solve_batch(problem, SOLVER, warm_start=jax.device_get(cold), chunk_size=2)
    valid = ~np.isnan(a[..., 0])
    for solution in (cold, warm):
        statuses = np.where(valid, sj.Status.optimal, sj.Status.invalid_data)
        assert_array_equal(solution.status, statuses)
        assert_allclose(solution.objective[valid], (c / a).min(-1)[valid], atol=1e-8)
    assert warm.stats.newton_steps[valid].sum() < cold.stats.newton_steps[valid].sum()


def test_each_member_may_have_its_own_smoothing_in_float32():
    c, widths = np.float32([0.3, 0.1, 0.7]), np.float32([0.1, 0.5, 2.0])
    problem = sj.StandardProgram(c, np.ones((1, 3), np.float32), [1.0], sj.Nonnegative(3))
    x = sj.solve_batch(problem, smoothing=widths).x
    assert x.dtype == jnp.float32
    assert_allclose(x, scipy.special.softmax(-np.outer(1 / widths, c), axis=1), atol=1e-3)


def distance(x, args):
    return jnp.sum(args["weights"] * jnp.cosh(x - args["centre"])) * len(args["label"])


def convex(centre):
    args = {"centre": centre, "weights": np.array([1.0, 2.0, 3.0]), "label": "ab"}
    return sj.ConvexProgram(distance, -np.eye(3), np.zeros(3), sj.Nonnegative(3), args)


def test_args_are_batched_only_where_marked_and_forward_mode_works():
    # The batch is as long as the shared weights, so that no shape could tell the two apart.
    centre = np.array([[1.0, -1, 2], [-2, 0.5, 1], [1, 1, -1]])
    axes = {"centre": 0, "weights": None, "label": None}

    def solve(centre):
        return sj.solve_batch(convex(centre), SOLVER, args_axes=axes, chunk_size=2).x

    x, change = jax.jit(lambda c: jax.jvp(solve, (c,), (jnp.ones_like(c),)))(centre)
    assert_allclose(x, np.maximum(centre, 0), atol=1e-7)
    assert_allclose(change, centre > 0, atol=1e-6)


def test_an_empty_batch_has_empty_results_and_zero_gradients():
    y, Q = draw(0)
    (by_y, by_b), solution = differentiated(Q)(y, np.zeros(4))
    assert by_y.shape == solution.x.shape == (0, 4) and solution.status.shape == (0,)
    assert_array_equal(by_b, np.zeros(4))


def test_one_warm_start_can_serve_every_member():
    y, Q = draw(5)
    solver = sj.ExponentialMultiplier(max_steps=7, history=True)
    one = eqx.filter_eval_shape(sj.solve, projection(y[0], Q), solver)
    one = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), one)
    assert shapes(projection(y, Q), solver, warm_start=one).history.gap.shape == (5, 7)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"problem": "file.dat-s"}, TypeError, "must be a ConeProgram"),
        ({"problem": projection(np.ones(4), np.eye(4))}, ValueError, "use solve"),
        ({"problem": projection(*draw(5), np.ones((3, 4)))}, ValueError, r"problem.b has \(3,\)"),
        ({"problem": convex(np.ones((5, 3)))}, ValueError, "give args_axes"),
        ({"problem": convex(np.ones((5, 3))), "args_axes": 0}, ValueError, r"'weights'\] has"),
        ({"problem": convex(np.ones((5, 3))), "args_axes": 1}, ValueError, "only 0 and None"),
        ({"problem": convex(np.ones((5, 3))), "args_axes": [0]}, ValueError, "prefix of args"),
        ({"args_axes": 0}, ValueError, "for a ConvexProgram"),
        ({"smoothing": np.ones(2)}, ValueError, r"smoothing has \(2,\)"),
        ({"smoothing": -1.0}, ValueError, "must be positive"),
        ({"warm_start": np.ones(4)}, TypeError, "earlier Solution"),
        ({"chunk_size": 0}, ValueError, "chunk_size"),
        ({"chunk_size": 2.5}, ValueError, "chunk_size"),
        ({"devices": []}, TypeError, "devices must be"),
        ({"devices": 2}, TypeError, "devices must be"),
    ],
)
def test_bad_calls_name_their_cause(options, error, message):
    with pytest.raises(error, match=message):
        sj.solve_batch(**{"problem": projection(*draw(5))} | options)


def run_together(*commands):
    """Run this file once for each list of arguments, all at the same time."""
    root = str(pathlib.Path(__file__).parents[1])
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": root, "no_proxy": LOOPBACK}
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    children = [
        subprocess.Popen([sys.executable, "-P", __file__, *words], env=environment, **output)
        for words in commands
    ]
    try:
        for child in children:
            text = child.communicate(timeout=TIME_LIMIT)[0]
            assert child.returncode == 0 and "checked" in text, text
    finally:
        for child in children:
            child.kill()
            child.wait()


def test_several_devices():
    run_together(["devices"])


def test_two_processes():
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        port = str(probe.getsockname()[1])
    run_together(["process", port, "0"], ["process", port, "1"])


def on_several_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    devices = jax.devices()

    # Three devices get a batch that divides neither among them nor into chunks.
    y, Q = draw(13)
    b = np.zeros(4)
    (by_y, by_b), solution = differentiated(Q, devices=devices[1:], chunk_size=4)(y, b)
    check(y, Q, by_y, solution.x, solution.status)
    assert_allclose(by_b, shared_gradient(y, Q), atol=1e-5)
    assert solution.x.devices() == set(devices[1:])

    # Data on a mesh stay where they are, and no device waits for another, gradient included.
    y, Q = draw(16)
    mesh = jax.make_mesh((2, 2), ("rows", "columns"))
    split = NamedSharding(mesh, PartitionSpec(mesh.axis_names))

    def gradient(y):
        def solve(y):
            solution = sj.solve_batch(projection(y, Q), SOLVER, chunk_size=2)
            return solution.x, solution.status

        x, pull_back, status = jax.vjp(solve, y, has_aux=True)
        return *pull_back(x + Q.sum(0, keepdims=True)), x, status

    placed = jax.device_put(y, split)
    compiled = jax.jit(gradient).lower(placed).compile()
    results = compiled(placed)
    check(y, Q, *results)
    assert all(result.sharding.is_equivalent_to(split, result.ndim) for result in results)
    assert COLLECTIVE.findall(compiled.as_text()) == []
    assert COLLECTIVE.findall(jax.jit(jnp.sum).lower(placed).compile().as_text())

    # One member, committed to one device, and no `jit` around the call.
    solution = sj.solve_batch(projection(jax.device_put(y[:1], devices[2]), Q), SOLVER)
    assert_allclose(solution.x, nearest(y[:1], Q), atol=1e-7)
    assert solution.x.devices() == set(devices)

    with jax.set_mesh(mesh):
        (by_y, by_b), _ = differentiated(Q).eval_shape(y[:7], b)
        assert (by_y.shape, by_b.shape) == ((7, 4), (4,))
    with pytest.raises(ValueError, match="twice"):
        sj.solve_batch(projection(y, Q), devices=[devices[0]] * 2)


def as_one_of_two_processes(port, index):
    from jax.experimental import multihost_utils
    from jaxlib import _jax

    # JAX has no setting for Gloo's address, and would listen on that of the machine's name.
    gloo = _jax.make_gloo_tcp_collectives
    _jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname=LOOPBACK)
    address = f"{LOOPBACK}:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(index),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        initialization_timeout=TIME_LIMIT // 2,
    )
    y, Q = draw(6)
    own = np.split(y, 2)[jax.process_index()]
    split = NamedSharding(jax.make_mesh((2,), ("batch",)), PartitionSpec("batch"))
    whole = jax.make_array_from_process_local_data(split, own)
    compiled = differentiated(Q).lower(whole, np.zeros(4)).compile()
    # Gloo waits only half a minute for a process that is still compiling.
    jax._src.distributed.global_state.client.wait_at_barrier("compiled", 1000 * TIME_LIMIT // 2)
    (by_y, by_b), solution = compiled(whole, np.zeros(4))
    check(own, Q, *(a.addressable_data(0) for a in (by_y, solution.x, solution.status)))
    assert_allclose(by_b, shared_gradient(y, Q), atol=1e-5)
    x = multihost_utils.process_allgather(solution.x, tiled=True)
    assert_allclose(x, nearest(y, Q), atol=1e-7)
    jax.distributed.shutdown()


if __name__ == "__main__":
    import tests.conftest  # noqa: F401

    {"devices": on_several_devices, "process": as_one_of_two_processes}[sys.argv[1]](*sys.argv[2:])
    print("checked")
