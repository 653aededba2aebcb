"""Whether a call is outside `jit`, and what its caller has asked of a long one."""

import contextlib
import contextvars
import dataclasses
import itertools
import math
import numbers
import os
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from scpjax.xla.internals import has_started
from scpjax.xla.routing import as_accelerator

THREADS_VARIABLE = "SCPJAX_THREADS"


@dataclasses.dataclass(frozen=True)
class Wishes:
    """How to run the solves of a block.

    Attributes:
        time_limit: Seconds of iterating, after which one more step is taken.
        verbose: Whether to tell of a long wait, or None to do so on a terminal.
        uses_store: Whether programs are kept on disk.
        starts_warm: Whether later solves are likely to have a warm start.
    """

    time_limit: float | None = None
    verbose: bool | None = None
    uses_store: bool = True
    starts_warm: bool = False

    def __post_init__(self) -> None:
        limit = self.time_limit
        if limit is not None and not (isinstance(limit, numbers.Real) and limit >= 0):
            raise ValueError(f"time_limit must be a number of seconds, at least 0, not {limit!r}.")

    @property
    def seconds(self) -> float:
        return math.inf if self.time_limit is None else self.time_limit

    @property
    def is_shown(self) -> bool:
        return is_terminal() if self.verbose is None else self.verbose


WISHES = contextvars.ContextVar("wishes", default=Wishes())  # noqa: B039


@contextlib.contextmanager
def wishing(**changes: Any) -> Iterator[None]:
    token = WISHES.set(dataclasses.replace(WISHES.get(), **changes))
    try:
        yield
    finally:
        WISHES.reset(token)


def is_terminal() -> bool:
    with contextlib.suppress(AttributeError, ValueError):
        return sys.stderr.isatty()
    return False


def threads() -> int:
    """The most threads for a batch."""
    if not (setting := os.environ.get(THREADS_VARIABLE)):
        allowed = getattr(os, "sched_getaffinity", None)
        return len(allowed(0)) if allowed else os.cpu_count() or 1
    if not (setting.isdecimal() and int(setting) > 0):
        raise ValueError(f"{THREADS_VARIABLE} must be a positive integer, not {setting!r}.")
    return int(setting)


def eager_device(arguments: PyTree) -> Any:
    """The device of a call that the host may drive, or None for one that is left to `jit`.

    That is one that is traced, or spread over devices, or under a mode of JAX's for debugging,
    or that has a PRNG key among its arrays.
    """
    refuse_after_fork()
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    modes = (
        getattr(jax.config, f"jax_{name}") for name in ("disable_jit", "debug_nans", "debug_infs")
    )
    if any(isinstance(array, jax.core.Tracer) for array in arrays) or any(modes):
        return None
    if any(jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended) for array in arrays):
        return None
    if as_accelerator.value or not jax.sharding.get_abstract_mesh().empty:
        return None
    with jax.transfer_guard("allow"):
        probe = jax.device_put(np.int32(0))
    if isinstance(probe, jax.core.Tracer):
        return None
    (device,) = probe.devices()
    return device if all(array.devices() == {device} for array in arrays) else None


_epochs = itertools.count()


@jax.jit
def _new_epoch() -> jax.Array:
    return jax.numpy.empty((next(_epochs), 0))


def epoch() -> int:
    """A number that changes whenever `jit` would trace anew: with a setting, or `clear_caches`."""
    return _new_epoch.eval_shape().shape[0]


class _Fork:
    had_started = is_child = False


def refuse_after_fork() -> None:
    if _Fork.is_child:
        raise RuntimeError(
            "This process is a fork of one that had used JAX, whose threads do not survive a fork, "
            'so a solve would hang. Start workers with "spawn" or "forkserver", as in '
            'DataLoader(..., multiprocessing_context="spawn"), or solve in the main process.'
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: setattr(_Fork, "had_started", has_started()),
        after_in_child=lambda: setattr(_Fork, "is_child", _Fork.had_started),
    )
