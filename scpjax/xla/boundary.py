"""A call whose inside has JAX settings of its own, under every transformation.

`with jax.enable_x64(True)` alone does not last: `vmap`, `grad` and lowering replay a traced
function later, outside the block, and truncate it. So the function becomes one primitive, and each
of its rules enters the settings again. The inside also sees plain arrays, whatever mesh types the
operands have, and promotes dtypes by the standard rules.

A derivative is a second call, which is linear in the tangents and repeats what it needs of the
first. Reverse mode therefore keeps nothing but the operands, and no float64 value gets out.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from scpjax.xla.internals import (
    has_tangent,
    is_batched,
    leave_expansion_to_lowering,
    lower_jaxpr,
    varying_axes,
    without_varying_checks,
)

T = TypeVar("T")
Flat = Callable[..., Sequence[Array]]

_boundary = Primitive("scpjax_boundary")
_boundary.multiple_results = True


@contextlib.contextmanager
def inside(x64: bool) -> Iterator[None]:
    """The settings behind the boundary."""
    with (
        jax.enable_x64(x64),
        jax.numpy_dtype_promotion("standard"),
        jax.sharding.use_abstract_mesh(AbstractMesh((), ())),
        without_varying_checks(),
    ):
        yield


def is_needed(x64: bool, arguments: PyTree) -> bool:
    """Whether the caller's settings or types differ from those inside in a way that matters."""
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arguments) if eqx.is_array(leaf)]
    meshes = [jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in types)]
    return (
        x64 != jax.enable_x64.value
        or jax.numpy_dtype_promotion.value != "standard"
        or any(mesh.explicit_axes for mesh in meshes)
        or any(varying_axes(kind) for kind in types)
    )


def across(function: Callable[..., T], *arguments: PyTree, x64: bool) -> T:
    """`function(*arguments)`, behind the boundary.

    The function closes over no traced value, and returns arrays of dtypes that the caller's
    settings allow. It is traced at every call, so call this under `jit`.
    """
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    operands, structure = jax.tree.flatten(arrays)

    def arranged(*operands: Array) -> PyTree:
        return eqx.combine(jax.tree.unflatten(structure, operands), rest)

    shapes = [plain(operand) for operand in operands]
    with inside(x64):
        traced, results = jax.make_jaxpr(lambda *a: function(*arranged(*a)), return_shape=True)(
            *shapes
        )
    return jax.tree.unflatten(jax.tree.structure(results), _bind(traced, operands, x64))


def plain(value: Any) -> jax.ShapeDtypeStruct:
    """The shape and dtype of an array or of its type, without a mesh."""
    kind = value if isinstance(value, jax.core.ShapedArray) else jax.typeof(value)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _call(function: Flat, operands: Sequence[Array], x64: bool) -> list[Array]:
    shapes = [plain(operand) for operand in operands]
    with inside(x64):
        traced = jax.make_jaxpr(function)(*shapes)
    return _bind(traced, operands, x64)


def _bind(traced: ClosedJaxpr, operands: Sequence[Array], x64: bool) -> list[Array]:
    # Under `shard_map`, what varies in one operand varies in all, so that gradients are summed.
    varying = frozenset().union(*(varying_axes(jax.typeof(operand)) for operand in operands))
    operands = [
        lax.pcast(operand, tuple(missing), to="varying")
        if (missing := varying - varying_axes(jax.typeof(operand)))
        else operand
        for operand in operands
    ]
    body, used = _pruned(traced, [True] * len(traced.out_avals), map(jax.typeof, operands))
    return _boundary.bind(*itertools.compress(operands, used), body=body, x64=x64)


def _pruned(body: ClosedJaxpr, wanted: list[bool], types: Any) -> tuple[ClosedJaxpr, list[bool]]:
    """The work that the wanted results need, and its operands. One that has a mesh stays."""
    types = list(types)
    carrier = _mesh_carrier(types)
    jaxpr, used = pe.dce_jaxpr(body.jaxpr, wanted, [i == carrier for i in range(len(types))])
    return ClosedJaxpr(jaxpr, body.consts), used


def _mesh_carrier(types: Sequence[Any]) -> int | None:
    """The operand from whose type the results take their mesh."""
    return next((i for i, kind in enumerate(types) if not kind.sharding.mesh.empty), None)


def _partly(body: ClosedJaxpr, operands: Sequence[Any], free: Sequence[bool]) -> Flat:
    """The body as a function of the free operands, with the others as given."""

    def function(*values: Array) -> list[Array]:
        given = iter(values)
        pairs = zip(operands, free, strict=True)
        return jaxpr_as_fun(body)(*(next(given) if is_free else a for a, is_free in pairs))

    return function


def _laid_out(value: Array, sharding: NamedSharding) -> Array:
    """A result, which is whole on every device, split as an explicit mesh demands."""
    return jax.sharding.reshard(value, sharding) if any(sharding.spec) else value


def _run(*operands: Array, body: ClosedJaxpr, x64: bool) -> list[Array]:
    with inside(x64):
        return jaxpr_as_fun(body)(*operands)


