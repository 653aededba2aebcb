"""Objectives whose gradient is infinite where the solution lies: the quantum entropies."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scpjax as sj
from benchmarks.models import quantum


def each_way(sizes, *quick):
    """Each model and size by each call. All but the `quick` ones are slow."""
    ways = itertools.product(quantum.MODELS, sizes, [True, False])
    cases = [pytest.param(*way, marks=[] if way in quick else pytest.mark.slow) for way in ways]
    return pytest.mark.parametrize(("model", "d", "by_minimize"), cases)


@each_way([2, 3, 4], ("entanglement", 2, False), ("key_rate", 2, True), ("gibbs", 3, True))
def test_values_and_slopes_of_a_batch(model, d, by_minimize):
    build, cases_of = quantum.MODELS[model]
    solve, cases = build(d, by_minimize), cases_of(d).values()
    run = jax.jit(jax.vmap(jax.grad(lambda data: ((s := solve(data)).objective, s), has_aux=True)))
    gradients, solution = run(np.array([case.data for case in cases]))
    assert np.all(solution.status == sj.Status.optimal) and not solution.stats.rescued.any()
    assert_allclose(solution.objective, [case.value for case in cases], rtol=0, atol=1e-6)
    for case, gradient in zip(cases, gradients, strict=True):
        if case.slope is not None:
            assert np.sum(gradient * case.direction).real == pytest.approx(case.slope, abs=1e-4)


@each_way([2, 3], ("key_rate", 2, False))
def test_values_with_x64_off(model, d, by_minimize):
    """Rounding gives a pure state a negative eigenvalue, and may leave no state feasible."""
    build, cases_of = quantum.MODELS[model]
    cases = cases_of(d).values()
    with jax.enable_x64(False):
        solve = jax.jit(jax.vmap(build(d, by_minimize)))
        solution = solve(jnp.array([case.data for case in cases]))
    assert solution.objective.dtype == np.float32
    assert np.all(solution.status <= sj.Status.inaccurate), solution.status
    assert_allclose(solution.objective, [case.value for case in cases], rtol=0, atol=1e-5)


def test_a_cold_gibbs_state_has_its_derivative():
    """The entropy is ever stiffer in the null space of the state, which barely moves."""
    cone, rng = sj.ComplexSemidefinite(4), np.random.default_rng(0)
    energy, change = rng.normal(size=(2, cone.dim))

    def found(energy):
        unit = cone.layout.identity[None]
        f = lambda x, _: cone.entropy(x) + x @ energy  # noqa: E731
        return sj.minimize(f, cone, A=unit, b=[1]).x

    def wanted(energy):
        lowest = jax.lax.stop_gradient(cone.eigenvalues(energy)[-1])
        weights = cone.exp(lowest * cone.identity() - energy)
        return weights / cone.trace(weights)

    energies = np.outer([1, 3, 10, 30, 1000], energy)
    own, other = (
        jax.jit(jax.vmap(lambda h, f=f: jax.jvp(f, (h,), (change,))[1]))(energies)
        for f in (found, wanted)
    )
    assert np.all(np.abs(own - other).max(axis=1) <= 1e-3 * np.abs(other).max(axis=1))


def test_error_rates_that_no_state_has_come_with_a_certificate():
    operators, means = quantum.key_operators(2), np.array([1, 1.2, 0.1])
    solution = quantum.key_rate(2, by_minimize=False)(means)
    assert solution.status == sj.Status.primal_infeasible
    assert means @ solution.z[:3] == pytest.approx(-1)
    assert np.linalg.eigvalsh(np.tensordot(solution.z[:3], operators, 1))[0] >= -1e-7


def test_f_is_called_only_inside_the_cones_that_the_start_is_inside():
    """The start is inside the bounds and the ball, and misses the other two constraints."""
    seen = []

    def f(x, _):
        jax.debug.callback(seen.append, x)
        return (x - 1) @ jnp.log(x - 1) + 20 * x[0] - 30 * x[1]

    A = np.vstack([[1, 1, 1], -np.eye(3), [0, 0, -1], np.zeros(3), -np.eye(3)])
    b = np.array([6, -1, -1, -1, -1.5, 3.9, 0, 0, 0])
    cone = sj.Product(sj.Zero(1), sj.Nonnegative(4), sj.SecondOrder(4))
    solution = sj.solve(sj.ConvexProgram(f, A, b, cone, x0=np.full(3, 1.1)), sj.InteriorPoint())
    jax.effects_barrier()
    assert solution.status == sj.Status.optimal and np.isclose(np.linalg.norm(solution.x), 3.9)
    assert len(seen) > 10 and np.min(seen) > 1 and np.linalg.norm(seen, axis=1).max() < 3.9 + 1e-14
