"""Programs on disk."""

import concurrent.futures
import json
import os
import pathlib
import subprocess
import sys

import jax
import numpy as np
import pytest

import scpjax as sj
from scpjax.cli import main
from scpjax.runtime import keys, programs, store
from scpjax.runtime.context import wishing
from scpjax.runtime.programs import Blueprint, program_for, slots

pytestmark = pytest.mark.usefixtures("cache_folder")


def scaling(factor):
    return Blueprint(lambda x: (factor * x, "kept"), (slots(np.zeros((), np.float32)),))


def compute(factor=2):
    """Ask for a program as a new process would."""
    before = dict(jax.config.values)
    programs._programs.clear()
    program = program_for(scaling, (factor,), jax.devices()[0])
    assert program(np.float32(3))[0] == 3 * factor and program.results[1] == "kept"
    assert jax.config.values == before


def count(compilations):
    return sum("scpjax" in name for name in compilations)


def test_a_program_is_compiled_once_for_each_structure(cache_folder, compilations):
    for factor in (2, 2, 3, 2, 3):
        compute(factor)
    assert count(compilations) == len(list(cache_folder.iterdir())) == 2
    assert cache_folder.stat().st_mode & 0o777 == 0o700


def test_a_second_process_traces_no_solver_and_uses_its_own_numbers(cache_folder):
    def objective(corner, prelude):
        # The least x that makes [[x, corner], [corner, x]] ⊕ xI semidefinite.
        diagonal = "".join(f"1 1 {i} {i} 1\n" for i in range(1, 7))
        text = f"1\n1\n6\n1\n0 1 1 2 {corner}\n{diagonal}"
        script = f"import sys, scpjax.cli; {prelude}; sys.exit(scpjax.cli.main())"
        options = ["solve", "-", "--format", "sdpa", "--json", "--solver", "interior-point"]
        command = [sys.executable, "-c", script, *options]
        return json.loads(subprocess.check_output(command, input=text, text=True))["objective"]

    # These two write the same entry at about the same time.
    with concurrent.futures.ThreadPoolExecutor() as pool:
        assert list(pool.map(objective, (1, 2), ["pass"] * 2)) == pytest.approx([1, 2], abs=1e-6)
    assert len(list(cache_folder.iterdir())) == 1
    assert objective(3, "scpjax.runtime.programs._lower = None") == pytest.approx(3, abs=1e-6)


def test_a_callers_own_function_goes_by_its_code(compilations):
    def least(read):
        """As a new process would find it."""
        programs._programs.clear()
        jax.clear_caches()
        f, args = (lambda x, args: ((x - args[read]) ** 2).sum()), (np.ones(1), np.full(1, 2.0))
        return sj.solve(sj.ConvexProgram(f, -np.eye(1), [0.0], sj.Nonnegative(1), args=args)).x[0]

    assert [least(0), least(1), least(0)] == pytest.approx([1, 2, 1], abs=1e-6)
    assert count(compilations) == 2


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-1], lambda data: b"", lambda data: data[::-1]]
)
def test_a_damaged_entry_is_replaced_in_silence(cache_folder, compilations, damage):
    compute()
    (entry,) = cache_folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    compute()
    compute()
    assert count(compilations) == 2


def test_an_upgrade_uses_no_older_entry(compilations, monkeypatch):
    compute()
    monkeypatch.setattr(jax, "__version__", "99")
    monkeypatch.setattr(keys, "_installation", keys._installation.__wrapped__)
    compute()
    assert count(compilations) == 2


def test_the_oldest_entries_go_and_other_files_stay(cache_folder, monkeypatch):
    cache_folder.mkdir(mode=0o700)
    names = ["notes-cache", ".scpjax-0.part", *(f"jit_f-{digit * 64}-cache" for digit in "012")]
    for age, name in enumerate(names):
        (cache_folder / name).write_bytes(bytes(400_000))
        os.utime(cache_folder / name, (age, age))
    monkeypatch.setenv("SCPJAX_CACHE_MB", "1")
    compute()
    assert [(cache_folder / name).exists() for name in names] == [True, False, False, True, True]


@pytest.mark.parametrize("mode", [0o777, 0o770])
def test_what_others_can_write_is_not_used(cache_folder, compilations, mode):
    compute()
    (entry,) = cache_folder.iterdir()
    for path in (entry, cache_folder):
        path.chmod(mode)
        compute()
    compute(3)
    assert count(compilations) == 4 and list(cache_folder.iterdir()) == [entry]


def test_a_folder_that_cannot_be_made_is_no_error(tmp_path, monkeypatch, compilations):
    (tmp_path / "file").touch()
    monkeypatch.setenv("SCPJAX_CACHE_DIR", str(tmp_path / "file" / "below"))
    compute()
    assert count(compilations) == 1


def test_it_can_be_turned_off(cache_folder, monkeypatch):
    with wishing(uses_store=False):
        compute()
    assert main(["demo", "--no-cache", "--solver", "interior-point"]) == 0
    monkeypatch.setenv("SCPJAX_CACHE_MB", "0")
    compute()
    assert not cache_folder.exists()
    monkeypatch.setenv("SCPJAX_CACHE_MB", "lots")
    with pytest.raises(ValueError, match="SCPJAX_CACHE_MB must be"):
        compute()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other folders")
def test_default_folder(monkeypatch, tmp_path):
    monkeypatch.delenv("SCPJAX_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert store.folder() == pathlib.Path(tmp_path, "scpjax")