def _types(*operands: Any, body: ClosedJaxpr, x64: bool) -> tuple[list[Any], Any]:
    if (carrier := _mesh_carrier(operands)) is None:
        return body.out_avals, body.effects
    like = operands[carrier]
    whole = NamedSharding(like.sharding.mesh, PartitionSpec())
    results = [like.update(r.shape, r.dtype, r.weak_type, sharding=whole) for r in body.out_avals]
    return results, body.effects


def _lower(context: Any, *operands: Any, body: ClosedJaxpr, x64: bool) -> Any:
    return lower_jaxpr(context, body, operands, x64, inside(x64))


def _batch(operands: Any, axes: Any, *, body: ClosedJaxpr, x64: bool) -> tuple[Any, Any]:
    """Map the body. A result that no mapped operand reaches stays shared."""
    mapped: list[bool] = []

    def member(*operands: Array) -> tuple[list[Array], list[Array]]:
        results = jaxpr_as_fun(body)(*operands)
        mapped.extend(map(is_batched, results))
        return _split(results, mapped)

    def batch(*operands: Array) -> list[Array]:
        return _merged(*jax.vmap(member, tuple(axes), (0, None))(*operands), mapped)

    results = _call(batch, operands, x64)
    operand, axis = next(pair for pair in zip(operands, axes, strict=True) if pair[1] is not None)
    sharding = jax.typeof(operand).sharding
    split = sharding.update(spec=PartitionSpec(sharding.spec[axis]))
    of_members, shared = _split(results, mapped)
    results = _merged([_laid_out(result, split) for result in of_members], shared, mapped)
    return results, [0 if is_mapped else None for is_mapped in mapped]


def _jvp(operands: Any, tangents: Any, *, body: ClosedJaxpr, x64: bool) -> tuple[Any, Any]:
    results = _boundary.bind(*operands, body=body, x64=x64)
    free, count = [not isinstance(tangent, ad.Zero) for tangent in tangents], len(operands)
    moving: list[bool] = []

    def linear(*values: Array) -> list[Array]:
        def function(*varied: Array) -> list[Array]:
            results = _partly(body, values[:count], free)(*varied)
            moving.extend(map(has_tangent, results))
            return _split(results, moving)[0]

        return jax.jvp(function, _split(values[:count], free)[0], list(values[count:]))[1]

    changes = _call(linear, [*operands, *_split(tangents, free)[0]], x64)
    zeros = [ad.Zero(jax.typeof(r).to_tangent_aval()) for r in _split(results, moving)[1]]
    return results, _merged(changes, zeros, moving)


def _transpose(cotangents: Any, *operands: Any, body: ClosedJaxpr, x64: bool) -> list[Any]:
    free = [ad.is_undefined_primal(operand) for operand in operands]
    wanted = [not isinstance(cotangent, ad.Zero) for cotangent in cotangents]
    unknown, known = _split(operands, free)
    if not any(wanted):
        return [None] * len(operands)
    needed = ClosedJaxpr(pe.dce_jaxpr(body.jaxpr, wanted, True)[0], body.consts)

    def transposed(*values: Array) -> Sequence[Array]:
        linear = _partly(needed, _merged(unknown, values[: len(known)], free), free)
        return jax.linear_transpose(linear, *(plain(u.aval) for u in unknown))(
            list(values[len(known) :])
        )

    pulled = _call(transposed, [*known, *_split(cotangents, wanted)[0]], x64)
    pulled = [_laid_out(value, u.aval.sharding) for value, u in zip(pulled, unknown, strict=True)]
    return _merged(pulled, [None] * len(known), free)


def _drop_unused(wanted: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    # JAX 0.12 passes one more argument before the equation than 0.10 does.
    equation = rest[-1]
    if not any(wanted) and not equation.effects:
        return [False] * len(equation.invars), None
    body, used = _pruned(equation.params["body"], wanted, (v.aval for v in equation.invars))
    return used, equation.replace(
        invars=_split(equation.invars, used)[0],
        outvars=_split(equation.outvars, wanted)[0],
        params={**equation.params, "body": body},
        effects=body.effects,
    )


def _split(values: Sequence[Any], flags: Sequence[bool]) -> tuple[list[Any], list[Any]]:
    """The values whose flag is set, and the others."""
    pairs = list(zip(values, flags, strict=True))
    return [v for v, flag in pairs if flag], [v for v, flag in pairs if not flag]


def _merged(chosen: Sequence[Any], others: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    sources = iter(others), iter(chosen)
    return [next(sources[flag]) for flag in flags]


_boundary.def_impl(_run)
_boundary.def_effectful_abstract_eval(_types)
mlir.register_lowering(_boundary, _lower)
batching.primitive_batchers[_boundary] = _batch
ad.primitive_jvps[_boundary] = _jvp
ad.primitive_transposes[_boundary] = _transpose
pe.dce_rules[_boundary] = _drop_unused
leave_expansion_to_lowering(_boundary)
