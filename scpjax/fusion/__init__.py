"""Scalar work in the forms that XLA compiles to one kernel each.

The wait for a first call is the number of kernels, and XLA makes one for every result: three for a
long reduction, and one for each scalar that a loop carries.
"""

from scpjax.fusion.norms import dot, highest, length, lowest, norm, together, total
from scpjax.fusion.packed import Flag, Packed

__all__ = ["Flag", "Packed", "dot", "highest", "length", "lowest", "norm", "together", "total"]
