"""Solve and differentiate symmetric cone programs in JAX."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from scpjax import old_names as _old_names  # noqa: F401
from scpjax.algebra import (
    Albert,
    Algebra,
    ComplexSemidefinite,
    Cone,
    Nonnegative,
    Product,
    QuaternionSemidefinite,
    SecondOrder,
    Semidefinite,
    Zero,
)
from scpjax.batches import solve_batch
from scpjax.derivatives.report import DerivativeReport
from scpjax.explain import Explanation, explain
from scpjax.io import FileFormatError, Names, read, write
from scpjax.limits import TooLargeError
from scpjax.linalg.sparse import SparseMatrix
from scpjax.minimize import minimize
from scpjax.nonsymmetric import Exponential, Power
from scpjax.plot import plot_convergence
from scpjax.problems import ConeProgram, ConvexProgram, StandardProgram
from scpjax.solution import History, Solution, SolveError, Stats, Status
from scpjax.solve import check_derivative, solve
from scpjax.solvers.proximal.method import EntropicProximal
from scpjax.solvers.settings import Automatic, ExponentialMultiplier, InteriorPoint, Solver
from scpjax.steps import MultiplierSteps, ProximalSteps, multiplier_steps, proximal_steps

__all__ = [
    "Albert",
    "Algebra",
    "Automatic",
    "ComplexSemidefinite",
    "Cone",
    "ConeProgram",
    "ConvexProgram",
    "DerivativeReport",
    "EntropicProximal",
    "Explanation",
    "Exponential",
    "ExponentialMultiplier",
    "FileFormatError",
    "History",
    "InteriorPoint",
    "MultiplierSteps",
    "Names",
    "Nonnegative",
    "Power",
    "Product",
    "ProximalSteps",
    "QuaternionSemidefinite",
    "SecondOrder",
    "Semidefinite",
    "Solution",
    "SolveError",
    "Solver",
    "SparseMatrix",
    "StandardProgram",
    "Stats",
    "Status",
    "TooLargeError",
    "Zero",
    "check_derivative",
    "explain",
    "minimize",
    "multiplier_steps",
    "plot_convergence",
    "proximal_steps",
    "read",
    "solve",
    "solve_batch",
    "write",
]


def __getattr__(name: str) -> _ModuleType:
    # CVXPY and PyTorch are optional, and like Optax they are slow to import.
    if name in ("cvxpy", "nn", "torch"):
        return _importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
