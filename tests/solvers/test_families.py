"""The multiplier method on the benchmark families: solve rate, steps, warm starts and float32."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scpjax as sj
from benchmarks.families import RANDOM_FAMILIES
from tests.oracles import error, member, solve_with_clarabel

SIZE = 100
SOLVER = sj.ExponentialMultiplier()


@jax.jit
@jax.vmap
def solve_with_gradient(problem, warm):
    def loss(b):
        solution = sj.solve(dataclasses.replace(problem, b=b), SOLVER, warm_start=warm)
        return solution.x.sum(), solution

    return jax.grad(loss, has_aux=True)(problem.b)


def no_warm_start(problems):
    """A failed solution, which is ignored, so that cold and warm solves compile once."""
    shapes = jax.eval_shape(jax.vmap(lambda p: sj.solve(p, SOLVER)), problems)
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    return dataclasses.replace(blank, status=blank.status + int(sj.Status.max_steps))


@pytest.mark.parametrize("name", ["lp", "qp", "socp", "sdp10"])
def test_family(name):
    problems = RANDOM_FAMILIES[name].draw(SIZE, seed=1)
    gradient, cold = solve_with_gradient(problems, no_warm_start(problems))
    cold = jax.device_get(cold)
    assert np.all(cold.status == sj.Status.optimal)
    assert error(problems, cold) <= 1e-8
    assert np.median(cold.stats.newton_steps) <= 18
    expected = [solve_with_clarabel(member(problems, i)).objective for i in range(5)]
    assert_allclose(cold.objective[:5], expected, rtol=1e-7)

    random = np.random.default_rng(2)
    q, b = (v * (1 + 0.01 * random.normal(size=v.shape)) for v in (problems.q, problems.b))
    _, warm = solve_with_gradient(dataclasses.replace(problems, q=q, b=b), cold)
    assert np.all(warm.status == sj.Status.optimal)
    assert np.median(warm.stats.newton_steps) <= np.median(cold.stats.newton_steps) / 2

    single = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.float32), problems)
    rough_gradient, rough = solve_with_gradient(single, None)
    assert np.mean(rough.status == sj.Status.optimal) >= 0.99
    relative = np.linalg.norm(rough_gradient - gradient, axis=1) / np.linalg.norm(gradient, axis=1)
    assert np.quantile(relative, 0.75) <= 0.01
