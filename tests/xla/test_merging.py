"""A long loop is one kernel under every release of JAX."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from scpjax.xla.members import per_member

# More than XLA merges unasked.
KERNELS = 150


def count_up(x):
    def step(x):
        for _ in range(KERNELS):
            x = lax.optimization_barrier(x + 1 / 128)
        return x

    return lax.while_loop(lambda x: x[0] < 2, step, x)


def loops_outside_kernels(text):
    """The loops that the entry of a program reaches without a call of a single kernel."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) \(.*\{\n((?:  .*\n)+)", text, re.MULTILINE))

    def count(name):
        lines = [line for line in bodies[name].splitlines() if "xla_cpu_small_call" not in line]
        called = {own for line in lines for own in re.findall(r"=(%[\w.\-]+)", line)}
        return sum(" while(" in line for line in lines) + sum(map(count, called))

    return count(re.search(r"^ENTRY (%\S+)", text, re.MULTILINE)[1])


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="it merges only loops on a few bytes")
@pytest.mark.parametrize("lanes", [1, 2])
@pytest.mark.parametrize(("has_library", "outside"), [(False, 0), (True, 1)])
def test_a_long_loop_is_one_kernel_even_beside_a_library_call(lanes, has_library, outside):
    def member(x):
        return count_up(jnp.linalg.cholesky(jnp.diag(x**2)).diagonal() if has_library else x)

    x = np.full((4, 100), 0.5)
    compiled = jax.jit(jax.vmap(per_member(member, lanes))).lower(x).compile()
    np.testing.assert_allclose(compiled(x), x + 2 * KERNELS / 128)
    assert loops_outside_kernels(compiled.as_text()) == outside
