"""However a caller's code holds a constant, no program answers for another value of it."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import scpjax as sj
from scpjax.runtime import keys, programs
from scpjax.runtime.programs import Blueprint, arrays_in, program_for, slots
from scpjax.xla.traced import arrays_of, trace_objective

pytestmark = pytest.mark.usefixtures("cache_folder")


def table(value):
    """Too large for JAX to write into the code. Only its last entry tells the tables apart."""
    return np.append(np.zeros(2000), value)


def read(data, x):
    """The sum of the data times x²/2. It has every entry of the data in its program."""
    return jnp.sum(data * x**2) / 2


def forward_rule(data):
    f = jax.custom_jvp(lambda x: x**2 / 2)
    f.defjvp(lambda x, dx: (f(*x), jnp.sum(data * x[0]) * dx[0]))
    return f


def rules_by_argument(data):
    f = jax.custom_jvp(jnp.square)
    f.defjvps(lambda dx, _, x: jnp.sum(data * x) * dx)
    return f


def reverse_rule(data):
    f = jax.custom_vjp(lambda x: x**2 / 2)
    f.defvjp(lambda x: (x**2 / 2, x), lambda x, dy: (jnp.sum(data * x) * dy,))
    return f


def with_slope(slope):
    f = jax.custom_jvp(lambda x: x**2 / 2)
    f.defjvp(lambda x, dx: (f(*x), slope(*x) * dx[0]))
    return f


def with_constant_slope(data):
    f = jax.custom_jvp(lambda x: x)
    f.defjvp(lambda x, dx: (f(*x), jnp.sum(data * dx[0])))
    return f


def through_a_callback(data):
    total = functools.partial(np.sum, data)
    return lambda x: read(jax.pure_callback(total, jax.ShapeDtypeStruct((), float)), x)


def in_a_reference(data):
    cell = jax.new_ref(jnp.asarray(data))
    return lambda x: read(cell[...], x)


def in_keys(data):
    draws = jax.random.wrap_key_data(np.stack([data, data], axis=1).astype(np.uint32))
    return jax.jit(lambda x: read(jax.random.key_data(draws)[:, 0], x))


class Weights(eqx.Module):
    data: np.ndarray

    def __call__(self, x):
        return read(self.data, x)


# Each makes a function whose second derivative is the sum of the data.
HOLDERS = {
    "number": lambda data: functools.partial(read, float(data.sum())),
    "NumPy array": lambda data: functools.partial(read, data),
    "JAX array": lambda data: functools.partial(read, jnp.asarray(data)),
    "module": Weights,
    "jit": lambda data: jax.jit(functools.partial(read, data)),
    "jit of a JAX array": lambda data: jax.jit(functools.partial(read, jnp.asarray(data))),
    "scan": lambda data: lambda x: lax.map(functools.partial(read, data), x[None])[0],
    "cond": lambda data: lambda x: lax.cond(x > 0, functools.partial(read, data), jnp.sin, x),
    "checkpoint": lambda data: jax.checkpoint(functools.partial(read, data)),
    "forward rule": forward_rule,
    "rules by argument": rules_by_argument,
    "reverse rule": reverse_rule,
    "custom gradient": lambda data: jax.custom_gradient(
        lambda x: (x**2 / 2, lambda dy: jnp.sum(data * x) * dy)
    ),
    "rule of a rule": lambda data: with_slope(with_constant_slope(data)),
    "rule of a rule with a loop": lambda data: with_slope(
        lambda x: lax.while_loop(lambda y: y > 1e9, jnp.sqrt, with_constant_slope(data)(x))
    ),
    "rule in a Löwner operator": lambda data: (
        lambda x: sj.SecondOrder(2).spectral_sum(forward_rule(data), jnp.stack([x / 2, 0])) * 2
    ),
    "callback": through_a_callback,
    "reference": in_a_reference,
    "random keys": in_keys,
}
UNLISTED = {"callback", "reference", "random keys"}


@jax.jit
def jitted_curvature(f):
    return jax.hessian(lambda x: f(x, []))(jnp.ones(1))[0, 0]


def second_derivative(f):
    return Blueprint(jitted_curvature.__wrapped__, (f,))


def traced(holder, data):
    held = holder(data)
    return trace_objective(lambda x, _: held(x[0]), None, 1, np.float64, None)


def curvature(holder, data):
    """By the route that f takes to a compiled program, with no solver to compile around it."""
    f = traced(holder, data)
    return program_for(second_derivative, (slots(f),), jax.devices()[0])(*arrays_in(f))[0]


def as_a_new_process():
    programs._programs.clear()


@pytest.mark.parametrize("name", HOLDERS)
def test_each_value_has_its_own_answer_in_memory_and_from_the_disk(name, compilations):
    as_a_new_process()
    for value in (3, 7):
        assert curvature(HOLDERS[name], table(value)) == pytest.approx(value)
    before = sum("scpjax" in own for own in compilations)
    for value in (7, 3):
        as_a_new_process()
        assert curvature(HOLDERS[name], table(value)) == pytest.approx(value)
    if name not in UNLISTED:
        assert sum("scpjax" in own for own in compilations) == before


def curvature_by_jit(holder, data):
    return jitted_curvature(traced(holder, data))


@pytest.mark.parametrize("curvature", [curvature, curvature_by_jit])
@pytest.mark.parametrize("name", ["jit", "forward rule"])
def test_an_array_that_is_overwritten_later_does_not_change_a_kept_program(name, curvature):
    for offset in range(8):
        # JAX takes over the memory of an array that happens to be aligned.
        data = np.zeros(2001 + offset)[offset:]
        data[-1] = 100 + offset
        assert curvature(HOLDERS[name], data) == 100 + offset
        data[-1] = 5
        assert curvature(HOLDERS[name], table(100 + offset)) == 100 + offset


@pytest.mark.parametrize("name", ["callback", "reference"])
def test_what_can_change_behind_a_program_keeps_it_off_the_disk(name, cache_folder):
    curvature(HOLDERS[name], table(11))
    assert not list(cache_folder.iterdir())


def test_a_program_whose_constants_cannot_be_listed_stays_off_the_disk(cache_folder, monkeypatch):
    monkeypatch.setattr(keys, "hidden_operands", lambda lowered: None)
    assert curvature(HOLDERS["jit"], table(13)) == 13
    assert not list(cache_folder.iterdir())


@pytest.mark.parametrize("rule", [forward_rule, reverse_rule])
def test_a_rule_that_only_a_derivative_in_args_applies(rule):
    slope = jax.jit(jax.grad(lambda a, f: f(jnp.ones(1), arrays_of(a))))
    for value in (3, 7):
        held, a = rule(table(value)), jnp.ones(())
        f = trace_objective(lambda x, a, held=held: x[0] * held(a), a, 1, np.float64, None)
        assert slope(a, f) == value


def test_a_rule_that_only_a_third_derivative_applies():
    third = jax.jit(lambda f: jax.jacfwd(jax.hessian(lambda x: f(x, [])))(jnp.ones(1)))
    for value in (3, 7):
        held = with_slope(with_slope(with_constant_slope(table(value))))
        assert third(trace_objective(lambda x, _, f=held: f(x[0]), None, 1, float, None)) == value


def test_a_rule_beside_args_that_have_no_gradient():
    def structure(value):
        def f(x, a):
            return forward_rule(table(value))(x[0]) * lax.while_loop(lambda a: a > 1, jnp.sqrt, a)

        return jax.tree.structure(trace_objective(f, jnp.ones(()), 1, np.float64, None))

    assert structure(3) == structure(3) != structure(7)


def test_the_order_of_a_cones_factors_which_only_its_rule_holds():
    slope, x = jax.jit(lambda f, x: jax.grad(f)(x, [])), np.arange(7.0) / 7
    curved, flat = sj.SecondOrder(3), sj.Nonnegative(1)
    for cone in (sj.Product(curved, flat, curved), sj.Product(curved, curved, flat)):
        total = functools.partial(cone.spectral_sum, jnp.exp)
        f = trace_objective(lambda x, _, total=total: total(x), None, 7, np.float64, None)
        np.testing.assert_allclose(slope(f, x), jax.jit(jax.grad(total))(x))


def test_a_callers_own_cone_that_reads_a_table():
    def kind(data):
        @dataclasses.dataclass(frozen=True)
        class Scaled(sj.SecondOrder):
            def block_product(self, x, y):
                return jnp.sum(data * x[0]) * y

        return Scaled

    def squaring(cone):
        return Blueprint(lambda x: cone.block_product(x, x)[0], (slots(np.ones(2)),))

    for value in (3, 7, 3):
        as_a_new_process()
        program = program_for(squaring, (kind(table(value))(2),), jax.devices()[0])
        assert program(np.ones(2)) == [value]


def test_the_mean_of_each_data_set_by_a_jitted_loss():
    for mean in (3, 7):
        data = np.full((100, 2), mean) + np.linspace(-1, 1, 100)[:, None]
        loss = jax.jit(lambda x, _, data=data: jnp.mean(jnp.sum((x[None] - data) ** 2, axis=1)))
        solution = sj.solve(sj.ConvexProgram(loss, -np.eye(2), np.zeros(2), sj.Nonnegative(2)))
        np.testing.assert_allclose(solution.x, [mean, mean], atol=1e-6)
