"""`minimize`: a convex JAX function over a symmetric cone."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from scpjax.algebra import Algebra, Cone, Product, Zero
from scpjax.algebra.blocks import Element
from scpjax.algebra.layout import Layout
from scpjax.form.objective import Scalar
from scpjax.inputs import (
    as_arrays,
    as_vector,
    check_matrix,
    deciding_arrays,
    dtype_votes,
    is_tiny_pattern,
)
from scpjax.linalg.matrix import as_sparse
from scpjax.linalg.sparse import Matrix, Pattern, SparseMatrix
from scpjax.plan.tactics import PROXIMAL
from scpjax.problems import OverCone
from scpjax.solution import Solution
from scpjax.solve import solve
from scpjax.solvers.proximal.method import EntropicProximal
from scpjax.solvers.proximal.program import Rows
from scpjax.solvers.settings import Automatic, ConeSolver, InteriorPoint
from scpjax.xla.traced import arrays_of, trace_objective


def minimize(
    f: Callable[[Element, Any], Scalar],
    cone: Cone,
    x0: Any = None,
    *,
    args: Any = None,
    A: Any = None,
    b: Any = None,
    solver: ConeSolver | None = None,
) -> Solution:
    """Minimise f(x, args) over x in a cone, and optionally with Ax = b.

    This is the paper's CSCP (1). It works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        f: A convex JAX function with a scalar value, twice differentiable where it is finite. It
            may be +inf or NaN outside its domain, and is called on points of the cone alone.
        cone: Any cone without a `Zero` factor.
        x0: A start inside the cone where f is finite. It need not meet Ax = b. By default it is
            the identity, or a multiple of it if f is not finite there.
        args: Any pytree, passed on to f.
        A: The equality matrix, of shape (m, cone.dim), dense or sparse. Rows may be dependent.
        b: The right-hand side, of shape (m,).
        solver: `Automatic()` by default: the interior-point method, with the paper's algorithm
            (11)-(12) as its rescue, or that algorithm alone if the cone's dimension is over 1,000.
            `InteriorPoint()` and `EntropicProximal()` are those two methods alone.

    Returns:
        A `Solution` in which z belongs to Ax = b and s = ∇f(x) + Aᵀz. Its `x`, `s`, `z` and
        `objective` are differentiable in `args`, in arrays that f closes over, and in A and b.
    """
    solver = Automatic() if solver is None else solver
    if not isinstance(solver, Automatic | InteriorPoint | EntropicProximal):
        raise TypeError(
            f"solver must be EntropicProximal(), Automatic() or InteriorPoint(), not {solver!r}. "
            "The multiplier method takes a ConvexProgram through `solve`."
        )
    inputs = check_inputs(f, cone, x0, args, A, b).traced(solver.precision).in_dtype()
    proximal = solver if isinstance(solver, EntropicProximal) else EntropicProximal()
    is_matrix_free = PROXIMAL in solver.methods and proximal.is_matrix_free(cone.dim)
    solution, m = solve(_as_problem(inputs, cone, is_matrix_free), solver), len(inputs.b)
    return dataclasses.replace(solution, s=solution.z[m:], z=solution.z[:m])


def _as_problem(inputs: "Inputs", cone: Cone, is_matrix_free: bool) -> OverCone:
    A, n, m = inputs.A, cone.dim, len(inputs.b)

    def joined(first: Any, second: np.ndarray) -> Any:
        arrays: Any = np if isinstance(first, np.ndarray) else jnp
        return arrays.concatenate([first, second.astype(inputs.dtype)])

    if isinstance(A, SparseMatrix) or is_matrix_free:
        A, every = as_sparse(A), np.arange(n)
        rows, columns = np.append(A.pattern.rows, m + every), np.append(A.pattern.columns, every)
        A = SparseMatrix(joined(A.data, -np.ones(n)), Pattern(rows, columns, (m + n, n)))
    else:
        A = joined(A, -np.eye(n))
    return OverCone(
        **{"f": inputs.f, "args": inputs.args, "x0": inputs.x0},
        **{"A": A, "b": joined(inputs.b, np.zeros(n)), "cone": Product(Zero(m), cone)},
        variable_cone=cone,
        is_matrix_free=is_matrix_free,
    )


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
