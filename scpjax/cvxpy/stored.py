"""A layer's parts as plain data, so that its pickle names no private class."""

import weakref
from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh

from scpjax.cvxpy.inward import Affine, DataMap, Slot
from scpjax.cvxpy.options import Options
from scpjax.cvxpy.outward import Gather, Output
from scpjax.cvxpy.terms import KeptAtoms, Term
from scpjax.linalg.sparse import Pattern
from scpjax.runtime.mesh import MeshRecord

# The names are part of the stored format, and stay as they are if a class is renamed.
CLASSES: dict[str, Any] = {
    "data": DataMap,
    "parameter": Slot,
    "affine": Affine,
    "output": Output,
    "gather": Gather,
    "mesh": MeshRecord,
    "options": Options,
    "pattern": Pattern,
    "term": Term,
    "terms": KeptAtoms,
}
TAG = "scpjax"
PARTS = "_data", "_outputs", "_mesh", "_options"

# The parts compare by identity. Copies of a layer that share them, as an optimiser's state does
# with its model, must share them again after loading. So they share one stored form.
_forms: weakref.WeakKeyDictionary[DataMap, dict[str, Any]] = weakref.WeakKeyDictionary()


def state_of(fields: dict[str, Any]) -> dict[str, Any]:
    """What a pickle holds of a layer with these fields."""
    parts = {name: fields[name] for name in PARTS if name in fields}
    if (form := _forms.get(fields["_data"])) is None:
        form = _forms[fields["_data"]] = {"parts": _plain(parts)}
    return {name: value for name, value in fields.items() if name not in PARTS} | {"_model": form}


def fields_of(state: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `state_of`. Releases up to f80c824 pickled the parts themselves."""
    fields = dict(state)
    if (form := fields.pop("_model", None)) is not None:
        if "loaded" not in form:
            form["loaded"] = _rebuilt(form["parts"])
        fields |= form["loaded"]
    mesh = fields["_mesh"]
    return fields | {"_mesh": mesh.restored() if isinstance(mesh, MeshRecord) else mesh}


def _plain(value: Any) -> Any:
    """The value, with a tagged dictionary for each instance of those classes."""
    value = MeshRecord.of(value) if isinstance(value, Mesh) else value
    name = next((name for name, kind in CLASSES.items() if type(value) is kind), None)
    if name is None:
        return _each(_plain, value)
    if isinstance(value, Options):
        return {TAG: name, "defaults": value.defaults}
    if isinstance(value, Pattern):
        return {TAG: name, "rows": value.rows, "columns": value.columns, "shape": value.shape}
    return {TAG: name, **_plain(value._asdict() if hasattr(value, "_asdict") else vars(value))}


def _rebuilt(value: Any) -> Any:
    """The inverse of `_plain`."""
    fields = _each(_rebuilt, value)
    if not isinstance(fields, dict) or TAG not in fields:
        return fields
    if (kind := CLASSES[fields.pop(TAG)]) is not DataMap:
        return kind(**fields)
    data = object.__new__(DataMap)
    vars(data).update(fields)
    return data


def _each(function: Callable[[Any], Any], value: Any) -> Any:
    if type(value) is dict:
        return {key: function(entry) for key, entry in value.items()}
    return type(value)(map(function, value)) if type(value) in (list, tuple) else value
