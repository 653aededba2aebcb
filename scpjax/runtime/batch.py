"""Solve and differentiate a batch from the host. Its arrays are NumPy's, with members first."""

import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from scpjax.driver.state import PAUSED, WAITING, Opening, WarmStart
from scpjax.plan.width import Room
from scpjax.runtime.context import WISHES, wishing
from scpjax.runtime.display import StatusLine
from scpjax.runtime.pieces import Advanced, Control, Family, Member, Piece, differentiating, solving
from scpjax.runtime.programs import ArraySlot, Executable, arrays_in, filled, program_for, slots
from scpjax.runtime.threads import cut, side_by_side
from scpjax.solution import History, Solution, Status
from scpjax.solvers.settings import ConeSolver
from scpjax.xla.alarm import ring

# A call of the program should take about this many seconds, so that Ctrl-C is soon obeyed.
SLICE = 0.5
ENDLESS = np.iinfo(np.int32).max


class BatchResults(NamedTuple):
    outputs: list[np.ndarray]
    solution: Solution
    found: PyTree


class _Standing(NamedTuple):
    """How far a piece has come.

    Attributes:
        since: The least steps of the members that go on.
        limit: `max_steps`, or less once time has run out.
    """

    since: int
    limit: int
    steps: np.ndarray
    saved: list


