"""Take `log_det` and the quantum entropies out of an objective, before CVXPY turns them into cones.

A new variable takes the place of each, so CVXPY's cost for that variable is the term's weight. A
matrix with no variables in it becomes the cost of some more. None of them is an unknown later.
"""

import collections
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from scpjax.cvxpy.internals import Reduced, atom_name, atom_settings, is_own_cone, keeps_quadratics
from scpjax.cvxpy.outward import Gather, Output, dense, outputs
from scpjax.cvxpy.terms import FUNCTIONS, KeptAtoms, Term, cone_for

# The Hessian of a larger matrix takes gigabytes.
LARGEST_ORDER = 64


class _Atom(NamedTuple):
    """An atom, by the variables that stand for it. One with one axis holds a packed constant."""

    kind: tuple[str, int, bool, tuple[Any, ...], tuple[bool, ...]]
    weight: cp.Variable
    matrices: list[cp.Variable]


class Stripped:
    """A model without the atoms that are kept."""

    def __init__(self, problem: cp.Problem, keeps: bool) -> None:
        self.found: list[_Atom] = []
        self._constraints, self._costs = list(problem.constraints), list[cp.Expression]()
        self._inside: set[int] = set()
        self.problem = problem
        rest: Any = self._without_atoms(problem.objective.expr) if keeps else None
        if self.found:
            sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
            objective = type(problem.objective)(sum((sign * c for c in self._costs), rest))
            self.problem = cp.Problem(objective, self._constraints)

    def terms(self, reduced: Reduced) -> KeptAtoms:
        """The atoms, as functions of the reduced model's unknowns and costs."""
        variables = [v for found in self.found for v in (found.weight, *found.matrices)]
        maps = dict(
            zip((v.id for v in variables), outputs(self.problem, variables, reduced), strict=True)
        )
        is_cost = np.zeros(reduced.columns, bool)
        for variable in (v for v in variables if v.ndim < 2):
            is_cost[maps[variable.id].parts[0].indices] = True
        order = np.argsort(is_cost, kind="stable")
        place, stacks = np.argsort(order), collections.defaultdict(list)
        for found in self.found:
            stacks[found.kind].append(found)

        def stacked(variables: tuple[cp.Variable, ...], k: int, is_complex: bool) -> Gather:
            packed = (_packed(maps[v.id], k, is_complex) for v in variables)
            indices, factors = map(np.array, zip(*packed, strict=True))
            return Gather(place[indices], factors)

        terms = []
        for (name, k, is_complex, settings, _), equal in stacks.items():
            weights = place[[maps[found.weight.id].parts[0].indices for found in equal]]
            sides = zip(*(found.matrices for found in equal), strict=True)
            arguments = [stacked(side, k, is_complex) for side in sides]
            terms.append(Term(name, k, is_complex, settings, weights, arguments))
        return KeptAtoms(terms, order, int(np.sum(~is_cost)))

    def _without_atoms(self, node: Any) -> cp.Expression:
        if node.is_constant():
            return node
        if (name := atom_name(node)) in FUNCTIONS and _suits(node):
            k, is_complex = node.args[0].shape[0], any(arg.is_complex() for arg in node.args)
            is_given = tuple(arg.is_constant() for arg in node.args)
            kind = name, k, is_complex, atom_settings(node), is_given
            matrices = [self._variable(arg, is_complex) for arg in node.args]
            self.found.append(_Atom(kind, cp.Variable(), matrices))
            return self.found[-1].weight * (1 if node.is_atom_convex() else -1)
        if not keeps_quadratics(node):
            return node
        before, parts = len(self.found), [*map(self._without_atoms, node.args)]
        return node.copy(parts) if len(self.found) > before else node

    def _variable(self, matrix: Any, is_complex: bool) -> cp.Variable:
        """One for the Hermitian part of a matrix. Unless that is constant, it is in the cone."""
        k = matrix.shape[0]
        if matrix.is_constant():
            entries = _packing(matrix, is_complex)
            packed = cp.Variable(entries.size)
            self._costs.append(entries @ packed)
            return packed
        is_leaf = isinstance(matrix, cp.Variable) and matrix.is_hermitian()
        if is_leaf and any(matrix.attributes[name] for name in ("symmetric", "hermitian", "PSD")):
            variable = matrix
        else:
            # The solve starts at the identity, which the matrix itself may be unable to reach.
            is_complex = matrix.is_complex()
            variable = cp.Variable((k, k), hermitian=is_complex, symmetric=not is_complex)
            self._constraints.append(_packing(variable - matrix, is_complex) == 0)
        is_held = variable.attributes["PSD"] or variable.id in self._inside
        if not is_held and not any(is_own_cone(c, variable) for c in self._constraints):
            self._constraints.append(variable >> 0)
        self._inside.add(variable.id)
        if variable.attributes["PSD"]:
            # It may appear nowhere else.
            self._costs.append(0 * (cp.real(variable) if variable.is_complex() else variable)[0, 0])
        return variable


def _suits(atom: Any) -> bool:
    """Not a huge one, nor a relative entropy to a constant that float32 could make singular."""
    last = atom.args[-1]
    if last.ndim != 2 or last.shape[0] > LARGEST_ORDER:
        return False
    if not last.is_constant() or last.parameters():
        return True
    values = np.linalg.eigvalsh(dense(last.value))
    return values[0] > len(values) * np.finfo(np.float32).eps * values[-1]


def _packing(matrix: cp.Expression, is_complex: bool) -> cp.Expression:
    """As `pack`."""
    cone = cone_for(matrix.shape[0], is_complex)
    rows, columns, component = cone.entries
    real, imaginary = (
        (cp.real(matrix), cp.imag(matrix)) if matrix.is_complex() else (matrix, 0 * matrix)
    )
    parts = [
        part[rows[chosen], columns[chosen]]
        for part, chosen in (
            (real + real.T, component == 0),
            (imaginary - imaginary.T, component == 1),
        )
        if chosen.any()
    ]
    return cp.multiply(cone.entry_scale / 2, cp.hstack(parts))


def _packed(output: Output, k: int, is_complex: bool) -> Gather:
    """The map to an element of the cone, from that to a variable."""
    if output.parts[0].indices.ndim == 1:
        return output.parts[0]
    cone, real = cone_for(k, is_complex), output.parts[0]
    (rows, columns, component), parts = (
        cone.entries,
        [*output.parts, real._replace(factors=0 * real.factors)],
    )
    indices, factors = (
        np.array(side)[component, rows, columns] for side in zip(*parts, strict=True)
    )
    return Gather(indices, factors * cone.entry_scale)
