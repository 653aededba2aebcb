"""The JAX layer of a CVXPY model, with PyTorch's conventions for dtypes, state and errors."""

import math
import re
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import torch
from jax.sharding import Mesh
from jaxtyping import Int, PyTree

from scpjax.cvxpy.layer import Layer as JaxLayer
from scpjax.cvxpy.options import SolverArgs
from scpjax.derivatives.report import DerivativeReport
from scpjax.driver.checks import advice
from scpjax.explain import Explanation
from scpjax.notices import warn
from scpjax.runtime.context import refuse_after_fork, wishing
from scpjax.runtime.problems import in_shape
from scpjax.runtime.programs import arrays_in
from scpjax.solution import Solution, SolveError, Status
from scpjax.torch import bridge
from scpjax.torch.bridge import Tensors
from scpjax.xla.precision import Precision


class Layer(torch.nn.Module):
    """A DPP model as a `torch.nn.Module`, with no weights of its own.

    It takes the arguments of `scpjax.cvxpy.Layer`: `problem`, `parameters` and `variables`, then
    `solver`, `gp`, `verbose`, `canon_backend`, `solver_args`, `devices` and `keep_atoms`.
    """

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__()
        self._layer = JaxLayer(*arguments, **options)
        self._last: Solution | None = None

    def forward(self, *values: Any, **options: Any) -> Tensors:
        """The optimal `variables`. It takes the arguments of `solve`."""
        return self._run(values, **options)[0][:-1]

    @torch.compiler.disable
    def solve(self, *values: Any, **options: Any) -> tuple[Tensors, Solution]:
        """The optimal `variables`, and the solution of the cone program.

        Args:
            values: One tensor for each parameter. Leading batch axes broadcast.
            options: `solver_args`, `smoothing` and `gradient_smoothing` as in JAX, and two more.
                `warm_start` is an earlier `Solution`, or True for this layer's last one. `throw`
                is None to raise `SolveError` if a member has no answer and warn if one is
                `inaccurate`, True to raise for both, or False for NaN in the members that failed.

        Returns:
            A tuple of tensors, and a `Solution` of tensors, in which `objective` is differentiable.
        """
        (*variables, objective), solution = self._run(values, **options)
        solution = _in_torch(solution, objective.device)
        return tuple(variables), eqx.tree_at(lambda s: s.objective, solution, objective)

    @torch.compiler.disable
    @jax.enable_x64(True)
    def check_derivative(self, *values: Any, **options: Any) -> DerivativeReport:
        """As `scpjax.cvxpy.Layer.check_derivative`, with tensors in and out."""
        tensors, _ = _of_one_precision(values)
        refuse_after_fork()
        report = self._layer.check_derivative(*_in_numpy(tensors), **_in_numpy(options))
        return _in_torch(report, bridge.home_of(tensors))

    def explain(self, batch: int = 1) -> Explanation:
        """What a call on a batch of this size would do, as in `scpjax.explain`."""
        return self._layer.explain(batch)

    @torch.compiler.disable
    @jax.enable_x64(True)
    def _run(
        self,
        values: Sequence[Any],
        *,
        solver_args: SolverArgs | None = None,
        warm_start: Solution | bool | None = None,
        smoothing: float | None = None,
        gradient_smoothing: float | None = None,
        throw: bool | None = None,
    ) -> tuple[Tensors, Solution]:
        """The variables and then the objective as tensors, and the solution in NumPy."""
        smoothings = (smoothing, gradient_smoothing)
        if any(getattr(value, "requires_grad", False) for value in smoothings):
            raise TypeError("A smoothing width cannot be trained from PyTorch. Pass a number.")
        refuse_after_fork()
        layer, (tensors, dtype) = self._layer, _of_one_precision(values)
        is_trained = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        # The caller may overwrite its own before the backward pass.
        tensors = tuple(tensor.clone() for tensor in tensors) if is_trained else tensors
        parts = layer._data.check(_in_numpy(tensors))
        batch, _ = layer._shapes("warm_start", None, parts)
        if starts_warm := warm_start is True:
            fits = self._last is not None and self._last.status.shape == batch
            warm_start = self._last if fits else None
        call = layer._bind(dtype, solver_args, *_in_numpy((warm_start, *smoothings)))
        with wishing(starts_warm=starts_warm):
            members, warm, _ = call.on_the_host(parts, self._devices(), is_differentiated=True)

        # Both programs compile at once, so that turning gradients on later compiles nothing.
        derivative = members.derivative()
        outputs, solution, found = members.solve(warm, keeps_found=is_trained)
        self._last = solution = in_shape(solution, batch)
        if throw is None or throw:
            precision, fault = (
                Precision.choose(dtype, call.solver.precision),
                layer._fault(parts, solution.status),
            )
            _report(solution.status, bool(throw), precision, call.solver.tol, fault)
        results = [bridge.to_torch(output, bridge.home_of(tensors)) for output in outputs]
        if is_trained:
            fixed = arrays_in((members.members._replace(data=None), found))
            results = bridge.attach(derivative, results, fixed, self._flat(tensors, batch))
        return tuple(result.reshape(batch + result.shape[1:]) for result in results), solution

    def _flat(self, tensors: Tensors, batch: tuple[int, ...]) -> list[torch.Tensor]:
        """The real parts of the values, each with one axis of members unless all share it."""
        flat = []
        for slot, tensor in zip(self._layer._data.slots, tensors, strict=True):
            if tensor.shape != slot.shape:
                tensor = tensor.expand(batch + slot.shape).reshape(math.prod(batch), *slot.shape)
            if slot.is_complex:
                flat += [tensor.real, tensor.imag if tensor.is_complex() else 0 * tensor]
            else:
                flat.append(tensor)
        return flat

    def _devices(self) -> list[Any]:
        """On a CPU, threads take the place of devices."""
        mesh = self._layer._mesh
        devices = list(mesh.local_devices) if isinstance(mesh, Mesh) else jax.local_devices()[:1]
        return devices[:1] if devices[0].platform == "cpu" else devices

    def __getstate__(self) -> dict[str, Any]:
        # The last solution is only a cache.
        return super().__getstate__() | {"_last": None}

    def _load_from_state_dict(self, state: Any, prefix: str, *arguments: Any, **more: Any) -> None:
        # A checkpoint from cvxpylayers holds the model's constants, which this layer has already.
        constant = re.compile(rf"{re.escape(prefix)}([PqA]|_[PqA]_csr\.\w+)")
        for key in list(filter(constant.fullmatch, state)):
            del state[key]
        super()._load_from_state_dict(state, prefix, *arguments, **more)


