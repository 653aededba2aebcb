"""Run the command, and turn every way that it can end into a message and an exit code."""

import argparse
import contextlib
import dataclasses
import enum
import importlib.resources
import io
import json
import math
import os
import pathlib
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from scpjax.cli.arguments import SOLVERS, parser
from scpjax.cli.display import StepTable, as_text, describe, finite, summarise
from scpjax.explain import explain
from scpjax.io.formats import FORMAT_NAMES, read, read_stream
from scpjax.io.text import atomic_file
from scpjax.limits import TooLargeError
from scpjax.notices import note
from scpjax.problems import ConeProgram
from scpjax.runtime.context import wishing
from scpjax.runtime.store import size_limit
from scpjax.solution import Solution, Status
from scpjax.solve import solve

SOLUTION_FORMAT = {"format": "scpjax-solution", "format_version": 1}
DEMO_FILE = "pentagon.dat-s"
DEMO_ANSWER = math.sqrt(5)
STANDARD_INPUT = "standard input"


class Exit(enum.IntEnum):
    solved = 0
    failed = 1
    bad_input = 2
    infeasible = 3
    # A shell gives these two to a program that SIGINT or SIGPIPE has ended.
    interrupted = 130
    closed_pipe = 141


EXITS = {
    Status.optimal: Exit.solved,
    Status.primal_infeasible: Exit.infeasible,
    Status.dual_infeasible: Exit.infeasible,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `scpjax` with these arguments, or with those of the process, and give its exit code."""
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        return int(_answer(arguments))
    except KeyboardInterrupt:
        return int(Exit.interrupted)
    except OSError as error:
        # Python flushes standard output again as it exits, which would fail noisily.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return int(Exit.closed_pipe)
        note(f"scpjax: cannot write the result: {error.strerror}.")
        return int(Exit.failed)


def _answer(arguments: Sequence[str]) -> Exit:
    try:
        code, output = _run(parser().parse_args(arguments))
    except Exception as error:
        is_input = isinstance(error, ValueError | OSError | ImportError)
        code = Exit.bad_input if is_input else Exit.failed
        message = _message(error) if is_input else f"{type(error).__name__}: {_message(error)}"
        note(f"scpjax: {message}")
        failure = {"status": code.name, "objective": None, "message": message}
        output = json.dumps(failure) if "--json" in arguments else ""
    if output:
        print(output, flush=True)
    return code


def _message(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}."
    return " ".join(str(error).splitlines())


def _run(options: argparse.Namespace) -> tuple[Exit, str]:
    """The exit code, and the text for standard output."""
    is_demo = options.command == "demo"
    path = str(importlib.resources.files(__package__) / DEMO_FILE) if is_demo else options.file
    if options.solution is not None:
        if options.explain:
            raise ValueError(
                "--explain does not solve, so there is nothing for --solution to save."
            )
        _check_destination(options.solution, path, options.overwrite)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        if path == "-":
            path, problem = STANDARD_INPUT, _read_standard_input(options.format)
        else:
            problem = read(path, format=None if is_demo else options.format)
    for warning in caught:
        note(f"scpjax: warning: {warning.message}")

    if options.explain:
        with jax.enable_x64(True):
            plan = explain(problem, SOLVERS[options.solver]())
        return Exit.solved, json.dumps(dataclasses.asdict(plan)) if options.json else str(plan)

    start = time.perf_counter()
    try:
        solution = _solve(problem, options)
    except TooLargeError as error:
        raise TooLargeError(f"{path}: {error}") from None
    summary, status = summarise(solution, time.perf_counter() - start), Status(int(solution.status))
    if status == Status.invalid_data:
        cause = "its numbers overflow" if problem.P is None else "its objective is not convex"
        raise ValueError(f"{path}: the problem cannot be solved, since {cause}.")

    output = json.dumps(summary, allow_nan=False) if options.json else as_text(summary)
    if is_demo and not options.json:
        output += f"\n\nThis is the Lovasz number of the pentagon: sqrt(5) = {DEMO_ANSWER:.10g}."
    if options.solution is not None:
        try:
            _save(problem, solution, summary, options.solution, options.overwrite)
        except OSError as error:
            # The solve may have taken long, so its result is still printed.
            note(f"scpjax: the solution was not saved. {_message(error)}")
            return Exit.failed, output
    return EXITS.get(status, Exit.failed), output


def _read_standard_input(format: str | None) -> ConeProgram:
    if format is None:
        raise ValueError(f"{STANDARD_INPUT} needs --format: one of {', '.join(FORMAT_NAMES)}.")
    if sys.stdin is None:
        raise ValueError(f"{STANDARD_INPUT} is closed.")
    # A program that calls `main` may have put a stream of text alone in its place.
    stream: Any = getattr(sys.stdin, "buffer", None) or io.BytesIO(sys.stdin.read().encode())
    reader = io.BufferedReader(stream)
    try:
        return read_stream(reader, STANDARD_INPUT, format)
    finally:
        reader.detach()


def _solve(problem: ConeProgram, options: argparse.Namespace) -> Solution:
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    is_shown = on_terminal and not options.json if options.progress is None else options.progress
    settings: dict[str, Any] = {"tol": options.tol}
    if options.max_steps is not None:
        settings["max_steps"] = options.max_steps
    if is_shown:
        settings["progress"] = StepTable()
        note(describe(problem))
    # A bad size is refused whether or not it is needed.
    size_limit()
    keeps = not options.no_cache
    wishes = {"time_limit": options.time_limit, "verbose": is_shown, "uses_store": keeps}
    with wishing(**wishes), _jax_cache(keeps), _immediate_interrupt(), jax.enable_x64(True):
        solution = jax.device_get(solve(problem, SOLVERS[options.solver](**settings)))
    if is_shown:
        note("")
    return solution


@contextlib.contextmanager
def _jax_cache(is_wanted: bool) -> Iterator[None]:
    """--no-cache holds for a cache that the user has given JAX too."""
    before = jax.config.values["jax_enable_compilation_cache"]
    jax.config.update("jax_enable_compilation_cache", before and is_wanted)
    try:
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", before)


@contextlib.contextmanager
def _immediate_interrupt() -> Iterator[None]:
    """Let Ctrl-C end the process at once. Python's own handler would wait for compiled code."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _check_destination(destination: str, source: str, overwrite: bool) -> None:
    """Find out before a long solve whether its solution can be saved."""
    target = pathlib.Path(os.path.realpath(destination))
    if target.exists():
        if not target.is_file():
            raise ValueError(f"--solution needs the name of a regular file, not {destination!r}.")
        if _is_source(target, source):
            raise ValueError(f"{destination} is the problem itself. Choose another --solution.")
        if not overwrite:
            raise ValueError(f"{destination} exists. Choose another name, or add --overwrite.")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise ValueError(f"{destination} cannot be written: {error.strerror}.") from None


def _is_source(target: pathlib.Path, source: str) -> bool:
    if source != "-":
        return target.samefile(source)
    try:
        return os.path.samestat(target.stat(), os.fstat(sys.stdin.fileno()))
    except (AttributeError, OSError):
        return False


def _save(
    problem: ConeProgram, solution: Solution, summary: dict[str, Any], path: str, overwrite: bool
) -> None:
    vectors = {name: list(map(finite, np.asarray(getattr(solution, name)))) for name in "xsz"}
    named = {} if problem.names is None else problem.names.label(solution)
    for entry in (entry for group in named.values() for entry in group.values()):
        entry.update({key: finite(value) for key, value in entry.items()})
    content = json.dumps({**SOLUTION_FORMAT, **summary, **vectors, **named}, allow_nan=False)
    with atomic_file(path, overwrite=overwrite) as file:
        file.write(f"{content}\n".encode())
