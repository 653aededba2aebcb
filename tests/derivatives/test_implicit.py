"""Derivatives of solutions against finite differences, closed forms and diffcp."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import scpjax as sj
from scpjax.small.dense import SMALL_ORDER
from tests.oracles import MIXED, random_program

PRECISE = sj.ExponentialMultiplier(tol=1e-12)
EVERY_ALGEBRA = sj.Product(
    sj.Nonnegative(3),
    sj.SecondOrder(4),
    sj.Semidefinite(4),
    sj.ComplexSemidefinite(3),
    sj.QuaternionSemidefinite(2),
    sj.Albert(),
)


def direction_like(tree, seed):
    random = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: random.normal(size=np.shape(leaf)), tree)


def symmetric(direction):
    return eqx.tree_at(lambda p: p.P, direction, direction.P + direction.P.T)


def moved(tree, direction, t):
    return jax.tree.map(lambda leaf, change: leaf + t * change, tree, direction)


def flat_solution(problem, **options):
    solution = sj.solve(problem, PRECISE, **options)
    return jnp.concatenate([solution.x, solution.s, solution.z, solution.objective[None]])


def two_derivatives(function):
    """t ↦ the value and its first two derivatives, in one compiled function."""

    def first(t):
        return jax.jvp(function, (t,), (1.0,))

    def both(t):
        (value, slope), (_, curvature) = jax.jvp(first, (t,), (1.0,))
        return value, slope, curvature

    return jax.jit(both)


def assert_matches_differences(function, step=1e-5):
    derivatives = two_derivatives(function)
    here, above, below = (derivatives(t) for t in (0.0, step, -step))
    assert np.abs(here[2]).max() > 0.01
    for order in (1, 2):
        expected = (above[order - 1] - below[order - 1]) / (2 * step)
        assert_allclose(here[order], expected, atol=1e-5 * np.abs(expected).max())
    return here[0]


def test_all_data_on_a_product_of_every_cone():
    """Each block is pressed against its boundary, so each has a derivative of its own."""
    cone, random = sj.Product(sj.Zero(2), EVERY_ALGEBRA), np.random.default_rng(1)
    n = EVERY_ALGEBRA.dim
    A = np.vstack([random.normal(size=(2, n)), random.normal(size=(n, n)) / 30 - np.eye(n)])
    problem = sj.ConeProgram(
        random.normal(size=n), A, random.normal(size=n + 2) / 9, cone, np.eye(n)
    )
    direction = symmetric(direction_like(problem, 2))
    assert_matches_differences(lambda t: flat_solution(moved(problem, direction, t / 10)))


def test_standard_program_with_complex_data():
    cone, random = sj.ComplexSemidefinite(3), np.random.default_rng(3)
    matrices = random.normal(size=(4, 3, 3)) + 1j * random.normal(size=(4, 3, 3))

    def state(t):
        cost, constraint = matrices[0] + t * matrices[1], matrices[2] + t * matrices[3]
        A = jnp.stack([cone.identity(), cone.pack(constraint)])
        return flat_solution(sj.StandardProgram(cone.pack(cost), A, [1 + t, t], cone))

    assert_matches_differences(state)


def test_projection_at_repeated_eigenvalues_in_reverse_over_reverse():
    """At diag(2, 2, −1, −1) the projection is a Löwner operator with known second differences."""
    cone = sj.Semidefinite(4)
    eigenvalues = np.array([2.0, 2.0, -1.0, -1.0])
    H, C = (np.asarray(cone.unpack(v)) for v in np.random.default_rng(4).normal(size=(2, 10)))

    def loss(t):
        v = cone.pack(np.diag(eigenvalues) + t * H)
        problem = sj.ConeProgram(-v, -np.eye(10), np.zeros(10), cone, np.eye(10))
        return cone.pack(C) @ sj.solve(problem, PRECISE).x

    # With k of three eigenvalues at 2 and the others at −1, t⁺[·, ·, ·] is 0, 2/9, 1/9 or 0.
    positive = (eigenvalues > 0).astype(int)
    count = positive[:, None, None] + positive[None, :, None] + positive[None, None, :]
    second = np.array([0, 2 / 9, 1 / 9, 0])[count]
    expected = 2 * np.einsum("ijk,ij,jk,ik", second, H, H, C)
    assert_allclose(jax.jit(jax.grad(jax.grad(loss)))(0.0), expected, rtol=1e-8)


@functools.cache
def mixed_program():
    return jax.tree.map(jnp.asarray, random_program(MIXED, 8, quadratic=True))


@functools.cache
def forward_jacobian():
    return jax.jit(jax.jacfwd(flat_solution))(mixed_program())


def test_reverse_mode_is_the_transpose_and_is_linear():
    @jax.jit
    def gradients(problem, cotangents):
        return jax.vmap(jax.vjp(flat_solution, problem)[1])(cotangents)[0]

    first, second = np.random.default_rng(5).normal(size=(2, 8 + 2 * MIXED.dim + 1))
    cotangents = np.stack([first, second, first + second])
    found = jax.tree.leaves(gradients(mixed_program(), cotangents))
    for gradient, jacobian in zip(found, jax.tree.leaves(forward_jacobian()), strict=True):
        size = np.abs(gradient).max()
        assert_allclose(gradient, np.tensordot(cotangents, jacobian, 1), atol=1e-9 * size)
        assert_allclose(gradient[0] + gradient[1], gradient[2], atol=1e-11 * size)


def test_gradient_outside_scan_and_vmap():
    problem = random_program(sj.Nonnegative(4), 3, quadratic=True)

    def rollout(b):
        def step(x, _):
            x = sj.solve(
                sj.ConeProgram(problem.q + x, problem.A, b, problem.cone, np.eye(3)), PRECISE
            ).x
            return x, None

        return jnp.sum(jax.lax.scan(step, jnp.zeros(3), length=3)[0] ** 2)

    total = jax.jit(jax.value_and_grad(lambda bs: jax.vmap(rollout)(bs).sum()))
    bs = problem.b + np.random.default_rng(6).normal(size=(2, 4)) / 9
    change = direction_like(bs, 7)
    expected = (total(bs + 1e-6 * change)[0] - total(bs - 1e-6 * change)[0]) / 2e-6
    assert_allclose(np.sum(total(bs)[1] * change), expected, rtol=1e-5)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_jacobian_factors_once(jacobian):
    n = SMALL_ORDER + 1  # LAPACK's calls can be counted
    problem = random_program(sj.Nonnegative(2 * n), n)
    value, derivative = (
        jax.jit(f).lower(problem).compile().as_text()
        for f in (flat_solution, jacobian(flat_solution))
    )
    assert derivative.count("potrf_ffi") == value.count("potrf_ffi") + 1
    assert all(f"f64[{n},{n}]" in line for line in derivative.splitlines() if "potrf_ffi" in line)


def test_memory_does_not_grow_with_the_step_limit():
    def saved(steps):
        solver = sj.ExponentialMultiplier(max_steps=steps)
        pull_back = jax.eval_shape(
            lambda p: jax.vjp(lambda p: sj.solve(p, solver).x, p)[1], mixed_program()
        )
        return sum(leaf.size for leaf in jax.tree.leaves(pull_back))

    assert 0 < saved(10) == saved(10_000)


@pytest.mark.parametrize(
    ("cone", "sizes", "quadratic"),
    [
        (sj.Product(sj.Zero(1), sj.Nonnegative(8)), {"z": 1, "l": 8}, False),
        (sj.Product(sj.Zero(1), sj.Nonnegative(8)), {"z": 1, "l": 8}, True),
        (sj.Product(sj.SecondOrder(4), sj.SecondOrder(4)), {"q": [4, 4]}, False),
        (sj.Semidefinite(3), {"s": [3]}, False),
    ],
    ids=["lp", "qp", "socp", "sdp"],
)
def test_agrees_with_diffcp(cone, sizes, quadratic):
    diffcp = pytest.importorskip("diffcp")
    n, m = 4, cone.dim
    problem = random_program(cone, n, seed=8, quadratic=quadratic)
    weights = np.arange(1.0, n + 1)
    ours = jax.jit(jax.grad(lambda p: weights @ sj.solve(p, PRECISE).x))(problem)

    # diffcp packs the lower triangle by columns, and has no quadratic term: ½‖Rx‖² ≤ t is a cone.
    order = np.array([0, 1, 3, 2, 4, 5]) if "s" in sizes else np.arange(m)
    A, b, c = problem.A[order], problem.b[order], problem.q
    if quadratic:
        R = np.linalg.cholesky(problem.P).T
        A = np.block(
            [[A, np.zeros((m, 1))], [np.zeros((2, n)), -np.ones((2, 1))], [-R, np.zeros((n, 1))]]
        )
        b, c = np.concatenate([b, [0.5, -0.5], np.zeros(n)]), np.append(c, 1)
        sizes = sizes | {"q": [n + 2]}
    x, y, s, _, adjoint = diffcp.solve_and_derivative(
        scipy.sparse.csc_matrix(A), b, c, sizes, eps_abs=1e-11, eps_rel=1e-11, mode="dense"
    )
    dA, db, dc = adjoint(np.pad(weights, (0, len(x) - n)), 0 * y, 0 * s)
    size = np.abs(db).max()
    assert_allclose(ours.A[order], dA.toarray()[:m, :n], atol=1e-5 * size)
    assert_allclose(ours.b[order], db[:m], atol=1e-5 * size)
    assert_allclose(ours.q, dc[:n], atol=1e-5 * size)
