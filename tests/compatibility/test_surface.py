"""Programs and scripts written for each release keep working."""

import contextlib
import itertools
import json
import os
from unittest import mock

import jax
import pytest

from scpjax.cli import main
from tests.compatibility import samples, surface
from tests.compatibility.releases import NO_TORCH, RELEASES, stored_json


def skip_without_torch(path):
    if path.startswith("scpjax.torch"):
        pytest.importorskip("torch", reason=NO_TORCH)


def accepts_every_call(new, old):
    """Old parameters keep their kind, default and position, and new ones are optional."""

    def positional(parameters):
        return [p for p in parameters if "POSITIONAL" in p]

    # A parameter that was required may gain a default.
    new = [p.split(" = ")[0] if p.split(" = ")[0] in old else p for p in new]
    return (
        set(old) <= set(new)
        and positional(new)[: len(positional(old))] == positional(old)
        and all(" = " in p or " VAR_" in p for p in set(new) - set(old))
    )


def test_the_comparison_of_signatures_sees_each_break():
    old = surface.parameters(lambda a, b=1, *, c=2: None)
    kept = [lambda a, b=1, d=0, *, e=3, c=2: None, lambda a=0, b=1, *, c=2, **rest: None]
    broken = [
        lambda a, d=0, b=1, *, c=2: None,
        lambda a, b=2, *, c=2: None,
        lambda a, b=1, *, c=2, d: None,
        lambda z, b=1, *, c=2: None,
        lambda a, *, b=1, c=2: None,
    ]
    assert all(accepts_every_call(surface.parameters(new), old) for new in kept)
    assert not any(accepts_every_call(surface.parameters(new), old) for new in broken)


@pytest.mark.parametrize(
    ("release", "package"), [(r, package) for r in RELEASES for package in surface.PACKAGES[r]]
)
def test_names_are_still_exported(release, package):
    skip_without_torch(package)
    paths = {path for path in stored_json(release, "names") if path.startswith(f"{package}:")}
    assert paths and paths <= set(surface.exported([package]))


@pytest.mark.parametrize(
    ("release", "path"), [(r, path) for r in RELEASES for path in stored_json(r, "names")]
)
def test_members_and_signatures(release, path):
    skip_without_torch(path)
    now = surface.describe(surface.MOVED.get(path, path))
    for name, old in stored_json(release, "names")[path].items():
        assert name in now
        if isinstance(old, list):
            assert accepts_every_call(now[name], old), f"{name} took {old}, and takes {now[name]}"
        else:
            assert now[name] == old, name


@pytest.mark.parametrize("release", RELEASES)
def test_flags(release):
    now = surface.flags()
    for flag, old in stored_json(release, "flags").items():
        assert (now[flag]["nargs"], now[flag]["default"]) == (old["nargs"], old["default"]), flag
        assert set(old["choices"]) <= set(now[flag]["choices"]), flag


def test_exit_codes_json_keys_variables_and_the_saved_solution(tmp_path, cache_folder):
    # The calls of the last release include all earlier ones, so they are compiled only once.
    now = samples.run_command(RELEASES[-1], tmp_path)
    saved = json.loads((tmp_path / "solution.json").read_text())
    for release in RELEASES:
        for name, old in stored_json(release, "command").items():
            assert (now[name]["code"], now[name]["status"]) == (old["code"], old["status"]), name
            assert old["types"].items() <= now[name]["types"].items(), name
        old = stored_json(release, "solution")
        assert set(old) <= set(saved)
        for key in ("format", "format_version", "status", "objective", "x", "s", "z"):
            assert saved[key] == pytest.approx(old[key], abs=1e-7), key
    for release, group in itertools.product(RELEASES[1:], ("columns", "rows")):
        for name, old in stored_json(release, "solution")[group].items():
            assert {key: saved[group][name][key] for key in old} == pytest.approx(old, abs=1e-7)
    # SCPJAX_CACHE_DIR names this folder, and yields only to a cache that JAX has been given.
    assert jax.config.values["jax_compilation_cache_dir"] or any(cache_folder.iterdir())


def test_exit_codes_of_an_interrupt_and_a_closed_pipe(tmp_path):
    with mock.patch(
        "sys.stdin", mock.Mock(["read"], read=mock.Mock(side_effect=KeyboardInterrupt))
    ):
        assert main(["solve", "-", "--format", "mps"]) == 130
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, contextlib.redirect_stdout(pipe):
        assert main(["solve", str(tmp_path / "missing.mps"), "--json"]) == 141
