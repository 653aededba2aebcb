"""Write `stored/COMMIT/` with the code of that release, under JAX 0.10.2 and Python 3.11.

Those files stand for what users have on disk, so never write them with later code. From the top
of this checkout, with an empty folder OLD:

    git archive COMMIT scpjax | tar -x -C OLD
    PYTHONPATH=OLD:. python -P -m tests.compatibility.record COMMIT
"""

import json
import os
import pathlib
import pickle
import shutil
import sys
import tempfile

import equinox as eqx
import jax

import scpjax as sj
from tests.compatibility import samples, surface
from tests.compatibility.releases import FIRST, RELEASES, SECOND, STORED


def save_pickle(folder, name, value):
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))


def save_json(folder, name, entries):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


def trace_gradient(problem):
    jax.clear_caches()
    jax.eval_shape(jax.grad(lambda p: sj.solve(p).x.sum()), problem)


def record_surface(release, folder):
    exported = surface.exported(surface.PACKAGES[release])
    paths = [*exported, *surface.DOCUMENTED[release]]
    save_json(folder, "names", {path: surface.describe(path) for path in paths})
    save_json(folder, "flags", surface.flags())


def record_objects(release, folder):
    # Each object is used first, so that its pickle holds whatever it caches.
    for name, (problem, _) in samples.problems(release).items():
        trace_gradient(problem)
        sj.solve(problem)
        save_pickle(folder, name, problem)
    for name, (cone, points, _) in samples.cones(release).items():
        jax.eval_shape(cone.project, points[:, 0])
        save_pickle(folder, name, cone)
    save_pickle(folder, "solvers", samples.solvers(release))
    solution = sj.solve(samples.projection(release)[0], sj.Automatic(max_steps=60, history=True))
    save_pickle(folder, "solution", solution)
    eqx.tree_serialise_leaves(folder / "solution.eqx", solution)
    eqx.tree_serialise_leaves(folder / "layers.eqx", samples.layers(1.0))


def record_files(release, folder):
    for name, (problem, *_) in samples.files(release).items():
        sj.write(problem, folder / name)
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["SCPJAX_CACHE_DIR"] = os.path.join(scratch, "cache")
        save_json(folder, "command", samples.run_command(release, pathlib.Path(scratch)))
        shutil.copy(pathlib.Path(scratch, "solution.json"), folder)


def record_names(folder):
    # LP files are read, and never written.
    (folder / "shop.lp").write_text(samples.SHOP)
    shop = sj.read(folder / "shop.lp")
    trace_gradient(shop)
    save_pickle(folder, "shop", shop)


def record_models(folder):
    import torch

    softmax, fence = layers = samples.cvxpy_layers()
    jax.eval_shape(jax.grad(lambda v: softmax(v)[0][0] + fence(v[0])[0][0]), jax.numpy.ones(3))
    softmax(jax.numpy.ones(3))
    save_pickle(folder, "cvxpy_layers", layers)
    network = samples.torch_network(2.0)
    network(torch.ones(3, dtype=torch.float64))[0][0].backward()
    network.zero_grad()
    torch.save(network, folder / "network.pt")
    torch.save(network.state_dict(), folder / "checkpoint.pt")


def record_private_parts(folder):
    """A layer that names its devices, and a matrix that has found a full block in itself."""
    save_pickle(
        folder, "placed_layer", sj.cvxpy.Layer(*samples.softmax_model(), devices=jax.devices()[:1])
    )
    matrix = samples.full_matrix()
    jax.eval_shape(matrix.__matmul__, jax.numpy.ones(matrix.shape[1]))
    save_pickle(folder, "full_matrix", matrix)


def main(release):
    if release not in RELEASES:
        sys.exit(f"The commit must be one of {', '.join(RELEASES)}.")
    if pathlib.Path(sj.__file__).parents[1] == STORED.parents[2]:
        sys.exit(f"scpjax must come from commit {release}, not from this checkout.")
    if (folder := STORED / release).exists():
        sys.exit(f"{folder} exists, and the files of a release are written only once.")
    jax.config.update("jax_enable_x64", True)
    folder.mkdir()
    record_surface(release, folder)
    record_objects(release, folder)
    record_files(release, folder)
    if release != FIRST:
        record_names(folder)
        record_models(folder)
    if release not in (FIRST, SECOND):
        record_private_parts(folder)


if __name__ == "__main__":
    main(" ".join(sys.argv[1:]))
