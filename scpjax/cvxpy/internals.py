"""Everything that the package needs of CVXPY beyond its public names.

A new release of CVXPY may change any of it. So a layer compares what it has read here with CVXPY's
own results, and a release that is not understood gives an error and never another program.
"""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

NEWEST_TESTED = "1.10"


def not_understood(cause: object) -> str:
    return (
        f"scpjax does not understand CVXPY {cp.__version__}: {cause}. It is tested with CVXPY 1.9 "
        f"to {NEWEST_TESTED}. Upgrade scpjax, or run: pip install 'cvxpy=={NEWEST_TESTED}.*'"
    )


try:
    from cvxpy import settings
    from cvxpy.atoms import perspective as _perspective
    from cvxpy.atoms.affine.add_expr import AddExpression
    from cvxpy.atoms.affine.affine_atom import AffAtom
    from cvxpy.atoms.elementwise.power import Power
    from cvxpy.atoms.quad_form import QuadForm
    from cvxpy.constraints import PSD, SOC, ExpCone, NonNeg, PowCone3D, SvecPSD, Zero
    from cvxpy.reductions import Dgp2Dcp
    from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers import utilities
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.utilities.psd_utils import TriangleKind
except ImportError as error:
    raise ImportError(not_understood(error)) from error

SOLVER_NAMES = {*settings.SOLVERS, cp.DIFFCP}
INFEASIBLE_OR_UNBOUNDED = settings.INFEASIBLE_OR_UNBOUNDED
# CVXPY accepts a value whose sign is wrong by this much.
SIGN_TOL = settings.GENERAL_PROJECTION_TOL

Values = dict[int, Any]
"""The values of CVXPY variables, by their ids."""


@contextlib.contextmanager
def reading() -> Iterator[None]:
    """For code that reads CVXPY's objects, where a failure can only mean that they have changed."""
    try:
        yield
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise RuntimeError(not_understood(f"{type(error).__name__}: {error}")) from error


def form_matrix(node: Any) -> cp.Expression | None:
    """The matrix, if the node is a quadratic form."""
    return node.args[1] if isinstance(node, QuadForm) else None


def perspective_function(node: Any) -> cp.Expression | None:
    """The function, if the node is a perspective. It is not among the node's arguments."""
    return node.f if type(node).__module__ == _perspective.__module__ else None


def is_known_by_arguments(node: Any) -> bool:
    """Whether CVXPY takes two such atoms for one if their arguments are the same."""
    return not node.get_data()


def keeps_quadratics(node: Any) -> bool:
    """Whether a quadratic term stays one below this node of an objective."""
    return isinstance(node, AffAtom) and type(node) not in CANON_METHODS


def atom_name(node: Any) -> str:
    """Its name in CVXPY, or none for a class of the caller's."""
    kind = type(node)
    return kind.__name__ if kind.__module__.startswith("cvxpy.") else ""


def atom_settings(node: Any) -> tuple[Any, ...]:
    """What its constructor takes after the arguments."""
    return tuple(map(tuple, node.get_data() or ()))


def is_own_cone(constraint: cp.Constraint, variable: cp.Variable) -> bool:
    """Whether the constraint plainly reads `variable >> 0`."""
    if not isinstance(constraint, PSD):
        return False
    (side,) = constraint.args
    first, *rest = side.args if isinstance(side, AddExpression) else [side]
    return first is variable and all(part.is_zero() for part in rest)


def is_square(node: Any) -> bool:
    return isinstance(node, Power) and node.p.value == 2


class Cones(NamedTuple):
    """The sizes of the cones, in the order of the rows."""

    zero: int
    nonnegative: int
    second_order: list[int]
    semidefinite: list[int]
    exponential: int
    power: list[float]

    @classmethod
    def of(cls, sizes: Any) -> "Cones":
        return cls(sizes.zero, sizes.nonneg, sizes.soc, sizes.psd, sizes.exp, sizes.p3d)