def _of_one_precision(values: Sequence[Any]) -> tuple[Tensors, type]:
    """Dense tensors, all of double precision if a given tensor is, and otherwise of single."""
    inexact = [
        value.dtype.to_real()
        for value in values
        if isinstance(value, torch.Tensor) and (value.is_floating_point() or value.is_complex())
    ]
    is_wide = torch.float64 in (inexact or [torch.get_default_dtype()])
    real = torch.float64 if is_wide else torch.float32

    def converted(index: int, value: Any) -> torch.Tensor:
        if not isinstance(value, torch.Tensor):
            try:
                # NumPy reads a Python number in float64, where PyTorch would round it.
                value = torch.from_numpy(np.array(value))
            except (TypeError, ValueError, RuntimeError) as error:
                raise TypeError(f"Value {index} is not a tensor or an array: {error}") from None
        return value.to_dense().to(real.to_complex() if value.is_complex() else real)

    tensors = tuple(converted(*pair) for pair in enumerate(values))
    return tensors, np.float64 if is_wide or not values else np.float32


def _in_numpy(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: bridge.to_numpy(a) if isinstance(a, torch.Tensor) else a, tree)


def _in_torch(tree: PyTree, device: torch.device) -> PyTree:
    return jax.tree.map(lambda leaf: bridge.to_torch(np.array(leaf), device), tree)


def _report(
    statuses: Int[np.ndarray, "..."],
    strict: bool,
    precision: Precision | None,
    tol: float | None,
    fault: str | None = None,
) -> None:
    """Raise for a member with no answer. One that is `inaccurate` warns, unless `strict`."""
    worst = Status(int(statuses.max(initial=0)))
    if worst == Status.optimal:
        return
    members = np.argwhere(statuses == worst)
    where = f" for {len(members)} of {statuses.size} members, first at {members[0].tolist()}"
    cause = fault if fault and worst == Status.invalid_data else advice(worst, precision, tol)
    message = f"The solve ended as `{worst.name}`{where if statuses.ndim else ''}. {cause}"
    if worst == Status.inaccurate and not strict:
        warn(message)
    else:
        raise SolveError(f"{message} To go on and read the statuses, use solve(..., throw=False).")
