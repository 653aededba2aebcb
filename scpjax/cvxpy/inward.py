"""The affine map from a model's parameters to the data of its cone program."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from scpjax.algebra import Cone
from scpjax.cvxpy.internals import SIGN_TOL, Reduced
from scpjax.cvxpy.target import cone_of
from scpjax.cvxpy.terms import KeptAtoms
from scpjax.fusion import lowest, norm, together
from scpjax.inputs import as_arrays
from scpjax.linalg.sparse import Pattern, SparseMatrix
from scpjax.problems import ConeProgram, Problem

Parts = list[Float[Array, "..."]]
"""The value of one parameter: its real part and, if it is complex, its imaginary part."""

# As a share of an ordinary cost, this is far below any tolerance, yet above rounding error.
LEAST_WEIGHT = 1e-12
MIRRORED_ATTRIBUTES = ("symmetric", "hermitian", "PSD", "NSD")


@dataclasses.dataclass(frozen=True)
class Slot:
    """What a layer keeps of one CVXPY parameter."""

    name: str
    shape: tuple[int, ...]
    is_complex: bool
    is_mirrored: bool
    sign: int
    has_logarithm: bool = False
    """A geometric program reads the logarithm of a coefficient, and an exponent as it is."""

    @classmethod
    def of(cls, parameter: cp.Parameter, has_logarithm: bool) -> "Slot":
        is_complex = bool(parameter.is_complex())
        is_mirrored = any(parameter.attributes[name] for name in MIRRORED_ATTRIBUTES)
        sign = 0 if is_complex else int(parameter.is_nonneg()) - int(parameter.is_nonpos())
        return cls(parameter.name(), parameter.shape, is_complex, is_mirrored, sign, has_logarithm)

    @property
    def size(self) -> int:
        """The length of the flattened value."""
        return math.prod(self.shape) * (2 if self.is_complex or self.has_logarithm else 1)

    def split(self, value: Any) -> list[Any]:
        """The real arrays in a value."""
        if value is None:
            raise TypeError(f"Parameter {self.name} must be an array, not None.")
        if scipy.sparse.issparse(value):
            value = value.toarray()
        if self.is_complex:
            value = value if hasattr(value, "imag") else jnp.asarray(value)
            return [value.real, value.imag]
        if hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.complexfloating):
            raise TypeError(f"Parameter {self.name} is real, but its value is complex.")
        return [value]

    def batch_shape(self, parts: Parts) -> tuple[int, ...]:
        shape, axes = parts[0].shape, parts[0].ndim - len(self.shape)
        if axes < 0 or shape[axes:] != self.shape:
            raise ValueError(
                f"Parameter {self.name} has shape {self.shape}, but its value has shape {shape}. "
                "Batch axes come first."
            )
        return shape[:axes]

    def flatten(self, parts: Parts, arrays: Any = jnp) -> Any:
        if self.is_mirrored:
            # CVXPY reads one triangle. Reading the Hermitian part makes the gradient Hermitian,
            # so that a training step keeps the parameter so.
            parts = [
                (part + sign * part.mT) / 2 for part, sign in zip(parts, (1, -1), strict=False)
            ]
        if self.has_logarithm:
            # An entry that is not positive is reported as a wrong sign, and has a zero gradient.
            parts = [parts[0], arrays.log(arrays.where(parts[0] > 0, parts[0], 1))]
        return arrays.concatenate([part.ravel() for part in parts])

    def fault(self, parts: list[np.ndarray]) -> str | None:
        if np.isnan(parts).any():
            return f"Parameter {self.name} holds a NaN."
        worst = self.sign * np.min(self.sign * parts[0], initial=np.inf) if self.sign else 1.0
        if self.has_logarithm and not worst > 0:
            return f"Parameter {self.name} holds {worst:g}, but must be positive under gp=True."
        if self.sign * worst < -SIGN_TOL:
            declared = "nonneg" if self.sign > 0 else "nonpos"
            return (
                f"Parameter {self.name} is declared {declared}, but holds {worst:g}, which has the "
                "wrong sign. If it is trained, clamp it after each step, or pass a softplus of it."
            )
        return None

    def has_wrong_sign(self, parts: Parts) -> Bool[Array, ""]:
        if self.has_logarithm:
            return ~jnp.all(parts[0] > 0)
        return jnp.any(self.sign * parts[0] < -SIGN_TOL)


@dataclasses.dataclass(frozen=True, eq=False)
class Affine:
    """A constant, and a linear term for each parameter that has an effect.

    The terms stay apart, so that a datum has a batch axis only if one of its own parameters does.
    """

    constant: Float[np.ndarray, " entries"]
    terms: dict[int, SparseMatrix]

    def __call__(self, flat: Sequence[Array], dtype: DTypeLike) -> Any:
        total: Any = self.constant.astype(dtype)
        for index, term in self.terms.items():
            total = term.with_data(term.data.astype(dtype)) @ flat[index] + total
        return total

    def on_the_host(self, flat: Sequence[np.ndarray]) -> np.ndarray:
        return sum((term.to_scipy() @ flat[i] for i, term in self.terms.items()), self.constant)

    def __abs__(self) -> "Affine":
        terms = {index: term.with_data(abs(term.data)) for index, term in self.terms.items()}
        return Affine(abs(self.constant), terms)


class DataMap:
    """The cone program of a model, as a JAX function of its parameters.

    If the layer keeps some atoms as `terms`, that is the program of the model without them.
    """

    is_geometric = False
    terms: KeptAtoms | None = None

    def __init__(self, reduced: Reduced, parameters: Sequence[cp.Parameter], negated: bool) -> None:
        self.is_geometric, self.negated = reduced.is_geometric, negated
        self.slots = [Slot.of(p, reduced.has_logarithm(p)) for p in parameters]
        self.cone: Cone = cone_of(reduced.cones)
        m, n, tensors = self.cone.dim, reduced.columns, reduced.tensors
        selections, width = list(map(reduced.selection, parameters)), tensors.cost.shape[1]

        def affine(rows: np.ndarray, size: int, tensor: Any, kept: Any = ...) -> Affine:
            where = (rows, tensor.col[kept])
            matrix = scipy.sparse.csr_array((tensor.data[kept], where), shape=(size, width))
            terms = {index: matrix @ selection for index, selection in enumerate(selections)}
            used = {i: SparseMatrix.from_scipy(term) for i, term in terms.items() if term.nnz}
            return Affine(matrix[:, [-1]].toarray()[:, 0], used)

        def sparse(rows: np.ndarray, size: int, *source: Any) -> tuple[Affine, Pattern]:
            places, entries = np.unique(rows, return_inverse=True)
            pattern = Pattern(places // n, places % n, (size, n))
            return affine(entries, len(places), *source), pattern

        cost = _entries(tensors.cost)
        self.q = affine(cost.row[cost.row < n], n, cost, cost.row < n)
        self.offset = affine(cost.row[cost.row == n] - n, 1, cost, cost.row == n)

        rows = _entries(tensors.constraints if m else scipy.sparse.coo_array((0, width)))
        column, row = divmod(rows.row.astype(np.int64), max(m, 1))
        in_A = column < n
        self.A = sparse((row * n + column)[in_A], m, -rows, in_A)
        self.b = affine(row[~in_A], m, rows, ~in_A)

        self.P = None
        if tensors.quadratic is not None and (square := _entries(tensors.quadratic)).nnz:
            # Half of each entry goes to its mirror image, since CVXPY accepts a quadratic form that
            # is symmetric only up to rounding.
            column, row = divmod(square.row.astype(np.int64), n)
            places = np.concatenate([row * n + column, column * n + row])
            self.P = sparse(places, n, square / 2, np.tile(np.arange(square.nnz), 2))

    @property
    def constants(self) -> list[Any]:
        """The model's numbers, as a pytree. All else is its structure."""
        affines = self.q, self.b, self.offset, self.A[0], self.P and self.P[0]
        return [affine and (affine.constant, affine.terms) for affine in affines]

    def with_constants(self, constants: list[Any]) -> "DataMap":
        other = copy.copy(self)
        other.q, other.b, other.offset, A, P = (pair and Affine(*pair) for pair in constants)
        other.A, other.P = (A, self.A[1]), self.P and (P, self.P[1])
        return other

    def fault(self, values: Sequence[Parts]) -> str | None:
        """What is wrong with one member's values, if any parameter alone is to blame."""
        pairs = list(zip(self.slots, values, strict=True))
        faults = (slot.fault([np.asarray(part) for part in parts]) for slot, parts in pairs)
        if found := next(filter(None, faults), None):
            return found
        infinite = (slot.name for slot, parts in pairs if np.isinf(parts).any())
        if name := next(infinite, None):
            return f"Parameter {name} holds an infinity, which only an upper bound may."
        in_P = [self.slots[index] for index in self.P[0].terms] if self.P else []
        if names := ", ".join(slot.name for slot in in_P if slot.is_mirrored):
            return f"The objective is not convex: check that {names} is semidefinite as declared."
        return None

    def check(self, values: Sequence[Any]) -> list[Parts]:
        """The caller's values as real arrays of one dtype."""
        if len(values) != len(self.slots):
            names = ", ".join(slot.name for slot in self.slots)
            raise TypeError(f"The layer takes values for ({names}), but got {len(values)}.")
        split = [slot.split(value) for slot, value in zip(self.slots, values, strict=True)]
        named = {
            f"{'The imaginary part of p' if imaginary else 'P'}arameter {i} ({slot.name})": part
            for i, (slot, parts) in enumerate(zip(self.slots, split, strict=True))
            for imaginary, part in enumerate(parts)
        }
        arrays = (a.todense() if isinstance(a, SparseMatrix) else a for a in as_arrays(**named))
        return [[next(arrays) for _ in parts] for parts in split]

    def __call__(self, values: Sequence[Parts], dtype: DTypeLike | None = None) -> ConeProgram:
        """The program for one member of a batch, by default in the dtype of its values."""
        dtype = dtype_of(values) if dtype is None else dtype
        pairs = list(zip(self.slots, values, strict=True))
        flat = [slot.flatten(parts) for slot, parts in pairs]
        q, b, offset = (datum(flat, dtype) for datum in (self.q, self.b, self.offset))
        A, P = (d and SparseMatrix(d[0](flat, dtype), d[1]) for d in (self.A, self.P))
        q, P = self._off_zero(flat, q, P)
        for slot, parts in pairs:
            if slot.sign:
                # The reduction relied on the sign. The NaN makes the status `invalid_data`.
                offset = jnp.where(slot.has_wrong_sign(parts), jnp.nan, jnp.asarray(offset))
        return ConeProgram(q, A, b, self.cone, P, offset.reshape(()), negated=self.negated)

    def problem(self, values: Sequence[Parts], dtype: DTypeLike | None = None) -> Problem:
        """What the layer solves for one member."""
        program = self(values, dtype)
        return program if self.terms is None else self.terms.problem(program)

    @property
    def shape(self) -> tuple[int, int]:
        """That of the problem's A."""
        m, n = self.A[1].shape
        return m, n if self.terms is None else self.terms.unknowns

    def _off_zero(self, flat: Sequence[Array], q: Any, P: Any) -> tuple[Any, Any]:
        """q and P, in which a weight of a fixed sign is never quite zero.

        Its term then still decides the variables that only it involves, and so the derivative is
        the one from the side that the sign allows. It counts only beside other terms, and in P only
        beside other curvature. Alone it would be scaled up, and could change the status.
        """
        affines = [self.q, *([self.P[0]] if self.P else [])]
        terms = [
            (place, term, slot.sign * (flat[index] == 0).astype(q.dtype))
            for place, affine in enumerate(affines)
            for index, term in affine.terms.items()
            if (slot := self.slots[index]).sign and not slot.has_logarithm
        ]
        if not terms:
            return q, P
        data = [q, P.data if P else 0 * q]
        sizes = [jnp.abs(jnp.asarray(part)) for part in data]
        (of_q, of_P), smallest = together(
            [*map(norm, sizes)],
            lowest(jnp.concatenate([jnp.where(a > 0, a, jnp.inf) for a in sizes])),
        )
        # The largest cost may be a mask, and the smallest a rounding error.
        ordinary = jnp.minimum(jnp.maximum(smallest, 1), jnp.maximum(of_q, of_P))
        largest = jnp.max(jnp.abs(jnp.concatenate([term.data for _, term, _ in terms])))
        least = LEAST_WEIGHT * ordinary / largest.astype(q.dtype)
        for place, term, signs in terms:
            weights = jnp.where((of_P > 0) | (place == 0), least, 0) * signs
            data[place] = data[place] + term.with_data(term.data.astype(q.dtype)) @ weights
        return data[0], P and P.with_data(data[1])


def dtype_of(values: Sequence[Parts]) -> np.dtype:
    """The dtype of the program for these checked values."""
    return jnp.result_type(values[0][0] if values else float)


def _entries(tensor: Any) -> scipy.sparse.coo_array:
    """With no stored zeros, which would turn an infinite bound into NaN."""
    entries = scipy.sparse.coo_array(tensor, dtype=float, copy=True)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    return entries
