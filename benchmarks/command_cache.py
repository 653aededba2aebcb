"""How much of the first `scpjax solve` of a file the second takes, with the cache that it leaves.

Each time is that of a whole process, imports included. Python's bytecode is compiled beforehand,
as it is in an installed package.
"""

import argparse
import contextlib
import importlib.resources
import os
import pty
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence

from benchmarks.commands import positive, table
from scpjax.cli.command import DEMO_FILE
from scpjax.runtime.store import FOLDER_VARIABLE, SIZE_VARIABLE

COMMAND = (sys.executable, "-m", "scpjax")
HEADINGS = ("file", "standard error", "first, s", "again, s", "again / first")
IGNORED = (SIZE_VARIABLE, "JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")


def seconds(file: str, environment: dict[str, str], on_terminal: bool) -> float:
    screen, errors = pty.openpty() if on_terminal else os.pipe()
    start = time.perf_counter()
    with subprocess.Popen(
        [*COMMAND, "solve", file], env=environment, stdout=subprocess.DEVNULL, stderr=errors
    ) as process:
        os.close(errors)
        shown = b""
        # A terminal tells by an error that its program has ended.
        with contextlib.suppress(OSError):
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    if process.returncode:
        sys.exit(f"{file} was not solved.\n{shown.decode()}")
    return time.perf_counter() - start


def main(arguments: Sequence[str] | None = None) -> None:
    demo = str(importlib.resources.files("scpjax.cli") / DEMO_FILE)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", default=[demo], help="default: the demo's problem")
    parser.add_argument("--repeats", type=positive, default=3, help="later runs, for their median")
    options = parser.parse_args(arguments)
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        environment = {name: value for name, value in os.environ.items() if name not in IGNORED}
        environment["PYTHONPYCACHEPREFIX"] = os.path.join(scratch, "bytecode")
        seconds(demo, environment | {SIZE_VARIABLE: "0"}, on_terminal=False)
        for file in options.files:
            for place in ("pipe", "terminal"):
                environment[FOLDER_VARIABLE] = tempfile.mkdtemp(dir=scratch)
                first, *later = (
                    seconds(file, environment, place == "terminal")
                    for _ in range(1 + options.repeats)
                )
                again = statistics.median(later)
                numbers = (f"{number:.2f}" for number in (first, again, again / first))
                rows.append([os.path.basename(file), place, *numbers])
    print(table(HEADINGS, rows))


if __name__ == "__main__":
    main()
