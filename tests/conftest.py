"""Settings and fixtures that all tests share."""

import os
import pathlib

import hypothesis
import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tests spend their time compiling, and their problems are too small to gain from optimised code.
jax.config.update("jax_disable_most_optimizations", True)

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public test problems, which is not part of the project."""
    beside_checkout = pathlib.Path(__file__).parents[2] / "shared" / "data"
    folder = pathlib.Path(os.environ.get("SCPJAX_DATA", beside_checkout))
    if not (folder / "reference.csv").exists():
        pytest.skip("the public test problems are absent: set SCPJAX_DATA to their folder")
    return folder