class Data(NamedTuple):
    """A cone program at the present values of the parameters."""

    q: np.ndarray
    A: Any
    b: np.ndarray
    cones: Cones
    P: Any
    offset: float

    @classmethod
    @reading()
    def of(cls, data: dict[str, Any]) -> "Data":
        q, A, b, offset = (data[k] for k in (settings.C, settings.A, settings.B, settings.OFFSET))
        # CVXPY stores the full P, but accepts a quadratic form that is symmetric only to rounding.
        P = (data[settings.P] + data[settings.P].T) / 2 if settings.P in data else None
        return cls(q, A, b, Cones.of(data[ConicSolver.DIMS]), P, float(offset))


class Interface(ConicSolver):
    """A solver as CVXPY sees it: the last of its reductions, which orders and packs the rows."""

    SUPPORTED_CONSTRAINTS: Any = [Zero, NonNeg, SOC, SvecPSD, ExpCone, PowCone3D]
    EXP_CONE_ORDER: Any = [0, 1, 2]
    PSD_TRIANGLE_KIND: Any = TriangleKind.UPPER
    PSD_SQRT2_SCALING: Any = True
    REQUIRES_PARAM_TENSORS = True

    needs_values = True
    """If not, `apply` stops at the tensors."""

    def inspect(self, model: cp.Problem) -> None:
        """Look at a model before it is reduced. Nowhere else does a solver see it."""

    def may_keep(self, has_P: bool) -> bool:
        """Whether CVXPY may use this reduction again for new values of the parameters."""
        return True

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def can_solve(self, problem_form: Any) -> bool:
        with reading():
            model = problem_form._problem
        self.inspect(model)
        return super().can_solve(problem_form)

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        if not self.needs_values:
            with reading():
                _, data, inverse_data = self._prepare_data_and_inv_data(problem)
            return data, inverse_data
        data, inverse_data = super().apply(problem)
        with reading():
            data[settings.OFFSET] = inverse_data[settings.OFFSET]
            if not self.may_keep(settings.P in data):
                # CVXPY keeps the reduced program for the next solve if it finds it here.
                del data[settings.PARAM_PROB]
        return data, inverse_data

    @reading()
    def solution(
        self, status: str, value: float, x: np.ndarray, z: np.ndarray, inverse_data: Any, **run: Any
    ) -> Solution:
        """What `invert` returns. `run` may give the `seconds`, the `steps` and the `details`."""
        keys = {
            "seconds": settings.SOLVE_TIME,
            "steps": settings.NUM_ITERS,
            "details": settings.EXTRA_STATS,
        }
        statistics = {keys[name]: figure for name, figure in run.items()}
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = utilities.get_dual_values(z, utilities.extract_dual_value, constraints)
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(status, statistics, duals if status == cp.INFEASIBLE else None)
        return Solution(status, value, {inverse_data[self.VAR_ID]: x}, duals, statistics)


class Tensors(NamedTuple):
    """The data as linear functions of the reduced parameters.

    Each has a row for each entry of its matrix in column-major order, and a column for each entry
    of the reduced parameters and a last one for the constant.

    Attributes:
        cost: That of q and then the offset.
        constraints: That of [−A | b], or None if there are no rows.
        quadratic: That of the full P, or None.
    """

    cost: Any
    constraints: Any
    quadratic: Any


