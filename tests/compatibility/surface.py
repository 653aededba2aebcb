"""Describe the public names and the command of whichever scpjax is imported, as plain data."""

import argparse
import dataclasses
import enum
import functools
import importlib
import inspect
import pkgutil

from scpjax.cli.arguments import parser
from tests.compatibility.releases import FIRST, SECOND, THIRD

PACKAGES = {FIRST: ("scpjax", "scpjax.nn", "scpjax.cvxpy")}
PACKAGES[SECOND] = PACKAGES[THIRD] = (*PACKAGES[FIRST], "scpjax.torch")
# Paths that the manual gives, beyond the exported names.
DOCUMENTED = {
    FIRST: (
        "scpjax.algebra.cone:SimpleAlgebra",
        "scpjax.algebra.eigh:eigh",
        "scpjax.solvers.loop:Solver",
        "scpjax.cli:main",
    )
}
DOCUMENTED[SECOND] = (*DOCUMENTED[FIRST], "scpjax.nonsymmetric.block:CurvedBlock")
DOCUMENTED[THIRD] = DOCUMENTED[SECOND]
# The changelog gives each of these.
MOVED = {"scpjax.solvers.loop:Solver": "scpjax:Solver"}
SPECIAL = ("__init__", "__call__", "__matmul__", "__rmatmul__", "__neg__", "__array__")
# Members that serve the solvers or CVXPY, and that the manual does not give.
INTERNAL = {
    *("layout", "runs", "run", "rescue", "needs_rescue", "methods", "ConeSolver.split"),
    *("components", "entries", "entry_scale", "from_components", "to_components"),
    *("apply", "by_id", "can_solve", "inspect", "invert", "may_keep", "needs_values"),
    *("curvature", "decompose_stack", "dual", "gather", "kind", "misalignment"),
    *("columns_to_peirce", "coordinates", "starts_near"),
}


def exported(packages):
    """Each exported object as "package:name"."""
    return [f"{p}:{name}" for p in packages for name in importlib.import_module(p).__all__]


def parameters(function):
    """The name and kind of each parameter, and its default if it has one."""
    return [
        f"{p.name} {p.kind.name}" + ("" if p.default is p.empty else f" = {p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """The parameters of each public method, the value of each enum member, and None for data."""
    if issubclass(cls, enum.Enum):
        return {member.name: member.value for member in cls}
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    found = dict.fromkeys([*(field.name for field in fields), *getattr(cls, "_fields", ())])
    for base in cls.__mro__:
        for name, value in vars(base).items() if base.__module__.startswith("scpjax") else ():
            if f"{base.__name__}.{name}" in INTERNAL:
                continue
            if name not in found and (name in SPECIAL or not name.startswith("_")):
                is_data = isinstance(value, property | functools.cached_property)
                is_method = not is_data and callable(getattr(cls, name))
                found[name] = parameters(getattr(cls, name)) if is_method else None
    # A constructor that takes private fields is the library's own.
    if any(parameter.startswith("_") for parameter in found.get("__init__", ())):
        del found["__init__"]
    return {
        name: value
        for name, value in sorted(found.items())
        if name in SPECIAL or not (name.startswith("_") or name in INTERNAL)
    }


def describe(path):
    """The members of a class, or the parameters of a function under "__call__"."""
    value = pkgutil.resolve_name(path)
    return members(value) if inspect.isclass(value) else {"__call__": parameters(value)}


def flags(command=None):
    """For each flag and argument of the command, its number of values, default and choices."""
    found = {}
    for action in (command or parser())._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, own in action.choices.items():
                found |= {f"{name} {flag}": facts for flag, facts in flags(own).items()}
        else:
            facts = {"nargs": action.nargs, "default": action.default}
            facts["choices"] = list(action.choices or ())
            found |= dict.fromkeys(action.option_strings or [action.dest], facts)
    return found
