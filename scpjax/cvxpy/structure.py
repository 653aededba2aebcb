"""A layer as a family for calls outside `jit`: a structure that equal layers share, and numbers."""

import dataclasses
import functools
import weakref
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from scpjax.cvxpy.cliques import decomposition_of, reads_free
from scpjax.cvxpy.inward import DataMap
from scpjax.cvxpy.outward import Output, read_off
from scpjax.driver.call import Finished
from scpjax.plan.presolve import Presolve
from scpjax.problems import Problem
from scpjax.reductions.bounds import choose_split
from scpjax.runtime.keys import digest
from scpjax.runtime.pieces import Family
from scpjax.solution import Solution


@dataclasses.dataclass(frozen=True, eq=False)
class _Structure:
    """A layer without its numbers and names. It compares by its contents."""

    data: DataMap
    outputs: tuple[Output, ...]
    presolve: Presolve
    reads_free: bool

    @functools.cached_property
    def _digest(self) -> str:
        return digest(self)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and self._digest == other._digest


class LayerFamily(Family):
    """A member's data is the list of its values' real parts."""

    constants: PyTree
    structure: _Structure = eqx.field(static=True)

    @classmethod
    def of(cls, data: DataMap, outputs: tuple[Output, ...], dtype: np.dtype) -> "LayerFamily":
        known = _families.setdefault(data, {})
        if dtype not in known:
            blank = data.with_constants([pair and (None, {}) for pair in data.constants])
            blank.slots = [dataclasses.replace(slot, name="") for slot in data.slots]
            with jax.enable_x64(True):
                constants = jax.tree.map(lambda a: jax.device_put(a.astype(dtype)), data.constants)
            known[dtype] = cls(
                constants, _Structure(blank, outputs, presolve_of(data), reads_free(data, outputs))
            )
        return known[dtype]

    def problem_of(self, data: list[Array]) -> tuple[Problem, Presolve]:
        data_map, parts = self.structure.data.with_constants(self.constants), iter(data)
        values = [[next(parts) for _ in range(1 + slot.is_complex)] for slot in data_map.slots]
        return data_map.problem(values, self.constants[0][0].dtype), self.structure.presolve

    def results(self, finished: Finished) -> tuple[list[Array], Solution]:
        """The variables and then the objective."""
        structure = self.structure
        variables, solution = read_off(
            structure.outputs, structure.data.is_geometric, structure.reads_free, finished
        )
        return [*variables, solution.objective], solution


# A layer's numbers are freed with it.
_families: weakref.WeakKeyDictionary[DataMap, dict[Any, LayerFamily]] = weakref.WeakKeyDictionary()


def presolve_of(data: DataMap) -> Presolve:
    """It is chosen while the data that no parameter reaches are still plain to see."""
    if (known := decomposition_of(data)) is not None:
        return known
    splits = []
    jax.eval_shape(
        lambda values: splits.append(choose_split(data.problem(values))), _blank_values(data)
    )
    return splits[0]


def blank_program(data: DataMap) -> Problem:
    """A member's program, with types in the place of its arrays."""
    return jax.eval_shape(data.problem, _blank_values(data))


def _blank_values(data: DataMap) -> list[list[jax.ShapeDtypeStruct]]:
    return [[jax.ShapeDtypeStruct(s.shape, np.float32)] * (1 + s.is_complex) for s in data.slots]
