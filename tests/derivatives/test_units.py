"""No unit, level, mask or price changes the status, the answer or the gradient, in any cone.

Each program is built around a known solution. The expected gradient is that of the program as first
stated, which another test here holds to differences of Clarabel's solves. `SCPJAX_SEEDS` sets the
number of programs for each cone, change and way in.
"""

import functools
import os

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import scpjax as sj
from scpjax.cvxpy import Layer
from tests.oracles import solve_with_clarabel
from tests.restatement import (
    BLOCKS,
    BOUND,
    COPIES,
    DEMAND,
    EQUALITIES,
    FIRST,
    SPARE,
    Program,
    changes_for,
    cone_of,
    planted,
    unchanged,
    with_mask_in_square,
    with_tiny_variable,
)

SEEDS = int(os.environ.get("SCPJAX_SEEDS", 16))
# So many more variables, each on a half-line of its own, make the sparse factor the cheaper.
PADDING = 150


def dense_problem(block, program):
    return sj.ConeProgram(program.q, program.A, program.b, cone_of(block), program.P)


def sparse_problem(block, program):
    def padded(matrix, sign):
        blocks = [np.ones(matrix.shape), scipy.sparse.eye_array(PADDING)]
        pattern = sj.SparseMatrix.from_scipy(scipy.sparse.block_diag(blocks, format="csr"))
        return pattern.with_data(jnp.append(matrix.ravel(), np.full(PADDING, sign)))

    q, b = jnp.append(program.q, np.linspace(-1, 1, PADDING)), jnp.pad(program.b, (0, PADDING))
    cone = sj.Product(cone_of(block), sj.Nonnegative(PADDING))
    return sj.ConeProgram(q, padded(program.A, -1.0), b, cone, padded(program.P, 1.0))


def smooth_problem(block, program):
    def f(x, _):
        return x @ (program.P @ x / 2 + program.q)

    return sj.ConvexProgram(f, program.A, program.b, cone_of(block))


def by_solve(problem_of, block, program):
    solution = sj.solve(problem_of(block, program))
    return solution.x[: len(program.q)], solution


def by_layer(block, program):
    # A root of P that is right in any units.
    unit = jnp.sqrt(jnp.where(jnp.diag(program.P) > 0, jnp.diag(program.P), 1))
    is_flat = jnp.diag(program.P) == 0
    root = jnp.linalg.cholesky(program.P / jnp.outer(unit, unit) + jnp.diag(is_flat))
    values = (root.T * (unit * ~is_flat)[None])[:-1, :-1], program.P[-1, -1], *program[1:4]
    (x, copy), solution = layer_of(block).solve(*values)
    return jnp.append(x, copy), solution


@functools.cache
def layer_of(block):
    m, n = FIRST + COPIES * block.dim, COPIES * block.dim + 2
    x, copy, weight = cp.Variable(n - 1), cp.Variable(1), cp.Parameter(nonneg=True)
    root, q, A, b = (cp.Parameter(shape) for shape in ((n - 1, n - 1), n, (m, n), m))
    s = b - A @ cp.hstack([x, copy])
    constraints = [s[:EQUALITIES] == 0, s[EQUALITIES:FIRST] >= 0]
    for own in (s[start : start + block.dim] for start in range(FIRST, m, block.dim)):
        match block:
            case sj.Nonnegative():
                constraints.append(own >= 0)
            case sj.SecondOrder():
                constraints.append(cp.SOC(own[0], own[1:]))
            case sj.Exponential():
                constraints.append(cp.ExpCone(*own))
            case sj.Power():
                constraints.append(cp.PowCone3D(*own, block.alpha))
            case _:
                with jax.ensure_compile_time_eval():
                    basis = np.asarray(block.unpack(np.eye(block.dim))).reshape(block.dim, -1)
                constraints.append(cp.reshape(own @ basis, (block.k, block.k), order="C") >> 0)
    cost = (cp.sum_squares(root @ x) + weight * cp.sum_squares(copy)) / 2 + q @ cp.hstack([x, copy])
    return Layer(cp.Problem(cp.Minimize(cost), constraints), [root, weight, q, A, b], [x, copy])


WAYS = {
    "dense": functools.partial(by_solve, dense_problem),
    "sparse": functools.partial(by_solve, sparse_problem),
    "layer": by_layer,
    "smooth": functools.partial(by_solve, smooth_problem),
}


