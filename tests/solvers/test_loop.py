"""The one loop: what is data in it, and that it can stop and go on."""

import dataclasses
import functools
import pathlib
import traceback

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scpjax as sj
from scpjax.driver.carry import cold_start
from scpjax.linalg import newton
from scpjax.solvers import loop, step
from tests.oracles import error, random_program

CONE = sj.Product(sj.Zero(2), sj.Nonnegative(10), sj.SecondOrder(4))


@functools.cache
def dense():
    return random_program(CONE, 6)


@functools.cache
def sparse():
    """The nearest rising sequence to a noisy one."""
    n, scipy = 120, pytest.importorskip("scipy.sparse")
    y = np.linspace(0, 1, n) + np.random.default_rng(0).normal(size=n) / 10
    A = scipy.eye(n - 1, n) - scipy.eye(n - 1, n, k=1)
    return sj.ConeProgram(-y, A, np.zeros(n - 1), sj.Nonnegative(n - 1), scipy.eye(n))


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)

    def function(*arguments, **options):
        calls.append(name)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, function)
    return calls


def test_all_phases_share_one_factor_one_refined_solve_and_one_test(monkeypatch):
    sites = [
        counted(monkeypatch, newton.NewtonSystem, "factor"),
        counted(monkeypatch, step, "refined_solve"),
        counted(monkeypatch, loop.Monitor, "observe"),
    ]
    problem = random_program(CONE, 5)
    jax.eval_shape(sj.solve, problem, warm_start=cold_start(problem, sj.Automatic()))
    assert [len(calls) for calls in sites] == [1, 1, 1]


@pytest.mark.parametrize("call", [sj.solve, functools.partial(jax.eval_shape, sj.solve)])
@pytest.mark.parametrize("x64", [True, False])
def test_a_step_is_at_most_twelve_calls_below_solve(monkeypatch, call, x64):
    class Reached(Exception):
        pass

    def stop(*_):
        package = str(pathlib.Path(sj.__file__).parent)
        raise Reached(
            *(f.name for f in traceback.extract_stack() if f.filename.startswith(package))
        )

    monkeypatch.setattr(loop.NewtonLoop, "step", stop)
    with jax.enable_x64(x64), pytest.raises(Reached) as caught:
        call(sj.ConeProgram(np.ones(13), -np.eye(13), np.ones(13), sj.Nonnegative(13)))
    # `solve` is in the list, and the step is not.
    assert caught.value.args[0] == "solve" and len(caught.value.args) <= 12


def test_the_tolerance_and_the_step_limit_are_operands(monkeypatch):
    full = sj.solve(dense())
    assert sj.solve(dense(), sj.Automatic(tol=1e-20)).stats.rescued
    traces = counted(monkeypatch, loop.NewtonLoop, "step")
    loose = sj.solve(dense(), sj.Automatic(tol=0.1, max_steps=4))
    short = sj.solve(dense(), sj.Automatic(max_steps=2))
    assert not traces
    assert loose.status == sj.Status.optimal and 1e-8 < error(dense(), loose) <= 0.1
    assert (short.status, short.stats.newton_steps) == (sj.Status.max_steps, 2)
    assert full.stats.newton_steps > 4


@pytest.mark.parametrize("problem", [dense, sparse])
def test_a_cold_failed_or_distant_warm_start_has_no_effect(problem):
    problem = problem()
    expected = sj.solve(problem)
    failed = dataclasses.replace(expected, status=np.int32(sj.Status.numerical_error))
    distant = dataclasses.replace(expected, x=expected.x + 1e3 * np.arange(len(expected.x)))
    broken = dataclasses.replace(expected, z=np.nan * expected.z)
    for start in (cold_start(problem, sj.Automatic()), failed, distant, broken):
        found = sj.solve(problem, warm_start=start)
        assert found.stats.newton_steps == expected.stats.newton_steps > 1
        assert_allclose(found.x, expected.x, rtol=0, atol=1e-12)
    assert sj.solve(problem, warm_start=expected).stats.newton_steps == 1


def test_a_run_in_pieces_ends_where_a_whole_one_does():
    """The tolerance is out of reach, so the run goes through the rescue too."""
    solver, problem = sj.Automatic(tol=1e-20, max_steps=60, history=True), dense()
    expected = jax.jit(sj.solve)(problem, solver)
    # The host then pauses after every step.
    found = sj.solve(problem, dataclasses.replace(solver, progress=lambda *_: None))
    assert found.stats.rescued and found.stats.newton_steps == expected.stats.newton_steps
    # The two programs round differently, and the finish multiplies that by its weights of 1e9.
    assert_allclose(found.history.gap[:8], expected.history.gap[:8], rtol=1e-6, atol=1e-7)
    assert np.isfinite(found.history.gap[: found.stats.newton_steps]).all()


def test_the_path_has_the_exact_finish_on_a_dense_matrix():
    """The nearest point of a second-order cone. The path alone would leave x off by about 1e-5."""
    problem = sj.ConeProgram([-1, -3, -4], -np.eye(3), np.zeros(3), sj.SecondOrder(3), np.eye(3))
    assert_allclose(sj.solve(problem, sj.InteriorPoint()).x, [3, 1.8, 2.4], atol=1e-9)


def test_a_smoothed_problem_is_not_unbounded_because_the_plain_one_is():
    cost = np.array([1.0, -1.0])
    problem = sj.StandardProgram(cost, None, None, sj.Nonnegative(2))
    solution = sj.solve(problem, sj.ExponentialMultiplier(history=True), smoothing=2.0)
    assert solution.status == sj.Status.optimal
    assert_allclose(solution.x, np.exp(-cost / 2), rtol=1e-7)
