"""Reductions that are taken together, and scalars that travel as one vector."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from scpjax.fusion import Flag, Packed, dot, highest, length, lowest, norm, together


def test_reductions_of_any_lengths_are_one_kernel():
    x, y = np.linspace(-3, 2, 100), np.array([3e200, -4e200])

    def measure(x, y):
        return together(norm(x), {"dot": dot(x, x)}, lowest(x + 5), length(y), highest(x[:0]), 7)

    found = jax.tree.leaves(jax.jit(measure)(x, y))
    assert_allclose(found, [3, x @ x, 2, 5e200, 0, 7])
    assert jax.jit(measure).lower(x, y).compile().as_text().count(" reduce(") == 1


def test_entries_keep_their_names_and_may_be_infinite():
    entries = {f"entry{index}": float for index in range(11)}
    record = type("Record", (Packed,), {"__annotations__": {"done": Flag, **entries}})
    values = dict(zip(entries, [np.inf, *range(9), -np.inf], strict=True))
    found = jax.jit(lambda values: record.of(float, **values).replace(done=True))(values)
    assert found.done.dtype == bool and found.done
    assert {name: getattr(found, name) for name in entries} == values
    with pytest.raises(TypeError, match="no entry other"):
        found.replace(other=1)
