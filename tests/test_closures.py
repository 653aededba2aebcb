"""Every call sees what f closes over at that time, and new arrays compile nothing."""

import contextlib
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import scpjax as sj
from scpjax.steps import multiplier_steps, proximal_steps
from scpjax.xla.traced import trace_objective

CONE = sj.Nonnegative(2)
SCHEDULE = np.full(8, 100.0)


def program(f, b=(0.0, 0.0), args=None):
    return sj.ConvexProgram(f, -np.eye(2), np.array(b), CONE, args)


CALLS = {
    "minimize": lambda f: sj.minimize(f, CONE).x,
    "solve": lambda f: sj.solve(program(f)).x,
    "solve_batch": lambda f: sj.solve_batch(program(f, np.zeros((2, 2)))).x[1],
    "proximal_steps": lambda f: proximal_steps(f, CONE, SCHEDULE).x[-1],
    "multiplier_steps": lambda f: multiplier_steps(program(f), SCHEDULE).x[-1],
}


@contextlib.contextmanager
def no_compilation(caplog):
    caplog.clear()
    with jax.log_compiles():
        yield
    assert "Compiling" not in caplog.text


def traced(f, args=None, dtype=np.float64):
    return trace_objective(f, args, 2, dtype, None)


@pytest.mark.parametrize("name", CALLS)
def test_a_changed_array_is_seen_and_compiles_nothing(name, caplog):
    call, target = CALLS[name], np.array([1.0, 2])

    def f(x, args):
        return jnp.sum((x - target) ** 2)

    found = [call(f)]
    with no_compilation(caplog):
        target = np.array([5.0, 6])
        found.append(call(f))
        target[0] = 3
        found.append(call(f))
        found.append(call(lambda x, args: jnp.sum((x - np.array([2.0, 1])) ** 2)))
    np.testing.assert_allclose(found, [[1, 2], [5, 6], [3, 6], [2, 1]], atol=1e-5)


def test_a_new_jit_of_the_caller_sees_a_changed_closure():
    state = types.SimpleNamespace()

    def f(x, args):
        return jnp.sum((x - state.target) ** 2)

    def nearest(target):
        state.target = target
        return sj.minimize(f, CONE).x

    for target in ([1.0, 2], [5.0, 6]):
        found = jax.jit(lambda target: nearest(target))(np.array(target))
        np.testing.assert_allclose(found, target, atol=1e-5)


def test_check_derivative_sees_a_changed_closure():
    weights = np.array([1.0, 1])
    problem = program(lambda x, args: jnp.sum(weights * (x - 1) ** 2))
    solution = sj.solve(problem)
    assert sj.check_derivative(problem, solution).well_defined
    weights[1] = 0
    assert not sj.check_derivative(problem, solution).well_defined


def test_solve_batch_keeps_batched_args_apart_from_closures():
    shift = np.array([1.0, 2])

    def f(x, args):
        return args["weight"] * jnp.sum((x - args["own"] - args["shared"] - shift) ** 2)

    args = {"own": np.array([[0.0, 1], [2, 3], [4, 5]]), "shared": np.ones(2), "weight": 2.0}
    axes = {"own": 0, "shared": None, "weight": None}
    found = sj.solve_batch(program(f, args=args), args_axes=axes).x
    np.testing.assert_allclose(found, [[2, 4], [4, 6], [6, 8]], atol=1e-5)


def with_rule(value):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda x, dx: (x[0], value * dx[0]))
    return identity


def with_reverse_rule(value):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, dx: (np.full(2, value) * dx,))
    return identity


TERMS = {
    "number": lambda value: lambda x: value * x,
    "exponent": lambda value: lambda x: x ** int(value),
    "branch": lambda value: jnp.exp if value == 2 else jnp.cosh,
    "inner jit": lambda value: jax.jit(lambda x: np.full(2, value) * x),
    "scan": lambda value: lambda x: jax.lax.scan(lambda c, a: (c, value * a), 0, x)[1],
    "cond": lambda value: lambda x: jax.lax.cond(x[0] > 0, lambda: value * x, lambda: x),
    "checkpoint": lambda value: jax.checkpoint(lambda x: value * jax.nn.softplus(x)),
    "matrix": lambda value: lambda x: jnp.linalg.slogdet(jnp.diag(x) + value)[1],
    "spectral": lambda value: lambda x: sj.SecondOrder(2).log(value * x),
    "entropy": lambda value: lambda x: sj.Semidefinite(3).entropy(value * jnp.tile(x, 3)),
    "rule": with_rule,
    "reverse rule": with_reverse_rule,
}


@pytest.mark.parametrize("name", TERMS)
def test_a_program_is_shared_just_when_the_traces_agree(name):
    def structure(value):
        return jax.tree.structure(traced(lambda x, args: jnp.sum(TERMS[name](value)(x))))

    assert structure(2.0) == structure(2.0)
    # JAX may hand the array that an inner function reads to the outer one, as an operand.
    if name != "inner jit":
        assert structure(2.0) != structure(3.0)


def test_attributes_of_args_and_arrays_of_an_inner_jit_are_read_at_each_call():
    evaluate = jax.jit(lambda f: f(jnp.ones(2), []))
    state = types.SimpleNamespace()

    def f(x, state):
        return state.weight * jnp.sum(TERMS["inner jit"](state.inner)(x))

    for state.weight, state.inner, wanted in ((1.0, 2.0, 4), (1.0, 3.0, 6), (5.0, 3.0, 30)):
        assert evaluate(traced(f, state)) == wanted


def test_numpy_closures_keep_their_digits_with_x64_off():
    large, turn, order = np.array([2.0**30 + 1, 2.0**30 + 2]), np.array([1j, 2j]), np.array([1, 0])

    def f(x, args):
        return jnp.sum((x[order] - large + 2.0**30) ** 2) + jnp.sum((x * turn).real)

    with jax.enable_x64(False):
        np.testing.assert_allclose(sj.minimize(f, CONE).x, [2, 1], atol=1e-3)
        large += 2
        np.testing.assert_allclose(sj.minimize(f, CONE).x, [4, 3], atol=1e-3)


def test_a_convex_program_outside_jit_with_x64_off():
    target = np.array([1.0, -2])
    with jax.enable_x64(False):
        found = sj.solve(program(lambda x, _: jnp.sum((x - target) ** 2)))
    assert found.status == sj.Status.optimal and found.x.dtype == np.float32
    np.testing.assert_allclose(found.x, [1, 0], atol=1e-5)


def test_no_tracer_stays_behind():
    def value(target):
        return traced(lambda x, args: jnp.sum((x - target) ** 2), dtype=np.float32).constants

    with jax.checking_leaks():
        jax.make_jaxpr(value)(np.ones(2, np.float32))
