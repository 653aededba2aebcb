"""Run the pieces of a batch side by side, and stop them all when one fails or Ctrl-C is pressed."""

import concurrent.futures
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax

from scpjax.runtime.context import threads

# It starts a thread only when none is idle.
_pool = concurrent.futures.ThreadPoolExecutor(1024, "scpjax")


def submit(pool: concurrent.futures.Executor, work: Callable[[], Any]) -> "Future[Any]":
    """Hand work to a pool. Once the main thread has ended, no pool takes any, so do it here."""
    try:
        return pool.submit(work)
    except RuntimeError:
        done: Future[Any] = Future()
    done.set_result(work())
    return done


def cut(count: int, width: int, lanes: int) -> list[range]:
    """The members of each piece. Pieces are left short, in whole lanes, if cores would be idle.

    That goes by the machine and not by the threads allowed, so results do not depend on those.
    """
    for_each_core = -(-count // (lanes * (os.cpu_count() or 1))) * lanes
    size = max(1, min(width, for_each_core))
    return [range(first, min(first + size, count)) for first in range(0, count, size)]


def side_by_side(
    work: Callable[[int, threading.Event], None], count: int, most: Any = None
) -> None:
    """Call `work(number, stop)` for each of `count` pieces. It should return once `stop` is set."""
    numbers, stop, x64 = iter(range(count)), threading.Event(), jax.enable_x64.value

    def worker() -> None:
        try:
            with jax.enable_x64(x64):
                for number in numbers:
                    if not stop.is_set():
                        work(number, stop)
        except BaseException:
            stop.set()
            raise

    helpers = [submit(_pool, worker) for _ in range(min(count, most or threads()) - 1)]
    try:
        worker()
        for helper in helpers:
            helper.result()
    finally:
        stop.set()
        concurrent.futures.wait(helpers)