@functools.partial(jax.jit, static_argnums=(0, 1))
def differentiate(way, block, programs):
    def loss(q, b, program):
        x, solution = WAYS[way](block, program._replace(q=q, b=b))
        return program.loss @ x, (x, solution.status, solution.stats.newton_steps)

    return jax.vmap(jax.grad(loss, (0, 1), has_aux=True))(programs.q, programs.b, programs)


def outcomes(way, block, change):
    """The statuses, the steps, the errors of x, and the gradients, all as first stated."""
    programs, wanted = zip(*(planted(block, seed) for seed in range(SEEDS)), strict=True)
    changes = [change(own, block, np.random.default_rng([i, 1])) for i, own in enumerate(programs)]
    batch = Program(*map(np.array, zip(*(own.program for own in changes), strict=True)))
    (by_q, by_b), (x, status, steps) = jax.device_get(differentiate(way, block, batch))
    x = np.array([own.first_x(found) for own, found in zip(changes, x, strict=True)])
    gradients = [own.first_gradient(*by) for own, *by in zip(changes, by_q, by_b, strict=True)]
    return status, steps, errors(x, np.array(wanted)[:, :SPARE]), np.array(gradients)


def errors(found, wanted):
    return np.abs(found - wanted).max(axis=1) / np.abs(wanted).max(axis=1)


@pytest.mark.parametrize("way", ["dense", "sparse", "layer"])
@pytest.mark.parametrize("name", BLOCKS)
def test_no_change_gives_a_wrong_answer_and_nearly_all_are_solved(name, way):
    block, solved = BLOCKS[name], []
    expected = outcomes("dense", block, unchanged)[3]
    for change in changes_for(block):
        status, _, of_x, gradients = outcomes(way, block, change)
        is_right = (of_x < 0.01) & (errors(gradients, expected) < 0.01)
        assert np.all(is_right | (status > sj.Status.inaccurate)), change.__name__
        assert not np.isin(status, [sj.Status.primal_infeasible, sj.Status.dual_infeasible]).any()
        solved.append(status == sj.Status.optimal)
    assert np.mean(solved) >= 0.99


@pytest.mark.parametrize(
    "name", ["half-lines", pytest.param("second-order", marks=pytest.mark.slow)]
)
def test_a_smooth_objective_is_as_safe(name):
    """It has no origin for x, so a mask in a square may defeat it."""
    block = BLOCKS[name]
    expected = outcomes("dense", block, unchanged)[3]
    for change in changes_for(block):
        status, _, of_x, gradients = outcomes("smooth", block, change)
        is_right = (of_x < 0.01) & (errors(gradients, expected) < 0.01)
        assert np.all(is_right | (status >= sj.Status.max_steps)), change.__name__
        assert np.all(status == sj.Status.optimal) or change is with_mask_in_square


def test_one_huge_curvature_is_not_taken_for_a_unit():
    block = BLOCKS["exponential"]
    plain, changed = (outcomes("dense", block, c)[1] for c in (unchanged, with_tiny_variable))
    assert changed.mean() <= 1.25 * plain.mean()


@pytest.mark.parametrize("name", BLOCKS)
def test_the_sparse_way_has_a_sparse_factor(name):
    problem = sparse_problem(BLOCKS[name], planted(BLOCKS[name], 0)[0])
    assert sj.explain(problem).factor.startswith("sparse")


@pytest.mark.parametrize("name", [name for name in BLOCKS if name != "complex matrices"])
def test_the_first_statement_has_the_gradient_of_differences(name):
    block, step = BLOCKS[name], 5e-4
    gradients = outcomes("dense", block, unchanged)[3]
    for seed in range(4):
        (P, q, A, b, loss), _ = planted(block, seed)
        dq, db = np.split(np.random.default_rng(2).normal(size=len(q) + len(b)), [len(q)])
        dq[SPARE:], db[[DEMAND, BOUND]] = 0, 0
        ends = [
            loss
            @ solve_with_clarabel(sj.ConeProgram(q + t * dq, A, b + t * db, cone_of(block), P)).x
            for t in (step, -step)
        ]
        found = gradients[seed] @ np.r_[dq[:SPARE], np.delete(db, [DEMAND, BOUND])]
        assert found == pytest.approx((ends[0] - ends[1]) / (2 * step), rel=2e-2, abs=2e-2)
