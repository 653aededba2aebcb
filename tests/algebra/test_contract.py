"""What every Euclidean Jordan algebra must satisfy, with the paper's results by name."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from scpjax.algebra.spectrum import Spectrum
from tests.algebras import ALGEBRAS, name

close = functools.partial(assert_allclose, rtol=1e-10, atol=1e-10, equal_nan=False)


def wave(t):
    return jnp.sin(2 * t) + jnp.log(t)


def log_sum_exp(values):
    return jnp.log(jnp.sum(jnp.exp(values)))


class Operations:
    """Each operation is compiled once. Products use structure constants, and so need no more."""

    def __init__(self, cone):
        self.cone, self.e = cone, np.asarray(cone.identity())
        self.decompose = jax.jit(lambda x: (cone.eigenvalues(x), cone.frame(x)))
        self.product, self.distance = jax.jit(cone.product), jax.jit(cone.distance)
        units = np.eye(cone.dim)
        self.table = np.array([[self.product(a, b) for b in units] for a in units])
        inner = jax.jit(cone.inner)
        self.metric = np.array([inner(unit, unit) for unit in units])

    def times(self, x, y):
        return np.einsum("abc,a,b->c", self.table, x, y)

    def inner(self, x, y):
        return np.sum(self.metric * x * y)

    def eigenvalues(self, x):
        return np.asarray(self.decompose(x)[0])

    def element(self, eigenvalues, rng):
        frame = np.asarray(self.decompose(rng.normal(size=self.cone.dim))[1])
        values = np.resize(np.asarray(eigenvalues, float), self.cone.rank)
        h, k = rng.normal(size=(2, self.cone.dim))
        return types.SimpleNamespace(x=values @ frame, values=values, frame=frame, h=h, k=k)

    def interior(self, rng):
        """Distinct, repeated and ever more nearly repeated eigenvalues."""
        spectra = [rng.uniform(0.5, 2, self.cone.rank), [1.0], [0.7, 0.7, 1.9]]
        spectra += [[0.8, 0.8 + gap, 0.8 - 2 * gap, 1.5] for gap in 10.0 ** np.arange(-15, 0, 2)]
        cases = [self.element(values, rng) for values in spectra]
        cases[1].x = self.e
        return cases

    def boundary(self, rng):
        return [self.element(values, rng) for values in ([0.0], [1.3, 0, 0, 0], [0, 2, 0.5])]

    def apply(self, phi, x):
        values, frame = map(np.asarray, self.decompose(x))
        return phi(values) @ frame

    def lemma_2_2(self, difference, case):
        total = 0
        for j, (a, c) in enumerate(zip(case.values, case.frame, strict=True)):
            total += difference(a, a) * self.inner(c, case.h) * c
            for b, d in zip(case.values[:j], case.frame[:j], strict=True):
                total += 4 * difference(a, b) * self.times(c, self.times(d, case.h))
        return total


def log_difference(a, b):
    return 1 / a if a == b else np.log1p((a - b) / b) / (a - b)


def wave_difference(a, b):
    return 2 * np.cos(a + b) * np.sinc((a - b) / np.pi) + log_difference(a, b)


def central(function, x, direction, step=1e-5):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


@pytest.fixture(scope="module", params=ALGEBRAS, ids=name)
def algebra(request):
    return Operations(request.param)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_jordan_axioms(algebra, rng):
    cone, times = algebra.cone, algebra.times
    x, y, z = rng.normal(size=(3, cone.dim))
    square = times(x, x)
    close(algebra.product(x, y), times(y, x))
    close(times(x, times(square, y)), times(square, times(x, y)))
    close(algebra.inner(times(x, y), z), algebra.inner(y, times(x, z)))
    close(times(algebra.e, x), x)
    quadratic, trace = jax.jit(lambda: (cone.quadratic(x, y), cone.trace(times(x, y))))()
    close(quadratic, 2 * times(x, times(x, y)) - times(square, y))
    close(trace, algebra.inner(x, y))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_theorem_2_1_holds_to_rounding(algebra, rng, dtype):
    spectra = [[0.0], [0.3, -1e3, -1e9], [1e9, 1e9, 1], [1e-12, -1e-12, 3e-12], [1, 1e-20, 0]]
    cases = algebra.interior(rng) + [algebra.element(values, rng) for values in spectra]
    tolerance = 100 * np.finfo(dtype).eps
    for case in cases:
        values, frame = map(np.asarray, algebra.decompose(case.x.astype(dtype)))
        assert values.dtype == frame.dtype == dtype
        size = np.abs(case.values).max()
        close(values, np.sort(case.values)[::-1], rtol=0, atol=tolerance * size)
        close(values @ frame, case.x, rtol=0, atol=tolerance * size)
        products = np.einsum("abc,ia,jb->ijc", algebra.table, frame, frame)
        close(products, np.eye(len(frame))[:, :, None] * frame, rtol=0, atol=tolerance)
        close(frame.sum(0), algebra.e, rtol=0, atol=tolerance)
        close(frame @ (algebra.metric * algebra.e), 1, rtol=0, atol=tolerance)


def test_peirce_coordinates_are_orthonormal_and_diagonalise_the_product(algebra, rng):
    @jax.jit
    def peirce(x, h):
        spectrum = Spectrum.of(algebra.cone.layout, x)
        rotation = spectrum.columns_to_peirce(jnp.eye(len(x)))
        return rotation, spectrum.from_peirce(h), (spectrum.left + spectrum.right) / 2

    for case in algebra.interior(rng):
        rotation, back, means = map(np.asarray, peirce(case.x, case.h))
        close(rotation @ rotation.T, np.eye(len(rotation)))
        close(back, rotation.T @ case.h)
        close(rotation @ algebra.times(case.x, case.h), means * (rotation @ case.h))


def test_lemma_2_1_bounds_the_least_eigenvalue_of_a_sum(algebra, rng):
    for x, y in rng.normal(size=(20, 2, algebra.cone.dim)):
        of_x, of_y, of_sum = map(algebra.eigenvalues, (x, y, x + y))
        assert of_x[-1] + of_y[-1] - 1e-12 <= of_sum[-1] <= of_x[-1] + of_y[0] + 1e-12


def test_lemma_2_2_gives_the_derivative_in_both_modes_and_to_second_order(algebra, rng):
    def function(x):
        return algebra.cone.lowner(wave, x)

    @jax.jit
    def derivatives(x, h, k):
        value, forward = jax.jvp(function, (x,), (h,))
        return value, forward, *jax.jvp(lambda x: jax.vjp(function, x)[1](h)[0], (x,), (k,))

    for case in algebra.interior(rng):
        x, h, k = case.x, case.h, case.k
        value, forward, reverse, second = derivatives(x, h, k)
        close(value, (np.sin(2 * case.values) + np.log(case.values)) @ case.frame)
        close(forward, algebra.lemma_2_2(wave_difference, case))
        close(reverse, forward)
        close(forward, central(lambda x, h=h: derivatives(x, h, h)[0], x, h), atol=1e-6)
        close(second, central(lambda x, h=h: derivatives(x, h, h)[1], x, k, 1e-6), atol=1e-5)


def test_lemma_3_1_is_von_neumanns_inequality(algebra, rng):
    for x, y in rng.normal(size=(20, 2, algebra.cone.dim)):
        assert algebra.inner(x, y) <= algebra.eigenvalues(x) @ algebra.eigenvalues(y) + 1e-12
    cube = algebra.times(x, algebra.times(x, x))
    close(algebra.inner(x, cube), algebra.eigenvalues(x) @ algebra.eigenvalues(cube))


def test_equation_8_has_the_right_gradient_and_hessian_at_ties(algebra, rng):
    gradient = jax.value_and_grad(lambda x: algebra.cone.spectral(log_sum_exp, x))
    derivatives = jax.jit(lambda x, h: jax.jvp(gradient, (x,), (h,)))

    def exp_difference(a, b):
        return np.exp(b) * (1 if a == b else np.expm1(a - b) / (a - b))

    for case in algebra.interior(rng):
        (value, first), (_, second) = derivatives(case.x, case.h)
        total = np.exp(case.values).sum()
        gibbs = np.exp(case.values) @ case.frame / total
        change = algebra.lemma_2_2(exp_difference, case) / total
        close(value, np.log(total))
        close(first, algebra.metric * gibbs)
        close(second, algebra.metric * (change - gibbs * algebra.inner(gibbs, case.h)), atol=1e-9)


def test_lemma_3_2_entropy_is_spectral_and_strictly_convex_with_gradient_log_plus_e(algebra, rng):
    gradient = jax.value_and_grad(algebra.cone.entropy)
    derivatives = jax.jit(lambda x, h: jax.jvp(gradient, (x,), (h,)))
    for case in algebra.interior(rng):
        (value, first), (_, second) = derivatives(case.x, case.h)
        close(value, case.values @ np.log(case.values))
        close(first, algebra.metric * (np.log(case.values) @ case.frame + algebra.e))
        close(second, algebra.metric * algebra.lemma_2_2(log_difference, case))
        assert second @ case.h > 0
    for case in algebra.boundary(rng):
        positive = case.values[case.values > 0]
        close(derivatives(case.x, case.h)[0][0], positive @ np.log(positive))


def test_proposition_3_1_distance_is_positive_convex_and_above_that_of_eigenvalues(algebra, rng):
    distance = algebra.distance
    for case in algebra.interior(rng)[:4] + algebra.boundary(rng):
        x, y = case.x, algebra.element(rng.uniform(0.5, 2, 9), rng).x
        u, v = np.sort(case.values)[::-1], algebra.eigenvalues(y)
        of_eigenvalues = np.sum(u * np.log(np.where(u > 0, u, 1) / v) + v - u)
        assert distance(x, y) >= of_eigenvalues - 1e-12 > 0
        close(distance(y, y), 0)
        assert distance((x + y) / 2, y) < distance(x, y) / 2
        close(distance(x + 1e-13 * algebra.e, y), distance(x, y))
        assert distance(1e3 * (x + y), y) > 1e3 < distance(x, 1e4 * y)
    for case in algebra.interior(rng)[:3]:
        slope = algebra.inner(algebra.apply(np.log, case.x) - algebra.apply(np.log, y), case.h)
        close(central(lambda x: distance(x, y), case.x, case.h), slope, atol=1e-7)


def test_equation_12_is_infinite_outside_its_domain(algebra, rng):
    outside = algebra.element([1, -1e-9, 2], rng).x
    assert algebra.distance(outside, algebra.e) == np.inf
    assert algebra.distance(algebra.e, outside) == np.inf
    assert algebra.distance(algebra.e, 0 * algebra.e) == np.inf
    assert np.isnan(algebra.distance(np.nan * algebra.e, algebra.e))


def test_proposition_3_3_three_point_identities(algebra, rng):
    distance, inner = algebra.distance, algebra.inner
    for z in [case.x for case in algebra.interior(rng)[:2] + algebra.boundary(rng)]:
        x, y = (algebra.element(rng.uniform(0.5, 2, 9), rng).x for _ in range(2))
        log_ratio = algebra.apply(np.log, y) - algebra.apply(np.log, x)
        drop = distance(z, x) - distance(z, y)
        close(drop, inner(z, log_ratio) + inner(x - y, algebra.e))
        close(inner(z - y, log_ratio), drop - distance(y, x))


def test_lemma_5_1_exp_is_interior_and_is_the_gradient_of_its_trace(algebra, rng):
    cone = algebra.cone
    columns = rng.normal(size=(cone.dim, 3))

    @jax.jit
    def derivatives(z):
        gradient = jax.grad(lambda y: cone.trace(cone.exp(z + columns @ y)))(jnp.zeros(3))
        return *jax.jvp(cone.exp, (z,), (algebra.e,)), gradient

    for z in [0 * algebra.e, *rng.normal(size=(3, cone.dim))]:
        value, along_e, gradient = derivatives(z)
        assert algebra.eigenvalues(value)[-1] > 0
        close(value, algebra.apply(np.exp, z))
        close(along_e, value)
        close(gradient, columns.T @ (algebra.metric * value))


def test_square_root_and_projection_on_the_boundary(algebra, rng):
    both = jax.jit(lambda x: (algebra.cone.sqrt(x), algebra.cone.project(x)))
    for case in algebra.boundary(rng):
        root, projection = both(case.x)
        close(algebra.times(root, root), case.x)
        close(projection, case.x)
    case = algebra.element([1, -0.5, 0], rng)
    root, projection = both(case.x)
    assert np.isnan(root).any()
    close(projection, np.maximum(case.values, 0) @ case.frame)
