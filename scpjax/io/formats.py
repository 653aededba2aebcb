"""`read` and `write`, which choose the format by the file's name."""

import functools
import gzip
import os
from collections.abc import Callable
from typing import NamedTuple

from scpjax.io import cbf, mps, sdpa
from scpjax.io.model import Model
from scpjax.io.text import atomic_file, load_text
from scpjax.problems import ConeProgram, StandardProgram


class Format(NamedTuple):
    parse: Callable[[str, str], Model]
    render: Callable[[Model], list[str]]


def _sdpa(is_complex: bool) -> Format:
    return Format(
        functools.partial(sdpa.parse, is_complex=is_complex),
        functools.partial(sdpa.render, is_complex=is_complex),
    )


FORMATS = {
    ".dat-s": _sdpa(is_complex=False),
    ".dat-c": _sdpa(is_complex=True),
    ".cbf": Format(cbf.parse, cbf.render),
    ".mps": Format(mps.parse, mps.render),
    ".qps": Format(mps.parse, mps.render),
}


def extension(path: str | os.PathLike[str]) -> str:
    """The part of a file's name that gives its format."""
    return os.path.splitext(os.fspath(path).lower().removesuffix(".gz"))[1]


def read(path: str | os.PathLike[str]) -> ConeProgram:
    """Read an SDPA (.dat-s, .dat-c), CBF (.cbf) or MPS (.mps, .qps) file, plain or gzipped.

    Returns:
        A problem with sparse float64 NumPy data. Its x is the file's own variables, and the
        objective of its solution is in the file's own sense, constant included.

    Raises:
        FileFormatError: The file is damaged, or its problem is not a symmetric cone program.
        TooLargeError: Its header announces a problem that would exhaust memory.
    """
    path = os.fspath(path)
    # A missing file is the likelier mistake, so it is reported before a strange name.
    os.stat(path)
    return _format(path).parse(path, load_text(path)).to_problem()


def write(problem: ConeProgram | StandardProgram, path: str | os.PathLike[str]) -> None:
    """Write a problem in the format that the name gives, gzipped if it ends in .gz.

    `read` gives back a problem with the same x and objective. A file at `path` is replaced in one
    step, and is left as it was if anything fails.

    Raises:
        ValueError: The format cannot hold the problem.
    """
    path = os.fspath(path)
    render = _format(path).render
    try:
        lines = render(Model.from_problem(problem))
    except ValueError as error:
        raise ValueError(f"Cannot write {path}: {error}") from None
    content = "\n".join([*lines, ""]).encode()
    with atomic_file(path, overwrite=True) as file:
        file.write(gzip.compress(content, mtime=0) if path.lower().endswith(".gz") else content)


def _format(path: str) -> Format:
    if extension(path) not in FORMATS:
        raise ValueError(
            f"{path}: the name gives no known format. It must end in {', '.join(FORMATS)}, "
            "or in one of these and .gz."
        )
    return FORMATS[extension(path)]
