"""The batch rule gives each member its own answer, whatever is mapped."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scpjax as sj
from benchmarks.families import RandomFamily
from scpjax.fusion.arrays import LARGEST_LITERAL
from scpjax.linalg.plan import LARGEST_IN_LANES
from scpjax.xla.branches import when
from scpjax.xla.kernel import as_one_kernel
from scpjax.xla.members import per_member
from scpjax.xla.routing import lockstep
from tests.oracles import error, solve_with_clarabel

SOLVER = sj.ExponentialMultiplier()


@pytest.mark.parametrize("axes", list(itertools.product([None, 0, 1], [None, 1]))[1:])
@pytest.mark.parametrize("route", [lockstep, lambda: jax.numpy_rank_promotion("raise")])
def test_any_axes_on_either_route(axes, route):
    def function(a, b):
        return {"sum": a + jnp.sin(b), "constant": jnp.ones(2)}

    random = np.random.default_rng(0)
    inputs = [random.normal(size=(4, 3) if axis is None else (4, 3, 3)) for axis in axes]

    def nested(f):
        return jax.vmap(jax.vmap(f, axes))(*inputs)

    with route():
        jax.tree.map(assert_allclose, nested(per_member(function)), nested(function))


def test_a_cpu_batch_is_a_loop_and_shared_work_is_done_once():
    def lowered(axes):
        def function(matrix, vector):
            return per_member(jnp.linalg.cholesky)(matrix) @ vector

        matrix = np.ones((5, 3, 3)) if axes[0] == 0 else np.ones((3, 3))
        return jax.jit(jax.vmap(function, axes)).lower(matrix, np.ones((5, 3))).as_text()

    assert "while" in lowered((0, 0))
    assert "while" not in lowered((None, 0))


def test_when_changes_only_the_members_that_ask():
    changed = jax.vmap(lambda flag, x: when(flag, jnp.negative, x))(
        jnp.array([True, False]), jnp.ones(2)
    )
    assert changed.tolist() == [-1, 1]


def test_composite_operations_inside():
    doubled = jax.jit(jax.vmap(per_member(lambda x: jnp.ldexp(*jnp.frexp(2 * x)))))
    assert doubled(jnp.array([1.5, -3.0])).tolist() == [3, -6]


def test_a_large_table_is_an_argument_of_its_kernel():
    table = np.arange(2.0 * LARGEST_LITERAL)

    def scaled(x):
        return as_one_kernel(lambda x: [x * table], x)[0]

    (call,) = (own for own in jax.make_jaxpr(scaled)(2.0).eqns if own.primitive.name == "jit")
    assert [own.aval.shape for own in call.invars] == [table.shape, ()]
    assert_allclose(jax.jit(scaled)(2.0), 2 * table)


def test_empty_batch():
    assert jax.vmap(per_member(jnp.sin))(jnp.zeros((0, 2))).shape == (0, 2)


def test_nested_vmap_over_different_data():
    problems = RandomFamily(4, sj.Nonnegative(9), quadratic=True).draw(3, shared=True)

    def program(q, b):
        return sj.ConeProgram(q, problems.A, b, problems.cone, problems.P)

    grid = jax.vmap(jax.vmap(lambda q, b: sj.solve(program(q, b), SOLVER).x, (None, 0)), (0, None))
    expected = [[solve_with_clarabel(program(q, b)).x for b in problems.b] for q in problems.q]
    assert_allclose(jax.jit(grid)(problems.q, problems.b), expected, atol=1e-6)


def test_stacked_blocks_of_two_sizes_do_not_deadlock():
    """On jaxlib 0.10 this hangs if two batched LAPACK calls are ever ready at once."""
    cone = sj.Product(*[sj.Semidefinite(LARGEST_IN_LANES + more) for more in (1, 2)] * 3)
    problems = RandomFamily(10, cone).draw(256)

    def loss(problem):
        solution = sj.solve(problem)
        return solution.x.sum(), solution

    gradient, solution = jax.device_get(jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(problems))
    assert np.all(solution.status == sj.Status.optimal)
    assert np.isfinite(gradient.A).all()
    assert error(problems, solution) <= 1e-8
