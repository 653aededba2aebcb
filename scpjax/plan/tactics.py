"""Which methods run, in what order, and how they allow for the cones.

The solvers read these choices. They ask `Layout` what kind each row is, and never name a cone.
"""

import dataclasses

from scpjax.form import Form
from scpjax.linalg.plan import NewtonPlan
from scpjax.small.dense import SMALL_ORDER

MULTIPLIER, PATH, PROXIMAL = "multiplier", "interior point", "proximal"


@dataclasses.dataclass(frozen=True)
class Tactics:
    """The choices for one form.

    Attributes:
        methods: The first method from a cold start, and then any rescue.
        has_finish: Whether they try the exact finish.
        resumes_warm: Whether the multiplier method goes first from a good warm start.
        is_piecewise_linear: Once the rows that hold are known, one Newton step is exact. So the
            residuals can reach rounding error, and the path converges fast with no finish.
        is_damped: The Newton system may be singular at the solution, with flat directions that are
            all rounding error. The finish and refinement must not follow them.
        guesses_rates: Whether the path solves for the change from its iterate. Where there may be
            no interior point, that guess costs digits.
        has_costly_start: Whether the multiplier method's first state is worth putting off.
        measures_faintness: Whether a multiplier that all but vanishes on a curved block is a sign
            of a loosely held variable. In a matrix, whole rows vanish too often for that.
    """

    methods: tuple[str, ...]
    has_finish: bool
    resumes_warm: bool
    is_piecewise_linear: bool
    is_damped: bool
    guesses_rates: bool
    has_costly_start: bool
    measures_faintness: bool

    @classmethod
    def of(cls, form: Form, newton: NewtonPlan, allowed: set[str]) -> "Tactics":
        """The choices among the methods that a solver has `allowed`."""
        layout, methods = form.layout, _methods(form, newton, allowed)
        # Conjugate gradients with no factor would take too long over the system of the finish.
        has_finish = form.is_plain_conic and (PATH in methods or not newton.is_matrix_free)
        return cls(
            methods=methods,
            has_finish=has_finish,
            resumes_warm=layout.is_symmetric and form.variable_cone is None,
            is_piecewise_linear=layout.is_polyhedral and form.is_plain_conic,
            is_damped=layout.has_matrices,
            guesses_rates=not layout.has_matrices,
            has_costly_start=layout.has_matrices,
            measures_faintness=not (layout.is_polyhedral or layout.has_matrices),
        )

    @property
    def has_multiplier(self) -> bool:
        return MULTIPLIER in self.methods

    @property
    def has_path(self) -> bool:
        return PATH in self.methods

    @property
    def has_proximal(self) -> bool:
        return PROXIMAL in self.methods

    @property
    def has_rescue(self) -> bool:
        return len(self.methods) > 1


def _methods(form: Form, newton: NewtonPlan, allowed: set[str]) -> tuple[str, ...]:
    """Their order follows from the cones and the sizes. The manual gives the reasons."""
    other = MULTIPLIER if form.variable_cone is None else PROXIMAL
    # The path needs exact complementarity, and a Newton matrix.
    if form.softness is not None or newton.is_matrix_free and other in allowed:
        return (other,)
    layout, variables = form.layout, form.A.shape[1]
    is_tame = layout.is_symmetric and not layout.has_matrices and variables <= SMALL_ORDER
    order = (other, PATH) if is_tame and form.is_plain_conic else (PATH, other)
    return tuple(method for method in order if method in allowed)
