"""The text in a file, however it was compressed and encoded, and atomic writing."""

import codecs
import contextlib
import gzip
import io
import os
import pathlib
import secrets
import shutil
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from scpjax.limits import GIGABYTE, MEMORY_VARIABLE, TooLargeError, memory_limit

# UTF-32 comes first, since its little-endian mark begins like that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
SIGNATURES = {
    b"PK\x03\x04": "zip",
    b"BZh91AY": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "Zstandard",
}
# A pipe may show only one byte ahead, and no text begins with gzip's first.
GZIP_SIGNATURE = b"\x1f"
# Line endings of every system, what word processors put for a minus, and invisible marks.
REPLACEMENTS = {"\r\r\n": "\n", "\r\n": "\n", "\r": "\n", "\u2212": "-", "\ufeff": "", "\u200b": ""}
# Bytes that are not UTF-8 are taken as Latin-1 one by one, so that they spoil no other name.
STRAY_BYTES = {0xDC00 + byte: byte for byte in range(0x80, 0x100)}
# A file is unpacked in pieces, so that one that expands enormously is stopped in time.
UNPACKED_BYTES = 2**20


class Footprint(NamedTuple):
    """The most bytes that a parser holds for each byte and each line of a file."""

    per_byte: int
    per_line: int


class FileFormatError(ValueError):
    """A file is damaged, or holds a problem that is not a convex cone program."""

    def __init__(self, path: str, line: int, cause: str) -> None:
        super().__init__(path, line, cause)
        self.path, self.line, self.cause = path, line, cause

    def __str__(self) -> str:
        return f"{self.path}, line {self.line}: {self.cause}"


def load_text(file: io.BufferedReader, path: str, footprint: Footprint) -> str:
    """The file's text with plain line endings."""
    content = _load_bytes(file, path, footprint)
    for signature, name in SIGNATURES.items():
        if content.startswith(signature):
            raise FileFormatError(path, 1, f"this is a {name} archive. Unpack it, or use gzip.")
    text = _decode(content)
    for old, new in REPLACEMENTS.items():
        text = text.replace(old, new)
    # DOS ends a file with Ctrl-Z.
    text = text.removesuffix("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FileFormatError(path, line, "found binary data where text should be.")
    return text


def _load_bytes(file: io.BufferedReader, path: str, footprint: Footprint) -> bytes:
    content, needed, limit = bytearray(), 0, memory_limit()
    is_packed = file.peek(1).startswith(GZIP_SIGNATURE)
    stream: io.BufferedIOBase = gzip.GzipFile(fileobj=file) if is_packed else file
    try:
        while needed <= limit and (chunk := stream.read1(UNPACKED_BYTES)):
            content += chunk
            lines = max(chunk.count(b"\n"), chunk.count(b"\r"))
            needed += footprint.per_byte * len(chunk) + footprint.per_line * lines
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        cause = f"the gzip data are truncated or damaged ({error})."
        raise FileFormatError(path, content.count(b"\n") + 1, cause) from None
    if needed > limit:
        raise TooLargeError(
            f"{path}: parsing its first {len(content) / 1e6:,.1f} MB of text would already take "
            f"more than the limit of {limit / GIGABYTE:.3g} GB. Set {MEMORY_VARIABLE} to change it."
        )
    return bytes(content)


def _decode(content: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding, "replace")
    # Every format starts with an ASCII character, whose zero byte gives away unmarked UTF-16.
    if content[:2].count(0) == 1:
        return content.decode("utf-16-le" if content[0] else "utf-16-be", "replace")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        # Only comments and names hold other characters, so a wrong code page changes no number.
        return content.decode("utf-8", "surrogateescape").translate(STRAY_BYTES)


@contextlib.contextmanager
def atomic_file(path: str | os.PathLike[str], *, overwrite: bool) -> Iterator[BinaryIO]:
    """A file that appears at `path` when the block ends, complete or not at all."""
    target = pathlib.Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is not a regular file.")
    draft = target.with_name(f".scpjax-{secrets.token_hex(8)}.part")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            # This claims the name, and fails if another process took it in the meantime.
            target.touch(exist_ok=False)
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
