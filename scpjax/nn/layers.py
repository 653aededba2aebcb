"""Equinox layers whose output is the solution of a program."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from scpjax.algebra import Cone
from scpjax.driver.carry import answer_or_nan, cold_start
from scpjax.inputs import as_arrays, as_vector
from scpjax.linalg.sparse import Pattern, SparseMatrix
from scpjax.problems import ConeProgram, Problem
from scpjax.solution import Solution
from scpjax.solve import solve
from scpjax.solvers.settings import Automatic, ConeSolver


class _SolvingLayer(eqx.Module):
    """A layer takes one example, as in Equinox. Use `vmap` for a batch."""

    solver: eqx.AbstractVar[ConeSolver]
    smoothing: eqx.AbstractVar[ArrayLike | None]
    gradient_smoothing: eqx.AbstractVar[ArrayLike | None]

    @abc.abstractmethod
    def program(self, *inputs: Any) -> Problem:
        """The problem that the layer solves for these inputs."""

    def _output(self, solution: Solution) -> Float[Array, " n"]:
        return solution.x

    def __call__(
        self, *inputs: Any, key: PRNGKeyArray | None = None, **options: Any
    ) -> Float[Array, " n"]:
        """The optimal x. It takes the arguments of `solve`; `key` is for `eqx.nn.Sequential`."""
        return self.solve(*inputs, **options)[0]

    def solve(self, *inputs: Any, **options: Any) -> tuple[Float[Array, " n"], Solution]:
        """The optimal x, and the full solution.

        The first is NaN, with a zero gradient, unless the status is `optimal` or `inaccurate`.
        The options are the keywords of `scpjax.solve`, and override the layer's own.
        """
        options.setdefault("smoothing", self.smoothing)
        options.setdefault("gradient_smoothing", self.gradient_smoothing)
        solution = solve(self.program(*inputs), self.solver, **options)
        return answer_or_nan(self._output(solution), solution), solution

    def cold_start(self, *inputs: Any) -> Solution:
        """A warm start that has no effect, to begin a `lax.scan` over inputs like these."""
        return cold_start(self.program(*inputs), self.solver)


class ProgramLayer(_SolvingLayer):
    """Solve the program `build(weights, *inputs)`.

    Args:
        build: Returns a `ConeProgram`, `StandardProgram` or `ConvexProgram`. The arrays that it
            closes over are constants.
        weights: Any pytree, such as an array or a network. Its arrays are trained.
        solver: `Automatic()` by default.
        smoothing: As in `scpjax.solve`. A Python number is fixed, and an array is trained.
        gradient_smoothing: As in `scpjax.solve`.
    """

    build: Callable[..., Problem]
    weights: Any
    solver: ConeSolver
    smoothing: ArrayLike | None
    gradient_smoothing: ArrayLike | None

    def __init__(
        self,
        build: Callable[..., Problem],
        weights: Any = None,
        *,
        solver: ConeSolver | None = None,
        smoothing: ArrayLike | None = None,
        gradient_smoothing: ArrayLike | None = None,
    ) -> None:
        if not callable(build):
            raise TypeError(f"build must be a function, not {type(build).__name__}.")
        # A Partial has no leaves, so the layer can be an argument of a plain `jax.jit`.
        self.build = jax.tree_util.Partial(build) if jax.tree_util.all_leaves([build]) else build
        self.weights, self.solver = weights, Automatic() if solver is None else solver
        self.smoothing, self.gradient_smoothing = smoothing, gradient_smoothing

    def program(self, *inputs: Any) -> Problem:
        problem = self.build(self.weights, *inputs)
        if not isinstance(problem, Problem):
            raise TypeError(
                "build must return a ConeProgram, StandardProgram or ConvexProgram, not "
                f"{type(problem).__name__}."
            )
        return problem


@dataclasses.dataclass(frozen=True)
class _Constant:
    """An array or sparse matrix that is no leaf, and that `jit` compares by value.

    Stopping the gradient would not do: weight decay moves a leaf whose gradient is zero.
    """

    content: bytes = dataclasses.field(repr=False)
    shape: tuple[int, ...]
    pattern: Pattern | None

    @classmethod
    def of(cls, value: Any) -> "_Constant":
        data, pattern = (
            (value.data, value.pattern) if isinstance(value, SparseMatrix) else (value, None)
        )
        if isinstance(data, jax.core.Tracer):
            raise TypeError(
                "The constraints of a Projection are fixed, so they cannot be traced. Build them "
                "with NumPy, pass b in the call, or use a ProgramLayer."
            )
        return cls(np.asarray(data, np.float64).tobytes(), data.shape, pattern)

    @property
    def value(self) -> Any:
        data: Any = np.frombuffer(self.content).reshape(self.shape)
        return data if self.pattern is None else SparseMatrix(data, self.pattern)


class Projection(_SolvingLayer):
    """The point x nearest to the input that satisfies Ax + s = b with s in the cone.

    Call it as `layer(y)`, or as `layer(y, b)` for a right-hand side that depends on the example.
    A and b are not leaves: no optimiser changes them, and they are not serialised.

    Args:
        A: The constraint matrix, dense or sparse.
        b: The right-hand side.
        cone: The cone of the slack s.
        auxiliary: How many of the last columns of A are extra variables, which only describe the
            set. They are part of neither the input nor the output.
        solver: `Automatic()` by default.
        gradient_smoothing: As in `scpjax.solve`. The output still meets the constraints.
    """

    _A: _Constant = eqx.field(static=True)
    _b: _Constant = eqx.field(static=True)
    cone: Cone = eqx.field(static=True)
    size: int = eqx.field(static=True)
    solver: ConeSolver
    smoothing: None
    gradient_smoothing: ArrayLike | None

    def __init__(
        self,
        A: Any,
        b: Any,
        cone: Cone,
        *,
        auxiliary: int = 0,
        solver: ConeSolver | None = None,
        gradient_smoothing: ArrayLike | None = None,
    ) -> None:
        # Apart, so that neither is rounded to the other's dtype.
        (A,), (b,) = as_arrays(A=A), as_arrays(b=b)
        if np.ndim(A) != 2:
            raise ValueError(f"A must be one matrix, but has shape {np.shape(A)}.")
        if not isinstance(auxiliary, int | np.integer) or not 0 <= auxiliary < A.shape[1]:
            raise ValueError(
                f"auxiliary must be an integer in [0, {A.shape[1]}), not {auxiliary!r}."
            )
        self._A = _Constant.of(A)
        checked = ConeProgram(np.zeros(A.shape[1]), self._A.value, b, cone)
        if checked.b.ndim != 1:
            raise ValueError(f"b must be one vector, but has shape {checked.b.shape}.")
        self._b, self.cone, self.size = _Constant.of(checked.b), cone, int(A.shape[1] - auxiliary)
        self.solver = Automatic() if solver is None else solver
        self.smoothing, self.gradient_smoothing = None, gradient_smoothing

    def program(self, y: ArrayLike, b: ArrayLike | None = None) -> ConeProgram:  # type: ignore[override]
        """The projection as a program, whose objective is half the squared distance."""
        point = jnp.asarray(as_vector("The input", as_arrays(input=y)[0], self.size))
        if point.ndim != 1:
            raise ValueError(f"The input has shape {point.shape}. Use jax.vmap for a batch.")
        A, diagonal = self._A.value, np.arange(self.size)
        n = A.shape[1]
        P = SparseMatrix(jnp.ones_like(point), Pattern(diagonal, diagonal, (n, n)))
        # The square of a NaN would put a NaN in the gradient of a failed example.
        offset = jnp.sum(jnp.where(jnp.isfinite(point), point, 0) ** 2) / 2
        q = jnp.pad(-point, (0, n - self.size))
        return ConeProgram(q, A, self._b.value if b is None else b, self.cone, P, offset)

    def _output(self, solution: Solution) -> Float[Array, " n"]:
        return solution.x[: self.size]
