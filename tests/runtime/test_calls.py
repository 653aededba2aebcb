"""Calls outside `jit`: what compiles, and how a long one behaves."""

import copy
import functools
import gc
import os
import subprocess
import sys
import threading
import weakref

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import scpjax as sj
from benchmarks.families import RandomFamily
from scpjax.cli import main
from scpjax.cvxpy import CvxpyLayer, Layer, Solver
from scpjax.runtime import batch, display, programs
from scpjax.runtime.context import wishing
from scpjax.runtime.threads import side_by_side
from tests.oracles import member

FAMILY = RandomFamily(6, sj.Product(sj.Zero(1), sj.Nonnegative(8), sj.SecondOrder(3)), True)


def simplex_model(n=100, total=1):
    """Its Newton system is sparse."""
    x, cost = cp.Variable(n), cp.Parameter(n, name="cost")
    objective = cp.Minimize(cp.sum_squares(x) + cost @ x)
    return cp.Problem(objective, [x >= 0, cp.sum(x) == total]), cost, x


@functools.cache
def one_problem():
    return member(FAMILY.draw(1, 0), 0)


def test_repeated_solves_through_cvxpy_compile_once(compilations, capsys):
    problem, cost, x = simplex_model()
    options = [{}, {"warm_start": False}, {"tol": 1e-6}, {"max_iters": 2500, "eps": 1e-9}]
    for seed, own in enumerate([{}, *options, {"verbose": True, "time_limit": 100}]):
        cost.value = np.random.default_rng(seed).normal(size=100) * (seed != 2)
        problem.solve(solver=Solver(), **own)
        assert problem.status == cp.OPTIMAL and x.value.sum() == pytest.approx(1)
        assert not (seed and compilations)
        compilations.clear()


def test_a_layer_compiles_once_for_all_batches_and_equal_layers(compilations):
    def layer_of(total):
        problem, cost, x = simplex_model(total=total)
        return Layer(problem, [cost], [x])

    layer, costs = layer_of(1), np.random.default_rng(0).normal(size=(42, 100))
    (whole,) = layer(costs)
    compilations.clear()
    found = [
        copy.deepcopy(layer)(costs[:3]),
        layer(costs[0]),
        layer(costs.reshape(6, 7, 100), solver_args={"max_steps": 70}),
        layer(costs[:0]),
        layer_of(2)(costs),
    ]
    assert compilations == []
    for (own,) in jax.device_get(found[:-1]):
        assert_allclose(own.ravel(), np.ravel(whole)[: own.size], atol=1e-4)
    assert_allclose(np.sum(found[-1], axis=-1), 2)
    data = weakref.ref(layer._data)
    del layer
    gc.collect()
    assert data() is None


def test_solve_batch_compiles_once_and_agrees_with_jit(compilations, monkeypatch):
    problems = FAMILY.draw(45, 0)
    monkeypatch.setenv("SCPJAX_THREADS", "3")
    found = sj.solve_batch(problems)
    compilations.clear()
    monkeypatch.setenv("SCPJAX_THREADS", "1")
    assert_array_equal(sj.solve_batch(problems).x, found.x)
    few = sj.solve_batch(member(problems, slice(2)), sj.Automatic(tol=1e-7))
    assert compilations == [] and few.x.shape == (2, 6)
    assert_allclose(jax.jit(sj.solve_batch)(problems).x, found.x, atol=1e-7)
    monkeypatch.setenv("SCPJAX_THREADS", "none")
    with pytest.raises(ValueError, match="SCPJAX_THREADS must be"):
        sj.solve_batch(problems)


def test_pauses_change_nothing_even_in_a_rescue(monkeypatch):
    solver = sj.Automatic(tol=1e-20, max_steps=70)
    sj.solve(one_problem(), solver)
    expected = sj.solve(one_problem(), solver)
    monkeypatch.setattr(batch, "SLICE", 0)
    assert expected.stats.rescued
    jax.tree.map(assert_array_equal, sj.solve(one_problem(), solver), expected)