class Reduced:
    """A DPP model as CVXPY has reduced it, for all values of its parameters."""

    def __init__(self, problem: cp.Problem, target: Interface, **options: Any) -> None:
        # A problem caches its reductions and its warm start, and the caller's must survive.
        self._problem = cp.Problem(problem.objective, problem.constraints)
        data, chain, self._inverse = self._problem.get_problem_data(
            target, enforce_dpp=True, **options
        )
        with reading():
            self._target, self._reductions = target, chain.reductions[:-1]
            self._program = program = data[settings.PARAM_PROB]
            geometric = (
                reduction for reduction in self._reductions if isinstance(reduction, Dgp2Dcp)
            )
            self._logarithms: Any = next(geometric, None)
            self.is_geometric = self._logarithms is not None
            self.cones = Cones.of(program.cone_dims)
            self.rows, self.columns = program.constr_size, program.x.size
            self.tensors = Tensors(program.q, program.A if self.rows else None, program.P)

    @reading()
    def data(self, target: Interface) -> Data:
        """CVXPY's own, at the present values of the parameters."""
        for reduction in self._reductions:
            reduction.update_parameters(self._problem)
        return Data.of(target.apply(self._program)[0])

    def has_logarithm(self, parameter: cp.Parameter) -> bool:
        return self._logarithms is not None and parameter.id in self._logarithms.param_id_map

    def selection(self, parameter: cp.Parameter) -> scipy.sparse.csr_array:
        """The matrix that takes a flattened parameter to the columns of the tensors.

        The reductions only move entries, so labels that are sent through show where each one goes.
        Imaginary parts and logarithms have labels of their own, after those of the entries.
        """
        size, is_complex = parameter.size, parameter.is_complex()
        labels = np.arange(1.0, size + 1).reshape(parameter.shape)
        moved = {parameter.id: labels + 1j * (labels + size) if is_complex else labels}
        for reduction in self._reductions:
            if reduction is not self._logarithms:
                moved = reduction.param_forward(moved)
            elif self.has_logarithm(parameter):
                moved[reduction.param_id_map[parameter.id][0]] = labels + size
        found = np.zeros(self._program.total_param_size + 1, int)
        starts = self._program.param_id_to_col
        for key in moved.keys() & starts.keys():
            found[starts[key] :][: np.size(moved[key])] = np.ravel(moved[key], order="F")
        rows = np.flatnonzero(found)
        shape = len(found), size * (2 if is_complex or self.has_logarithm(parameter) else 1)
        return scipy.sparse.csr_array((np.ones(len(rows)), (rows, found[rows] - 1)), shape=shape)

    @reading()
    def primal_values(self, x: np.ndarray) -> Values:
        """The model's variables, or their logarithms. Unlike `recovered`, this is linear in x."""
        values = self._program.split_solution(x)
        for reduction in reversed(self._reductions):
            if reduction is self._logarithms:
                pairs = reduction.var_id_map.items()
                values = {original: values[log] for original, (log,) in pairs if log in values}
            else:
                values = reduction.var_forward(values)
        return values

    @reading()
    def dual_values(self, constraints: Sequence[cp.Constraint], z: np.ndarray) -> Values:
        """The dual variables of these constraints."""
        duals = self._inverted(np.zeros(self.columns), z).dual_vars
        values: Values = {}
        for constraint in (c for c in constraints if c.id in duals):
            # The copy has dual variables of its own, so the caller's keep their values.
            copy = constraint.copy()
            copy.save_dual_value(duals[constraint.id])
            pairs = zip(constraint.dual_variables, copy.dual_variables, strict=True)
            values |= {
                original.id: saved.value for original, saved in pairs if saved.value is not None
            }
        return values

    @reading()
    def recovered(self, x: np.ndarray) -> Values:
        """The model's variables as a solve would set them, projected on their signs and bounds."""
        # CVXPY cannot undo a complex variable whose real part has dropped out of the model.
        with contextlib.suppress(KeyError):
            return self._inverted(x, np.zeros(self.rows)).primal_vars
        return {}

    def _inverted(self, x: np.ndarray, z: np.ndarray) -> Solution:
        solution = self._target.solution(cp.OPTIMAL, 0.0, x, z, self._inverse[-1])
        for reduction, record in zip(self._reductions[::-1], self._inverse[-2::-1], strict=True):
            solution = reduction.invert(solution, record)
        return solution


@contextlib.contextmanager
def holding(parameters: Sequence[cp.Parameter], values: Sequence[np.ndarray]) -> Iterator[None]:
    """Give the parameters these values, unchecked, and afterwards their own again."""
    before = [dict(vars(parameter)) for parameter in parameters]
    try:
        for parameter, value in zip(parameters, values, strict=True):
            with reading():
                parameter.save_value(value)
            if isinstance(parameter, cp.CallbackParam):
                parameter._callback = value.copy
        # CVXPY would repeat its warnings about the model, and warn of its own use of the values.
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for parameter, state in zip(parameters, before, strict=True):
            vars(parameter).update(state)


@reading()
def entries_of(parameter: cp.Parameter) -> Any:
    """The index of the entries that a parameter can hold."""
    if parameter.attributes["diag"]:
        return np.diag_indices(parameter.shape[0])
    return ... if parameter.sparse_idx is None else parameter.sparse_idx
