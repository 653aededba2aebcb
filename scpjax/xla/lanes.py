"""Batch rules that keep the batch on the last axis, where members lie side by side in memory.

JAX's own rules move it to the front at most operations. A rule here gives None for a case that it
does not cover, and `vmap` then serves at the price of transposes.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun
from jaxtyping import Array

from scpjax.fusion.norms import highest, reduce_axes, total
from scpjax.fusion.products import contract
from scpjax.xla.varying import through

# XLA reduces one lane at a time, and so reads each line of the cache once for every lane. Beyond
# this many rows they are reduced in pieces first, which stay in the cache.
LONG_SUM, PIECE = 256, 8
# A product of more multiplications than this, for each member, goes to a library.
SMALL_PRODUCT = 2**17
# A GPU gives each result of a reduction 8 kB of shared memory, and refuses a kernel with over 48.
RESULTS_AT_ONCE = 5

ENTRYWISE = {
    *("abs", "add", "add_any", "and", "atan2", "clamp", "convert_element_type", "copy", "div"),
    *("eq", "exp", "expm1", "ge", "gt", "integer_pow", "is_finite", "le", "log", "log1p"),
    *("logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow", "reduce_precision"),
    *("rem", "rsqrt", "select_n", "sign", "sqrt", "square", "stop_gradient", "sub", "xor"),
}
# These name their axes from the front, and do not mind one more at the back.
UNCHANGED = {
    *("argmax", "argmin", "concatenate", "reduce_and", "reduce_max", "reduce_min", "reduce_or"),
    *("optimization_barrier", "reduce_sum", "rev", "split", "squeeze", "stack", "unstack"),
}
# What one more axis, of `width` members and at `rank`, adds to the parameters of these.
EXTENDED: dict[str, Callable[[int, int], dict[str, Any]]] = {
    "broadcast_in_dim": lambda width, rank: {"shape": width, "broadcast_dimensions": rank},
    "pad": lambda width, rank: {"padding_config": (0, 0, 0)},
    "reshape": lambda width, rank: {"new_sizes": width, "dimensions": rank},
    "slice": lambda width, rank: {"start_indices": 0, "limit_indices": width, "strides": 1},
    "transpose": lambda width, rank: {"permutation": rank},
}


def in_lanes(
    equation: JaxprEqn, values: list[Any], varies: list[bool], width: int, on_cpu: bool
) -> Any:
    """The results of an equation for operands of which some have a last axis of members."""
    primitive, parameters = equation.primitive, dict(equation.params)
    name, shape = primitive.name, equation.outvars[0].aval.shape  # type: ignore[attr-defined]

    def full(index: int, target: tuple[int, ...] | None = None) -> Array:
        """An operand with the lanes' axis, broadcast to the shape `target` if that is given."""
        value, given = values[index], equation.invars[index].aval.shape  # type: ignore[attr-defined]
        target = given if target is None else target
        if varies[index] and target == given:
            return value
        axes = (*range(len(given)), *[len(target)] * varies[index])
        return lax.broadcast_in_dim(value, (*target, width), axes)

    if parameters.get("sharding") is not None:
        parameters["sharding"] = None
    if name in ENTRYWISE:
        # Most of them broadcast a shared scalar themselves.
        kept = [name not in ("select_n", "clamp") and not np.ndim(value) for value in values]
        operands = (values[i] if kept[i] else full(i, shape) for i in range(len(values)))
        return primitive.bind(*operands, **parameters)
    if name in ("reduce_max", "reduce_sum") and not shape and values[0].dtype.kind == "f":
        return _reduced(name == "reduce_sum", values[0].reshape(-1, width))
    if name == "reduce":
        # The second half of the operands are the initial values.
        count = len(values) // 2
        if any(varies[count:]):
            return None
        terms, starts = list(map(full, range(count))), values[count:]
        combine, axes = parameters["jaxpr"], parameters["dimensions"]
        if not on_cpu:
            return _few_at_a_time(combine, terms, starts, axes, -(-count // RESULTS_AT_ONCE))
        if terms[0].ndim == 2 and len(terms[0]) > LONG_SUM:
            pieces = map(_in_pieces, terms, starts)
            terms = primitive.bind(*pieces, *starts, **parameters | {"dimensions": (1,)})
        return primitive.bind(*terms, *starts, **parameters)
    if name in UNCHANGED:
        return primitive.bind(*map(full, range(len(values))), **parameters)
    if name in EXTENDED and not any(varies[1:]) and parameters.get("dimensions") is None:
        for key, last in EXTENDED[name](width, len(shape)).items():
            parameters[key] = None if parameters[key] is None else (*parameters[key], last)
        return primitive.bind(*values, **parameters)
    if name == "dynamic_slice" and not any(varies[1:]):
        sizes = (*parameters["slice_sizes"], width)
        return primitive.bind(*values, jnp.zeros_like(values[1]), slice_sizes=sizes)
    if name == "dynamic_update_slice" and not any(varies[2:]):
        return primitive.bind(full(0), full(1), *values[2:], jnp.zeros_like(values[2]))
    if name == "gather" and not varies[1]:
        numbers = parameters["dimension_numbers"]
        parameters["slice_sizes"] = (*parameters["slice_sizes"], width)
        offsets = (*numbers.offset_dims, len(shape))
        parameters["dimension_numbers"] = numbers._replace(offset_dims=offsets)
        return primitive.bind(*values, **parameters)
    if name.startswith("scatter") and not varies[1]:
        numbers, updates = parameters["dimension_numbers"], full(2)
        window = (*numbers.update_window_dims, updates.ndim - 1)
        parameters["dimension_numbers"] = numbers._replace(update_window_dims=window)
        return primitive.bind(full(0), values[1], updates, **parameters)
    if name == "dot_general" and not shape and max(map(np.ndim, values)) == 2 and all(varies):
        return _reduced(True, values[0] * values[1])
    if name == "dot_general":
        return _product(values, varies, *parameters["dimension_numbers"])
    return None


def _product(values: list[Array], varies: list[bool], summed: Any, batch: Any) -> Array | None:
    """A small product of any kind, as a sum of broadcasts."""
    factors = [a if flag else a[..., None] for a, flag in zip(values, varies, strict=True)]
    free = [
        [axis for axis in range(a.ndim - 1) if axis not in (*inner, *shared)]
        for a, inner, shared in zip(factors, summed, batch, strict=True)
    ]
    work = math.prod(factors[0].shape[:-1]) * math.prod(factors[1].shape[axis] for axis in free[1])
    if not 0 < work <= SMALL_PRODUCT or values[0].dtype != values[1].dtype:
        return None

    def arranged(side: int) -> tuple[Array, int]:
        """A factor with the axes of the result, and the place of the summed one among them."""
        a, kept = factors[side], [*batch[side], *free[side], factors[side].ndim - 1]
        # XLA would copy a factor in order to transpose it.
        place = summed[side][0] if len(summed[side]) == 1 and kept == sorted(kept) else None
        if place is None:
            a, place = lax.transpose(a, (*summed[side], *kept)), 0
            a = a.reshape(-1, *a.shape[len(summed[side]) :])
        first = len(batch[side]) + (0 if side else len(free[0]))
        first, added = first + (place <= first), len(free[1 - side])
        return lax.expand_dims(a, range(first, first + added)), place + added * (place >= first)

    (left, of_left), (right, of_right) = arranged(0), arranged(1)
    return contract(left, right, (of_left, of_right))


def _few_at_a_time(
    combine: Any, terms: list[Array], starts: list, axes: tuple, groups: int
) -> list | None:
    """A reduction with many results, as several with few. None if the results are not separate."""
    count, results = len(terms), []
    for group in range(groups):
        span = slice(group * count // groups, (group + 1) * count // groups)
        others = tuple(index not in range(count)[span] for index in range(count))
        if any(through(combine, others * 2)[span]):
            return None

        def combined(*sides: tuple, span: slice = span) -> tuple:
            whole = ([*starts[: span.start], *side, *starts[span.stop :]] for side in sides)
            return tuple(jaxpr_as_fun(combine)(*itertools.chain(*whole))[span])

        results += lax.reduce(tuple(terms[span]), tuple(starts[span]), combined, axes)
    return results


def _in_pieces(rows: Array, neutral: Array) -> Array:
    padded = lax.pad(rows, neutral, [(0, -len(rows) % PIECE, 0), (0, 0, 0)])
    return padded.reshape(-1, PIECE, rows.shape[1])


def _reduced(is_sum: bool, rows: Array) -> Array:
    """The sum or the maximum over the first axis, as one kernel."""
    return reduce_axes([total(rows) if is_sum else highest(rows, -np.inf)], [0])[0]
