"""Which values in a jaxpr differ between the members of a batch."""

import functools
import weakref
from collections.abc import Iterator
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params

Flags = tuple[bool, ...]

# Equations that only call a jaxpr, and the parameter that holds it.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
# Each level of nested loops asks about all the levels within it, so the answers are remembered.
_KNOWN: weakref.WeakKeyDictionary[Any, dict[Flags, Flags]] = weakref.WeakKeyDictionary()


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The equations at every depth."""
    for equation in jaxpr.eqns:
        yield equation
        for part in jaxprs_in_params(equation.params):
            yield from equations(part)


def body_of(call: JaxprEqn) -> Any:
    return call.params[CALLS[call.primitive.name]]


def results_vary(equation: JaxprEqn, varies: Flags) -> Flags:
    """Which results of an equation vary, given which operands do."""
    name = equation.primitive.name
    if not any(varies):
        return (False,) * len(equation.outvars)
    if name in CALLS:
        return through(body_of(equation), varies)
    if name == "cond" and not varies[0]:
        branches = (through(branch, varies[1:]) for branch in equation.params["branches"])
        return tuple(map(any, zip(*branches, strict=True)))
    if name == "while" and not is_mapped_loop(equation):
        return carried(equation, varies)[0]
    if name == "scan":
        split, count = scan_counts(equation)
        before, rows = varies[:split], varies[split + count :]
        return _settled(equation.params["jaxpr"], before, varies[split : split + count], rows)
    return (True,) * len(equation.outvars)


def is_mapped_loop(equation: JaxprEqn) -> bool:
    """Whether it is a `while` that an inner `vmap` has given an array for a predicate."""
    return equation.primitive.name == "while" and bool(
        equation.params["cond_jaxpr"].out_avals[0].shape
    )


def carried(loop: JaxprEqn, varies: Flags, live: Flags | None = None) -> tuple[Flags, bool]:
    """Which carries of a `while` vary, and whether its trip count does.

    That count makes the carries vary that are `live` after the loop, which by default are all.
    """
    split = loop.params["cond_nconsts"]
    count = split + loop.params["body_nconsts"]
    settled = functools.partial(_settled, loop.params["body_jaxpr"], varies[split:count])
    carry = settled(varies[count:], ())
    (diverges,) = through(loop.params["cond_jaxpr"], varies[:split] + carry)
    if diverges:
        carry = settled(tuple(map(max, carry, live or [True] * len(carry))), ())
    return carry, diverges


def scan_counts(scan: JaxprEqn) -> tuple[int, int]:
    """How many constants and carries a scan has. JAX's versions record them in different ways."""
    body = scan.params["jaxpr"]

    def unsliced(outer: Any, inner: Any) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    carries = unsliced(scan.outvars, body.out_avals)
    return unsliced(scan.invars, body.in_avals) - carries, carries


def _settled(body: Any, before: Flags, carry: Flags, after: Flags) -> Flags:
    """The flags of a loop body's results, once those of its carries no longer change."""
    while True:
        results = through(body, before + carry + after)
        grown = tuple(a or b for a, b in zip(carry, results, strict=False))
        if grown == carry:
            return carry + results[len(carry) :]
        carry = grown


def through(jaxpr: Any, flags: Flags) -> Flags:
    """Which results of a jaxpr depend on the marked operands."""
    inner = getattr(jaxpr, "jaxpr", jaxpr)
    known = _KNOWN.setdefault(inner, {})
    if flags in known:
        return known[flags]
    varying = {variable for variable, flag in zip(inner.invars, flags, strict=True) if flag}

    def read(atoms: Any) -> Flags:
        return tuple(not isinstance(atom, Literal) and atom in varying for atom in atoms)

    for equation in inner.eqns:
        results = zip(equation.outvars, results_vary(equation, read(equation.invars)), strict=True)
        varying.update(variable for variable, flag in results if flag)
    return known.setdefault(flags, read(inner.outvars))
