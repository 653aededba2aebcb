"""`read` and `write`, and the table of formats."""

import functools
import gzip
import io
import os
from collections.abc import Callable
from typing import NamedTuple

from scpjax.io import cbf, lp_syntax, mps, mps_syntax, sdpa
from scpjax.io.model import Model
from scpjax.io.text import Footprint, atomic_file, load_text
from scpjax.limits import TooLargeError
from scpjax.problems import ConeProgram, StandardProgram

# These cover the peaks measured on files with very short and with very long lines.
TABLES = Footprint(per_byte=10, per_line=350)
MPS = Footprint(per_byte=10, per_line=700)
LP = Footprint(per_byte=50, per_line=600)


class Format(NamedTuple):
    parse: Callable[[str, str], Model]
    render: Callable[[Model], list[str]] | None
    footprint: Footprint


def _sdpa(is_complex: bool) -> Format:
    return Format(
        functools.partial(sdpa.parse, is_complex=is_complex),
        functools.partial(sdpa.render, is_complex=is_complex),
        TABLES,
    )


FORMATS = {
    ".dat-s": _sdpa(is_complex=False),
    ".sdpa": _sdpa(is_complex=False),
    ".dat-c": _sdpa(is_complex=True),
    ".cbf": Format(cbf.parse, cbf.render, TABLES),
    ".mps": Format(mps_syntax.parse, mps.render, MPS),
    ".qps": Format(mps_syntax.parse, mps.render, MPS),
    ".lp": Format(lp_syntax.parse, None, LP),
}
FORMAT_NAMES = [key.removeprefix(".") for key in FORMATS]


def extension(path: str | os.PathLike[str]) -> str:
    """The part of a file's name that gives its format."""
    return os.path.splitext(os.fspath(path).lower().removesuffix(".gz"))[1]


def read(path: str | os.PathLike[str], *, format: str | None = None) -> ConeProgram:
    """Read an SDPA, CBF, MPS or LP file, plain or gzipped.

    Args:
        path: The file.
        format: One of `dat-s`, `sdpa`, `dat-c`, `cbf`, `mps`, `qps` and `lp`. By default the end
            of the file's name gives it.

    Returns:
        A problem with sparse float64 NumPy data. Its x is the file's own variables, followed by
        any that a long CBF power cone needs. The objective of its solution is in the file's own
        sense, constant included. For an MPS or LP file it has `names`.

    Raises:
        FileFormatError: The file is damaged, or its problem is not a convex cone program.
        TooLargeError: The file, or the problem that its header announces, would exhaust memory.
    """
    with open(path, "rb") as file:
        return read_stream(file, os.fspath(path), format)


def read_stream(file: io.BufferedReader, name: str, format: str | None) -> ConeProgram:
    """`read` for a file that is open, which messages call `name`."""
    parse, _, footprint = _format(name, format)
    try:
        return parse(name, load_text(file, name, footprint)).to_problem()
    except TooLargeError:
        raise
    except MemoryError:
        raise TooLargeError(f"{name}: the memory ran out while the file was read.") from None


def write(
    problem: ConeProgram | StandardProgram,
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
) -> None:
    """Write a problem in `format` or the one that the name gives, gzipped if that ends in .gz.

    `read` gives back a problem with the same x and objective. A file at `path` is replaced in one
    step, and is left as it was if anything fails.

    Raises:
        ValueError: The format cannot hold the problem.
    """
    path = os.fspath(path)
    if (render := _format(path, format).render) is None:
        raise ValueError(f"Cannot write {path}: LP files are only read. Try .mps.")
    try:
        lines = render(Model.from_problem(problem))
    except ValueError as error:
        raise ValueError(f"Cannot write {path}: {error}") from None
    content = "\n".join([*lines, ""]).encode()
    with atomic_file(path, overwrite=True) as file:
        file.write(gzip.compress(content, mtime=0) if path.lower().endswith(".gz") else content)


def _format(path: str, format: str | None) -> Format:
    key = extension(path) if format is None else f".{str(format).lower().removeprefix('.')}"
    if key in FORMATS:
        return FORMATS[key]
    known = ", ".join(FORMAT_NAMES)
    if format is not None:
        raise ValueError(f"{path}: the format must be one of {known}, not {format!r}.")
    raise ValueError(
        f"{path}: the name gives no known format. End it in {', '.join(FORMATS)}, with or without "
        ".gz, or give the format: format= in Python, --format on the command line."
    )
