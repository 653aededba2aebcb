"""A sparse linear cone program as a standard form, whose dual has far fewer variables.

Call a block a *bound* if each of its rows reads dᵢxⱼ + sᵢ = bᵢ, for columns j that no other bound
uses. Then xⱼ = (bᵢ − sᵢ)/dᵢ, and the remaining rows R are equalities in these variables:

    xⱼ free     for each variable with no bound
    s ∈ K       for each bound
    s ∈ K       for each remaining inequality block

A half-line bound with bᵢ = +inf or dᵢ = 0 is *loose*, and leaves its variable free. With traced
values any may be, so each has an entry of both the first two kinds and the values switch one off.
"""

import dataclasses
import functools
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from scpjax.algebra import Cone, Nonnegative, Product, Zero
from scpjax.algebra.layout import Layout
from scpjax.form import Form, Point, Standard
from scpjax.form.objective import Quadratic, Scalar
from scpjax.fusion.arrays import merge, take
from scpjax.linalg.matrix import in_best_storage, is_worth_sparse, take_rows
from scpjax.linalg.sparse import Pattern, SparseMatrix
from scpjax.problems import ConeProgram, Problem
from scpjax.reductions.reduction import Reduction
from scpjax.solution import Status

Indices = Int[np.ndarray, " count"]

# At this share of the order a factorisation costs a fifth, which repays the extra rows of the dual.
RATIO = 0.6
# From this dimension on, the rotated rows of a matrix block make a dense square of note.
LARGE_BLOCK = 6
# Equal patterns must find the same split again, or `jit` would compile once more.
SPLITS_KEPT = 32


@dataclasses.dataclass(frozen=True, eq=False)
class Split:
    """Which rows of a `Form` are bounds.

    Attributes:
        bounds: The rows of the bounds, half-lines first.
        entries: The place of each dᵢ among the entries of A.
        columns: The variable of each of those rows.
        free: The other variables.
        guarded: How many leading bounds may prove loose.
        remaining: The other rows, of which the first `equalities` are equalities.
        cone: The cone of the standard form, with `Zero` for its free variables.
    """

    bounds: Indices
    entries: Indices
    columns: Indices
    free: Indices
    guarded: int
    remaining: Indices
    equalities: int
    cone: Cone

    def parts(self, vector: Array) -> list[Array]:
        """The parts for free variables, guarded bounds, all bounds and remaining inequalities."""
        return jnp.split(vector, np.cumsum([len(self.free), self.guarded, len(self.bounds)]))

    def to_rows(self, on_bounds: Array, on_remaining: Array) -> Array:
        return merge(self.bounds, on_bounds, self.remaining, on_remaining)

    def to_columns(self, on_bounds: Array, on_free: Array) -> Array:
        return merge(self.columns, on_bounds, self.free, on_free)


class Bounds(Reduction):
    """The slacks of the bounds take the place of their variables.

    Attributes:
        faithful: Whether the standard form is the problem for these values. It fails only for a
            traced dᵢ = 0 in a block that is no half-line, or with bᵢ < 0.
    """

    summary = "replace bounded variables by their slacks"
    faithful: Bool[Array, ""]
    d: Float[Array, " bounds"]
    b: Float[Array, " bounds"]
    loose: Bool[Array, " bounds"]
    active: Bool[Array, " m"]
    offset: Scalar
    split: Split = eqx.field(static=True)

    @classmethod
    def of(cls, form: Form, split: Split) -> tuple["Bounds", Standard]:
        q, A = cast(Quadratic, form.objective).q, cast(SparseMatrix, form.A)
        d, b = take(A.data, split.entries), take(form.b, split.bounds)
        guarded = np.arange(len(d)) < split.guarded
        loose = (~take(form.active, split.bounds) | (d == 0)) & guarded
        faithful = jnp.all((d != 0) | (guarded & (b >= 0)))
        reciprocal = jnp.where(loose, 0, 1 / jnp.where(d == 0, 1, d))
        corner = split.to_columns(b * reciprocal, jnp.zeros(len(split.free), q.dtype))

        # A remaining row that is off reads s = 1.
        R, kept = cast(SparseMatrix, take_rows(A, split.remaining)), form.active[split.remaining]
        R = R.with_data(R.data * take(kept, R.pattern.rows))
        right_side = jnp.where(kept, take(form.b, split.remaining) - R @ corner, 1)

        # Each new variable that comes from an old one has a multiple of its column and its cost.
        variables = (np.concatenate([split.free, split.columns[: split.guarded]]), split.columns)
        on_loose = loose[: split.guarded].astype(q.dtype)
        factors = (jnp.concatenate([jnp.ones(len(split.free), q.dtype), on_loose]), -reciprocal)
        parts, costs = [], []
        for chosen, factor in zip(variables, factors, strict=True):
            part = cast(SparseMatrix, take_rows(R.T, chosen))
            parts.append(part.with_data(part.data * take(factor, part.pattern.rows)))
            costs.append(take(q, chosen) * factor)
        slacks = np.arange(len(right_side) - split.equalities)
        identity = Pattern(slacks, slacks + split.equalities, (len(slacks), len(right_side)))
        parts.append(SparseMatrix(jnp.ones(len(slacks), q.dtype), identity))
        c = jnp.concatenate([*costs, jnp.zeros(len(slacks), q.dtype)])
        active = ~jnp.pad(loose, (len(costs[0]), len(slacks)))
        standard = Standard(
            c, in_best_storage(_stack(parts)), right_side, active, split.cone.layout
        )
        return cls(faithful, d, b, loose, form.active, jnp.sum(q * corner), split), standard

    def restrict(self, point: Point) -> Point:
        (x, s, z), split, loose = point, self.split, self.loose
        inequalities = split.remaining[split.equalities :]
        x_loose = jnp.where(loose, take(x, split.columns), 0)[: split.guarded]
        variables = [take(x, split.free), x_loose, jnp.where(loose, 0, take(s, split.bounds))]
        zeros = jnp.zeros(len(split.free) + split.guarded, z.dtype)
        slacks = [zeros, jnp.where(loose, 1, take(z, split.bounds)), take(z, inequalities)]
        return Point(
            jnp.concatenate([*variables, take(s, inequalities)]),
            jnp.concatenate(slacks),
            take(z, split.remaining),
        )

    def recover(self, point: Point, is_ray: Bool[Array, ""] | bool) -> Point:
        split, loose = self.split, self.loose
        x_free, x_loose, s_bounds, s_remaining = split.parts(point.x)
        *_, z_bounds, z_remaining = split.parts(point.s)
        b = jnp.where(is_ray, 0, self.b)
        x_loose = jnp.pad(x_loose, (0, len(b) - split.guarded))
        x_bounds = jnp.where(loose, x_loose, (b - s_bounds) / jnp.where(self.d == 0, 1, self.d))
        s_bounds = jnp.where(loose, b - self.d * x_loose, s_bounds)
        s = split.to_rows(s_bounds, jnp.pad(s_remaining, (split.equalities, 0)))
        z_remaining = jnp.concatenate([point.z[: split.equalities], z_remaining])
        z = split.to_rows(jnp.where(loose, 0, z_bounds), z_remaining)
        return Point(split.to_columns(x_bounds, x_free), s, jnp.where(self.active, z, 0))

    def recover_value(self, value: Scalar) -> Scalar:
        return value + self.offset

    def recover_status(self, status: Int[Array, ""]) -> Int[Array, ""]:
        sound = self.faithful | (status == Status.invalid_data)
        return jnp.where(sound, status, int(Status.numerical_error))


