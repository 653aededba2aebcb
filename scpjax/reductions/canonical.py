"""The first reduction: the caller's problem as a `Form` or `Standard`, its numbers unchanged."""

import dataclasses
import functools
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from scpjax.algebra.blocks import Element
from scpjax.algebra.layout import Layout
from scpjax.algebra.spectrum import Spectrum
from scpjax.form import Form, Point, Standard
from scpjax.form.objective import Quadratic, Scalar, Smooth
from scpjax.fusion import highest, norm, together
from scpjax.linalg.matrix import (
    Vector,
    as_sparse,
    dense,
    diagonal,
    in_best_storage,
    is_worth_sparse,
    largest,
    scale,
    take_rows,
    transpose_times,
)
from scpjax.linalg.newton import NewtonSystem
from scpjax.linalg.plan import NewtonPlan
from scpjax.linalg.sparse import Matrix, SparseMatrix
from scpjax.linalg.sparse.definite import as_full_diagonal, is_definite, with_transpose
from scpjax.problems import (
    Composite,
    ConeProgram,
    OverCone,
    Problem,
    StandardProgram,
    member_shapes,
)
from scpjax.reductions.reduction import Reduction
from scpjax.xla.members import per_member

# P, with its diagonal scaled to 1, may miss symmetry or semidefiniteness by this much. Products
# such as GᵀG in that dtype, and matrices printed to eight digits, miss by less.
MATRIX_TOL = {"float64": 1e-7, "float32": 1e-4}
# In that scaling, a diagonal entry counts as at least this share of the largest.
DIAGONAL_FLOOR = {"float64": 1e-6, "float32": 1e-2}
# A sparse P of this order stays sparse beside a dense A with under this share of as many rows.
MANY_VARIABLES, FEW_ROWS_SHARE = 100, 0.5
# For an x in a cone, these multiples of the identity are tried in turn for a point of f's domain.
START_MULTIPLES = (1.0, 1e-1, 1e1, 1e-3, 1e3, 1e-6, 1e6)


class _Rows(Reduction):
    """Rows go into stacked order, those with b = +inf are switched off, and the offset leaves."""

    active: Bool[Array, " dim"]
    offset: Scalar
    layout: Layout = eqx.field(static=True)
    sign: int = eqx.field(static=True, default=1)

    def restrict(self, point: Point) -> Point:
        s, z = map(self.layout.to_stacked, point[1:])
        return Point(point.x, jnp.where(self.active, s, 1), jnp.where(self.active, z, 0))

    def recover(self, point: Point, is_ray: Bool[Array, ""] | bool) -> Point:
        s = jnp.where(self.active, point.s, jnp.where(is_ray, 0, jnp.inf))
        return Point(point.x, *map(self.layout.from_stacked, (s, point.z)))

    def recover_value(self, value: Scalar) -> Scalar:
        return self.sign * (value + self.offset)


class _Columns(Reduction):
    """The entries of x that a `Zero` cone or c = +inf fixes at zero are switched off."""

    active: Bool[Array, " dim"]
    fixed: tuple[Bool[Array, " dim"], Element, Matrix] | None
    """Where the `Zero` cones are, c and Aᵀ."""

    def restrict(self, point: Point) -> Point:
        x, s, z = point
        return Point(jnp.where(self.active, x, 0), jnp.where(self.active, s, 1), z)

    def recover(self, point: Point, is_ray: Bool[Array, ""] | bool) -> Point:
        s = jnp.where(self.active, point.s, jnp.where(is_ray, 0, jnp.inf))
        if self.fixed is not None:
            is_zero, c, transposed = self.fixed
            s = jnp.where(is_zero, jnp.where(is_ray, 0, c) + transposed @ point.z, s)
        return point._replace(s=s)


class Canonical(NamedTuple):
    """A problem with finite data, the way back to the caller's, and where to start."""

    stated: Form | Standard
    reduction: Reduction
    valid: Bool[Array, ""]
    start: Vector | None = None


