"""Ask XLA to compile long loops as single kernels, which on a CPU can halve their time.

Up to JAX 0.12.1 a loop's length is no obstacle to that. Later releases leave out loops of over 64
kernels. They grant a request, unless the loop calls a library or has large kernels to spread over
threads. So we ask for a whole batch, and again for the loops of a member.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Literal, jaxpr_as_fun, jaxprs_in_params
from jaxtyping import Array

from scpjax.xla.internals import MERGES_LONG_LOOPS
from scpjax.xla.kernel import requested_as_one_kernel
from scpjax.xla.routing import ArrayFunction
from scpjax.xla.varying import equations

# A loop with fewer equations is short enough for XLA to merge unasked.
LONG_LOOP = 300
LIBRARY_CALLS = {"cholesky", "eigh", "geqrf", "triangular_solve"}


def merged(function: ArrayFunction) -> ArrayFunction:
    """The function as one kernel, if it has a long loop and could be that."""

    def run(*operands: Array) -> Sequence[Array]:
        traced = jax.make_jaxpr(function)(*operands)
        if _is_worth_merging(traced.jaxpr.eqns):
            return requested_as_one_kernel(jaxpr_as_fun(traced), *operands)
        return jaxpr_as_fun(traced)(*operands)

    return function if MERGES_LONG_LOOPS else run


def with_merged_loops(function: ArrayFunction) -> ArrayFunction:
    """The same for its outer loops alone, so XLA can still move other work out of a batch."""

    def run(*operands: Array) -> Sequence[Array]:
        traced = jax.make_jaxpr(function)(*operands)
        jaxpr, given = traced.jaxpr, [*traced.consts, *operands]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            primitive, origin = equation.primitive, equation.source_info.traceback
            bind = functools.partial(primitive.bind, **primitive.get_bind_params(equation.params))
            if primitive.name == "while" and _is_worth_merging([equation]):
                bind = functools.partial(requested_as_one_kernel, bind)
            with equation.ctx.manager, source_info_util.user_context(origin):
                found = bind(*map(read, equation.invars))
            results = found if primitive.multiple_results else [found]
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    return function if MERGES_LONG_LOOPS else run


def _is_worth_merging(outermost: Sequence[JaxprEqn]) -> bool:
    """A request that fails still costs copies, and in one that is granted a product is slow."""
    found = [*outermost]
    for equation in outermost:
        found += [inner for part in jaxprs_in_params(equation.params) for inner in equations(part)]
    has_loop = any(equation.primitive.name == "while" for equation in found)
    return has_loop and len(found) >= LONG_LOOP and not any(map(_needs_a_library, found))


def _needs_a_library(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "dot_general":
        return equation.primitive.name in LIBRARY_CALLS or bool(equation.effects)
    shapes = (getattr(operand.aval, "shape", ()) for operand in equation.invars)
    return all(sum(size != 1 for size in shape) > 1 for shape in shapes)
