"""The stopping test. A point is optimal if it passes `reductions.terms`, and has not run away.

Huge terms excuse any residual, so an iterate that grows without end would pass by its terms alone.
The guard against that is the usual test in norm, whose residuals also steer the methods.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import lax

from scpjax.algebra.blocks import Element
from scpjax.form import Form, Point
from scpjax.form.conditions import Balance, Conditions
from scpjax.form.objective import Quadratic, Scalar, Smooth, Tangent
from scpjax.fusion import Flag, dot, highest, norm, together, total
from scpjax.fusion.arrays import or_one
from scpjax.linalg.matrix import Vector, hessian_times, transpose_times
from scpjax.plan.tactics import Tactics
from scpjax.reductions.origin import Origin
from scpjax.reductions.reduction import Chain, Reduction
from scpjax.reductions.scaling import Scaling
from scpjax.reductions.terms import ALIKE, LEAST_RESIDUAL, STRAY, Magnitudes, Sides, Terms
from scpjax.solvers.monitor import (
    CERTIFICATE_TOL,
    DATA_ROUNDING,
    Measures,
    Tolerances,
    Verdict,
    on_scale,
)
from scpjax.solvers.stopping.candidate import in_cones
from scpjax.solvers.stopping.certificates import certificate_errors, proofs
from scpjax.solvers.stopping.tangent import smooth_ray, tangent_at

# Scaled data have size 1. In norm, terms up to this size may excuse a residual.
EXPLICABLE = 1e3
# A datum is lost once the rounding error of the terms beside it is this share of 1 + its size.
LOST_DATUM = 1e-2


class _ByTerms(NamedTuple):
    """The largest of each measurement by terms. They are pending at first.

    Attributes:
        sides, pairs: The errors of the rows and the columns, and of the blocks.
        shares: The residuals over all their terms.
        lost: The rounding error of the terms over the datum among them.
        held: How many linear rows hold.
        lines: The share of a half-line's lesser side.
        alignment: The sizes of s∘z, s and z on curved blocks.
    """

    sides: Sides
    shares: Sides
    pairs: Any = 0.0
    lost: Sides = Sides(0.0, 0.0)
    held: Any = 0.0
    faintness: Any = 0.0
    lines: Any = 0.0
    alignment: Any = (0.0, 0.0, 0.0)


@dataclasses.dataclass(frozen=True, eq=False)
class Judge:
    """The test for one pass. Its `chain` ends with the `scaling` and then the `origin`.

    Attributes:
        unmoved: The form between those two.
        data: The magnitudes of the form after them.
        is_refitted: Whether they come from the point of an earlier pass.
        start: The first x, at which a smooth f is finite.
    """

    entry: Reduction
    chain: Chain
    scaling: Scaling
    origin: Origin
    unmoved: Form
    data: Magnitudes
    tolerances: Tolerances
    is_refitted: Flag
    tactics: Tactics
    start: Vector

    def __call__(self, x: Vector, z: Element) -> Verdict:
        """Measure a candidate."""
        if not isinstance(self.chain.form.objective, Smooth):
            return self._measure(x, z)
        data = self.data_at(x)
        stated = dataclasses.replace(
            cast(Any, self.chain.stated), objective=self._unscaled(data.form, x)
        )
        chain = dataclasses.replace(self.chain, stated=stated, form=data.form)
        return dataclasses.replace(self, chain=chain, data=data)._measure(x, z)

    def data_at(self, x: Vector) -> Magnitudes:
        """The magnitudes, which for a smooth f depend on x."""
        if not isinstance(self.chain.form.objective, Smooth):
            return self.data
        return tangent_at(self.data, self.start, x, self.tolerances.target)

    def _unscaled(self, form: Form, x: Vector) -> Tangent:
        """The objective of a form at x, in the caller's origin and units."""
        at, cost, one = cast(Tangent, form.objective), self.scaling.cost, self.scaling.ones[1]
        shift = transpose_times(form.A, self.origin.z)
        value = at.value - together(dot(shift, x))[0]
        size = at.size + together(dot(jnp.abs(shift), jnp.abs(x)))[0]
        return Tangent(cost * value, (at.slope - shift) / one, at.terms / one, cost * size)

    def _measure(self, x: Vector, z: Element) -> Verdict:
        form, data, target = self.chain.form, self.data, self.tolerances.target
        image, rounding = form.A @ x, self.tolerances.rounding(x.dtype)
        s, z, recession = in_cones(form, image, z)
        # A row whose price the origin has lowered must hold.
        point = Point(x, jnp.where(form.layout.is_half_line & (self.origin.z > 0), 0, s), z)
        at, images, ray = (
            data.at(point),
            (image, transpose_times(form.A, z)),
            Point(x, recession, z),
        )
        scaled = form.conditions(point, images)
        stated, scaled, by_terms, as_proofs = together(
            self._stated(point),
            scaled,
            self._by_terms(point, at, scaled),
            proofs(data, self.unmoved, ray, images, rounding),
        )
        infeasibility, unboundedness = certificate_errors(data, ray, as_proofs, rounding)
        in_norm = self._in_norm(point, at, image, stated, scaled)
        if isinstance(form.objective, Tangent) and form.softness is None:
            slope = form.objective.slope
            unboundedness = smooth_ray(self.unmoved, self.start, ray, image, slope, rounding)
            in_norm["wants_centring"] = self._wants_centring(by_terms, in_norm)
        measures = Measures.of(
            x.dtype,
            **in_norm,
            **self._summary(by_terms, len(x)),
            infeasibility=infeasibility,
            unboundedness=unboundedness,
            imbalance=or_one(jnp.maximum(*at.curved) / jnp.minimum(*at.curved)),
        )
        least = jnp.minimum(measures.infeasibility, measures.unboundedness)
        is_ray = (least <= CERTIFICATE_TOL[x.dtype.name]) & (measures.error > target)
        if form.is_plain_conic:
            point = data.complementary(point, at, jnp.where(is_ray, -1, target))
        # The slack of a ray owes nothing to b.
        return Verdict(point._replace(s=jnp.where(is_ray, recession, point.s)), measures)

    def _stated(self, point: Point) -> Conditions:
        """Those of the point as the caller will get it."""
        returned, info = self.chain.recover(point, False), jnp.finfo(self.tolerances.data_dtype)
        if info.dtype != point.x.dtype:
            returned = Point(*(lax.reduce_precision(v, info.nexp, info.nmant) for v in returned))
        return self.chain.stated.conditions(returned)

    def _by_terms(self, point: Point, at: Terms, scaled: Conditions) -> _ByTerms:
        form, data, layout = self.chain.form, self.data, self.chain.form.layout
        excess = data.excess(at, Sides(scaled.primal.residual, scaled.dual.residual))
        shares = Sides(*map(highest, map(jnp.divide, excess, at.sizes)))
        found = _ByTerms(data.errors(at, excess), shares)
        if form.softness is not None:
            return found
        overlaps = jnp.abs(layout.block_sum(point.s * point.z))
        lines = highest(layout.is_half_line * jnp.minimum(*at.shares))
        found = found._replace(pairs=highest(data.pair_errors(at, overlaps)), lines=lines)
        if layout.is_curved.any():
            s, z = (jnp.where(layout.is_curved, v, 0) for v in point[1:])
            found = found._replace(alignment=[*map(norm, (layout.misalignment(s, z), s, z))])
        if not form.is_plain_conic:
            return found
        if self.tactics.measures_faintness:
            found = found._replace(
                faintness=data.faintness(at, excess, overlaps, self.chain.is_dual)
            )
        held = total((layout.is_equality | layout.is_half_line & at.holds).astype(at.s.dtype))
        return found._replace(lost=self._lost(point.x, at), held=held)

    def _lost(self, x: Vector, at: Terms) -> Sides:
        form, data, eps = self.unmoved, self.data, jnp.finfo(x.dtype).eps
        bends = hessian_times(data.abs_P, jnp.abs(x + self.origin.x) + at.floors.rows)
        cost = jnp.abs(cast(Quadratic, form.objective).q) + bends
        matters = form.layout.is_equality | (at.shares.z > eps**0.5)
        given = matters * data.maps.spread(jnp.abs(data.maps.turned(form.b))), cost
        # What curved blocks pull is resolved by their own pairs.
        pull = at.sums.columns
        if form.layout.is_curved.any():
            pull = transpose_times(data.abs_A, ~form.layout.is_curved * at.z)
        parts = zip((at.sums.rows, pull), data.cancelled, given, self.scaling.ones, strict=True)
        return Sides(
            *(
                highest(jnp.where(datum > STRAY * one, eps * (terms + more) / (datum + one), 0))
                for terms, more, datum, one in parts
            )
        )

    def _summary(self, found: _ByTerms, variables: int) -> dict[str, Scalar]:
        """The error by terms, and what further steps could still improve."""
        (promised, target, _), (product, of_s, of_z) = self.tolerances, found.alignment
        order = -1 if self.chain.is_dual else 1
        (of_constraints, of_costs), shares = found.sides[::order], found.shares[::order]
        unsettled = jnp.maximum(found.lines, product / (1 + of_s * of_z))
        # The caller's constraints may contradict each other by less than the tolerance. So all
        # their terms count in full, and the rest of their test only asks for more steps.
        error, soft_error = _largest(shares[0], of_costs, found.pairs), of_constraints
        if self.tolerances.rounding(error.dtype):
            # Rounded data nearly always do, and have a looser promise.
            (error,) = on_scale(promised, target, _largest(*shares, found.pairs**2))
            unsettled, soft_error = jnp.maximum(unsettled, found.pairs), of_costs
        faintness = jnp.maximum(found.faintness, soft_error > ALIKE * target)
        # At a vertex the cost has no say in x.
        is_lost = (found.lost.rows > LOST_DATUM) | (found.lost.columns > LOST_DATUM) & (
            found.held < variables
        )
        return {
            "by_terms": jnp.maximum(error, is_lost),
            "faintness": faintness,
            "unsettled": jnp.maximum(unsettled, faintness * target**0.5),
        }

    def _wants_centring(self, found: _ByTerms, in_norm: dict[str, Scalar]) -> Flag:
        """Whether all that a smaller gap would mend has passed, and something else has not."""
        target, (product, of_s, of_z) = self.tolerances.target, found.alignment
        of_gap = _largest(in_norm["primal_error"], found.shares.rows, found.pairs)
        of_dual = jnp.maximum(in_norm["dual_error"], found.sides.columns)
        is_last = 2 * of_gap <= target
        # Rounded data may have no solution below their own error, so the path keeps a point there.
        rounding = ALIKE * self.tolerances.rounding(of_gap.dtype)
        is_kept = (2 * of_gap <= rounding) & (of_dual > rounding)
        misalignment = product / (1 + of_s * of_z)
        return is_kept | is_last & (jnp.maximum(of_dual, misalignment) > target)

    def _in_norm(
        self, point: Point, at: Terms, image: Element, stated: Conditions, scaled: Conditions
    ) -> dict[str, Scalar]:
        """The usual relative residuals and gap, on the caller's data and on the scaled form."""
        form, (x, s, z), (in_b, in_q) = self.chain.form, point, self.data.noise
        (promised, target, data_dtype), is_dual = self.tolerances, self.chain.is_dual
        rounding = self.tolerances.rounding(x.dtype)
        # A huge price multiplies the rounding error of its row.
        of_origin = jnp.abs(self.origin.z)
        priced = of_origin * (1 + jnp.abs(image)) + at.z * at.sums.rows
        priced = of_origin * in_b + LEAST_RESIDUAL["float64"] * priced
        primal, dual, scaled_primal, scaled_dual, *doubts, overlap, of_x, of_z, noise = together(
            *(stated.primal.relative, stated.dual.relative, *_guarded(form, scaled, in_b, in_q)),
            *(dot(rounding * jnp.abs(form.b) + in_b, jnp.abs(z)), dot(in_q, jnp.abs(x))),
            *(dot(s, z), norm(x), norm(z), total(priced)),
        )
        # The difference of the objectives may vanish by cancellation while sᵀz does not.
        scaled_gap = jnp.maximum(scaled.gap - sum(doubts), overlap) / scaled.gap_size
        gap, left = (
            jnp.maximum(stated.gap - known, 0) / stated.gap_size
            for known in (0, noise * self.scaling.cost)
        )
        if isinstance(form.objective, Tangent):
            left = jnp.maximum(scaled.gap - sum(doubts), overlap) * self.scaling.cost
            left /= stated.gap_size
        if form.softness is not None:
            gap = left = scaled_gap = jnp.zeros_like(gap)
        # Multipliers that a second pass finds no larger than the first did have not run away.
        # The fourth power then loosens their test in norm to tol^¼. That by terms still applies.
        is_confirmed = self.is_refitted & ((of_x if is_dual else of_z) < ALIKE)
        guard = jnp.where(is_confirmed, jnp.minimum(dual, dual**4), dual)
        of_rows, of_columns = (guard, primal) if is_dual else (primal, guard)
        # As the caller's s₀ ± s₁, the lesser side of a rotated cone has only so many digits.
        blur = DATA_ROUNDING * jnp.finfo(data_dtype).eps * (self.scaling.sides_apart - 1)
        of_rows, of_columns = jnp.maximum(of_rows, left - blur), of_columns - blur
        if rounding:
            of_rows, of_columns = on_scale(promised, target, of_rows, of_columns)
            least = jnp.maximum(target, rounding)
            scaled_primal, scaled_dual = on_scale(least, target, scaled_primal, scaled_dual)
        return {
            "objective": self.entry.recover_value(stated.value),
            **{"primal": primal, "dual": dual, "gap": gap, "size": jnp.maximum(of_x, of_z)},
            "primal_error": _largest(scaled_primal, scaled_gap, of_rows),
            "dual_error": jnp.maximum(scaled_dual, of_columns),
        }


def _guarded(form: Form, found: Conditions, in_b: Element, in_q: Vector) -> tuple[Scalar, Scalar]:
    """The scaled form's residuals, pending, with no more say for a term than the data explain."""
    primal, dual, *_ = found
    in_rows = jnp.maximum(jnp.abs(primal.residual) - in_b, 0)
    in_columns = jnp.maximum(jnp.abs(dual.residual) - in_q, 0)
    dual_size = jnp.minimum(dual.size, EXPLICABLE) if form.is_plain_conic else dual.size
    return (
        Balance(in_rows, jnp.minimum(primal.size, EXPLICABLE), primal.row_size).relative,
        Balance(in_columns, dual_size).relative,
    )


def _largest(*errors: Any) -> Scalar:
    return functools.reduce(jnp.maximum, errors)
