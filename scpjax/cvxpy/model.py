"""Check a model, and have CVXPY reduce it once, for all values of its parameters."""

from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp

from scpjax.cvxpy.atoms import Stripped
from scpjax.cvxpy.audit import audit
from scpjax.cvxpy.frozen import frozen_parameters
from scpjax.cvxpy.internals import Reduced, form_matrix, reading
from scpjax.cvxpy.inward import DataMap
from scpjax.cvxpy.outward import Output, outputs
from scpjax.cvxpy.target import ParametricTarget

BACKENDS = (cp.CPP_CANON_BACKEND, cp.SCIPY_CANON_BACKEND, cp.COO_CANON_BACKEND)


def maps_of(
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter],
    variables: Sequence[cp.Variable],
    gp: bool,
    verbose: bool,
    canon_backend: str | None,
    keep_atoms: bool,
) -> tuple[DataMap, tuple[Output, ...]]:
    """The map from the parameters to the cone program, and those from its solution back."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}.")
    for name, place in frozen_parameters(problem, gp).items():
        raise ValueError(f"CVXPY would fix the value of parameter {name}, which is in {place}.")
    _check_lists(problem, parameters, variables)
    _check_rules(problem, gp)
    if canon_backend not in (None, *BACKENDS):
        raise ValueError(f"canon_backend must be None or one of {BACKENDS}, not {canon_backend!r}.")
    stripped = Stripped(problem, keeps=keep_atoms and not gp)
    problem = stripped.problem
    options = {"gp": gp, "canon_backend": canon_backend}
    try:
        reduced = Reduced(problem, ParametricTarget(), verbose=verbose, **options)
    except cp.error.DPPError:
        raise ValueError(
            "The model is not DPP: its cone program is not affine in the parameters. "
            + _dpp_remedy(problem)
        ) from None
    with reading():
        inward = DataMap(reduced, parameters, isinstance(problem.objective, cp.Maximize))
    outward = tuple(outputs(problem, variables, reduced))
    audit(problem, parameters, variables, reduced, inward, outward, **options)
    if stripped.found:
        inward.terms = stripped.terms(reduced)
        outward = tuple(map(inward.terms.renumbered, outward))
    return inward, outward


def _check_lists(problem: cp.Problem, parameters: Any, variables: Any) -> None:
    lists = (("parameters", parameters, cp.Parameter), ("variables", variables, cp.Variable))
    for name, given, kind in lists:
        if not isinstance(given, list | tuple) or not all(isinstance(g, kind) for g in given):
            hint = " For a dual, list constraint.dual_variables[0]." if kind is cp.Variable else ""
            raise TypeError(f"{name} must be a list of cvxpy.{kind.__name__} objects.{hint}")
    if sorted(p.id for p in parameters) != sorted(p.id for p in problem.parameters()):
        wanted, given = ([p.name() for p in group] for group in (problem.parameters(), parameters))
        raise ValueError(f"parameters must list each of {wanted} once, but lists {given}.")


def _check_rules(problem: cp.Problem, gp: bool) -> None:
    if not problem.variables():
        raise ValueError("The model has no variables.")
    if problem.is_mixed_integer():
        raise ValueError("The model has integer or boolean variables, so it is not convex.")
    if problem.is_dgp() if gp else problem.is_dcp():
        return
    if gp:
        raise ValueError(
            "The model is not DGP. In a geometric program, variables and coefficients are declared "
            f"pos=True.{' This one is DCP as it is: leave out gp=True.' * problem.is_dcp()}"
        )
    if problem.is_dgp():
        remedy = "It is a geometric program: pass gp=True."
    elif names := sorted(set(_indefinite_parameters([problem.objective, *problem.constraints]))):
        remedy = (
            "A quad_form needs a matrix that is known to be semidefinite. Declare "
            f"{', '.join(names)} with PSD=True, or NSD=True in a concave term."
        )
    else:
        remedy = "For a smooth convex objective outside its rules, use scpjax.ConvexProgram."
    raise ValueError(f"The model is not DCP, so CVXPY cannot reduce it to a cone program. {remedy}")


def _dpp_remedy(problem: cp.Problem) -> str:
    if names := ", ".join(sorted(set(_form_parameters([problem.objective, *problem.constraints])))):
        return (
            f"The matrix of a quad_form may be a parameter, as {names} is, only in a term of the "
            "objective. Make its square root L the parameter, and write sum_squares(L @ x)."
        )
    return (
        "Make each product or function of parameters a parameter of its own, and compute it before "
        "the call. In JAX, a smooth objective may depend on them freely in scpjax.ConvexProgram."
    )


def _form_parameters(nodes: Sequence[Any]) -> Iterator[str]:
    """The names of the parameters in the matrices of quadratic forms."""
    for node in nodes:
        if (matrix := form_matrix(node)) is not None:
            yield from (parameter.name() for parameter in matrix.parameters())
        yield from _form_parameters([arg for arg in node.args if arg.parameters()])


def _indefinite_parameters(nodes: Sequence[Any]) -> Iterator[str]:
    """The names of the parameters that leave a quadratic form without a known curvature."""
    for node in nodes:
        if (matrix := form_matrix(node)) is not None and not (matrix.is_psd() or matrix.is_nsd()):
            matrices = (p for p in matrix.parameters() if p.ndim == 2)
            yield from (p.name() for p in matrices if not (p.is_psd() or p.is_nsd()))
        yield from _indefinite_parameters([arg for arg in node.args if not arg.is_dcp()])
