"""The interior-point method: its step, and the scaling of each kind of cone."""

from scpjax.solvers.interior_point.method import (
    FINISH_WAIT,
    SOLVES,
    Direction,
    InteriorPointMethod,
)

__all__ = ["FINISH_WAIT", "SOLVES", "Direction", "InteriorPointMethod"]