class Batch:
    """The members of a family. An array that they share is given as a broadcast view.

    The program of its opening is found, or begins to compile, at once.

    Args:
        count: The number of members, or None for a lone problem.
        devices: Those that take the pieces in turn.
        is_differentiated: Whether its `derivative` may be asked for.
    """

    def __init__(
        self,
        family: Family,
        solver: ConeSolver,
        members: Member,
        count: int | None,
        devices: Sequence[Any],
        is_verbose: bool = False,
        is_differentiated: bool = False,
    ) -> None:
        self.family, self.solver, self.members, self.devices = family, solver, members, devices
        self.count = 1 if count is None else count
        fixed, self._limits = solver.split()
        # The host calls a `progress` function, so the program knows nothing of it.
        self._fixed_solver = dataclasses.replace(fixed, progress=None) if solver.progress else fixed
        self._room = None if count is None else Room.of(devices, count)
        self._wishes = {"verbose": True} if is_verbose else {}
        with wishing(**self._wishes):
            opening = Opening(is_differentiated, WISHES.get().starts_warm)
            self._programs = list(map(self._finder(opening), devices))

    def _finder(self, opening: Opening | None) -> Callable[[Any], Executable]:
        """What gives the program for a device."""
        members = slots(self.members, 1)
        structure = slots(self.family), self._fixed_solver, members, self._room, opening
        return functools.partial(program_for, solving, structure)

    @functools.cached_property
    def _shared(self) -> list[list[jax.Array]]:
        arrays = arrays_in(self.family)
        return [_on(device, arrays) for device in self.devices]

    @property
    def _piece_type(self) -> Piece:
        return self._programs[0].notes

    @property
    def _pieces(self) -> list[range]:
        return cut(self.count, self._piece_type.width, self._piece_type.lanes)

    def solve(self, warm: WarmStart | None, keeps_found: bool = False) -> BatchResults:
        results: Advanced = self._programs[0].results
        wanted = results.outputs, results.solution, results.found if keeps_found else None
        wholes = [np.empty((self.count, *s.shape[1:]), s.dtype) for s in arrays_in(wanted)]
        of_members, pieces = arrays_in(self.members), self._pieces
        if warm is not None:
            kinds = zip(arrays_in(warm), arrays_in(self._piece_type.warm), strict=True)
            of_members += [given.astype(slot.dtype, copy=False) for given, slot in kinds]
        waiting: dict[int, _Standing | None] = {}

        def run(programs: list[Executable], due: dict[int, Any], seconds: float) -> float:
            """Take these pieces on from where they stand, and give the seconds that are left."""
            for program in programs:
                program.compiled.result()
            deadline, numbers = time.perf_counter() + seconds, sorted(due)

            def work(index: int, stop: threading.Event) -> None:
                number = numbers[index]
                rows, place = pieces[number], number % len(self.devices)
                piece = [_piece(array, rows, self._piece_type.width) for array in of_members]
                arguments = place, piece, len(rows), due.pop(number), deadline, stop, line
                found, standing = self._run(programs[place], *arguments)
                if standing:
                    waiting[number] = standing
                    return
                for whole, part in zip(wholes, found[1:], strict=False):
                    whole[rows.start : rows.stop] = np.asarray(part)[: len(rows)]
                line.finished(len(rows))

            side_by_side(work, len(due), 1 if self.solver.progress else self._most_threads)
            return deadline - time.perf_counter()

        with StatusLine(self.count, self.solver.progress is None) as line:
            left = run(self._programs, dict.fromkeys(range(len(pieces))), WISHES.get().seconds)
            if waiting:
                line.wipe()
                with wishing(**self._wishes):
                    run(list(map(self._finder(None), self.devices)), waiting, left)
        return BatchResults(*filled(wanted, wholes))

    def _run(
        self,
        program: Executable,
        place: int,
        piece: list,
        count: int,
        standing: _Standing | None,
        deadline: float,
        stop: threading.Event,
        line: StatusLine,
    ) -> tuple[list[jax.Array], _Standing | None]:
        """Call the program, a slice of steps at a time, until a piece is done or has to wait."""
        progress, (tol, limit) = self.solver.progress, self._limits
        cold, blank = self._blanks(place)
        fixed = piece + cold * (len(piece) == len(arrays_in(self.members)))
        since, limit, seen, saved = standing or (0, limit, np.zeros(count), blank)
        while True:
            began = time.perf_counter()
            steps = min(SLICE, deadline - began) / program.memo.get("pace", math.inf)
            until = since + (1 if progress else int(np.clip(steps, 1, ENDLESS)))
            if began >= deadline:
                # As the last of its steps, this one is measured.
                limit, until = min(limit, since + 1), ENDLESS
            control = Control(
                count, saved is blank, min(until, ENDLESS), limit, progress is not None
            )
            found = program(*self._shared[place], tol, np.array(control, np.int32), *fixed, *saved)
            try:
                report = np.asarray(found[0])[:count]
            except KeyboardInterrupt:
                jax.block_until_ready(found)
                raise
            stands, taken, records = report[:, 0], report[:, 1], report[:, 2:]
            if progress:
                for member in np.flatnonzero(taken > seen):
                    progress(int(taken[member]), History(*records[member]))
            if (most := (taken - seen).max()) > 0:
                program.memo["pace"] = (time.perf_counter() - began) / most
            since, seen, saved = until, taken, found[len(found) - len(saved) :]
            if stop.is_set() or PAUSED not in stands:
                waits = taken[stands == WAITING]
                if not len(waits):
                    return found, None
                # A whole batch may wait, and the device has room for only a few pieces.
                return found, _Standing(int(waits.min()), limit, seen, jax.device_get(saved))
            line.reached(int(taken.max()), records[:, 1:].max())

    @property
    def _most_threads(self) -> int | None:
        is_accelerated = self._room is not None and self._room.memory is not None
        return len(self.devices) if is_accelerated else None

    def _blanks(self, place: int) -> tuple[list[jax.Array], list[jax.Array]]:
        """A warm start that has no effect, and a state that is not read."""
        memo, shape = self._programs[place].memo, self._piece_type
        if "blanks" not in memo:
            warm, saved = jax.tree.map(
                lambda s: np.zeros(s.shape, s.dtype), (shape.warm, shape.saved)
            )
            warm = warm._replace(status=np.full_like(warm.status, Status.max_steps))
            memo["blanks"] = jax.device_put(
                (arrays_in(warm), arrays_in(saved)), self.devices[place]
            )
        return memo["blanks"]

    def derivative(self) -> "Derivative":
        """That of the outputs by the members' data, a list. Its program begins to compile now."""
        results: Advanced = self._programs[0].results
        fixed = slots((self.members._replace(data=None), results.found), 1)
        arrays = slots([*self.members.data, *results.outputs], 1)
        structure = slots(self.family), self._fixed_solver, fixed, arrays
        on = self.devices, self._shared, self._pieces, self._piece_type.width, self._most_threads
        derivative = Derivative(structure, (len(self.members.data),), *on)
        _ = derivative.programs
        return derivative


