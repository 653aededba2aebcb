"""Solve and differentiate symmetric cone programs in JAX."""

from scpjax.algebra import (
    Algebra,
    ComplexSemidefinite,
    Cone,
    Nonnegative,
    Product,
    SecondOrder,
    Semidefinite,
    Zero,
)
from scpjax.linalg.sparse import SparseMatrix
from scpjax.problems import ConeProgram, ConvexProgram, StandardProgram
from scpjax.solution import History, Solution, SolveError, Stats, Status
from scpjax.solve import solve
from scpjax.solvers.settings import Automatic, ExponentialMultiplier, InteriorPoint

__all__ = [
    "Automatic",
    "ExponentialMultiplier",
    "InteriorPoint",
    "solve",
    "Algebra",
    "ComplexSemidefinite",
    "Cone",
    "ConeProgram",
    "ConvexProgram",
    "History",
    "Nonnegative",
    "Product",
    "SecondOrder",
    "Semidefinite",
    "Solution",
    "SolveError",
    "SparseMatrix",
    "StandardProgram",
    "Stats",
    "Status",
    "Zero",
]
