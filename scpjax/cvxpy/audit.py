"""Compare a layer's maps with what CVXPY itself makes of the model, at random values."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from scpjax.cvxpy.internals import Data, Reduced, entries_of, holding, not_understood
from scpjax.cvxpy.inward import Affine, DataMap, Slot
from scpjax.cvxpy.outward import Output, dense
from scpjax.cvxpy.target import ParametricTarget, Target, cone_of
from scpjax.linalg.sparse import Pattern

# Both sides add the same terms, in another order. They may differ by this share of the terms' size.
AUDIT_TOL = 1e-9


def audit(
    problem: cp.Problem,
    parameters: Sequence[cp.Parameter],
    variables: Sequence[cp.Variable],
    reduced: Reduced,
    inward: DataMap,
    outputs: Sequence[Output],
    **options: Any,
) -> None:
    """Raise unless they agree. A new reduction also shows up a value that CVXPY has built in."""
    rng = np.random.default_rng(0)
    values = [_drawn(*pair, rng) for pair in zip(parameters, inward.slots, strict=True)]
    with holding(parameters, values):
        # CVXPY evaluates some atoms as it goes, and refuses values outside their domains.
        with contextlib.suppress(ValueError):
            reduced = Reduced(problem, ParametricTarget(), **options) if parameters else reduced
        pairs = zip(inward.slots, values, strict=True)
        flat = [slot.flatten(slot.split(value), np) for slot, value in pairs]
        wrong = next(_wrong_data(inward, flat, reduced.data(Target())), None) or next(
            _wrong_variables(variables, outputs, reduced, rng.uniform(1, 2, reduced.columns)), None
        )
    if wrong:
        raise RuntimeError(not_understood(f"for this model, the layer's {wrong} is not CVXPY's"))


def _drawn(parameter: cp.Parameter, slot: Slot, rng: np.random.Generator) -> np.ndarray:
    """A value with all the parameter's attributes, and with no other zeros or ties."""
    attributes, (real, imaginary) = parameter.attributes, rng.uniform(1, 2, (2, *parameter.shape))
    value = real * (not parameter.is_imag()) + (1j * imaginary if parameter.is_complex() else 0)
    if slot.is_mirrored:
        # A heavy diagonal makes it definite.
        order = parameter.shape[-1]
        value = (value + value.conj().mT) / 2 + 3 * order * np.eye(order)
    if attributes["NSD"] or parameter.is_nonpos():
        value = -value
    if attributes["integer"] or attributes["boolean"]:
        value = np.ones_like(value) if attributes["boolean"] else np.round(value)
    if parameter.bounds is not None:
        low, high = (np.broadcast_to(dense(bound), parameter.shape) for bound in parameter.bounds)
        if slot.is_mirrored:
            low, high = np.maximum(low, low.mT), np.minimum(high, high.mT)
        value = np.clip(value, low, high)
    held, entries = np.zeros_like(value), entries_of(parameter)
    held[entries] = np.asarray(value)[entries]
    return held


def _wrong_data(inward: DataMap, flat: list[np.ndarray], data: Data) -> Iterator[str]:
    def agrees(affine: Affine, wanted: Any) -> bool:
        found, wanted = affine.on_the_host(flat), np.ravel(wanted)
        sizes = np.nan_to_num(abs(affine).on_the_host([abs(part) for part in flat]), posinf=0)
        return found.shape == wanted.shape and np.allclose(
            found, wanted, 0, AUDIT_TOL * sizes, True
        )

    def matrix_agrees(ours: tuple[Affine, Pattern] | None, wanted: Any) -> bool:
        count = 0 if wanted is None else wanted.count_nonzero()
        if ours is None or not len(ours[1].rows):
            return count == 0
        affine, pattern = ours
        if wanted is None or wanted.shape != pattern.shape:
            return False
        entries = scipy.sparse.csr_array(wanted)[pattern.rows, pattern.columns]
        return np.count_nonzero(entries) == count and agrees(affine, entries)

    verdicts = {
        "cone": inward.cone == cone_of(data.cones) and inward.cone.dim == len(data.b),
        "q": agrees(inward.q, data.q),
        "b": agrees(inward.b, data.b),
        "offset": agrees(inward.offset, data.offset),
        "A": matrix_agrees(inward.A, data.A),
        "P": matrix_agrees(inward.P, data.P),
    }
    return (name for name, is_right in verdicts.items() if not is_right)


def _wrong_variables(
    variables: Sequence[cp.Variable], outputs: Sequence[Output], reduced: Reduced, x: np.ndarray
) -> Iterator[str]:
    """The maps to the duals need no audit, since they are read off CVXPY's own way back."""
    recovered = reduced.recovered(x)
    for variable, output in zip(variables, outputs, strict=True):
        # CVXPY would clip these at a positive x.
        is_clipped = variable.is_nonpos() or variable.bounds is not None
        if output.field == "x" and variable.size and variable.id in recovered and not is_clipped:
            found, wanted = output.on_the_host(x), dense(recovered[variable.id])
            if not np.allclose(found.ravel(), wanted.ravel(), AUDIT_TOL, 0):
                yield f"value of {variable.name()}"
