"""What each release stored, built from its own names alone, with answers in closed form.

Stored pickles name this module and `half_squared_distance`, so neither may move.
"""

import contextlib
import io
import json
import os
from unittest import mock

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import scpjax as sj
from scpjax.cli import main
from tests.compatibility.releases import FIRST, SECOND, STORED

ROOT_2 = np.sqrt(2)
# Cones, each with a point and the nearest one inside it.
SYMMETRIC = [
    (sj.Zero(1), [1], [0]),
    (sj.Nonnegative(2), [2, -1], [2, 0]),
    (sj.SecondOrder(3), [0, 3, 4], [2.5, 1.5, 2]),
    (sj.Semidefinite(2), [0, 2 * ROOT_2, 0], [1, ROOT_2, 1]),
]
# The optimum is 10 chairs and 40 tables, where an hour of labour is worth 1.5.
SHOP = """Maximize
  3 chairs + 5 tables
Subject To
  labour: 2 chairs + 2 tables <= 100
Bounds
  tables <= 40
End
"""


def curved(release):
    """As `SYMMETRIC`. Each point lies along the outward normal at the nearest one."""
    if release == FIRST:
        return []
    return [(sj.Exponential(), [1, 2, 0], [0, 1, 1]), (sj.Power(0.25), [0.75, 0.25, 2], [1, 1, 1])]


def joined(factors):
    """The product of the cones, with its point and the nearest one."""
    cones, points, nearest = zip(*factors, strict=True)
    return sj.Product(*cones), np.concatenate(points), np.concatenate(nearest)


def half_squared_distance(x, point):
    return jnp.sum((x - point) ** 2) / 2


def projection(release, matrix=np.asarray):
    """The search for the nearest point in a product of cones, and its x."""
    cone, point, nearest = joined(SYMMETRIC + curved(release))
    A, P = matrix(-np.eye(cone.dim)), matrix(np.eye(cone.dim))
    return sj.ConeProgram(-point, A, np.zeros(cone.dim), cone, P, point @ point / 2), nearest


def choose(costs, bias=0.0):
    return sj.StandardProgram(costs + bias, np.ones((1, 3)), [1.0], sj.Nonnegative(3))


def banded(order=40):
    """The least eigenvalue of the second difference, in a matrix that splits into cliques."""
    block = sj.Semidefinite(order)
    matrix = 2 * np.eye(order) - np.eye(order, k=1) - np.eye(order, k=-1)
    A = scipy.sparse.csc_array(np.asarray(block.identity())[:, None])
    problem = sj.ConeProgram([-1.0], A, np.asarray(block.pack(matrix)), block)
    return problem, [2 - 2 * np.cos(np.pi / (order + 1))]


def full_matrix():
    return sj.SparseMatrix.from_scipy(scipy.sparse.csr_array(np.ones((33, 33))))


def problems(release):
    """Each kind of problem, and its x."""
    cone, point, nearest = joined(SYMMETRIC)
    convex = sj.ConvexProgram(half_squared_distance, -np.eye(9), np.zeros(9), cone, point)
    found = {
        "dense": projection(release),
        "sparse": projection(release, scipy.sparse.csc_array),
        "standard": (choose(np.array([3.0, 1, 2])), [0, 1, 0]),
        "convex": (convex, nearest),
    }
    return found if release in (FIRST, SECOND) else found | {"banded": banded()}


def cones(release):
    """Every cone in one product, and some alone. Two points, and their nearest, are columns."""
    matrices = sj.Semidefinite(3), sj.ComplexSemidefinite(2), sj.QuaternionSemidefinite(2)
    algebras = sj.Nonnegative(2), sj.SecondOrder(3), *matrices, sj.Albert()

    def with_units(algebra):
        unit = np.asarray(algebra.identity())
        return algebra, np.c_[-unit, unit], np.c_[0 * unit, unit]

    others = [(cone, np.c_[far, near], np.c_[near, near]) for cone, far, near in curved(release)]
    return {
        "product": joined([*map(with_units, algebras), *others]),
        "lone_cone": with_units(sj.Semidefinite(2)),
        **{f"lone_{type(other[0]).__name__.lower()}": other for other in others},
    }


def solvers(release):
    found = [
        sj.Automatic(),
        sj.Automatic(1e-7, 90, history=True),
        sj.ExponentialMultiplier(1e-6, 70),
        sj.InteriorPoint(max_steps=50),
        sj.EntropicProximal(1e-5, matrix_free=True),
    ]
    if release == FIRST:
        return found
    return [
        *found,
        sj.Automatic(precision=jnp.float32),
        sj.InteriorPoint(1e-6, precision="float64"),
        sj.EntropicProximal(precision=np.float32),
    ]


def interval(low, high):
    """Minimise x over low ≤ x ≤ high."""
    return sj.ConeProgram([1.0], [[-1.0], [1.0]], [-low, high], sj.Nonnegative(2))


