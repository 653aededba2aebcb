"""Euclidean Jordan algebras and their cones. Nothing here knows of a solver."""

from scpjax.algebra.cone import Algebra, Cone
from scpjax.algebra.hermitian import ComplexSemidefinite, Semidefinite
from scpjax.algebra.orthant import Nonnegative, Zero
from scpjax.algebra.product import Product
from scpjax.algebra.second_order import SecondOrder

__all__ = [
    "Algebra",
    "ComplexSemidefinite",
    "Cone",
    "Nonnegative",
    "Product",
    "SecondOrder",
    "Semidefinite",
    "Zero",
]