def test_what_few_members_need_compiles_when_one_needs_it(compilations):
    """Projections on a box. One has a mask, and one lies at a level that takes a second pass."""
    y, levels = np.tile([0.3, -2.0, 1.5], (20, 1)), np.zeros((20, 1))
    y[3, 1], levels[18] = -1e12, 1e9
    A = np.r_[np.eye(3), -np.eye(3), np.zeros((1, 3)), [[1, 0, 0]]]
    b = np.r_[np.ones(6), 5, 0] + levels * A.sum(axis=1)
    cone = sj.Product(sj.Nonnegative(6), sj.SecondOrder(2))
    problems = sj.ConeProgram(-y - levels, A, b, cone, np.eye(3))
    few = sj.ConeProgram(problems.q[:3], A, problems.b[:3], cone, np.eye(3))
    compilations.clear()
    easy = jax.device_get(sj.solve_batch(few))
    assert compilations == ["jit(scpjax_advance)"]
    found = jax.device_get(sj.solve_batch(problems))
    sj.solve_batch(problems, warm_start=found)
    assert compilations == ["jit(scpjax_advance)"] * 2
    assert (found.status == sj.Status.optimal).all()
    assert_allclose(found.x - levels, np.clip(y, -1, 1), atol=1e-4)
    assert_allclose(found.x[:3], easy.x, rtol=1e-14)
    traced = jax.jit(sj.solve_batch)(problems)
    assert_array_equal(found.stats.newton_steps, traced.stats.newton_steps)


def test_progress_misses_no_step_across_a_rescue():
    steps = []
    solver = sj.Automatic(tol=1e-20, max_steps=70, progress=lambda step, _: steps.append(step))
    solution = sj.solve(one_problem(), solver)
    assert solution.stats.rescued and steps == [*range(1, int(solution.stats.newton_steps) + 1)]


def test_a_time_limit_gives_the_best_iterate(capsys):
    with wishing(time_limit=0):
        solution = sj.solve(one_problem())
    assert solution.status == sj.Status.max_steps and solution.stats.newton_steps == 1
    assert np.isfinite(solution.objective) and solution.x.any()
    assert main(["demo", "--time-limit", "0"]) == 1 and "max_steps" in capsys.readouterr().out

    problem, cost, _ = simplex_model()
    cost.value = np.arange(100.0)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=Solver(), time_limit=0)
    assert problem.status == cp.USER_LIMIT
    with pytest.raises(ValueError, match="time_limit must be"):
        problem.solve(solver=Solver(), time_limit=-1)


def test_a_long_call_says_so_if_asked(monkeypatch, capsys):
    monkeypatch.setattr(batch, "SLICE", 0)
    monkeypatch.setattr(display, "QUIET", 0)
    sj.solve(one_problem())
    assert capsys.readouterr().err == ""
    programs._programs.clear()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    sj.solve(one_problem())
    first, rest = capsys.readouterr().err.split("\n")
    assert first.startswith("Compiling") and rest.startswith("\rscpjax: step 1")


def test_ctrl_c_stops_every_thread_before_it_is_raised():
    begun, ended, both = [], [], threading.Barrier(2)

    def work(number, stop):
        begun.append(number)
        both.wait(10)
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        ended.append(stop.wait(10))

    with pytest.raises(KeyboardInterrupt):
        side_by_side(work, 100, 2)
    assert len(begun) == 2 and ended == [True]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_fork_is_told_the_remedy():
    script = """
import os, jax, scpjax as sj
jax.devices()
if not os.fork():
    try:
        sj.solve(sj.ConeProgram([1.0], [[-1.0]], [0.0], sj.Nonnegative(1)))
    except RuntimeError as error:
        print(error, flush=True)
    finally:
        os._exit(0)
os.wait()
"""
    result = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=60
    )
    assert 'multiprocessing_context="spawn"' in result.stdout


def test_errors_name_the_parameter():
    x, low = cp.Variable(), cp.Parameter(nonneg=True, name="low")
    layer = CvxpyLayer(cp.Problem(cp.Minimize(x), [x >= low]), [low], [x])
    with pytest.raises(sj.SolveError, match="low is declared nonneg, but holds -1"):
        layer(np.array([1.0, -1.0]))
    y, P = cp.Variable(2), cp.Parameter((2, 2), PSD=True, name="risk")
    with pytest.raises(ValueError, match=r"quad_form .* risk"):
        Layer(cp.Problem(cp.Minimize(cp.sum(y)), [cp.quad_form(y, P) <= 1]), [P], [y])
