"""A hashable description of a jaxpr, which is equal for two traces of the same computation.

JAX compares jaxprs by identity, so each new trace of a caller's function would compile anew.
"""

import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# These hold their derivative rules as Python functions, which are new in every trace.
CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
# Python functions that add nothing to the values: the jaxpr beside each says what is computed.
REDUNDANT_SETTINGS = {"reduce": "computation", "remat2": "policy"}


def fingerprint(value: Any) -> Hashable:
    """Describe a jaxpr or a part of one. Custom derivative rules are left out."""
    if isinstance(value, ClosedJaxpr):
        return _of_jaxpr(value.jaxpr), fingerprint(value.consts)
    if isinstance(value, Jaxpr):
        return _of_jaxpr(value)
    if isinstance(value, tuple | list):
        return type(value), *map(fingerprint, value)
    if isinstance(value, dict):
        return fingerprint(list(value.items()))
    if isinstance(value, np.ndarray | np.generic | jax.Array | float | complex):
        return _of_array(value)
    try:
        hash(value)
    except TypeError:
        return _unknown()
    return type(value).__qualname__, value


def _of_jaxpr(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def describe(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, fingerprint(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    parts: list[Hashable] = [tuple(map(describe, [*jaxpr.constvars, *jaxpr.invars]))]
    for equation in jaxpr.eqns:
        settings = dict(equation.params)
        settings.pop(REDUNDANT_SETTINGS.get(equation.primitive.name), None)
        if equation.primitive.name in CUSTOM_DERIVATIVES:
            settings = {name: part for name, part in settings.items() if not _is_rule(part)}
        atoms = map(describe, [*equation.invars, *equation.outvars])
        parts.append((equation.primitive, fingerprint(settings), *atoms))
    return *parts, tuple(map(describe, jaxpr.outvars))


def _is_rule(setting: Any) -> bool:
    return not isinstance(setting, ClosedJaxpr | Jaxpr | int)


def _of_array(array: Any) -> Hashable:
    """By its bits, since a NumPy array can change, and NaN is not equal to itself."""
    if isinstance(array, jax.Array):
        if isinstance(array, jax.core.Tracer) or not array.is_fully_addressable:
            return _unknown()
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                return array.dtype, _of_array(jax.random.key_data(array))
    array = np.asarray(array)
    return array.dtype, array.shape, _Contents(array) if array.ndim else array.tobytes()


class _Contents:
    """Equal to another that held the same bits, and only while both arrays still agree.

    A kept program may share the memory of a caller's array, and is of no use once that changes.
    """

    def __init__(self, array: np.ndarray) -> None:
        self.array, self.digest = array, hashlib.sha256(array.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Contents) or self.digest != other.digest:
            return False
        return self.array.tobytes() == other.array.tobytes()


def _unknown() -> Hashable:
    """Equal to nothing else, so that what cannot be compared is compiled anew."""
    return object()
