"""The wait for a first call is the number of kernels, so that number has a ceiling."""

import pytest

from benchmarks.kernels import compiled_text, places
from scpjax.xla.internals import MERGES_LONG_LOOPS

# For the value and gradient of a batch.
CEILINGS = {"lp": 450, "rotation": 680, "allocation": 980}
# Where XLA must be asked to merge a loop, it cannot fold constants across the request.
FOR_REQUESTS = 0 if MERGES_LONG_LOOPS else 20


@pytest.mark.parametrize("name", CEILINGS)
def test_the_default_solver_keeps_within_its_kernels(name):
    found = places(compiled_text(name))
    assert len(found) <= CEILINGS[name] + FOR_REQUESTS
    assert {"solvers/finish.py", "solvers/stopping/judge.py"} <= {place.file for place in found}
