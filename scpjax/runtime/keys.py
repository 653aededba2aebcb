"""Names for compiled programs that mean the same in every process."""

import dataclasses
import enum
import functools
import hashlib
import os
import pathlib
import platform
import re
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.dtypes import extended

from scpjax.limits import memory_limit
from scpjax.linalg.sparse import Pattern
from scpjax.xla.internals import hidden_operands

KEYED_PACKAGES = ("jax", "jaxlib", "equinox", "numpy", "scipy")
PROCESSOR = re.compile(r"^(?:flags|Features|model name).*", re.MULTILINE)
PLAIN = (type(None), bool, int, float, str, bytes, np.dtype, np.generic, enum.Enum)


class ForeignError(TypeError):
    """A value holds a caller's own code, which a later process may have changed."""


def digest(value: Any) -> str:
    """A hash of the contents. Unlike a pickle's, it ignores caches and which parts are shared."""
    total = hashlib.sha256()
    for part in _parts(value):
        total.update(b"%d:%b" % (len(part), part))
    return total.hexdigest()


def digest_of_code(lowered: jax.stages.Lowered) -> str | None:
    """A hash of a program and of all its constants, or None if they cannot be listed."""
    constants = hidden_operands(lowered)
    if constants is None or any(jax.dtypes.issubdtype(c.dtype, extended) for c in constants):
        return None
    return digest([lowered.as_text(), *map(np.asarray, constants)])


def circumstances(device: Any) -> str:
    """All that a program depends on, beside its arguments."""
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
    hardware = device.id, device.device_kind, device.client.platform_version
    # A problem's size is checked while it is traced.
    return repr([_installation(), settings, hardware, f"{memory_limit():.2g}"])


def _parts(value: Any) -> Iterator[bytes]:
    kind = type(value)
    if isinstance(value, PLAIN):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray):
        yield from (repr((value.dtype, value.shape)).encode(), value.tobytes())
    elif isinstance(value, type):
        if value.__module__.partition(".")[0] not in ("scpjax", "builtins", "numpy"):
            raise ForeignError(value)
        yield f"{value.__module__}.{value.__qualname__}".encode()
    else:
        yield from _parts(kind)
        fields = _fields(value)
        yield b"%d" % len(fields)
        for field in fields:
            yield from _parts(field)


def _fields(value: Any) -> list[Any]:
    if isinstance(value, Pattern):
        return [value.shape, value.rows, value.columns]
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if type(value).__module__.startswith("scpjax."):
        return sorted(vars(value).items())
    raise ForeignError(value)


def _source() -> str:
    code, package = hashlib.sha256(), pathlib.Path(__file__).parents[1]
    for source in sorted(package.rglob(f"*{pathlib.Path(__file__).suffix}")):
        code.update(source.read_bytes())
    return code.hexdigest()


# It is read on import, since an upgrade may replace the files while this process runs.
SOURCE = _source()


@functools.cache
def _installation() -> str:
    try:
        processor = sorted(set(PROCESSOR.findall(pathlib.Path("/proc/cpuinfo").read_text())))
    except OSError:
        processor = [platform.node(), platform.machine()]
    versions = [sys.version, *(sys.modules[name].__version__ for name in KEYED_PACKAGES)]
    return repr([SOURCE, versions, processor])