def canonical(problem: Problem, data_dtype: DTypeLike | None = None) -> Canonical:
    """Restate an unbatched problem. Entries that are not finite become zeros.

    `data_dtype` is the dtype that the data were rounded to, if that is narrower than their own.
    """
    problem, layout = _in_one_dtype(problem), problem.cone.layout
    if isinstance(problem, StandardProgram):
        return _standard(problem)

    A, P = _stored(problem.A, getattr(problem, "P", None))
    A, valid = _finite(take_rows(A, layout.order))
    b = layout.to_stacked(problem.b)
    active = ~((b == jnp.inf) & layout.is_half_line)
    given: Any = problem if isinstance(problem, ConeProgram | Composite) else None
    vectors = (given.q, given.offset) if given else ()
    (b, *vectors), b_valid = _finite((jnp.where(active, b, 0), *vectors))
    valid, objective = valid & b_valid, cast(Any, None)
    rows = _Rows(active, jnp.zeros((), A.dtype), layout)
    if given:
        if P is not None:
            P, is_finite = _finite(P)
            P, is_semidefinite = _symmetrised(P, jnp.dtype(data_dtype or b.dtype).name)
            valid &= is_finite & is_semidefinite
        objective = Quadratic(P, vectors[0])
        rows = _Rows(active, vectors[1], layout, -1 if given.negated else 1)
    if isinstance(problem, ConeProgram):
        return Canonical(Form(objective, A, b, active, layout.stacked), rows, valid)

    like = jnp.zeros(A.shape[1], A.dtype)
    f = Smooth.of(problem.f, problem.args, like, getattr(problem.f, "dtype", A.dtype))
    f = dataclasses.replace(f, rest=objective, couplings=given and given.couplings)
    variable_cone = problem.variable_cone.layout if isinstance(problem, OverCone) else None
    form = Form(f, A, b, active, layout.stacked, variable_cone=variable_cone)
    start, in_domain = _domain_point(*lax.stop_gradient((form, problem.x0)))
    return Canonical(form, rows, valid & in_domain, start)


def _stored(A: Matrix, P: Matrix | None) -> tuple[Matrix, Matrix | None]:
    """A and P in the storage that suits them. A sparse Newton system needs both to be sparse."""
    A, (m, n) = in_best_storage(A), A.shape
    if not isinstance(P, SparseMatrix):
        return A, P
    if isinstance(A, SparseMatrix) or (
        n >= MANY_VARIABLES and FEW_ROWS_SHARE * n > m and is_worth_sparse(P)
    ):
        return as_sparse(A), P
    return A, dense(P)


def _standard(problem: StandardProgram) -> Canonical:
    layout = problem.cone.layout
    is_zero, is_half_line = map(layout.from_stacked, (layout.is_equality, layout.is_half_line))
    off = (problem.c == jnp.inf) & is_half_line
    transposed, valid = _finite(in_best_storage(problem.A).T)
    (c, b), vectors_valid = _finite((jnp.where(off, 0, problem.c), problem.b))
    active, fixed = ~off & ~is_zero, (jnp.asarray(is_zero), c, transposed)
    cones = Layout(tuple(run._replace(equality=False) for run in layout.runs))
    stated = Standard(jnp.where(active, c, 0), transposed, b, active, cones)
    columns = _Columns(active, fixed if layout.equalities else None)
    return Canonical(stated, columns, valid & vectors_valid)


def _in_one_dtype(problem: Problem) -> Problem:
    """Constructors leave one dtype, but `tree_at` and `vmap` can put in arrays of another."""
    names = [name for name in member_shapes(problem) if getattr(problem, name) is not None]

    def data(problem: Problem) -> list[Matrix]:
        return [getattr(problem, name) for name in names]

    dtype = jnp.result_type(*jax.tree.leaves(data(problem)), jnp.float32)
    return eqx.tree_at(data, problem, jax.tree.map(lambda a: jnp.asarray(a, dtype), data(problem)))


