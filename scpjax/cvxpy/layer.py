"""A CVXPY model as a pure JAX function from its parameters to its variables."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Inexact, Int

from scpjax.cvxpy import stored
from scpjax.cvxpy.batch import Shape, broadcast, over_batch, over_devices
from scpjax.cvxpy.cliques import decomposition_of, reads_free
from scpjax.cvxpy.inward import DataMap, Parts, dtype_of
from scpjax.cvxpy.lift import lifted
from scpjax.cvxpy.model import maps_of
from scpjax.cvxpy.options import Options, SolverArgs, checked, print_step, solver_and_ignored
from scpjax.cvxpy.outward import Output, read_off
from scpjax.cvxpy.structure import LayerFamily, blank_program, presolve_of
from scpjax.derivatives.report import DerivativeReport
from scpjax.driver.call import Call, Stages
from scpjax.driver.carry import cold_start
from scpjax.driver.checks import advice, as_smoothing, check_lengths, raise_unless_optimal
from scpjax.driver.examine import examined
from scpjax.driver.state import WarmStart
from scpjax.explain import Explanation, explained
from scpjax.problems import ConeProgram
from scpjax.runtime.batch import Batch
from scpjax.runtime.context import eager_device
from scpjax.runtime.mesh import choose_mesh
from scpjax.runtime.pieces import Member
from scpjax.runtime.problems import for_members, in_shape
from scpjax.solution import Solution, SolveError, Status
from scpjax.solvers.settings import ConeSolver
from scpjax.xla.alarm import Alarm, watched
from scpjax.xla.precision import Precision

Variables = tuple[Inexact[Array, "..."], ...]
Results = tuple[Variables, Solution]


class Layer(eqx.Module):
    """A DPP model as a function that works under `jit`, `vmap`, `grad`, `jvp` and `hessian`.

    CVXPY runs only in the constructor. The layer is a pytree with no leaves, so it can be a field
    of a network and an optimiser never touches the model's constants.

    Args:
        problem: A DPP model with continuous variables.
        parameters: All its parameters, in the order in which the layer takes their values.
        variables: What the layer returns: variables, and `constraint.dual_variables[i]`.
        solver: `Automatic()` by default, `ExponentialMultiplier()` or `InteriorPoint()`. The name
            of another solver gives the default and a warning.
        gp: The model is a geometric program, to be solved in logarithms.
        verbose: Print CVXPY's reductions, and every Newton step of every member.
        canon_backend: How CVXPY builds the matrices: "CPP", "SCIPY" or "COO".
        solver_args: Settings of `solver`, such as `tol` and `max_steps`, or those of a cvxpylayers
            program. Another solver's tolerance or limit can tighten ours, and never loosens it.
        devices: A list of devices, or a mesh, over which to split leading batch axes.
        keep_atoms: Keep `log_det` and the quantum entropies in the objective, exactly. If not,
            CVXPY turns them into cones.
    """

    _data: DataMap = eqx.field(static=True, repr=False)
    _outputs: tuple[Output, ...] = eqx.field(static=True, repr=False)
    _mesh: Any = eqx.field(static=True, repr=False)
    solver: ConeSolver
    _options: Options = eqx.field(static=True, repr=False, default=Options({}))

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: ConeSolver | str | None = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: SolverArgs | None = None,
        *,
        devices: Sequence[Any] | Mesh | None = None,
        keep_atoms: bool = True,
    ) -> None:
        self._mesh = None if devices is None else choose_mesh(devices, None)
        self.solver, ignored = solver_and_ignored(solver)
        self._options = Options({"verbose": verbose} | checked(solver_args))
        # A bad setting is refused here, and not at the first call.
        self._options.settings(self.solver, None, np.float64)
        self._data, self._outputs = maps_of(
            problem, parameters, variables, gp, verbose, canon_backend, keep_atoms
        )
        self._options.warn(self.solver, solver_args, *ignored)

    def __call__(self, *values: ArrayLike, **options: Any) -> Variables:
        """The optimal `variables`. It takes the arguments of `solve`."""
        return self.solve(*values, **options)[0]

    def solve(
        self,
        *values: ArrayLike,
        solver_args: SolverArgs | None = None,
        warm_start: Solution | bool | None = None,
        smoothing: ArrayLike | None = None,
        gradient_smoothing: ArrayLike | None = None,
        throw: bool = False,
    ) -> tuple[Variables, Solution]:
        """The optimal `variables`, and the solution of the cone program.

        Args:
            values: One array for each parameter. Leading batch axes broadcast as in NumPy.
            solver_args: These override the constructor's, key by key.
            warm_start: An earlier solution from this layer, with or without batch axes. The layer
                keeps none itself, so True gives a cold start and a warning.
            smoothing: As in `scpjax.solve`.
            gradient_smoothing: As in `scpjax.solve`.
            throw: Raise an error unless every status is `optimal`.

        Returns:
            A tuple of arrays, which are NaN where the status is neither `optimal` nor
            `inaccurate`, and a `Solution` whose `objective` is the model's.
        """
        parts = self._data.check(values)
        call = self._bind(dtype_of(parts), solver_args, warm_start, smoothing, gradient_smoothing)
        device = eager_device((call, parts)) if self._mesh is None else None
        if device is not None and device.platform == "cpu":
            variables, solution = call.from_the_host(parts, device)
        else:
            variables, solution = watched(functools.partial(call, parts), (call, parts))
        if throw:
            return self._raising(values, variables, solution, solution.status, call.solver)
        return variables, solution

    def check_derivative(
        self,
        *values: ArrayLike,
        solution: Solution | None = None,
        smoothing: ArrayLike | None = None,
    ) -> DerivativeReport:
        """Find out, for each member of a batch, whether `variables` have a sound derivative.

        Args:
            values: As in `solve`.
            solution: What `solve` returned for these values. By default they are solved again.
            smoothing: The `smoothing` or `gradient_smoothing` of the derivative, if any. With a
                `solution`, it is the `smoothing` of that solve.

        Returns:
            The report of `scpjax.check_derivative`, with the batch axes. It judges only the
            variables and duals that the layer returns.
        """
        if solution is None:
            solution = self.solve(*values, smoothing=smoothing)[1]
        elif not isinstance(solution, Solution):
            raise TypeError(
                f"solution must be a Solution from layer.solve, not {type(solution).__name__}."
            )
        return _check(
            self, self._data.check(values), solution, as_smoothing("smoothing", smoothing)
        )

    def explain(self, batch: int = 1) -> Explanation:
        """What a call on a batch of this size would do, as in `scpjax.explain`."""
        solver = self._options.settings(self.solver, None, jnp.result_type(float))
        stages = Stages(blank_program(self._data), presolve_of(self._data), solver, None, None)
        devices: Any = self._mesh.local_devices if isinstance(self._mesh, Mesh) else [None]
        return explained(stages, batch, devices[0])

    def cold_start(self, *values: ArrayLike, solver_args: SolverArgs | None = None) -> Solution:
        """A warm start that has no effect, to begin a `lax.scan` over values like these."""
        parts = self._data.check(values)
        solver = self._options.settings(self.solver, solver_args, dtype_of(parts))
        return _cold_start(self, solver, parts)

    def program(self, *values: ArrayLike) -> ConeProgram:
        """The cone program for one set of values, to pass to `scpjax.solve` or `write`.

        It has CVXPY's cones for any atoms that the layer itself keeps.
        """
        parts = self._data.check(values)
        if any(self._batch_shapes(parts)):
            raise ValueError("program takes values without batch axes. Use jax.vmap for a batch.")
        program, terms = self._data(parts), self._data.terms
        return program if terms is None else lifted(terms, program)

    def _bind(
        self,
        dtype: DTypeLike,
        solver_args: SolverArgs | None,
        warm_start: Solution | bool | None,
        smoothing: ArrayLike | None,
        gradient_smoothing: ArrayLike | None,
    ) -> "LayerCall":
        """Check the options of a call on values of this dtype."""
        if not isinstance(warm_start, Solution | bool | None):
            raise TypeError(
                f"warm_start must be a Solution from layer.solve, not {type(warm_start).__name__}."
            )
        stateful = ["warm_start=True (pass the Solution from layer.solve)"] * (warm_start is True)
        self._options.warn(self.solver, solver_args, *stateful)
        smoothings = {"smoothing": smoothing, "gradient_smoothing": gradient_smoothing}
        return LayerCall(
            self,
            self._options.settings(self.solver, solver_args, dtype),
            warm_start if isinstance(warm_start, Solution) else None,
            {name: as_smoothing(name, epsilon) for name, epsilon in smoothings.items()},
        )

    def _batch_shapes(self, values: list[Parts]) -> list[Shape]:
        return [
            slot.batch_shape(parts) for slot, parts in zip(self._data.slots, values, strict=True)
        ]

    def _map(
        self, member: Callable[..., Any], name: str, earlier: Solution | None, values: list[Parts]
    ) -> Any:
        """Apply `member(earlier, *values)` to each member of the batch."""
        batch, shapes = self._shapes(name, earlier, values)
        arguments = [earlier, *values]
        if self._mesh is None or math.prod(batch) <= 1:
            return over_batch(member, arguments, shapes)
        return over_devices(member, arguments, shapes, self._mesh)

    def _shapes(
        self, name: str, earlier: Solution | None, values: list[Parts]
    ) -> tuple[Shape, list[Shape]]:
        """That of the batch, and the batch axes of an earlier solution and of each value."""
        shapes = self._batch_shapes(values)
        batch, shape = broadcast(shapes), () if earlier is None else earlier.status.shape
        if shape not in ((), batch):
            raise ValueError(f"{name} has batch shape {shape}, but the values have {batch}.")
        return batch, [shape, *shapes]

    def _fault(self, values: list[Parts], statuses: np.ndarray) -> str | None:
        """What is wrong with the values of the first member whose data are invalid."""
        invalid = np.argwhere(statuses == Status.invalid_data)
        if not len(invalid):
            return None
        pairs = zip(self._data.slots, values, strict=True)
        return self._data.fault(
            [
                [
                    np.broadcast_to(part, statuses.shape + slot.shape)[tuple(invalid[0])]
                    for part in parts
                ]
                for slot, parts in pairs
            ]
        )

    def _raising(
        self,
        values: Sequence[ArrayLike],
        variables: Variables,
        solution: Solution,
        statuses: Int[Array, "..."],
        solver: ConeSolver,
    ) -> Results:
        """The same results, after an error unless all of `statuses` are `optimal`."""
        precision = Precision.choose(solution.x.dtype, solver.precision)
        if not isinstance(statuses, jax.core.Tracer):
            known = np.asarray(statuses)
            if (worst := Status(int(known.max(initial=0)))) != Status.optimal:
                fault = self._fault(lax.stop_gradient(self._data.check(values)), known)
                cause = fault or advice(worst, precision, solver.tol)
                raise SolveError(f"The solve ended as `{worst.name}`. {cause}")
            return variables, solution
        checked = dataclasses.replace(solution, status=statuses.max(initial=0))
        checked = raise_unless_optimal(checked, precision, solver.tol)

        # `jit` drops a check on which nothing depends. A selection ties gradients to it too.
        def tied(leaf: Array) -> Array:
            failed = jnp.nan if jnp.issubdtype(leaf.dtype, jnp.inexact) else jnp.ones_like(leaf)
            return jnp.where(checked.status == Status.optimal, leaf, failed)

        return jax.tree.map(tied, (variables, solution))

    def __getstate__(self) -> dict[str, Any]:
        return stored.state_of(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(stored.fields_of(state))

    def __copy__(self) -> Self:
        return jax.tree.map(lambda leaf: leaf, self)


class CvxpyLayer(Layer):
    """`Layer` for a program written for cvxpylayers: a call raises if a member has no answer.

    An `inaccurate` member passes. With `throw=True` or `throw=False` the call is that of `Layer`.
    """

    def __call__(self, *values: ArrayLike, **options: Any) -> Variables:
        variables, solution = self.solve(*values, **options)
        if "throw" in options:
            return variables
        arrays: Any = jnp if isinstance(solution.status, jax.core.Tracer) else np
        status = arrays.asarray(solution.status)
        failures = arrays.where(status == int(Status.inaccurate), int(Status.optimal), status)
        solver = self._options.settings(self.solver, options.get("solver_args"), solution.x.dtype)
        return self._raising(values, variables, solution, failures, solver)[0]


class LayerCall(eqx.Module):
    """A layer with the options of one call. Options that mean the same share a compilation."""

    layer: Layer
    solver: ConeSolver
    warm_start: Solution | None
    smoothings: dict[str, Any]

    def __call__(self, values: list[Parts], alarm: Alarm) -> tuple[Results, Alarm]:
        return _solve(self, values, alarm)

    def from_the_host(self, values: list[Parts], device: Any) -> Results:
        members, warm, batch = self.on_the_host(values, [device])
        with jax.enable_x64(True):
            (*variables, _), solution, _ = members.solve(warm)
        return jax.device_put(in_shape((tuple(variables), solution), batch))

    def on_the_host(
        self, values: list[Parts], devices: Sequence[Any], is_differentiated: bool = False
    ) -> tuple[Batch, WarmStart | None, Shape]:
        """The batch, its warm start and its shape. Run it with x64 on."""
        layer, earlier = self.layer, self.warm_start
        batch, (of_earlier, *shapes) = layer._shapes("warm_start", earlier, values)
        pairs = zip(values, shapes, strict=True)
        data = [part for parts, shape in pairs for part in for_members(parts, shape, batch)]
        member = Member(
            data,
            *for_members(
                (self.smoothings["smoothing"], self.smoothings["gradient_smoothing"]), (), batch
            ),
        )
        family = LayerFamily.of(layer._data, layer._outputs, dtype_of(values))
        warm = None
        if earlier is not None:
            warm = for_members(WarmStart.of(earlier), of_earlier, batch)
            m, n = layer._data.shape
            check_lengths("warm_start", [part.shape[1:] for part in warm.point], (n, m, m))
        is_verbose = self.solver.progress is print_step
        with jax.enable_x64(True):
            members = Batch(
                family,
                self.solver,
                member,
                math.prod(batch),
                devices,
                is_verbose,
                is_differentiated,
            )
        return members, warm, batch


@jax.jit
def _solve(call: LayerCall, values: list[Parts], alarm: Alarm) -> tuple[Results, Alarm]:
    layer = call.layer

    def member(warm: Solution | None, *given: Parts) -> tuple[Results, Alarm]:
        data, outputs = layer._data, layer._outputs
        checked = Call.checked(data.problem(given), call.solver, warm, **call.smoothings)
        finished, heard = checked.program(decomposition_of(data))(alarm)
        return read_off(outputs, data.is_geometric, reads_free(data, outputs), finished), heard

    return layer._map(member, "warm_start", call.warm_start, values)


@jax.jit
def _check(
    layer: Layer, values: list[Parts], solution: Solution, smoothing: Any
) -> DerivativeReport:
    precision = layer._options.settings(layer.solver, None, dtype_of(values)).precision

    def member(solved: Solution, *given: Parts) -> DerivativeReport:
        x, z = (_mask(layer, field, getattr(solved, field)) for field in "xz")
        known = decomposition_of(layer._data)
        return examined(layer._data.problem(given), solved, smoothing, precision, x, z, known)

    if solution.status.shape == () and any(layer._batch_shapes(values)):
        raise ValueError("solution has no batch axes, so it is not that of these values.")
    return layer._map(member, "solution", solution, values)


def _mask(layer: Layer, field: str, like: Array) -> np.ndarray:
    """The entries of x or z that the layer returns."""
    mask = np.zeros(like.shape, bool)
    for part in (part for out in layer._outputs if out.field == field for part in out.parts):
        mask[part.indices[part.factors != 0]] = True
    return mask


@jax.jit
def _cold_start(layer: Layer, solver: ConeSolver, values: list[Parts]) -> Solution:
    def member(*given: Parts) -> Solution:
        return cold_start(layer._data.problem(given), solver)

    return over_batch(member, values, layer._batch_shapes(values))
