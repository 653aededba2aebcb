"""The masked interpreter against `vmap`, in lanes and as on an accelerator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from scpjax.fusion import highest, together, total
from scpjax.xla.members import per_member
from scpjax.xla.routing import lockstep

SHARED = np.arange(6.0)


def control_flow(x, shared):
    """Loops within branches within a loop, all with trip counts of the member's own."""

    def halve(y):
        return lax.while_loop(
            lambda y: y.max() > 0.3, lambda y: jnp.sin(y) / 2 + jnp.cos(y) / 99, y
        )

    def step(carry):
        count, y = carry
        y = lax.cond(y[0] > y[1], lambda y: halve(y)[::-1] + shared / 50, lambda y: y * 0.9, y)
        return count + 1, lax.scan(lambda total, v: (total + v, v - total / 9), 0.0, y)[1]

    return lax.while_loop(lambda c: c[0] < 9 * x[0], step, (0, x))


def shapes(x, shared):
    square = jnp.outer(x, shared).T.reshape(4, 9)[1:, ::2]
    long = jnp.tile(x, 101) * np.arange(606)
    moved = jnp.zeros(4).at[np.array([0, 3, 3])].add(x[np.array([5, 1, 1])]).at[1].max(x[2])
    chosen = lax.dynamic_slice_in_dim(jnp.pad(x, 1), jnp.argmax(x), 2)
    return (
        square,
        jax.vmap(lambda v: lax.while_loop(lambda v: v < 2, lambda v: 2 * v + 0.1, v))(x),
        long.sum(),
        long.max(),
        long @ long,
        x @ x,
        moved,
        chosen,
        shared * 2,
        x.clip(0.2, 0.7),
        square @ square.T,
        shared[:3] @ square,
        jnp.einsum("abc,cbd->bda", x.reshape(1, 2, 3), jnp.outer(x, x[:2]).reshape(3, 2, 2)),
        jnp.einsum("ab,ba->", x.reshape(2, 3), shared.reshape(3, 2)),
        *together(*(total(x**power) for power in range(1, 7)), highest(x)),
    )


@pytest.mark.parametrize("function", [control_flow, shapes])
@pytest.mark.parametrize(("size", "lanes"), [(11, 4), (3, 8), (70, None)])
def test_each_member_gets_its_own_answer(function, size, lanes):
    x = np.random.default_rng(0).uniform(size=(size, 6))
    with lockstep() if lanes is None else jax.numpy_rank_promotion("raise"):
        found = jax.jit(jax.vmap(per_member(function, lanes or 1), (0, None)))(x, SHARED)
    for a, b in zip(found, jax.vmap(function, (0, None))(x, SHARED), strict=True):
        assert_allclose(a, b, rtol=1e-12)


def test_an_accelerator_does_not_wait_at_a_plain_branch_that_all_members_share():
    def alternate(x):
        def step(count, y):
            return lax.cond(count % 2 == 0, lambda y: jnp.sin(y) + x, lambda y: y[::-1] ** 2, y)

        return lax.fori_loop(0, 5, step, x)

    x = np.random.default_rng(0).uniform(size=(70, 6))
    with lockstep():
        lowered = jax.jit(jax.vmap(per_member(alternate))).lower(x)
    assert "stablehlo.case" in jax.jit(jax.vmap(alternate)).lower(x).as_text()
    assert "stablehlo.case" not in lowered.as_text()
    assert_allclose(lowered.compile()(x), jax.vmap(alternate)(x), rtol=1e-12)
