"""Keep compiled programs between processes, in a folder of bounded size.

Nothing here waits on a lock. An entry appears whole or not at all, and one that is absent or
damaged in any way is made anew.
"""

import contextlib
import dataclasses
import os
import pathlib
import pickle
import re
import tempfile
import time
import zlib
from typing import Any

import jax
import platformdirs

FOLDER_VARIABLE = "SCPJAX_CACHE_DIR"
SIZE_VARIABLE = "SCPJAX_CACHE_MB"
# Room for the programs of a few hundred small problems.
DEFAULT_MEGABYTES = 256
# The name of an entry, and that of one being written. Nothing else in the folder is ever deleted.
ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")
DRAFT = re.compile(r"\.scpjax-\w+\.part")
# A draft that is this many seconds old was left by a process that died.
ABANDONED = 3600


def folder() -> pathlib.Path:
    chosen = os.environ.get(FOLDER_VARIABLE)
    if chosen:
        return pathlib.Path(os.path.abspath(os.path.expanduser(chosen)))
    return platformdirs.user_cache_path("scpjax", appauthor=False)


def size_limit() -> float:
    """The most bytes to keep."""
    setting = os.environ.get(SIZE_VARIABLE) or DEFAULT_MEGABYTES
    with contextlib.suppress(ValueError):
        if float(setting) >= 0:
            return float(setting) * 1e6
    raise ValueError(f"{SIZE_VARIABLE} must be 0 or a positive number, not {setting!r}.")


@dataclasses.dataclass(frozen=True)
class Store:
    path: pathlib.Path
    limit: float

    @classmethod
    def open(cls) -> "Store | None":
        """The store, unless it is turned off or its folder is unfit."""
        limit, path, settings = size_limit(), folder(), jax.config.values
        # A user who has given JAX a cache has given it the rules too. And a program that came out
        # of that cache cannot be relied on to serialise again.
        if not limit or settings["jax_compilation_cache_dir"]:
            return None
        try:
            if settings["jax_enable_compilation_cache"]:
                path.mkdir(mode=0o700, parents=True, exist_ok=True)
                return cls(path, limit) if _is_private(path.stat()) else None
        except OSError:
            pass
        return None

    def load(self, name: str) -> Any:
        """The value of an entry, or None."""
        with contextlib.suppress(Exception), open(path := self._entry(name), "rb") as file:
            if _is_private(os.fstat(file.fileno())):
                # Unpacking checks a checksum, so damaged machine code is never loaded.
                value = pickle.loads(zlib.decompress(file.read()))
                with contextlib.suppress(OSError):
                    path.touch()
                return value
        return None

    def save(self, name: str, value: Any) -> None:
        """Keep a value, if that can be done."""
        with contextlib.suppress(Exception):
            content = zlib.compress(pickle.dumps(value), 1)
            if len(content) > self.limit:
                return
            handle, draft = tempfile.mkstemp(".part", ".scpjax-", self.path)
            try:
                with open(handle, "wb") as file:
                    file.write(content)
                os.replace(draft, self._entry(name))
            finally:
                pathlib.Path(draft).unlink(missing_ok=True)
            self._prune()

    def _entry(self, name: str) -> pathlib.Path:
        return self.path / f"{name}-cache"

    def _prune(self) -> None:
        """Keep the entries that were used last."""
        entries, room = [], self.limit
        for file in self.path.iterdir():
            # Another process may be pruning too.
            with contextlib.suppress(FileNotFoundError):
                status = file.stat()
                if ENTRY.fullmatch(file.name):
                    entries.append((status.st_mtime, status.st_size, file))
                elif DRAFT.fullmatch(file.name) and status.st_mtime < time.time() - ABANDONED:
                    file.unlink()
        for _, size, file in sorted(entries, reverse=True):
            if size <= room:
                room -= size
            else:
                file.unlink(missing_ok=True)


def _is_private(status: os.stat_result) -> bool:
    """An entry is machine code, so whoever can write one can run anything as this user."""
    return os.name != "posix" or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)
