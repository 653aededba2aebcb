"""Trace the custom derivative rules in f, which can close over values that f itself never reads."""

import contextlib
import os
import pathlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import Array

from scpjax.xla import boundary
from scpjax.xla.fingerprint import CUSTOM_DERIVATIVES
from scpjax.xla.internals import FUNCTION_SOURCES, rule_source
from scpjax.xla.varying import equations

# A second derivative of a solution takes this many of f.
HIGHEST_ORDER = 3
# The higher derivatives of the rules in these places follow from their first.
TRUSTED_SOURCES = (f"{pathlib.Path(__file__).parents[1]}{os.sep}", *FUNCTION_SOURCES)


def derivatives_with_rules(jaxpr: ClosedJaxpr) -> Iterator[ClosedJaxpr]:
    """The first derivative if it applies a rule, and later ones while they apply a caller's."""
    for order in range(HIGHEST_ORDER):
        ruled = [e for e in equations(jaxpr.jaxpr) if e.primitive.name in CUSTOM_DERIVATIVES]
        if not any(map(_has_callers_rule, ruled) if order else ruled):
            return
        if (derivative := _fullest_derivative(jaxpr)) is None:
            return
        yield (jaxpr := derivative)


def _fullest_derivative(jaxpr: ClosedJaxpr) -> ClosedJaxpr | None:
    """In all arguments, or in x, or forwards in x. One that cannot be traced is in no program."""
    inexact = [i for i, a in enumerate(jaxpr.in_avals) if jnp.issubdtype(a.dtype, jnp.inexact)]
    for arguments in (inexact, [0]):
        with contextlib.suppress(Exception):
            return gradient(jaxpr, *arguments)

    def forwards(x: Array, *rest: Array) -> list[Array]:
        return jax.jvp(lambda x: jaxpr_as_fun(jaxpr)(x, *rest), [x], [x])[1]

    with contextlib.suppress(Exception):
        return jax.make_jaxpr(forwards)(*map(boundary.plain, jaxpr.in_avals))
    return None


def gradient(jaxpr: ClosedJaxpr, *arguments: int) -> ClosedJaxpr:
    """The trace of the sum of the results, and of its gradient in these arguments."""

    def total(*operands: Array) -> Array:
        first, *rest = (result.real.sum() for result in jaxpr_as_fun(jaxpr)(*operands))
        return sum(rest, first)

    function = jax.value_and_grad(total, arguments)
    return jax.make_jaxpr(function)(*map(boundary.plain, jaxpr.in_avals))


def _has_callers_rule(equation: JaxprEqn) -> bool:
    has_rule = equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")
    return has_rule and not rule_source(equation).startswith(TRUSTED_SOURCES)
