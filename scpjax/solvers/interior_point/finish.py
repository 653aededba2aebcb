"""The interior-point method with the multiplier method's exact finish, for nonsymmetric cones.

On a curved boundary the path leaves x with an error near the root of the gap, which a derivative
would inherit. Newton's method on the optimality conditions removes it, and saves the last steps.
Its system is the interior-point method's first, with the projection's frame and weights, so the two
share one factorisation in the compiled program. A trial leaves the path where it is, and one from
an earlier solution serves as a warm start.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from scpjax.algebra.blocks import Element
from scpjax.form import Point
from scpjax.form.objective import Scalar
from scpjax.linalg.matrix import Vector, largest
from scpjax.parallel.batching import select, when
from scpjax.solvers.interior_point.method import PROMISING, RIDGE, InteriorPointMethod, State
from scpjax.solvers.interior_point.refinement import ConjugateSaddle
from scpjax.solvers.interior_point.scaling import scaling_at
from scpjax.solvers.loop import Proposal
from scpjax.solvers.multiplier.trial import CONTRACTION, Response, projection_response

# The first trial begins at this relative gap. After a failure, the gap must shrink by WAIT.
FIRST_TRIAL_GAP = 2e-2
WAIT = 1e-2
# In the factor, a cone and an equality give way by at least this much, unless z outweighs s by
# more than IMBALANCE.
CONE_COMPLIANCE = {"float64": 1e-8, "float32": 1e-4}
EQUALITY_COMPLIANCE = {"float64": 1e-7, "float32": 1e-3}
IMBALANCE = 100.0
# A linear solve may leave an error of this share of the iterate's residuals.
ACCURACY = 1e-3


class _Trial(NamedTuple):
    x: Vector
    response: Response
    """Its z is the projection."""
    running: Bool[Array, ""]
    error: Scalar
    """How far z was from that projection."""
    bound: Scalar
    """The error that the next step must get below."""
    next_gap: Scalar


class FinishingState(NamedTuple):
    path: State
    trial: _Trial


@dataclasses.dataclass(frozen=True, eq=False)
class FinishingMethod:
    """The iteration on one scaled problem with a quadratic objective."""

    path: InteriorPointMethod

    def start(self, warm: Point | None, trusted: Bool[Array, ""]) -> FinishingState:
        path, form = self.path.start(), self.path.form
        x, zero = path.iterate.x, jnp.zeros_like(form.b)
        shapes = jax.eval_shape(form.layout.decompose, zero)
        response = Response(jax.tree.map(jnp.zeros_like, shapes), zero, zero, zero > 0)
        unknown, first = jnp.asarray([jnp.inf, FIRST_TRIAL_GAP], x.dtype)
        trial = _Trial(x, response, jnp.asarray(False), unknown, unknown, first)
        if warm is not None:
            trial = select(trusted, self._renew(trial, warm.x, warm.z, unknown), trial)
        return FinishingState(path, trial)

    def propose(self, state: FinishingState) -> Proposal:
        (path, trial), method, form = state, self.path, self.path.form
        on_trial, (spectrum, z, weights, _) = trial.running, trial.response
        scaling = scaling_at(form.layout, path.iterate.s, path.iterate.z)
        (x, _, on_path, tau, kappa), name = path.iterate, z.dtype.name
        own = scaling.frame, 1 / (scaling.compliance + self._least_compliance(path))
        frame, weights = select(on_trial, (spectrum, weights), own)
        path = path._replace(refining=jnp.where(on_trial, jnp.inf, self._enough(path)))
        ridge = RIDGE[name] + form.least_ridge
        saddle = ConjugateSaddle.of(form, frame, scaling.compliance, weights, ridge)

        # Both solve for a change. Near a solution, the path's is from its iterate.
        unit = jnp.where(kappa < tau, 1 / tau, 0)
        x, z = select(on_trial, (trial.x, z), (unit * x, unit * frame.to_peirce(on_path)))
        top = -form.objective.gradient(x) - saddle.system.A.transpose_times(z)
        bottom = (
            frame.to_peirce(form.b - form.A @ x) + jnp.where(on_trial, 0, scaling.compliance) * z
        )
        dx, dz, _ = saddle.solve(top, bottom, path.refining)
        x, z = x + dx, z + dz
        path = when(~on_trial, lambda path: method.move(path, scaling, saddle, x, z), path)

        offer, gap = method.offer(path), method.gap(path)
        tried = x, frame.from_peirce(z)
        due = on_trial | (gap <= trial.next_gap)
        x, z = select(on_trial, tried, offer.candidate)
        trial = when(due, lambda trial: self._renew(trial, x, z, gap), trial)
        near = on_trial & (trial.error <= PROMISING * method.tol * (1 + largest(z)))
        # A trial that has failed may have left no finite point.
        candidate = select(near | trial.running, (x, z), offer.candidate)
        promising = jnp.where(on_trial, near, offer.promising)
        return Proposal(candidate, promising, FinishingState(path, trial))

    def advance(
        self, state: FinishingState, move: FinishingState, residuals: Float[Array, "3"]
    ) -> FinishingState:
        return move

    def _least_compliance(self, path: State) -> Element:
        """On the way to a certificate s or z vanishes, and all the compliances scale with that."""
        _, s, z, *_ = path.iterate
        name, ratio = s.dtype.name, largest(s) / largest(z)
        least = jnp.where(
            self.path.form.layout.is_equality, EQUALITY_COMPLIANCE[name], CONE_COMPLIANCE[name]
        )
        return least * jnp.minimum(1, IMBALANCE * ratio)

    def _enough(self, path: State) -> Scalar:
        _, s, z, *_ = path.iterate
        return ACCURACY * jnp.maximum(largest(jnp.concatenate(path.residuals[:2])), s @ z / len(s))

    def _renew(self, trial: _Trial, x: Vector, z: Element, gap: Scalar) -> _Trial:
        """Begin or continue a trial at x and z. It ends when its error falls too slowly."""
        form = self.path.form
        response, plain = projection_response(form, x, z + form.A @ x - form.b)
        error = largest(response.spectrum.to_peirce(z) - response.z)
        running = plain & (error < jnp.where(trial.running, trial.bound, jnp.inf))
        # The first step may still be finding the active set, and need only do no harm.
        bound = jnp.where(trial.running, CONTRACTION * error, jnp.maximum(error, gap))
        # However the earlier ones fall, one trial comes at the end of the path.
        later = jnp.maximum(WAIT * gap, jnp.where(gap > self.path.tol, self.path.tol, 0))
        return _Trial(x, response, running, error, bound, jnp.minimum(trial.next_gap, later))
