"""Settings and fixtures that all tests share."""

import gc
import itertools
import os
import pathlib

import hypothesis
import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tests spend their time compiling, and their problems are too small to gain from optimised code.
# The environment passes that on to the processes that tests start.
jax.config.update("jax_disable_most_optimizations", True)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
if jax.__version_info__ < (0, 11):
    # The older code generator, which later releases lack, compiles three times as fast.
    # Test workers fill the cores, so to compile a program in parts would only add work.
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}"
# Tracing makes millions of lasting objects, and to search them for cycles took a sixth of the time.
gc.set_threshold(200_000, 50, 100)
# A test that changes a constant must not meet a program that was compiled without the change.
os.environ["SCPJAX_CACHE_MB"] = "0"
# Test workers already fill the cores, and idle BLAS threads would spin on them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")

MODULES = itertools.count(1)


@pytest.fixture(autouse=True, scope="module")
def collected():
    """Compiled programs hold mappings of memory, of which Linux allows a process only so many.

    A search of the whole heap takes seconds, so most searches skip what has outlived one.
    """
    yield
    if next(MODULES) % 10 == 0:
        gc.unfreeze()
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def data():
    """The folder of public test problems, which is not part of the project."""
    beside_checkout = pathlib.Path(__file__).parents[2] / "shared" / "data"
    folder = pathlib.Path(os.environ.get("SCPJAX_DATA", beside_checkout))
    if not (folder / "reference.csv").exists():
        pytest.skip("the public test problems are absent: set SCPJAX_DATA to their folder")
    return folder


@pytest.fixture
def cache_folder(tmp_path_factory, monkeypatch):
    """Programs are kept here, and not in the home of whoever runs the tests."""
    folder = tmp_path_factory.mktemp("cache") / "scpjax"
    monkeypatch.setenv("SCPJAX_CACHE_DIR", str(folder))
    monkeypatch.delenv("SCPJAX_CACHE_MB")
    return folder


@pytest.fixture
def compilations():
    """The names of all that XLA compiles during the test."""
    names = []

    def listen(event, seconds, **details):
        if "backend_compile" in event:
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
