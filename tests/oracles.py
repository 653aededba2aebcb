"""Independent answers: random feasible programs, NumPy residuals and Clarabel."""

import clarabel
import jax
import numpy as np
import scipy.sparse

import scpjax as sj
from benchmarks.families import RandomFamily

# Every kind of cone that Clarabel has, out of stacked order, with two PSD sizes above 2.
MIXED = sj.Product(
    sj.SecondOrder(4),
    sj.Nonnegative(3),
    sj.Semidefinite(3),
    sj.Zero(2),
    sj.Semidefinite(4),
    sj.Nonnegative(1),
)
CLARABEL_CONES = {
    sj.Zero: lambda cone: clarabel.ZeroConeT(cone.n),
    sj.Nonnegative: lambda cone: clarabel.NonnegativeConeT(cone.n),
    sj.SecondOrder: lambda cone: clarabel.SecondOrderConeT(cone.n),
    sj.Semidefinite: lambda cone: clarabel.PSDTriangleConeT(cone.k),
}


def member(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)


def random_program(cone, n, seed=0, quadratic=False):
    return member(RandomFamily(n, cone, quadratic).draw(1, seed), 0)


def factors(cone):
    return cone.cones if isinstance(cone, sj.Product) else (cone,)


def solve_with_clarabel(problem):
    n = len(problem.q)
    P = np.zeros((n, n)) if problem.P is None else np.triu(problem.P)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    solution = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix(P),
        np.asarray(problem.q),
        scipy.sparse.csc_matrix(np.asarray(problem.A)),
        np.asarray(problem.b),
        [CLARABEL_CONES[type(cone)](cone) for cone in factors(problem.cone)],
        settings,
    ).solve()
    assert str(solution.status) in ("Solved", "AlmostSolved")
    return solution


def violation(cone, v, dual=False):
    """How far v is outside a cone, or its dual."""
    worst, start = 0.0, 0
    for factor in factors(cone):
        part, start = np.asarray(v[start : start + factor.dim], float), start + factor.dim
        if isinstance(factor, sj.Zero):
            outside = 0 if dual else np.abs(part).max()
        elif isinstance(factor, sj.Nonnegative):
            outside = -part.min()
        elif isinstance(factor, sj.SecondOrder):
            outside = np.linalg.norm(part[1:]) - part[0]
        else:
            rows, columns = np.tril_indices(factor.k)
            lower = np.zeros((factor.k, factor.k))
            lower[rows, columns] = np.where(rows == columns, part, part / np.sqrt(2))
            outside = -np.linalg.eigvalsh(lower)[0]
        worst = max(worst, outside)
    return worst


def error(problem, solution):
    """The largest relative residual, gap or cone violation, from the problem's own data."""
    A, b, q = (np.asarray(part, float) for part in (problem.A, problem.b, problem.q))
    x, s, z = (np.asarray(part, float) for part in (solution.x, solution.s, solution.z))
    bend = np.zeros_like(x) if problem.P is None else np.asarray(problem.P, float) @ x

    def relative(*terms):
        return np.abs(sum(terms)).max() / (1 + np.abs(terms).max())

    return max(
        relative(A @ x, s, -b),
        relative(bend + q, A.T @ z) if problem.P is None else relative(bend, q, A.T @ z),
        relative(x @ (bend / 2 + q), x @ bend / 2 + b @ z),
        violation(problem.cone, s) / (1 + np.abs(s).max()),
        violation(problem.cone, z, dual=True) / (1 + np.abs(z).max()),
    )
