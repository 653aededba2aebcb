"""What CVXPY must know to reduce a model to a `ConeProgram`."""

from typing import Any

import numpy as np
from cvxpy.constraints import SOC, ExpCone, NonNeg, PowCone3D, SvecPSD, Zero
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.utilities.psd_utils import TriangleKind

from scpjax import algebra
from scpjax.cvxpy.frozen import check_perspectives
from scpjax.nonsymmetric.cones import Exponential, Power

CITATION = """
@misc{chen2007entropy,
  author = {Chen, Jein-Shan and Pan, Shaohua},
  title = {An entropy-like proximal algorithm and the exponential multiplier method for
           symmetric cone programming},
  year = {2007}
}
"""


class Target(ConicSolver):
    """The last of CVXPY's reductions. It orders and packs the rows, and needs no values."""

    SUPPORTED_CONSTRAINTS: Any = [Zero, NonNeg, SOC, SvecPSD, ExpCone, PowCone3D]
    EXP_CONE_ORDER: Any = [0, 1, 2]
    PSD_TRIANGLE_KIND: Any = TriangleKind.UPPER
    PSD_SQRT2_SCALING: Any = True

    def name(self) -> str:
        return _Name("SCPJAX")

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any) -> str:
        return CITATION

    def supports_quad_obj(self) -> bool:
        return True

    def can_solve(self, problem_form: Any) -> bool:
        check_perspectives(problem_form._problem)
        return super().can_solve(problem_form)

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        _, data, inverse_data = self._prepare_data_and_inv_data(problem)
        return data, inverse_data

    def solve_via_data(self, *arguments: Any, **options: Any) -> Any:
        raise TypeError("A Target only describes the cones. Solve with scpjax.cvxpy.Solver().")

    def by_id(self, x: np.ndarray, z: np.ndarray, inverse_data: Any) -> tuple[dict, dict]:
        """The primal and dual values, keyed as the earlier reductions expect."""
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = utilities.get_dual_values(z, utilities.extract_dual_value, constraints)
        return {inverse_data[self.VAR_ID]: x}, duals


class _Name(str, Target):  # type: ignore[misc]
    """A name that CVXPY also accepts as a solver.

    To reduce the function inside `cp.perspective`, CVXPY asks for a solver by this name, and knows
    only its own. Registering ours would change `cp.installed_solvers()` for the whole process.
    """


def cone_of(dimensions: Any) -> algebra.Product:
    """The cone that CVXPY's `ConeDims` describes."""
    return algebra.Product(
        algebra.Zero(dimensions.zero),
        algebra.Nonnegative(dimensions.nonneg),
        *map(algebra.SecondOrder, dimensions.soc),
        *map(algebra.Semidefinite, dimensions.psd),
        *[Exponential()] * dimensions.exp,
        *map(Power, dimensions.p3d),
    )
