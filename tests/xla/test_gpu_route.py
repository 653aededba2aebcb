"""The accelerator's route through a batch, as far as it can be checked without one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.mlir import ir
from jax.interpreters import mlir
from numpy.testing import assert_allclose, assert_array_equal

import scpjax as sj
from benchmarks.families import RandomFamily
from scpjax.xla.routing import lockstep

CONE = sj.Product(sj.Zero(1), sj.Nonnegative(4), sj.SecondOrder(3), sj.Semidefinite(4))
FAMILY = RandomFamily(6, CONE, quadratic=True)
LARGE = RandomFamily(50, sj.Product(sj.Nonnegative(60), sj.Semidefinite(34)))
# No other axis has a multiple of this length, so it marks the batch.
MARKED = 13
KERNELS = {"cusolver_potrf_ffi", "cusolver_syevd_ffi", "stablehlo.triangular_solve"}
# What the lowering of shardings leaves behind. It runs no code.
ANNOTATIONS = {"Sharding", "xla.sdy.FuncResultSharding"}


def with_gradient(solve):
    def loss(problem):
        solution = solve(problem)
        return jnp.sum(solution.x**2), solution

    return jax.jit(jax.grad(loss, has_aux=True))


def operations(function, problem, platform):
    """The name and the operand shapes of each operation in the exported program."""
    exported = jax.export.export(function, platforms=[platform])(problem)
    found = []

    def note(operation):
        name = operation.name
        if name == "stablehlo.custom_call":
            name = operation.attributes["call_target_name"].value
        types = [operand.type for operand in operation.operands]
        found.append((name, [tuple(getattr(kind, "shape", ())) for kind in types]))
        return ir.WalkResult.ADVANCE

    with mlir.make_ir_context():
        module = ir.Module.parse(exported.mlir_module())
        module.operation.walk(note)
    return found


def leaves_of(function):
    """The function with plain arrays for results, which is what `export` can describe."""
    return jax.jit(lambda problem: jax.tree.leaves(function(problem)))


def unbatched_kernels(found):
    kernels = [(name, shapes) for name, shapes in found if name in KERNELS or "lapack" in name]
    return [name for name, shapes in kernels if all(size % MARKED for size in shapes[0])]


@pytest.mark.parametrize(
    ("family", "solve", "dtype", "wanted"),
    [
        (FAMILY, jax.vmap(sj.solve), np.float64, {"cusolver_potrf_ffi"}),
        (LARGE, functools.partial(sj.solve_batch, chunk_size=MARKED), np.float32, KERNELS),
    ],
)
def test_cuda_gets_a_library_only_for_large_matrices_and_no_host_callback(
    family, solve, dtype, wanted
):
    problem = jax.tree.map(lambda a: a.astype(dtype), family.draw(MARKED))
    found = operations(leaves_of(with_gradient(solve)), problem, "cuda")
    names = {name for name, _ in found}
    calls = {
        name for name in names if not name.startswith(("stablehlo.", "func.", "chlo.", "sdy."))
    }
    # The check that P is semidefinite is the small problem's one factorisation by a library.
    assert names & KERNELS == wanted
    assert calls - ANNOTATIONS - {"builtin.module", "cusolver_geqrf_ffi"} <= KERNELS
    assert not names & {f"stablehlo.{name}" for name in ("send", "recv", "infeed", "outfeed")}
    # A loop over the members would factor one member's matrix at a time.
    assert unbatched_kernels(found) == []


def test_the_cpu_gets_a_loop_over_members_which_that_check_would_notice():
    solve = jax.vmap(lambda problem: sj.solve(problem, sj.ExponentialMultiplier()).x)
    assert unbatched_kernels(operations(jax.jit(solve), LARGE.draw(MARKED), "cpu"))


def test_lockstep_gives_the_answers_of_the_loop():
    # With more members, jaxlib 0.10 would spread LAPACK calls over its threads and deadlock.
    problem = jax.tree.map(np.copy, FAMILY.draw(4))
    problem.A[1, 1], problem.b[1, 1] = 0, -1
    problem.q[2, 0] = np.nan
    loop = with_gradient(jax.vmap(sj.solve)).lower(problem)
    with lockstep():
        together = with_gradient(jax.vmap(sj.solve)).lower(problem)
    assert loop.as_text() != together.as_text()

    (gradient, solution), (expected_gradient, expected) = (
        lowered.compile()(problem) for lowered in (together, loop)
    )
    statuses = ["optimal", "primal_infeasible", "invalid_data", "optimal"]
    assert_array_equal(expected.status, [sj.Status[name] for name in statuses])
    assert_array_equal(solution.status, expected.status)
    assert_array_equal(solution.stats.rescued, expected.stats.rescued)
    solved = expected.status == sj.Status.optimal
    assert_array_equal(solution.stats.newton_steps[solved], expected.stats.newton_steps[solved])
    for field in ("x", "s", "z", "objective"):
        assert_allclose(
            getattr(solution, field)[solved], getattr(expected, field)[solved], atol=1e-7
        )
    for found, wanted in zip(*map(jax.tree.leaves, (gradient, expected_gradient)), strict=True):
        assert_allclose(found, wanted, atol=1e-5, equal_nan=False)
