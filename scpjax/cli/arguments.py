"""The command's options."""

import argparse
import contextlib
import importlib.metadata
import math
from typing import NoReturn

from scpjax.io.formats import FORMAT_NAMES
from scpjax.solvers.settings import Automatic, ConeSolver, ExponentialMultiplier, InteriorPoint

SOLVERS: dict[str, type[ConeSolver]] = {
    "automatic": Automatic,
    "multiplier": ExponentialMultiplier,
    "interior-point": InteriorPoint,
}
# The solver counts its steps in 32 bits.
MOST_STEPS = 2**31 - 1
EXIT_CODES = (
    "Exit codes: 0 solved, 1 not solved to the tolerance, 2 bad input, 3 infeasible or unbounded."
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See '{self.prog} --help'.")


def parser() -> argparse.ArgumentParser:
    """A parser that raises `ValueError` for a mistake, so that all bad input is reported alike."""
    top = _Parser(prog="scpjax", description="Solve cone programs.", epilog=EXIT_CODES)
    top.add_argument("--version", action="version", version=f"scpjax {_version()}")
    commands = top.add_subparsers(dest="command", required=True, metavar="{solve,demo}")
    for name, purpose in {
        "solve": "solve the problem in a file",
        "demo": "solve a small semidefinite program whose answer is known",
    }.items():
        command = commands.add_parser(name, help=purpose, description=purpose, epilog=EXIT_CODES)
        if name == "solve":
            file = "an SDPA, CBF, MPS or LP file, plain or gzipped, or - for standard input"
            command.add_argument("file", metavar="FILE", help=file)
            command.add_argument(
                "--format",
                type=lambda name: name.lower().removeprefix("."),
                choices=FORMAT_NAMES,
                help="the file's format (default: the end of its name)",
            )
        _add_options(command)
    return top


def _add_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--json", action="store_true", help="print the result as one JSON object")
    add("--explain", action="store_true", help="print what the solve would do, and stop")
    add("--tol", type=_tolerance, help="bound on the relative residuals and gap (default: 1e-8)")
    add("--max-steps", type=_steps, metavar="N", help="the most Newton steps to take")
    add("--time-limit", type=_seconds, metavar="SECONDS", help="the most time to iterate for")
    add("--solver", choices=SOLVERS, default="automatic", help="the method (default: automatic)")
    add("--solution", metavar="PATH", help="save the result with x, s, z and any names as JSON")
    add("--overwrite", action="store_true", help="let --solution replace an existing file")
    add(
        "--no-cache",
        action="store_true",
        help="neither use nor keep compiled programs",
    )
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show each step on standard error (default: on a terminal, unless --json)",
    )


def _tolerance(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < 1:
        raise argparse.ArgumentTypeError(f"must be a number between 0 and 1, not {text!r}")
    return value


def _seconds(text: str) -> float:
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a number of seconds, at least 0, not {text!r}")


def _steps(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= MOST_STEPS):
        raise argparse.ArgumentTypeError(f"must be an integer from 1 to {MOST_STEPS}, not {text!r}")
    return int(text)


def _version() -> str:
    try:
        return importlib.metadata.version("scpjax")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"
