"""A program with copies of its variables against the same one with their removal turned off."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import scpjax as sj
from scpjax.plan.restate import restate
from scpjax.reductions.copies import Copies

BLOCK = sj.Semidefinite(5)
N, RNG = BLOCK.dim, np.random.default_rng(0)
# Each entry of the matrix has a copy, and the first five have a second.
SOURCES = np.r_[:N, :5]
COUNT = len(SOURCES)
COPYING = sp.hstack([sp.eye(N).tocsr()[SOURCES] * 1.5, sp.diags(RNG.uniform(-2, -1, COUNT))])
TRACE = sp.csr_array(np.pad(BLOCK.block_identity, (0, COUNT))[None])
A = sp.vstack([COPYING, TRACE, -sp.eye(N, N + COUNT)])
P = sp.diags(np.r_[np.zeros(N), RNG.uniform(1, 2, COUNT)])
Q, B = RNG.normal(size=N + COUNT), np.r_[RNG.normal(size=COUNT), 2.0, np.zeros(N)]
CONE = sj.Product(sj.Zero(COUNT + 1), BLOCK)
PROBLEM = sj.ConeProgram(Q, A, B, CONE, P)


def densely(problem):
    A, P = problem.A.todense(), problem.P.todense()
    return sj.ConeProgram(problem.q, A, problem.b, CONE, P, offset=problem.offset)


def changed(**data):
    fields = {name: getattr(PROBLEM, name) for name in ("q", "A", "b", "cone", "P")}
    return sj.ConeProgram(**fields | data)


def test_they_leave_the_form():
    chain = restate(PROBLEM, sj.Automatic.methods).chain
    assert [type(step) for step in chain.steps] == [Copies] and chain.form.A.shape == (N + 1, N)
    assert restate(densely(PROBLEM), sj.Automatic.methods).chain.steps == ()


def test_the_solution_and_all_gradients_are_those_of_the_whole_problem():
    def read(problem, storage):
        solution = sj.solve(storage(problem))
        terms = solution.x @ Q + solution.s @ B[::-1] + solution.z @ np.cos(B) + solution.objective
        return terms, (solution.x, solution.s, solution.z, solution.objective, solution.status)

    found, wanted = (
        jax.jit(jax.grad(read, has_aux=True), static_argnums=1)(PROBLEM, storage)
        for storage in (lambda problem: problem, densely)
    )
    assert found[1][-1] == sj.Status.optimal
    for own, other in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        assert_allclose(own, other, atol=1e-6)


def test_a_warm_start_and_a_certificate_pass_through():
    cold = sj.solve(PROBLEM)
    assert sj.solve(PROBLEM, warm_start=cold).stats.newton_steps <= 1 < cold.stats.newton_steps
    b = np.where(np.arange(len(B)) == COUNT, -1, B)
    proof = sj.solve(changed(b=b))
    assert proof.status == sj.Status.primal_infeasible and b @ proof.z == pytest.approx(-1)
    assert_allclose(A.T @ proof.z, 0, atol=1e-7)


def test_a_coefficient_of_zero_is_never_a_wrong_answer():
    at = PROBLEM.A.pattern
    lost = PROBLEM.A.with_data(np.where(at.columns == N, 0, PROBLEM.A.data))
    assert sj.solve(changed(A=lost)).status == sj.Status.numerical_error
