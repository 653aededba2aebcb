"""The reduction that is chosen outside `jit`, where the values of the data may still be known."""

from scpjax.problems import Problem
from scpjax.reductions.bounds import Split, choose_split
from scpjax.reductions.chordal.plan import Decomposition, choose_decomposition

Presolve = Split | Decomposition | None


def choose_presolve(problem: Problem, known: Decomposition | None = None) -> Presolve:
    """For one problem. A decomposition may be `known` from a batch or model that it is part of."""
    return known or choose_decomposition(problem) or choose_split(problem)
