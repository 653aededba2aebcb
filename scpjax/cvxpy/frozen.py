"""What CVXPY's checks miss: parameters that it fixes, and perspectives that it merges."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import PowCone3D, PowConeND
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS


def frozen_parameters(problem: cp.Problem, gp: bool = False) -> dict[str, str]:
    """The name of each such parameter, and its place in the model, with what to do instead."""
    places = [*_in_settings(problem), *([] if gp else _in_objective(problem.objective.expr))]
    return {parameter.name(): place for part, place in places for parameter in part.parameters()}


def has_parametric_form(problem: cp.Problem) -> bool:
    """Whether the objective has a matrix that `use_quad_obj=False` would fix."""
    return any(matrix.parameters() for matrix in _matrices(problem.objective))


def check_perspectives(problem: cp.Problem) -> None:
    """Refuse perspectives that CVXPY 1.9 would take for one: it compares only their variables."""
    functions: dict[tuple[int, ...], cp.Expression] = {}
    for node in _nodes(problem):
        if not isinstance(node, cp.perspective):
            continue
        first = functions.setdefault(tuple(variable.id for variable in node.args), node.f)
        if first is not node.f:
            raise ValueError(
                f"CVXPY would confuse the perspectives of {first} and {node.f}, which have the "
                "same variables. Use one expression if they are the same, or else give one of them "
                f"a new variable that is constrained to equal {node.args[0].name()}."
            )


def _nodes(node: Any) -> Iterator[Any]:
    """Every expression and constraint in a model, those inside a perspective included."""
    yield node
    parts = node if isinstance(node, list | tuple) else getattr(node, "args", [])
    for part in [node.f] if isinstance(node, cp.perspective) else parts:
        yield from _nodes(part)


def _in_settings(problem: cp.Problem) -> Iterator[tuple[cp.Expression, str]]:
    """Expressions that are no arguments of their node, so that `problem.parameters` omits them."""
    for node in _nodes(problem):
        if isinstance(node, PowCone3D | PowConeND):
            yield node.alpha, "the exponent of a power cone. Make a layer for each exponent"
        elif isinstance(node, cp.perspective):
            yield node.f, "the function of a perspective. Write its cone constraints out"


def _in_objective(node: cp.Expression) -> Iterator[tuple[cp.Expression, str]]:
    """Below affine atoms alone, CVXPY keeps a quadratic form. Elsewhere it factors the matrix."""
    if isinstance(node, AffAtom) and type(node) not in CANON_METHODS:
        for part in node.args:
            yield from _in_objective(part)
    elif isinstance(node, Power) and node.is_constant() and node.p.value == 2:
        yield node, "a square without variables in the objective. Add that term in JAX"
    else:
        for matrix in _matrices(node.args if isinstance(node, QuadForm) else node):
            yield matrix, "a quad_form inside another atom. Use sum_squares with a factor of it"


def _matrices(node: Any) -> list[cp.Expression]:
    return [part.args[1] for part in _nodes(node) if isinstance(part, QuadForm)]
