"""Independent answers: random feasible programs, NumPy residuals and Clarabel."""

import types

import clarabel
import jax

import scpjax as sj
from benchmarks.families import RandomFamily
from benchmarks.judge import residuals
from benchmarks.peers.conic import clarabel_rows

# Every kind of cone that Clarabel has, out of stacked order, with two PSD sizes above 2.
MIXED = sj.Product(
    sj.SecondOrder(4),
    sj.Nonnegative(3),
    sj.Semidefinite(3),
    sj.Zero(2),
    sj.Semidefinite(4),
    sj.Nonnegative(1),
)


def member(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)


def random_program(cone, n, seed=0, quadratic=False):
    return member(RandomFamily(n, cone, quadratic).draw(1, seed), 0)


def solve_with_clarabel(problem):
    """Clarabel's x, s, z and objective."""
    rows, cones = clarabel_rows(problem.cone)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    solution = clarabel.DefaultSolver(*rows.data(problem).values(), cones, settings).solve()
    assert str(solution.status) in ("Solved", "AlmostSolved")
    s, z = rows.restore(solution.s, solution.z)
    return types.SimpleNamespace(x=solution.x, s=s, z=z, objective=solution.obj_val)


def error(problem, solution):
    """The largest relative residual, gap or cone violation, from the problem's own data."""
    return residuals(problem, solution.x, solution.s, solution.z).worst.max()