def _finite(data: Any) -> tuple[Any, Bool[Array, ""]]:
    """The data with zeros for what is not finite, and whether all of it was."""
    flags = jax.tree.map(jnp.isfinite, data)
    faults = together(*(highest((~flag).astype(np.float32)) for flag in jax.tree.leaves(flags)))
    valid = functools.reduce(jnp.add, faults) == 0
    return jax.tree.map(lambda flag, leaf: jnp.where(flag, leaf, 0), flags, data), valid


def _symmetrised(P: Matrix, data_dtype: str) -> tuple[Matrix, Bool[Array, ""]]:
    """The symmetric part of P, and whether P is that and positive semidefinite, up to rounding."""
    name = "float32" if "float32" in (data_dtype, P.dtype.name) else "float64"
    if isinstance(P, SparseMatrix) and np.all(P.pattern.rows == P.pattern.columns):
        P, share = as_full_diagonal(P), MATRIX_TOL[name] * DIAGONAL_FLOOR[name] * P.shape[0] ** 0.5
        negative, peak = together(highest(-P.data), norm(P.data))
        return P, negative <= share * peak
    is_semidefinite = per_member(functools.partial(_is_semidefinite, name))(P)
    return jax.tree.map(lambda a, b: (a + b) / 2, *_with_transpose(P)), is_semidefinite


def _with_transpose(P: Matrix) -> tuple[Matrix, Matrix]:
    return with_transpose(P) if isinstance(P, SparseMatrix) else (P, P.T)


def _is_semidefinite(name: str, P: Matrix) -> Bool[Array, ""]:
    # A transpose that came as an operand would be stored for the whole batch.
    P, transposed = _with_transpose(P)
    (entries,), n = jax.tree.leaves(P), P.shape[0]
    tol, peak = MATRIX_TOL[name], largest(entries)
    unit = lax.rsqrt(jnp.maximum(diagonal(P), DIAGONAL_FLOOR[name] * jnp.where(peak > 0, peak, 1)))
    (skew,) = jax.tree.leaves(scale(jax.tree.map(jnp.subtract, P, transposed), unit, unit))
    balanced, shift = scale(P, unit, unit), tol * n**0.5
    if isinstance(balanced, SparseMatrix):
        return (largest(skew) <= tol) & is_definite(balanced, shift)
    lower = lax.linalg.cholesky(balanced + shift * jnp.eye(n, dtype=P.dtype))
    return (largest(skew) <= tol) & ~jnp.isnan(lower).any()


@per_member
def _domain_point(form: Form, given: Vector | None) -> tuple[Vector, Bool[Array, ""]]:
    """A point where f and its derivatives are finite, if any of a few guesses is one."""
    cone = form.variable_cone
    if given is not None:
        guesses = given[None]
    elif cone is not None:
        guesses = jnp.asarray(np.outer(START_MULTIPLES, cone.identity), form.b.dtype)
    else:
        layout, A = form.layout, form.without_inactive_rows().A
        spectrum = Spectrum.of(layout, jnp.zeros_like(form.b))
        system = NewtonSystem.of(NewtonPlan.of(None, A, layout), None, A, spectrum)
        factor = system.factor(jnp.ones_like(form.b), jnp.finfo(A.dtype).tiny ** 0.5)
        central = factor.solve(transpose_times(A, form.b - layout.identity.astype(A.dtype)))
        guesses = jnp.stack([jnp.zeros_like(central), central, jnp.ones_like(central)])

    def is_inside(x: Vector) -> Array:
        (value, gradient), (_, hessian_ones) = jax.jvp(
            jax.value_and_grad(form.objective.value), (x,), (jnp.ones_like(x),)
        )
        return jnp.isfinite(value + jnp.sum(gradient + hessian_ones + x))

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] + 1, is_inside(guesses[carry[0] + 1])

    index, is_found = lax.while_loop(
        lambda carry: ~carry[1] & (carry[0] + 1 < len(guesses)),
        attempt,
        (jnp.int32(-1), jnp.asarray(False)),
    )
    if given is not None and cone is not None:
        is_found &= jnp.all(Spectrum.of(cone, given).left > 0)
    return jnp.where(is_found, guesses[index], 0), is_found
