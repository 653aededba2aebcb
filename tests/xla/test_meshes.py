"""Solves inside a caller's own meshes. JAX fixes its devices when it starts, so this is a program.

Most cases run the quick stand-in of `test_stages`, whose path over the boundary is a solve's.
"""

import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import scpjax as sj
from tests.xla.test_precision import exact, staged

SPLIT, WHOLE = PartitionSpec("batch"), PartitionSpec()
POINTS, SHIFT = np.float32([[1, -4], [9, 2], [-3, 5], [6, 7]]), np.float32([0.5, 3])


def test_on_two_devices():
    root = pathlib.Path(__file__).parents[2]
    command = [sys.executable, "-m", "tests.xla.test_meshes"]
    run = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=380)
    assert run.returncode == 0 and "checked" in run.stdout, run.stderr


def clipped(y, floor):
    problem = sj.ConeProgram(-y, -np.eye(2), -floor, sj.Nonnegative(2), np.eye(2))
    return sj.solve(problem, sj.ExponentialMultiplier()).x


def closed_over(y, floor):
    return floor + sj.minimize(lambda x, _: jnp.sum((x + floor - y) ** 2), sj.Nonnegative(2)).x


def with_gradients(batch):
    return jax.value_and_grad(lambda *data: jnp.sum(batch(*data) ** 2), (0, 1))


def mapped(member):
    return jax.vmap(member, (0, None))


def by_device(member, mesh, **options):
    specs = {"in_specs": (SPLIT, WHOLE), "out_specs": SPLIT}
    return jax.shard_map(mapped(member), mesh=mesh, **specs, **options)


def check(batch, reference, points, mesh, spec=SPLIT):
    placed = jax.device_put(
        (points, SHIFT), (NamedSharding(mesh, spec), NamedSharding(mesh, WHOLE))
    )
    found = jax.jit(with_gradients(batch))(*placed)
    assert found[1][0].sharding.is_equivalent_to(placed[0].sharding, 2)
    expected = with_gradients(mapped(reference))(points, SHIFT)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-5, atol=1e-5), found, expected)


if __name__ == "__main__":
    import tests.conftest  # noqa: F401

    jax.config.update("jax_num_cpu_devices", 2)
    explicit = jax.make_mesh((2,), ("batch",), (AxisType.Explicit,))
    automatic = jax.make_mesh((2,), ("batch",), (AxisType.Auto,))
    positive = np.abs(POINTS)
    for x64 in (True, False):
        jax.config.update("jax_enable_x64", x64)
        for mesh in (explicit, automatic):
            check(mapped(staged), exact, positive, mesh, WHOLE)
            check(mapped(staged), exact, positive, mesh)
            check(by_device(staged, mesh), exact, positive, mesh)
            with jax.set_mesh(mesh):
                check(mapped(jax.vmap(staged)), exact, positive, mesh)
        # The solver's own loops and gathers need only be traced to show that they see no mesh.
        for batch in (mapped(clipped), by_device(clipped, explicit)):
            points = jax.device_put(POINTS.astype(float), NamedSharding(explicit, SPLIT))
            shift = jax.device_put(SHIFT.astype(float), NamedSharding(explicit, WHOLE))
            assert jax.eval_shape(batch, points, shift).shape == POINTS.shape
    check(mapped(clipped), jnp.maximum, POINTS, explicit)
    check(by_device(closed_over, explicit), jnp.maximum, POINTS, explicit)
    print("checked")
