"""`solve_batch`: a batch split over devices and machines, and into chunks on each device."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, Mesh
from jax.typing import ArrayLike
from jaxtyping import PyTree

from scpjax.driver.call import Call
from scpjax.driver.checks import as_smoothing, check_call, check_problem
from scpjax.driver.intake import with_objective, with_traced_objective, without_tiny_patterns
from scpjax.driver.state import WarmStart
from scpjax.linalg.sparse import SparseMatrix
from scpjax.plan.restate import plan_for_member
from scpjax.plan.width import Room
from scpjax.problems import ConvexProgram, Problem, member_shapes
from scpjax.reductions.chordal.plan import Decomposition, choose_decomposition
from scpjax.runtime.chunks import in_chunks
from scpjax.runtime.context import eager_device
from scpjax.runtime.mesh import choose_mesh, moved_to, on_mesh
from scpjax.runtime.problems import solve_many
from scpjax.solution import Solution
from scpjax.solvers.settings import Automatic, ConeSolver
from scpjax.xla.alarm import Alarm, watched
from scpjax.xla.boundary import plain
from scpjax.xla.traced import arrays_of

Shape = tuple[int, ...]


def solve_batch(
    problem: Problem,
    solver: ConeSolver | None = None,
    *,
    warm_start: Solution | None = None,
    smoothing: ArrayLike | None = None,
    gradient_smoothing: ArrayLike | None = None,
    args_axes: PyTree[int | None] = None,
    devices: Sequence[Any] | Mesh | None = None,
    chunk_size: int | None = None,
) -> Solution:
    """Solve a batch of any size on several devices. It works under `jit`, `grad` and `jvp`.

    An array with leading axes beyond those of one problem holds a value for each member. Any other
    is shared. Devices do not communicate while they solve.

    Args:
        problem: A problem, some of whose arrays have the batch's axes in front.
        solver: As for `solve`.
        warm_start: One solution for all members, or a batch of them.
        smoothing: As for `solve`: one number, or one for each member.
        gradient_smoothing: Likewise.
        args_axes: Which parts of a `ConvexProgram`'s `args` are batched, which their rank cannot
            tell. It is 0 (batched), None (shared), or a pytree prefix of `args` that holds those.
        devices: A sequence of devices, or a mesh whose axes all divide the batch. By default, the
            mesh of `jax.set_mesh`, or else that of the data, or else all of `jax.devices()`.
        chunk_size: The most members that a device works on at once, which bounds the working
            memory of the solve and of its gradient. By default it suits the platform and problem.

    Returns:
        A `Solution` with the batch's axes in front of every array.
    """
    if not isinstance(problem, Problem):
        check_problem(problem)
    if chunk_size is not None and not (isinstance(chunk_size, numbers.Integral) and chunk_size > 0):
        raise ValueError(f"chunk_size must be a positive Python integer, not {chunk_size!r}.")
    problem = without_tiny_patterns(problem)
    call: dict[str, Any] = {"problem": problem, "warm_start": _starting_point(warm_start)}
    for name, epsilon in (("smoothing", smoothing), ("gradient_smoothing", gradient_smoothing)):
        one_each = epsilon is not None and np.ndim(epsilon) > 0
        call[name] = jnp.asarray(epsilon) if one_each else as_smoothing(name, epsilon)
    is_batched, batch = _find_batch(call, args_axes)
    mesh = choose_mesh(devices, call)
    if isinstance(problem, ConvexProgram):
        # `solve` refuses a solver that has no precision.
        wanted = getattr(solver, "precision", None)
        call["problem"], args_axes = _traced_for_a_member(problem, args_axes, len(batch), wanted)
        is_batched, _ = _find_batch(call, args_axes)
    device = eager_device(call) if mesh is None and chunk_size is None else None
    if device is not None and device.platform == "cpu":
        return _from_the_host(call, is_batched, solver, batch, device)
    if isinstance(mesh, Mesh):
        call = jax.tree.map(functools.partial(moved_to, mesh), call, is_batched)
    known = choose_decomposition(problem)
    if chunk_size is None:
        local: Any = mesh.local_devices if isinstance(mesh, Mesh) else None
        plan = plan_for_member(
            problem, Automatic.methods, known, smoothing is not None, may_split=True
        )
        chunk_size = Room.of(local or jax.local_devices()[:1]).width(plan.newton)
    limit = int(chunk_size)
    parts = eqx.partition(call, is_batched)
    return watched(functools.partial(_solve_batch, *parts, solver, batch, mesh, limit, known), call)


def _from_the_host(
    call: dict[str, Any], is_batched: PyTree, solver: Any, batch: Shape, device: Any
) -> Solution:
    def of_member(leaf: Any, flag: bool) -> Any:
        return np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape[len(batch) :]) if flag else leaf

    def whole(problem: Any, warm_start: Any, smoothing: Any, gradient_smoothing: Any) -> Call:
        warm = None if warm_start is None else WarmStart.of(warm_start)
        return Call(problem, solver, warm, smoothing, gradient_smoothing)

    member = jax.tree.map(of_member, call, is_batched)
    solver = Automatic() if solver is None else solver
    # A smoothing that is not positive gives its own member a status.
    check_call(member["problem"], solver, member["warm_start"], None, None)
    return solve_many(whole(**call), whole(**is_batched), batch, device)


@eqx.filter_jit
def _solve_batch(
    batched: PyTree,
    shared: PyTree,
    solver: ConeSolver | None,
    batch: Shape,
    mesh: Mesh | AbstractMesh | None,
    limit: int,
    known: Decomposition | None,
    alarm: Alarm,
) -> tuple[Solution, Alarm]:
    shared, static = eqx.partition(shared, eqx.is_array)
    size = math.prod(batch)

    def member(data: PyTree, shared: PyTree) -> tuple[Solution, Alarm]:
        call = Call.checked(solver=solver, **eqx.combine(data, shared, static))
        finished, heard = call.program(known)(alarm)
        return finished.whole, heard

    def on_one_device(portion: PyTree, shared: PyTree) -> tuple[Solution, Alarm]:
        return in_chunks(jax.vmap(lambda data: member(data, shared)), portion, limit)

    flat = jax.tree.map(lambda a: a.reshape(size, *a.shape[len(batch) :]), batched)
    if size == 0:
        shapes = jax.eval_shape(jax.vmap(member, (0, None)), flat, shared)
        solution = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    elif mesh is None:
        solution = on_one_device(flat, shared)
    else:
        solution = on_mesh(on_one_device, flat, shared, mesh)
    return jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), solution)


def _traced_for_a_member(
    problem: ConvexProgram, args_axes: Any, depth: int, wanted: Any
) -> tuple[ConvexProgram, list[int | None]]:
    """The problem with f traced as it is now, and the `args_axes` of its new `args`."""
    leaves, structure = jax.tree.flatten(problem.args)
    pairs = list(zip(leaves, _args_flags(problem, args_axes), strict=True))
    of_member = [plain(a).update(shape=a.shape[depth:]) if batched else a for a, batched in pairs]
    member = with_objective(problem, problem.f, jax.tree.unflatten(structure, of_member))
    f = with_traced_objective(member, wanted).f
    axes = [0 if batched else None for leaf, batched in pairs if arrays_of(leaf)]
    return with_objective(problem, f, arrays_of(problem.args)), axes


def _starting_point(warm_start: Any) -> Solution | None:
    if warm_start is None:
        return None
    if not isinstance(warm_start, Solution):
        raise TypeError(f"warm_start must be an earlier Solution, not {type(warm_start).__name__}.")
    return eqx.tree_at(lambda s: s.history, warm_start, None, is_leaf=lambda part: part is None)


def _find_batch(call: dict[str, Any], args_axes: Any) -> tuple[PyTree[bool], Shape]:
    """Which leaves are batched, and the batch shape that they agree on."""
    problem = call["problem"]
    ranks = {name: len(shape) for name, shape in member_shapes(problem).items()}
    from_args = iter(_args_flags(problem, args_axes))
    leaves, structure = jax.tree.flatten_with_path(call)
    flags, found, marked = [], {}, {}
    for (argument, *path), leaf in leaves:
        field = path[0].name if path else None
        name = f"{argument.key}{jax.tree_util.keystr(tuple(path))}"
        if argument.key != "problem":
            rank = int(field in ("x", "s", "z"))
        elif field in ranks:
            rank = 1 if isinstance(getattr(problem, field), SparseMatrix) else ranks[field]
        else:
            flags.append(field == "args" and next(from_args))
            if flags[-1]:
                marked[name] = np.shape(leaf)
            continue
        flags.append(np.ndim(leaf) > rank)
        if flags[-1]:
            found[name] = np.shape(leaf)[: np.ndim(leaf) - rank]

    depth = max(map(len, found.values()), default=1)
    found |= {name: shape[:depth] for name, shape in marked.items()}
    if not found:
        hint = " To batch over args, give args_axes." if isinstance(problem, ConvexProgram) else ""
        raise ValueError(f"No array has a batch axis. For one problem, use solve.{hint}")
    if len(batches := set(found.values())) > 1 or () in batches:
        listed = ", ".join(f"{name} has {shape or 'none'}" for name, shape in found.items())
        raise ValueError(f"Batched arrays must have the same batch axes, but {listed}.")
    return jax.tree.unflatten(structure, flags), batches.pop()


def _args_flags(problem: Problem, args_axes: Any) -> list[bool]:
    """Whether each leaf of `args` is batched. What is not an array never is."""
    if not isinstance(problem, ConvexProgram):
        if args_axes is not None:
            raise ValueError(f"args_axes is for a ConvexProgram, not a {type(problem).__name__}.")
        return []
    structure: Any
    axes, structure = jax.tree.flatten(args_axes, is_leaf=lambda axis: axis is None)
    if any(axis is not None and (type(axis) is not int or axis != 0) for axis in axes):
        raise ValueError(f"args_axes may hold only 0 and None, not {args_axes!r}.")
    try:
        parts = structure.flatten_up_to(problem.args)
    except ValueError as error:
        raise ValueError(f"args_axes must be a pytree prefix of args: {error}") from None
    return [
        axis == 0 and eqx.is_array(leaf)
        for axis, part in zip(axes, parts, strict=True)
        for leaf in jax.tree.leaves(part)
    ]
