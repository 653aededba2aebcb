"""The kernels in the compiled value and gradient of a batch, by their place in the source.

XLA compiles each fusion on its own, so their number decides the wait for a first call.
"""

import argparse
import collections
import pathlib
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax

import scpjax as sj
from benchmarks.batch.cases import FAMILIES, MODELS, Case, default_size
from benchmarks.batch.ours import program_for
from benchmarks.commands import machine, table
from scpjax.cli.arguments import SOLVERS

PACKAGE = f"{pathlib.Path(sj.__file__).parent}/"
# These work for a caller, to whom their kernels are charged.
HELPERS = (
    "algebra/",
    "fusion/",
    "linalg/matrix",
    "linalg/rotated",
    "linalg/sparse/matrix",
    "xla/",
)


class Place(NamedTuple):
    file: str
    function: str


def compiled_text(name: str, solver: str = "automatic") -> str:
    """The optimised program for a family or a model, at its usual batch size."""
    with jax.enable_x64(True):
        function, arguments = program_for(Case(name, default_size(name), "gradient"), solver)
        return function.lower(*arguments).compile().as_text()


def places(text: str) -> list[Place]:
    """For each fusion, the innermost function of the package that it was traced in."""
    files, functions, locations, frames = (
        _section(text, name)
        for name in ("FileNames", "FunctionNames", "FileLocations", "StackFrames")
    )

    def stack(frame: int) -> Iterator[Place]:
        while frame in frames:
            location, parent = map(int, re.findall(r"=(\d+)", frames[frame]))
            file, function, *_ = map(int, re.findall(r"=(\d+)", locations[location]))
            yield Place(files[file].strip('"'), functions[function].strip('"'))
            # XLA prints the number of a parent one too high.
            frame = parent - 1

    def place(line: str) -> Place:
        frame = re.search(r"stack_frame_id=(\d+)", line)
        own = [
            Place(file.removeprefix(PACKAGE), function.partition(".<locals>")[0])
            for file, function in stack(int(frame[1]) if frame else 0)
            if file.startswith(PACKAGE)
        ]
        callers = [place for place in own if not place.file.startswith(HELPERS)]
        return next(iter(callers or own), Place("elsewhere", ""))

    # A matrix product was no fusion before JAX 0.12.2, which wraps each in one.
    fusions = (line for line in text.splitlines() if " fusion(" in line)
    return [place(line) for line in fusions if "calls=%wrapped_dot" not in line]


def _section(text: str, name: str) -> dict[int, str]:
    found = re.search(rf"^{name}\n((?:\d+ .*\n)*)", text, re.MULTILINE)
    entries = (line.split(" ", 1) for line in found[1].splitlines()) if found else ()
    return {int(number): entry for number, entry in entries}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.kernels", description=__doc__)
    parser.add_argument("cases", nargs="+", choices=FAMILIES | MODELS, metavar="case")
    parser.add_argument("--solver", choices=SOLVERS, default="automatic")
    parser.add_argument("--functions", action="store_true", help="count by function, not by file")
    options = parser.parse_args(arguments)
    counts = [
        collections.Counter(
            " ".join(place) if options.functions else place.file
            for place in places(compiled_text(name, options.solver))
        )
        for name in options.cases
    ]
    rows = [[key, *(str(own[key]) for own in counts)] for key in sorted(set().union(*counts))]
    rows.append(["all", *(str(own.total()) for own in counts)])
    print(f"{machine()}\n\n{table(['place', *options.cases], rows)}")


if __name__ == "__main__":
    main()
