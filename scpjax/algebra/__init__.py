"""Euclidean Jordan algebras and their cones. Nothing here knows of a solver."""

from scpjax.algebra.albert import Albert
from scpjax.algebra.cone import Algebra, Cone
from scpjax.algebra.hermitian import ComplexSemidefinite, Semidefinite
from scpjax.algebra.orthant import Nonnegative, Zero
from scpjax.algebra.product import Product
from scpjax.algebra.quaternion import QuaternionSemidefinite
from scpjax.algebra.second_order import SecondOrder

__all__ = [
    "Albert",
    "Algebra",
    "ComplexSemidefinite",
    "Cone",
    "Nonnegative",
    "Product",
    "QuaternionSemidefinite",
    "SecondOrder",
    "Semidefinite",
    "Zero",
]
