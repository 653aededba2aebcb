"""`minimize`: a convex JAX function over a symmetric cone, by the proximal algorithm."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool

from scpjax.algebra import Algebra, Cone
from scpjax.algebra.blocks import Element
from scpjax.algebra.layout import Layout
from scpjax.derivatives.proximal import attach
from scpjax.form import Point
from scpjax.form.objective import Scalar
from scpjax.inputs import (
    as_arrays,
    as_vector,
    check_matrix,
    deciding_arrays,
    dtype_votes,
    is_tiny_pattern,
)
from scpjax.linalg.matrix import largest
from scpjax.linalg.sparse import Matrix
from scpjax.solution import Solution, Status
from scpjax.solvers.monitor import Outcome, is_usable
from scpjax.solvers.proximal.method import EntropicProximal
from scpjax.solvers.proximal.program import Program, Rows, first_iterate
from scpjax.xla.alarm import Alarm, watched
from scpjax.xla.members import per_member
from scpjax.xla.traced import arrays_of, trace_objective


def minimize(
    f: Callable[[Element, Any], Scalar],
    cone: Cone,
    x0: Any = None,
    *,
    args: Any = None,
    A: Any = None,
    b: Any = None,
    solver: EntropicProximal | None = None,
) -> Solution:
    """Minimise f(x, args) over x in a cone, and optionally with Ax = b.

    This is the paper's CSCP (1), solved by its algorithm (11)-(12). It works under `jit`, `vmap`,
    `grad` and `jvp`.

    Args:
        f: A convex JAX function with a scalar value, twice differentiable where it is finite. It
            may be +inf or NaN outside its domain, and is called on points of the cone alone.
        cone: Any cone without a `Zero` factor.
        x0: A start inside the cone where f is finite. It need not meet Ax = b. By default it is
            the identity, or a multiple of it if f is not finite there.
        args: Any pytree, passed on to f.
        A: The equality matrix, of shape (m, cone.dim), dense or sparse. Rows may be dependent.
        b: The right-hand side, of shape (m,).
        solver: `EntropicProximal()` by default.

    Returns:
        A `Solution` in which z belongs to Ax = b and s = ∇f(x) + Aᵀz. Its `x`, `s`, `z` and
        `objective` are differentiable in `args`, in arrays that f closes over, and in A and b.
    """
    solver = EntropicProximal() if solver is None else solver
    if not isinstance(solver, EntropicProximal):
        raise TypeError(
            f"solver must be EntropicProximal(), not {solver!r}. The other solvers take a "
            "ConvexProgram through `solve`."
        )
    inputs = check_inputs(f, cone, x0, args, A, b).traced(solver.precision)
    return watched(functools.partial(_minimize, inputs, solver), inputs)


class Inputs(NamedTuple):
    """A caller's problem, checked. `dtype` is that of the results."""

    f: Any
    layout: Layout
    x0: Element | None
    args: Any
    A: Matrix
    b: Rows
    dtype: np.dtype

    def traced(self, wanted: DTypeLike | None) -> "Inputs":
        """With f traced as it is now. Call it outside `jit`."""
        f = trace_objective(self.f, self.args, self.layout.dim, self.dtype, wanted)
        return self._replace(f=f, args=arrays_of(self.args))

    def in_dtype(self) -> "Inputs":
        """With x0, A and b in `dtype`."""
        x0, A, b = jax.tree.map(lambda leaf: leaf.astype(self.dtype), (self.x0, self.A, self.b))
        return self._replace(x0=x0, A=A, b=b)

    def program(self) -> tuple[Program, Element | None, Bool[Array, ""]]:
        """The program, x0 in its order, and whether A and b are finite. Other entries become 0."""
        data = self.A, self.b
        valid = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(data)]).all()
        A, b = jax.tree.map(lambda leaf: jnp.where(valid, leaf, 0), data)
        x0 = None if self.x0 is None else self.layout.to_stacked(self.x0)
        return Program.of(self.f.restored(), self.args, A, b, self.layout), x0, valid


