"""float64 inside a float32 program, on a function that float32 cannot evaluate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from scpjax.xla.members import per_member
from scpjax.xla.precision import OUTCOME, Precision

WIDE = Precision(np.dtype(np.float32), np.dtype(np.float64))
# In float32, adding this leaves nothing of a number near 1.
LARGE = 1e9
A, B = np.array([1.0, 4.0, 9.0], np.float32), np.array([2.0, 0.5, 3.0], np.float32)


@pytest.fixture(autouse=True)
def without_x64():
    with jax.enable_x64(False):
        yield


def shifted_root(a):
    def step(carry):
        return (carry[0] + a / carry[0]) / 2, carry[1] + 1

    root, steps = lax.while_loop(lambda carry: carry[1] < 30, step, (jnp.ones_like(a), 0))
    return root + LARGE, steps


def finish(data, found):
    (a, b), root = data, found[0] - LARGE
    for _ in range(2):
        root = (root + a / root) / 2
    return lax.optimization_barrier(b * root + LARGE) - LARGE, found[1]


@jax.jit
def staged(a, b):
    """b√a: an iteration finds the root, and two of Newton's steps attach its derivatives."""
    found = WIDE.as_constant(per_member(shifted_root), a)
    return WIDE.run(finish, (a, b), found)[0]


def exact(a, b):
    return b * jnp.sqrt(a)


def total(f):
    return lambda a, b: jnp.sum(f(a, b) ** 3)


def scanned(f):
    return lambda a, b: lax.scan(lambda a, _: (f(a, b), None), a, length=2)[0]


TRANSFORMS = {
    "value": lambda f: f,
    "forward": lambda f: jax.jacfwd(f, (0, 1)),
    "reverse": lambda f: jax.jacrev(f, (0, 1)),
    "linearize": lambda f: lambda a, b: jax.linearize(f, a, b)[1](b, a),
    "forward over reverse": lambda f: jax.hessian(total(f), (0, 1)),
    "reverse over reverse": lambda f: jax.jacrev(jax.grad(total(f)), (0, 1)),
    "reverse over forward": lambda f: jax.jacrev(jax.jacfwd(total(f)), (0, 1)),
    "vmap of grad": lambda f: jax.jit(jax.vmap(jax.grad(f, (0, 1)))),
    "nested vmap": lambda f: jax.grad(total(jax.vmap(jax.vmap(f, (0, None)), (None, 0), 1))),
    "scan": lambda f: jax.jit(jax.grad(total(scanned(f)), (0, 1))),
    "checkpoint": lambda f: jax.grad(total(jax.checkpoint(f)), (0, 1)),
    "no jit": lambda f: jax.disable_jit()(jax.grad(total(f))),
    "strict": lambda f: jax.numpy_dtype_promotion("strict")(jax.grad(total(f))),
}


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_transforms(transform):
    with jax.enable_checks(True):
        found = transform(staged)(jnp.asarray(A), jnp.asarray(B))
    expected = transform(exact)(jnp.asarray(A), jnp.asarray(B))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-5, strict=True), found, expected)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    "wrap",
    [
        lambda f: f,
        lambda f: jax.checkpoint(f, policy=jax.checkpoint_policies.save_only_these_names(OUTCOME)),
    ],
)
def test_a_backward_pass_does_not_iterate_again(wrap):
    lowered = jax.jit(jax.value_and_grad(total(wrap(staged)))).lower(A, B)
    assert lowered.compile().as_text().count(" while(") == 1


def test_what_a_batch_shares_stays_shared():
    def both(a, b):
        return WIDE.run(lambda a, b: (jnp.sqrt(a), a * b), a, b)

    root, _ = jax.vmap(both, (None, 0), (None, 0))(A, np.stack([B, B]))
    assert root.tolist() == [1, 2, 3]


def test_no_tangent_is_made_for_what_is_not_differentiated():
    matrix = jnp.ones((7, 3))
    traced = jax.make_jaxpr(jax.grad(lambda b: WIDE.run(jnp.dot, matrix, b).sum()))(B)
    assert all(v.aval.shape != matrix.shape for e in traced.eqns for v in e.outvars)
    assert "f64[7,3] = broadcast" not in str(traced)


def test_a_constant_result_has_no_tangent():
    def loss(a):
        steps = WIDE.run(lambda a: (a, lax.stop_gradient(a[0])), a)[1]
        # Reverse mode refuses a `while` whose carry has a tangent.
        return a.sum() * lax.while_loop(lambda n: n < 4, lambda n: 2 * n, steps)

    assert jax.grad(loss)(A).tolist() == [4, 4, 4]


def test_an_effect_happens_once():
    seen = []

    def find(a):
        jax.debug.callback(lambda a: seen.append(a.tolist()), a)
        return a

    jax.jit(jax.grad(lambda a: WIDE.run(lambda a, _: a.sum(), a, WIDE.as_constant(find, a))))(A)
    jax.effects_barrier()
    assert seen == [A.tolist()]


def test_export_with_a_symbolic_batch():
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), np.float32)
    exported = jax.export.export(jax.jit(jax.vmap(jax.grad(staged))))(batch, batch)
    assert_allclose(exported.call(A, B), B / np.sqrt(A) / 2, rtol=1e-6)


@pytest.mark.parametrize("x64", [False, True])
def test_results_keep_the_dtype_of_the_data(x64):
    with jax.enable_x64(x64):
        value, count = WIDE.run(lambda a: (a * np.float64(2), jnp.argmax(a)), A)
    assert (value.dtype, count.dtype) == (np.float32, np.int64 if x64 else np.int32)


@pytest.mark.parametrize(("platform", "expected"), [("gpu", np.float64), ("tpu", np.float32)])
def test_the_default_suits_the_platform(monkeypatch, platform, expected):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    assert Precision.choose(np.float32, None).arithmetic == expected
    assert Precision.choose(np.float64, None).arithmetic == np.float64
