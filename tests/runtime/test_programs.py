"""How many compiled programs a process holds."""

import collections
import gc
import weakref

import jax
import numpy as np

from scpjax import limits
from scpjax.runtime import programs


def doubling(size):
    return programs.Blueprint(lambda x: 2 * x, (programs.ArraySlot((size,), np.dtype(float)),))


def test_old_programs_make_way_when_mappings_of_memory_are_scarce(monkeypatch, tmp_path):
    used, allowed = tmp_path / "maps", tmp_path / "limit"
    monkeypatch.setattr(limits, "MAPPINGS", (used, allowed))
    monkeypatch.setattr(programs, "_programs", collections.OrderedDict())
    allowed.write_text("100\n")

    def compiled(size):
        program = programs.program_for(doubling, (size,), jax.devices()[0])
        return weakref.ref(program.compiled.result())

    used.write_text("mapping\n" * 40)
    held = [compiled(size) for size in range(1, 20)]
    used.write_text("mapping\n" * 60)
    held.append(compiled(20))
    gc.collect()
    assert [own() is not None for own in held] == [False] * 10 + [True] * 10