def check_inputs(f: Any, cone: Any, x0: Any, args: Any, A: Any = None, b: Any = None) -> Inputs:
    """Refuse wrong types and shapes, and bring the arrays to one dtype."""
    if not callable(f):
        raise TypeError(f"f must be a function f(x, args), not {type(f).__name__}.")
    if not isinstance(cone, Cone):
        raise TypeError(f"cone must be a cone such as Nonnegative(3), not {type(cone).__name__}.")
    cone.layout.require_symmetric()
    if not isinstance(cone, Algebra) or cone.layout.equalities:
        raise ValueError(f"{cone} holds a Zero cone, which has no interior. Use A and b instead.")
    if (A is None) != (b is None):
        raise TypeError("A and b must be given together.")
    typed = bool(deciding_arrays((f, x0, args, A, b)))
    x0, A, b, zero, *_ = as_arrays(x0=x0, A=A, b=b, zero=0.0, **dtype_votes((f, args)))
    if A is None:
        A, b = np.zeros((0, cone.dim), zero.dtype), np.zeros(0, zero.dtype)
    check_matrix("A", A, ("m", cone.dim), f", one column for each entry of {cone}")
    b = as_vector("b", b, A.shape[-2], ", one entry for each row of A")
    if x0 is not None:
        x0 = as_vector("x0", x0, cone.dim, f", to match {cone}")
    for name, array, rank in (("x0", x0, 1), ("A", A, 2), ("b", b, 1)):
        if array is not None and len(array.shape) != rank:
            raise ValueError(f"{name} has shape {array.shape}. For a batch, use jax.vmap.")
    stored: Any = np.asarray(A) if is_tiny_pattern(A) else A
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(b.dtype))
    if not typed and dtype == np.float64 and _reads_only_narrow_arrays(f, args, cone.dim):
        dtype = np.dtype(np.float32)
    return Inputs(f, cone.layout, x0, args, stored, b, dtype)


def _reads_only_narrow_arrays(f: Any, args: Any, size: int) -> bool:
    """Whether f reads JAX arrays or arrays of `args`, and none of them is in double precision."""
    bits: list[int] = []

    def note(x: Element, f: Any, args: Any) -> None:
        read = deciding_arrays(jax.make_jaxpr(lambda x: f(x, args))(x).consts)
        bits.extend(jnp.finfo(array.dtype).bits for array in read)

    arrays, rest = eqx.partition((f, args), eqx.is_array)
    x = jax.ShapeDtypeStruct((size,), np.float64)
    jax.eval_shape(lambda x, arrays: note(x, *eqx.combine(arrays, rest)), x, arrays)
    return max(bits, default=64) <= 32


@eqx.filter_jit
def _minimize(inputs: Inputs, solver: EntropicProximal, alarm: Alarm) -> tuple[Solution, Alarm]:
    def find(data: tuple[Inputs, Alarm]) -> Outcome:
        return per_member(functools.partial(_iterate, solver, inputs.dtype))(*data[0].program())

    return inputs.f.precision.in_stages(
        find, functools.partial(_finish, solver), (inputs.in_dtype(), alarm)
    )


def _finish(
    solver: EntropicProximal, data: tuple[Inputs, Alarm], outcome: Outcome
) -> tuple[Solution, Alarm]:
    """Attach the derivatives, and go back to the caller's order and units."""
    inputs, alarm = data
    program, layout = inputs.program()[0], inputs.layout
    status, matrix_free = outcome.status, solver.is_matrix_free(layout.dim)
    (x, s, z), change, alarm = attach(program, outcome.point, is_usable(status), alarm, matrix_free)
    solution = Solution(
        layout.from_stacked(x),
        layout.from_stacked(s),
        z / program.row_unit,
        objective=outcome.measures.objective + change,
        status=status,
        stats=outcome.stats,
        history=outcome.history,
    )
    return solution, alarm


def _iterate(
    solver: EntropicProximal,
    data_dtype: np.dtype,
    program: Program,
    x0: Element | None,
    valid: Bool[Array, ""],
) -> Outcome:
    """All the iterations for one member of a batch."""
    start = first_iterate(program, x0)
    outcome = solver.run(program, start, valid & start.in_domain, data_dtype)
    (x, s, z), status = outcome.point, outcome.status

    # A certificate keeps its own half of the point, scaled to bᵀz = −1 or to a largest entry of 1.
    infeasible, unbounded = status == Status.primal_infeasible, status == Status.dual_infeasible
    invalid = status == Status.invalid_data
    z = jnp.where(infeasible, z / -(program.b @ z), jnp.where(unbounded, 0, z))
    s = jnp.where(infeasible | unbounded, program.transpose_times(z), s)
    x = jnp.where(unbounded, x / largest(x), jnp.where(infeasible | invalid, 0, x))
    limits = [jnp.inf, -jnp.inf, jnp.nan]
    objective = jnp.select([infeasible, unbounded, invalid], limits, outcome.measures.objective)
    return outcome._replace(
        point=Point(x, s, z), measures=outcome.measures.replace(objective=objective)
    )
