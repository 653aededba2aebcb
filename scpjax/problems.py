"""The kinds of problem that `solve` accepts. They are plain data.

Arrays may carry leading batch axes, to be mapped by `jax.vmap` or `solve_batch`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from scpjax.algebra import Cone
from scpjax.inputs import as_arrays, as_vector, check_matrix, dtype_votes
from scpjax.linalg.sparse import Matrix


class ConeProgram(eqx.Module):
    """Minimise ½xᵀPx + qᵀx + offset subject to Ax + s = b with s in the cone.

    The dual z lies in the dual cone and satisfies Px + q + Aᵀz = 0. This is the paper's SCLP (26).

    Args:
        q: The linear cost, of shape (n,).
        A: The constraint matrix, of shape (cone.dim, n), dense or sparse.
        b: The right-hand side. +inf on a `Nonnegative` row switches the row off.
        cone: The cone of the slack s.
        P: The *full* symmetric positive semidefinite matrix, not one triangle, or None.
        offset: A constant in the objective.
        negated: Report minus the objective. It marks a maximisation whose data were negated.
    """

    # Equinox does not see a slot. A field would be compiled for, or else be mixed up by `jit`.
    __slots__ = ("_names",)

    q: Float[Array, " n"]
    A: Matrix
    b: Float[Array, " m"]
    cone: Cone = eqx.field(static=True)
    P: Matrix | None
    offset: Float[Array, ""]
    negated: bool = eqx.field(static=True)

    def __init__(
        self,
        q: Any,
        A: Any,
        b: Any,
        cone: Cone,
        P: Any = None,
        offset: Any = 0.0,
        *,
        negated: bool = False,
    ) -> None:
        _require(q=q, offset=offset)
        q, A, b, P, offset = as_arrays(q=q, A=A, b=b, P=P, offset=offset)
        if _is_blank(A, cone):
            q = as_vector("q", q, len(q) if q.shape[1:] == (1,) else None)
            A, b = np.zeros((0, q.shape[-1]), q.dtype), np.zeros(0, q.dtype)
        self.A, self.b = _constraints(A, b, cone)
        n = A.shape[-1]
        self.q = as_vector("q", q, n, ", one entry for each column of A")
        if P is not None:
            check_matrix("P", P, (n, n), ", to match q")
        batches = {
            self.q.shape[:-1],
            self.b.shape[:-1],
            A.shape[:-2],
            (A if P is None else P).shape[:-2],
        }
        if offset.ndim == 0 and len(batches) == 1 and (batch := batches.pop()):
            # A problem whose every array is batched can go through a plain `vmap`.
            offset = (np if isinstance(offset, np.ndarray) else jnp).broadcast_to(offset, batch)
        self.cone, self.P, self.offset, self.negated = cone, P, offset, bool(negated)

    @property
    def names(self) -> Any:
        """The `Names` of a problem that `read` took from an MPS or LP file, and otherwise None.

        They are no part of the pytree, so they never cause a compilation, and a problem that
        comes out of `jit`, `tree_map` or `tree_at` has none.
        """
        return getattr(self, "_names", None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({} if self.names is None else {"_names": self.names})

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            object.__setattr__(self, name, value)


class StandardProgram(eqx.Module):
    """Minimise cᵀx subject to Ax = b with x in the cone.

    In the solution z belongs to Ax = b, and s = c + Aᵀz lies in the dual cone. This is the paper's
    DSCLP: x is the multiplier, and the Newton system has one row for each equality.

    Args:
        c: The cost, of shape (cone.dim,).
        A: The equality matrix, of shape (m, cone.dim), dense or sparse.
        b: The right-hand side, of shape (m,).
        cone: The cone of x.
    """

    c: Float[Array, " n"]
    A: Matrix
    b: Float[Array, " m"]
    cone: Cone = eqx.field(static=True)

    def __init__(self, c: Any, A: Any, b: Any, cone: Cone) -> None:
        _check_cone(cone)
        _require(c=c)
        c, A, b = as_arrays(c=c, A=A, b=b)
        if A is None and b is None:
            A, b = np.zeros((0, cone.dim), c.dtype), np.zeros(0, c.dtype)
        _require(A=A, b=b)
        check_matrix("A", A, ("m", cone.dim), f", one column for each entry of {cone}")
        self.c = as_vector("c", c, cone.dim, f", to match {cone}")
        self.b = as_vector("b", b, A.shape[-2], ", one entry for each row of A")
        self.A, self.cone = A, cone


class ConvexProgram(eqx.Module):
    """Minimise f(x, args) subject to Ax + s = b with s in the cone, for a smooth convex f.

    Args:
        f: A JAX function with a scalar value. It may be +inf or NaN outside its domain.
        A: The constraint matrix, of shape (cone.dim, n), dense or sparse.
        b: The right-hand side. +inf on a `Nonnegative` row switches the row off.
        cone: The cone of the slack s.
        args: Any pytree, passed on to f.
        x0: A point where f is finite. It is needed only if f is finite neither at 0 nor at the
            least-squares solution of Ax + e = b.
    """

    f: Callable[[Float[Array, " n"], Any], Float[Array, ""]]
    A: Matrix
    b: Float[Array, " m"]
    cone: Cone = eqx.field(static=True)
    args: Any
    x0: Float[Array, " n"] | None

    def __init__(
        self, f: Callable[..., Any], A: Any, b: Any, cone: Cone, args: Any = None, *, x0: Any = None
    ) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function f(x, args), not {type(f).__name__}.")
        A, b, x0, *_ = as_arrays(A=A, b=b, x0=x0, **dtype_votes(args))
        self.A, self.b = _constraints(A, b, cone)
        if x0 is not None:
            x0 = as_vector("x0", x0, A.shape[-1], ", one entry for each column of A")
        # A Partial is a pytree, so the problem can be an argument of a plain `jax.jit`.
        self.f = jax.tree_util.Partial(f) if jax.tree_util.all_leaves([f]) else f
        self.cone, self.args, self.x0 = cone, args, x0


class _Checked(ConvexProgram):
    """A kind that only this package makes, from parts that it has checked."""

    def __init__(self, **fields: Any) -> None:
        for name, value in fields.items():
            setattr(self, name, value)


class OverCone(_Checked):
    """The problem of `minimize`: equalities, and then the rows −x + s = 0.

    If it `is_matrix_free`, no Hessian is ever formed.
    """

    variable_cone: Cone = eqx.field(static=True)
    is_matrix_free: bool = eqx.field(static=True)
    __init__ = _Checked.__init__


class Composite(_Checked):
    """The problem of a layer that keeps atoms: f, plus the objective of a `ConeProgram`.

    Attributes:
        couplings: The group of each variable, or −1 if f does not read it. ∇²f joins no two groups.
        names: Those of the atoms.
    """

    q: Float[Array, " n"]
    P: Matrix | None
    offset: Float[Array, ""]
    negated: bool = eqx.field(static=True)
    couplings: tuple[int, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    __init__ = _Checked.__init__


Problem = ConeProgram | StandardProgram | ConvexProgram


def member_shapes(problem: Problem) -> dict[str, tuple[int, ...]]:
    """The shape of each of a problem's arrays, without batch axes."""
    m, n = problem.A.shape[-2:]
    if isinstance(problem, StandardProgram):
        return {"c": (n,), "A": (m, problem.cone.dim), "b": (m,)}
    constraints = {"A": (problem.cone.dim, n), "b": (m,)}
    quadratic = {"q": (n,), **constraints, "P": (n, n), "offset": ()}
    if isinstance(problem, ConvexProgram):
        return {**(quadratic if isinstance(problem, Composite) else constraints), "x0": (n,)}
    return quadratic


def _constraints(A: Any, b: Any, cone: Cone) -> tuple[Matrix, Array]:
    _check_cone(cone)
    _require(A=A, b=b)
    check_matrix("A", A, (cone.dim, "n"), f", one row for each entry of {cone}")
    return A, as_vector("b", b, cone.dim, ", one entry for each row of A")


def _is_blank(A: Any, cone: Cone) -> bool:
    """Whether A is None or [] for a cone with no rows, and so does not give n."""
    _check_cone(cone)
    return cone.dim == 0 and (A is None or A.shape == (0,))


def _check_cone(cone: Any) -> None:
    if not isinstance(cone, Cone):
        raise TypeError(
            f"cone must be, say, Nonnegative(3) or Product(...), not {type(cone).__name__}."
        )


def _require(**given: Any) -> None:
    for name, value in given.items():
        if value is None:
            raise TypeError(f"{name} must be an array, not None.")
