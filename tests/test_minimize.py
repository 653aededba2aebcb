"""`minimize`: answers, statuses, transformations and derivatives, on every route."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import scpjax as sj
from benchmarks.judge import violation
from tests.algebras import random_frame
from tests.oracles import solve_with_clarabel
from tests.programs import array_sizes

CONE = sj.Product(sj.SecondOrder(4), sj.Semidefinite(3), sj.Nonnegative(5))
IDENTITY, N, M = CONE.layout.identity, CONE.dim, 4

# The proximal algorithm on both its routes, and then the default.
all_routes = pytest.mark.parametrize(
    "matrix_free", [False, True, None], ids=["dense", "matrix-free", "default"]
)


def solver_for(matrix_free, **settings):
    if matrix_free is None:
        return sj.Automatic(**settings)
    return sj.EntropicProximal(matrix_free=matrix_free, **settings)


def quadratic(x, args):
    P, q = args
    return x @ (P @ x / 2 + q)


def draw(seed, rank=N):
    """P, q, A and b of a problem with interior points on both sides."""
    rng = np.random.default_rng(seed)
    G, A = rng.normal(size=(rank, N)) / np.sqrt(N), rng.normal(size=(M, N))
    x, s = IDENTITY + rng.uniform(-0.2, 0.2, (2, N))
    return G.T @ G, s + A.T @ rng.normal(size=M) + 3 * G.T @ rng.normal(size=rank), A, A @ x


@functools.cache
def compiled(matrix_free):
    solver = solver_for(matrix_free, tol=1e-10, history=True)
    return jax.jit(
        lambda P, q, A, b, x0: sj.minimize(
            quadratic, CONE, x0, args=(P, q), A=A, b=b, solver=solver
        )
    )


def run(matrix_free, P, q, A, b, x0=IDENTITY):
    return jax.tree.map(np.asarray, compiled(matrix_free)(P, q, A, b, x0))


@all_routes
@pytest.mark.parametrize("rank", [N, 4, 0], ids=["definite", "singular", "linear"])
def test_matches_clarabel_and_meets_the_optimality_conditions(matrix_free, rank):
    for seed in range(8):
        P, q, A, b = draw(seed, rank)
        solution = run(matrix_free, P, q, A, b)
        rows = sj.Product(sj.Zero(M), *CONE.cones)
        lifted = sj.ConeProgram(q, np.vstack([A, -np.eye(N)]), np.pad(b, (0, N)), rows, P)
        x, s, z = solution.x, solution.s, solution.z
        assert solution.status == sj.Status.optimal
        assert solution.objective == pytest.approx(solve_with_clarabel(lifted).objective, abs=1e-7)
        np.testing.assert_allclose(s, P @ x + q + A.T @ z, atol=1e-9)
        np.testing.assert_allclose(A @ x, b, atol=1e-8)
        assert violation(CONE, x) < 1e-13 and violation(CONE, s) < 1e-8 and abs(x @ s) < 1e-7


@all_routes
def test_dependent_and_empty_rows(matrix_free):
    P, q, A, b = draw(0)
    A[2:], b[2:] = 0, 0
    reference = run(matrix_free, P, q, A, b)
    A[2], b[2] = 1e5 * (A[0] - A[1]), 1e5 * (b[0] - b[1])
    solution = run(matrix_free, P, q, A, b)
    assert reference.status == solution.status == sj.Status.optimal
    np.testing.assert_allclose(solution.x, reference.x, atol=1e-8)


@all_routes
@pytest.mark.parametrize(("of_f", "of_x"), [(1e-8, 1), (1e8, 1), (1e-12, 1e-6), (1e12, 1e6)])
def test_the_answer_follows_the_units(matrix_free, of_f, of_x):
    P, q, A, b = draw(1)
    solution = run(matrix_free, of_f * P / of_x**2, of_f * q / of_x, A, of_x * b)
    assert solution.status == sj.Status.optimal
    np.testing.assert_allclose(solution.x / of_x, run(matrix_free, P, q, A, b).x, atol=1e-6)


@all_routes
def test_infeasible_equalities_come_with_a_certificate(matrix_free):
    for seed, inside_cone in enumerate([0, 1, 0, 1]):
        P, q, A, b = draw(seed)
        A[0], b[0] = A[1] + inside_cone * IDENTITY, b[1] - 1
        solution = run(matrix_free, P, q, A, b)
        assert solution.status == sj.Status.primal_infeasible and solution.objective == np.inf
        assert b @ solution.z == pytest.approx(-1)
        assert violation(CONE, A.T @ solution.z) < 1e-7


@all_routes
def test_an_unbounded_objective_comes_with_a_direction(matrix_free):
    P, _, A, b = draw(2)
    across = np.eye(N) - np.outer(IDENTITY, IDENTITY) / (IDENTITY @ IDENTITY)
    solution = run(matrix_free, across @ P @ across, -IDENTITY, A @ across, b)
    assert solution.status == sj.Status.dual_infeasible and solution.objective == -np.inf
    np.testing.assert_allclose(solution.x, IDENTITY, atol=1e-6)


def test_invalid_data_take_no_step():
    for place, value in [(0, np.nan), (1, np.inf), (2, np.nan), (3, np.inf), (4, 0), (4, -1)]:
        data = [*draw(0), IDENTITY.copy()]
        data[place].flat[-1] = value
        solution = run(False, *data)
        assert solution.status == sj.Status.invalid_data and solution.stats.newton_steps == 0
        assert np.isnan(solution.objective)


def test_history_ends_with_the_solution():
    solution = run(False, *draw(0))
    steps, history = solution.stats.newton_steps, solution.history
    assert np.isfinite(history.gap[:steps]).all() and np.isnan(history.gap[steps:]).all()
    assert history.objective[steps - 1] == solution.objective
    assert history.dual_residual[0] > 1e-3 > 1e-10 >= history.dual_residual[steps - 1]


# Functions on the plane's orthant: f, the status, and the minimiser if that is `optimal`.
AWKWARD = {
    "domain without e": (lambda x: jnp.sum(x - jnp.log(0.5 - x) - 4 * x), "optimal", 1 / 6),
    "infinite outside": (
        lambda x: jnp.where(jnp.all(x < 2), jnp.sum(1 / (2 - x) - 100 * x), jnp.inf),
        "optimal",
        1.9,
    ),
    "start beside a wall": (lambda x: -jnp.sum(jnp.log(1 + 1e-10 - x) + 2 * x), "optimal", 0.5),
    "infinite slope at 0": (lambda x: x @ jnp.log(x) + 4 * jnp.sum(x), "optimal", np.exp(-5)),
    "steep": (lambda x: jnp.sum(jnp.exp(40 * x) - 40 * np.e * x), "optimal", 1 / 40),
    "huge constant": (lambda x: 1e12 + jnp.sum(jnp.hypot(1, x - 7)), "optimal", 7),
    "distant minimum": (lambda x: jnp.sum((x - 1e12) ** 2), "optimal", 1e12),
    "zero with zero slope": (lambda x: x @ x, "optimal", 0),
    "constant": (lambda x: 0 * x[0], "optimal", 1),
    "kink elsewhere": (lambda x: jnp.sum(jnp.abs(x - 0.5) + (x - 3) ** 2), "optimal", 2.5),
    "kink at the minimum": (
        lambda x: jnp.abs(x[0] - np.pi * x[1]) + jnp.sum((x - 0.3) ** 2),
        "numerical_error",
        None,
    ),
    "linear fall": (lambda x: (x[0] - 2) ** 2 - x[1], "dual_infeasible", None),
    "logarithmic fall": (lambda x: -jnp.sum(jnp.log(x)), "dual_infeasible", None),
    "nowhere finite": (lambda x: jnp.log(-x[0]), "invalid_data", None),
}


@functools.partial(jax.jit, static_argnums=0)
def minimize_awkward(solver, index):
    branches = [case[0] for case in AWKWARD.values()]
    return sj.minimize(
        lambda x, _: jax.lax.switch(index, branches, x), sj.Nonnegative(2), solver=solver
    )


@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.parametrize("solver", [None, sj.EntropicProximal()], ids=["default", "proximal"])
def test_awkward_functions(solver, case):
    _, status, expected = AWKWARD[case]
    solution = minimize_awkward(solver, list(AWKWARD).index(case))
    assert sj.Status(int(solution.status)).name == status
    if expected is not None:
        np.testing.assert_allclose(solution.x, expected, rtol=1e-6, atol=1e-9)


@all_routes
def test_a_part_of_the_cost_that_the_equalities_cancel_changes_nothing(matrix_free):
    for seed, rank in enumerate([N, 4, 0]):
        P, q, A, b = draw(seed, rank)
        plain = run(matrix_free, P, q, A, b)
        for multiple in (1e3, 1e6, 1e8):
            solution = run(matrix_free, P, q + multiple * A[0], A, b)
            assert solution.status == sj.Status.optimal
            np.testing.assert_allclose(solution.x, plain.x, atol=1e-7 + 1e-12 * multiple)


@pytest.mark.parametrize(("precision", "tol"), [(None, 1e-6), ("float32", 3e-3)])
def test_a_softmax_of_scores_with_a_large_common_part(precision, tol):
    scores = np.float32([100.02, 100])
    with jax.enable_x64(False):
        solution = sj.minimize(
            lambda x, v: x @ (0.01 * jnp.log(x) - v),
            sj.Nonnegative(2),
            args=scores,
            A=[[1, 1]],
            b=[1],
            solver=sj.EntropicProximal(precision=precision),
        )
    assert solution.status == sj.Status.optimal
    expected = 1 / (1 + np.exp(np.diff(scores.astype(float))[0] / 0.01))
    assert solution.x[0] == pytest.approx(expected, abs=tol)


def test_a_runaway_point_or_multiplier_excuses_no_gap():
    """Both values are 0. One is reached only as X₂₂ grows, the other only as z does."""
    cone = sj.Semidefinite(2)
    first, second, across = map(
        cone.pack, np.array([[[1.0, 0], [0, 0]], [[0, 0], [0, 1]], 1 - np.eye(2)])
    )

    @jax.jit
    def solve(c, A, b):
        return sj.minimize(lambda x, _: c @ x, cone, A=jnp.stack(A), b=jnp.array(b))

    for problem in ((first, [across, across], [2.0, 2]), (across, [first, second], [0.0, 1])):
        solution = solve(*problem)
        allowed = {sj.Status.optimal: 1e-6, sj.Status.inaccurate: 1e-3}
        assert solution.status not in (sj.Status.primal_infeasible, sj.Status.dual_infeasible)
        assert abs(solution.objective) <= allowed.get(int(solution.status), np.inf)


def test_a_flat_tail_is_followed_until_its_fall_is_known():
    def f(x, weights):
        tails = jnp.array([1 / x[0], -jnp.log(x[0]), -jnp.log(jnp.log(2 + x[0]))])
        return weights @ tails

    bounded, faint, slow = (
        sj.minimize(f, sj.Nonnegative(1), args=weights) for weights in np.diag([1, 1e-6, 1])
    )
    assert bounded.status == sj.Status.optimal and bounded.objective <= 1e-8
    assert faint.status == sj.Status.dual_infeasible
    assert slow.status not in (sj.Status.optimal, sj.Status.inaccurate)


def test_progress_sees_each_step_up_to_the_limit():
    seen = []
    solver = sj.EntropicProximal(max_steps=2, progress=lambda step, _: seen.append(step))
    solution = sj.minimize(lambda x, _: jnp.sum((x - 50) ** 4), sj.Nonnegative(1), solver=solver)
    jax.effects_barrier()
    assert solution.status == sj.Status.max_steps and seen == [1, 2]


def test_projection_on_the_quaternion_and_albert_cones():
    cone, rng = sj.Product(sj.QuaternionSemidefinite(3), sj.Albert()), np.random.default_rng(0)
    frame, eigenvalues = random_frame(cone, rng), np.array([2, 2, -1, 0.5, -1, -1])
    target = eigenvalues @ frame
    solution = sj.minimize(lambda x, _: jnp.sum((x - target) ** 2), cone)
    assert solution.status == sj.Status.optimal
    np.testing.assert_allclose(solution.x, np.maximum(eigenvalues, 0) @ frame, atol=1e-7)


@all_routes
def test_gradient_matches_differences_and_a_failed_member_adds_nothing(matrix_free):
    rng, solver = np.random.default_rng(0), solver_for(matrix_free, tol=1e-11)
    weights = rng.normal(size=2 * N + M + 1)

    def loss(solution):
        return weights @ jnp.hstack([solution.x, solution.s, solution.z, solution.objective])

    def member(P, q, A, b):
        solution = sj.minimize(
            lambda x, q: quadratic(x, (P, q)), CONE, args=q, A=A, b=b, solver=solver
        )
        return loss(solution), solution.status

    @jax.jit
    @functools.partial(jax.grad, argnums=(0, 1, 2, 3), has_aux=True)
    def gradient(*data):
        losses, status = jax.vmap(member, in_axes=(None, 0, 0, 0))(*data)
        return jnp.sum(losses), status

    P, *data = draw(3)
    q, A, b = (np.stack([part] * 3) for part in data)
    q[1, 0], A[2, 0], b[2, 0] = np.nan, IDENTITY, -1
    (by_P, *by_member), status = gradient(P, q, A, b)
    assert list(status) == [sj.Status.optimal, sj.Status.invalid_data, sj.Status.primal_infeasible]
    assert not any(np.any(part[1:]) for part in by_member)
    for place, found in enumerate([by_P, *(part[0] for part in by_member)]):
        direction, ends = rng.normal(size=found.shape), []
        direction = direction + direction.T if place == 0 else direction
        for step in (1e-4, -1e-4):
            moved = [P, *data]
            moved[place] = moved[place] + step * direction
            ends.append(float(loss(run(matrix_free, *moved))))
        assert np.vdot(found, direction) == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=1e-4)

    # Neither x nor z is unique for a zero objective with a repeated row.
    A[:, 1], b[:, 1] = A[:, 0], b[:, 0]
    gradients, status = gradient(0 * P, np.zeros_like(q), A, b)
    assert status[0] == sj.Status.optimal
    assert all(np.isfinite(part).all() for part in gradients)


@all_routes
def test_first_and_second_derivative_of_a_rotating_projection(matrix_free):
    cone, solver = sj.SecondOrder(3), solver_for(matrix_free, tol=1e-11)
    weights = np.array([1.0, -2.0, 0.5])

    def solved(target):
        return weights @ sj.minimize(lambda x, _: jnp.sum((x - target) ** 2), cone, solver=solver).x

    def closed_form(target):
        radius = jnp.linalg.norm(target[1:])
        return (target[0] + radius) / 2 * (weights @ jnp.append(1, target[1:] / radius))

    target = np.array([0.3, 1.0, -0.7])
    found, expected = (
        jax.jit(jax.jacfwd(lambda t, g=g: jax.value_and_grad(g)(t)))(target)
        for g in (solved, closed_form)
    )
    for order in (0, 1):
        np.testing.assert_allclose(found[order], expected[order], atol=1e-7)


@pytest.mark.parametrize("x64", [True, False])
def test_float32_closure_keeps_its_dtype_in_values_and_gradients(x64):
    def softmax(scores):
        solution = sj.minimize(
            lambda x, _: x @ (jnp.log(x) - scores),
            sj.Nonnegative(4),
            A=np.ones((1, 4)),
            b=[1],
            solver=sj.EntropicProximal(matrix_free=x64),
        )
        return solution.x[0], solution

    scores = np.array([0.5, -1, 2, 0], np.float32)
    with jax.enable_x64(x64):
        gradient, solution = jax.jit(jax.grad(softmax, has_aux=True))(scores)
    expected = np.exp(scores) / np.exp(scores).sum()
    assert solution.status == sj.Status.optimal
    assert gradient.dtype == solution.x.dtype == solution.objective.dtype == np.float32
    np.testing.assert_allclose(solution.x, expected, atol=1e-6)
    np.testing.assert_allclose(gradient, expected[0] * (np.eye(4)[0] - expected), atol=1e-6)


def test_a_large_cone_forms_no_square_matrix_in_the_solve_or_its_gradient():
    cone = sj.Semidefinite(100)
    A = scipy.sparse.eye_array(cone.dim).tocsr()[np.flatnonzero(cone.layout.identity)]

    def loss(target):
        solution = sj.minimize(lambda x, _: jnp.sum((x - target) ** 4), cone, A=A, b=np.ones(100))
        return jnp.sum(solution.x)

    sizes = array_sizes(jax.make_jaxpr(jax.grad(loss))(np.zeros(cone.dim)))
    assert cone.dim < max(sizes) < cone.dim**2 / 10


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"f": 3}, TypeError, "f must be a function"),
        ({"f": lambda x, _: x}, ValueError, "one real number"),
        ({"cone": 2}, TypeError, "cone must be a cone"),
        ({"cone": sj.Product(sj.Zero(1), sj.Nonnegative(1))}, ValueError, "no interior"),
        ({"x0": [1, 2, 3]}, ValueError, r"x0 has shape \(3,\)"),
        ({"x0": np.ones((5, 2))}, ValueError, "use jax.vmap"),
        ({"A": [[1, 1]]}, TypeError, "given together"),
        ({"A": [[1, 1, 1]], "b": [1]}, ValueError, "one column for each"),
        ({"A": [[1, 1]], "b": [1, 2]}, ValueError, "one entry for each row"),
        ({"solver": sj.ExponentialMultiplier()}, TypeError, "must be EntropicProximal"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        sj.minimize(**{"f": lambda x, _: x @ x, "cone": sj.Nonnegative(2), **change})