@dataclasses.dataclass(frozen=True, eq=False)
class Derivative:
    """A function from arrays and the cotangents of their results to the gradients in those arrays.

    It holds nothing of the members' own.
    """

    structure: tuple[Family, ConeSolver, PyTree, list[ArraySlot]]
    counts: tuple[int, ...]
    devices: Sequence[Any]
    shared: list[list[jax.Array]]
    pieces: list[range]
    width: int
    most_threads: int | None

    @functools.cached_property
    def programs(self) -> list[Executable]:
        structure = *self.structure, self.counts, self.width
        return [program_for(differentiating, structure, device) for device in self.devices]

    def again(self) -> "Derivative":
        """The derivative of this function."""
        *rest, arrays = self.structure
        structure: Any = *rest, arrays + arrays[: self.counts[-1]]
        return dataclasses.replace(self, structure=structure, counts=(*self.counts, len(arrays)))

    def __call__(self, fixed: list[np.ndarray], arrays: list[np.ndarray]) -> list[np.ndarray]:
        """An array with no axis of members is shared, and its gradient is the sum over them."""
        kinds, count = self.structure[-1], self.pieces[-1].stop if self.pieces else 0
        pairs = list(zip(arrays, kinds, strict=True))
        of_members = fixed + [np.broadcast_to(array, (count, *slot.shape)) for array, slot in pairs]
        gradients = [np.zeros(array.shape, slot.dtype) for array, slot in pairs[: self.counts[-1]]]
        is_shared = [array.ndim == len(slot.shape) for array, slot in pairs]
        programs, sums, alarms = self.programs, _InOrder(gradients), []

        def work(number: int, stop: threading.Event) -> None:
            rows, place = self.pieces[number], number % len(self.devices)
            piece = (_piece(array, rows, self.width) for array in of_members)
            found = [
                np.asarray(a)[: len(rows)] for a in programs[place](*self.shared[place], *piece)
            ]
            alarms.extend(found[len(gradients) :])
            terms = {}
            for index, (whole, part) in enumerate(zip(gradients, found, strict=False)):
                if is_shared[index]:
                    terms[index] = part.sum(axis=0)
                else:
                    whole[rows.start : rows.stop] = part
            sums.add(number, terms)

        side_by_side(work, len(self.pieces), self.most_threads)
        ring([alarm.any() for alarm in alarms])
        return gradients


class _InOrder:
    """Sums that take their terms in the order of the pieces, whichever thread is done first."""

    def __init__(self, totals: list[np.ndarray]) -> None:
        self.totals, self.lock, self.next = totals, threading.Lock(), 0
        self.waiting: dict[int, dict[int, np.ndarray]] = {}

    def add(self, number: int, terms: dict[int, np.ndarray]) -> None:
        with self.lock:
            self.waiting[number] = terms
            while self.next in self.waiting:
                for index, term in self.waiting.pop(self.next).items():
                    self.totals[index] += term
                self.next += 1


def _on(device: Any, arrays: list) -> list[jax.Array]:
    """Each array itself if it is there, so that a derivative holds no copy after its call."""
    absent = [None if isinstance(a, jax.Array) and a.devices() == {device} else a for a in arrays]
    moved = jax.device_put(absent, device)
    return [given if new is None else new for given, new in zip(arrays, moved, strict=True)]


def _piece(array: np.ndarray, rows: range, width: int) -> np.ndarray:
    """A short piece is filled up with copies of its last member, which unlike zeros f accepts."""
    if len(rows) == width:
        return np.ascontiguousarray(array[rows.start : rows.stop])
    return array[np.minimum(np.arange(rows.start, rows.start + width), rows.stop - 1)]