def files(release):
    """For each file name: its problem, x and objective."""

    def least_eigenvalue(block, matrix):
        A, b = np.asarray(block.identity())[:, None], np.asarray(block.pack(np.array(matrix)))
        return sj.ConeProgram([-1.0], A, b, block)

    limits = sj.Product(sj.Zero(1), sj.Nonnegative(1))
    quadratic = sj.ConeProgram([-4.0, 0], [[1.0, 1], [1, 0]], [3.0, 2], limits, np.eye(2), 1.0)
    norm = sj.ConeProgram([1.0], [[-1.0], [0], [0]], [0, 3, 4], sj.SecondOrder(3), negated=True)
    found = {
        "real.dat-s": (least_eigenvalue(sj.Semidefinite(2), [[3.0, 1], [1, 3]]), [2], -2),
        "complex.dat-c": (
            least_eigenvalue(sj.ComplexSemidefinite(2), [[3, 2j], [-2j, 3]]),
            [1],
            -1,
        ),
        "norm.cbf": (norm, [5], -5),
        "norm.cbf.gz": (norm, [5], -5),
        "interval.mps": (interval(1.0, 3.0), [1], 1),
        "quadratic.qps": (quadratic, [2, 1], -4.5),
    }
    if release == FIRST:
        return found
    # Maximise x₀ + x₁ subject to exp(x₀) ≤ 5 and |x₁| ≤ 16^¼.
    A, cone = -np.eye(6)[:, [0, 5]], sj.Product(sj.Exponential(), sj.Power(0.25))
    bounded = sj.ConeProgram([-1.0, -1], A, [0, 1, 5, 16, 1, 0], cone)
    return found | {"curved.cbf": (bounded, [np.log(5), 2], -np.log(5) - 2)}


def layers(scale):
    """Layers whose every leaf is a multiple of `scale`."""
    linear = eqx.nn.Linear(2, 2, key=jax.random.key(0))
    linear = jax.tree.map(lambda leaf: scale * jnp.ones_like(leaf), linear)
    width = jnp.asarray(0.1 * scale)
    nearest = sj.nn.Projection(-np.eye(2), [0, 0], sj.Nonnegative(2), gradient_smoothing=width)
    chooser = sj.nn.ProgramLayer(choose, scale * jnp.array([3.0, 1, 2]), smoothing=5 * width)
    return chooser, eqx.nn.Sequential([linear, nearest])


def softmax_model():
    """The arguments of a layer that gives the softmax of its scores, and their log-sum-exp − 1."""
    scores, p = cp.Parameter(3, "scores"), cp.Variable(3)
    total = cp.sum(p) == 1
    problem = cp.Problem(cp.Maximize(scores @ p + cp.sum(cp.entr(p))), [total])
    return problem, [scores], [p, total.dual_variables[0]]


def cvxpy_layers():
    """The softmax, and a geometric program for the least x + y with xy ≥ area."""
    area, sides = cp.Parameter(name="area", pos=True), cp.Variable(2, pos=True)
    fence = cp.Problem(cp.Minimize(sides[0] + sides[1]), [sides[0] * sides[1] >= area])
    return (
        sj.cvxpy.Layer(*softmax_model(), solver_args={"max_steps": 80}),
        sj.cvxpy.CvxpyLayer(fence, [area], [sides], sj.InteriorPoint(), gp=True),
    )


def torch_network(scale):
    """The softmax of `scale` times the input."""
    import torch

    linear = torch.nn.Linear(3, 3, bias=False, dtype=torch.float64)
    with torch.no_grad():
        linear.weight.copy_(scale * torch.eye(3))
    return torch.nn.Sequential(linear, sj.torch.Layer(*softmax_model()))


def run_command(release, folder):
    """The exit code and the JSON of the command, for each way in which it ends."""
    sj.write(interval(3.0, 1.0), folder / "empty.mps")
    feasible = STORED / release / "interval.mps"

    def run(*arguments, **environment):
        with (
            contextlib.redirect_stdout(io.StringIO()) as output,
            mock.patch("sys.stdin", io.StringIO(feasible.read_text())),
            mock.patch.dict(os.environ, environment),
        ):
            code = main(["solve", *map(str, arguments), "--json"])
        result = json.loads(output.getvalue())
        types = {key: type(value).__name__ for key, value in result.items()}
        return {"code": code, "status": result["status"], "types": types}

    found = {
        "solved": run(feasible, "--solution", folder / "solution.json", "--overwrite"),
        "infeasible": run(folder / "empty.mps"),
        "unfinished": run(feasible, "--solver", "interior-point", "--max-steps", 1),
        "missing": run(folder / "missing.mps"),
    }
    if release == FIRST:
        return found
    return found | {
        "piped": run("-", "--format", "mps"),
        "no_memory": run(feasible, SCPJAX_MEMORY_GB="1e-9"),
        "bad_cache_size": run(feasible, SCPJAX_CACHE_MB="-1"),
    }