def choose_split(problem: Problem, ratio: float = RATIO) -> Split | None:
    """The bounds of a problem, if at most `ratio` times as many rows as variables remain.

    Call it outside `jit`: concrete values show which bounds are real, and need no guard.
    """
    if not isinstance(problem, ConeProgram) or problem.P is not None:
        return None
    if not problem.cone.layout.is_symmetric:
        return None
    A, b = problem.A, problem.b
    if not (isinstance(A, SparseMatrix) and is_worth_sparse(A)):
        return None
    # A sparse factor eliminates other bounds as cheaply, with no change of side.
    if all(
        stack.block.dim < LARGE_BLOCK or stack.block.rank <= 2
        for stack in problem.cone.layout.stacks
    ):
        return None
    rows = A.pattern.rows
    usable = np.bincount(rows, minlength=len(b)) == 1
    known = [not isinstance(values, jax.core.Tracer) for values in (A.data, b)]
    if known[0]:
        usable[rows[np.asarray(A.data) == 0]] = False
    if known[1]:
        usable &= np.asarray(b) != np.inf
    split = _split(A.pattern, problem.cone.layout, usable.tobytes(), all(known))
    return split if len(split.bounds) and len(split.remaining) <= ratio * A.shape[1] else None


@functools.lru_cache(SPLITS_KEPT)
def _split(pattern: Pattern, layout: Layout, usable_rows: bytes, certain: bool) -> Split:
    """Choose the bounds. Where two blocks want one variable, the larger, then the earlier, wins."""
    m, n = pattern.shape
    entry = np.zeros(m, int)
    entry[pattern.rows] = np.arange(len(pattern.rows))
    usable = np.frombuffer(usable_rows, bool)[layout.order] & ~layout.is_equality
    is_bound, taken = np.zeros(m, bool), np.zeros(n, bool)
    for stack in sorted(layout.stacks, key=lambda stack: -stack.block.dim):
        rows = np.arange(stack.start, stack.rows.stop).reshape(stack.copies, -1)
        rows = rows[usable[rows].all(axis=1)]
        columns = pattern.columns[entry[layout.order[rows]]]
        unclaimed = ~taken[columns].any(axis=1)
        rows, columns = rows[unclaimed], columns[unclaimed]
        first_use = np.zeros(columns.shape, bool)
        first_use.flat[np.unique(columns, return_index=True)[1]] = True
        won = first_use.all(axis=1)
        is_bound[rows[won]] = taken[columns[won]] = True

    def blocks(chosen: np.ndarray) -> list[Cone]:
        cones: list[Cone] = []
        for stack in layout.stacks:
            copies = int(chosen[stack.rows].sum()) // stack.block.dim
            single = stack.block.dim == 1
            cones += [Nonnegative(copies)] if single else [cast(Cone, stack.block)] * copies
        return cones

    bounds, remaining, free = map(np.flatnonzero, (is_bound, ~is_bound, ~taken))
    guarded = 0 if certain else int(np.sum(is_bound & layout.is_half_line))
    inequalities = blocks(~is_bound & ~layout.is_equality)
    cone = Product(Zero(len(free) + guarded), *blocks(is_bound), *inequalities)
    entries = entry[layout.order[bounds]]
    columns = pattern.columns[entries]
    return Split(bounds, entries, columns, free, guarded, remaining, layout.equalities, cone)


def _stack(parts: list[SparseMatrix]) -> SparseMatrix:
    """Matrices one above another."""
    starts = np.cumsum([0, *(part.shape[0] for part in parts)])
    rows = np.concatenate([part.pattern.rows + at for part, at in zip(parts, starts, strict=False)])
    columns = np.concatenate([part.pattern.columns for part in parts])
    pattern = Pattern(rows, columns, (starts[-1], parts[0].shape[1]))
    return SparseMatrix(jnp.concatenate([part.data for part in parts]), pattern)
