"""The interior-point method: its step, and the scaling of each kind of cone."""

from scpjax.solvers.interior_point.method import SOLVES, Direction, InteriorPointMethod

__all__ = ["SOLVES", "Direction", "InteriorPointMethod"]
