"""A line on standard error that says how far a long call has come."""

import math
import time
from typing import Any, Self

from scpjax.notices import note
from scpjax.runtime.context import WISHES, is_terminal

# The seconds before the first report, and between two: on a terminal, and in a log.
QUIET = 2.0
PAUSES = {True: 0.2, False: 5.0}


class StatusLine:
    """On a terminal it is rewritten in place, and wiped at the end."""

    def __init__(self, count: int, is_wanted: bool) -> None:
        self.count, self.done, self.length, self.in_place = count, [0], 0, is_terminal()
        is_shown = is_wanted and WISHES.get().is_shown
        self.due = time.perf_counter() + (QUIET if is_shown else math.inf)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.wipe()

    def wipe(self) -> None:
        if self.length:
            note(f"\r{' ' * self.length}\r", end="")
        self.length = 0

    def finished(self, members: int) -> None:
        self.done.append(members)
        if self.count > 1 and self._is_due():
            self._show(f"{sum(self.done):,} of {self.count:,} solved")

    def reached(self, step: int, error: float) -> None:
        if self._is_due():
            solved = f"{sum(self.done):,} of {self.count:,} solved, " * (self.count > 1)
            self._show(f"{solved}step {step}" + f", error {error:.1e}" * bool(error < math.inf))

    def _is_due(self) -> bool:
        return time.perf_counter() >= self.due

    def _show(self, text: str) -> None:
        self.due, line = time.perf_counter() + PAUSES[self.in_place], f"scpjax: {text}"
        if self.in_place:
            self.length = max(self.length, len(line))
            note(f"\r{line:<{self.length}}", end="")
        else:
            note(line)
