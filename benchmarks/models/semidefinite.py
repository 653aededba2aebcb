"""Small semidefinite layers, as people write them in CVXPY. All data are synthetic."""

import itertools
from collections.abc import Callable

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from benchmarks.models.layers import Model


def _misfit(rng: Generator, R: np.ndarray, points: int) -> np.ndarray:
    """The weighted squared error of noisy sightings, as a quadratic form in (1, vec R)."""
    known = rng.normal(size=(points, 3))
    seen = known @ R.T + 0.1 * rng.normal(size=known.shape)
    errors = [np.c_[-y, np.kron(np.eye(3), p)] for p, y in zip(known, seen, strict=True)]
    weighted = rng.uniform(0.3, 3, (3 * points, 1)) * np.vstack(errors)
    return weighted.T @ weighted


def rotation(rng: Generator, batch: int, points: int = 8) -> Model:
    """Certifiable pose estimation. X relaxes (1, vec R)(1, vec R)ᵀ, with redundant constraints."""
    Q, X = cp.Parameter((10, 10), "Q"), cp.Variable((10, 10), PSD=True)
    entry, rules = 1 + np.arange(9).reshape(3, 3), [X[0, 0] == 1]
    # The rows of R are orthonormal, and so are its columns.
    for lines in (entry, entry.T):
        pairs = itertools.combinations_with_replacement(range(3), 2)
        rules += [cp.sum(X[lines[i], lines[j]]) == (i == j) for i, j in pairs]
    # Each entry equals its cofactor, which rules out reflections.
    for i, j in itertools.product(range(3), repeat=2):
        (a, b), (c, d) = np.roll(entry, (-i, -j), axis=(0, 1))[1:, 1:]
        rules.append(X[a, d] - X[b, c] == X[0, entry[i, j]])
    costs = [_misfit(rng, R, points) for R in Rotation.random(batch, rng).as_matrix()]
    return Model(cp.Problem(cp.Minimize(cp.trace(Q @ X)), rules), X, {Q: np.array(costs)})


def state_feedback(rng: Generator, batch: int, n: int = 6, m: int = 2) -> Model:
    """The H₂ controller of a predicted plant. Its gain is L S⁻¹."""
    A, B = cp.Parameter((n, n), "A"), cp.Parameter((n, m), "B")
    S, L = cp.Variable((n, n), symmetric=True), cp.Variable((m, n))
    Y = cp.Variable((m, m), symmetric=True)
    drift = A @ S + B @ L
    rules = [drift + drift.T + np.eye(n) << 0, cp.bmat([[Y, L], [L.T, S]]) >> 0]
    values = {
        A: rng.normal(size=(batch, n, n)) / n**0.5 - 0.5 * np.eye(n),
        B: rng.normal(size=(batch, n, m)),
    }
    return Model(cp.Problem(cp.Minimize(cp.trace(S) + cp.trace(Y)), rules), L, values)


def nearest_correlation(rng: Generator, batch: int, n: int = 15) -> Model:
    """The semidefinite matrix with a unit diagonal that is nearest to a guess."""
    guess, X = cp.Parameter((n, n), "guess"), cp.Variable((n, n), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - guess)), [cp.diag(X) == 1])
    half = rng.uniform(-0.5, 0.5, (batch, n, n))
    return Model(problem, X, {guess: half + half.mT})


def _monomials(variables: int, degree: int) -> list[tuple[int, ...]]:
    """The exponents of each monomial up to this degree, lowest degree first."""
    exponents = itertools.product(range(degree + 1), repeat=variables)
    return sorted((e for e in exponents if sum(e) <= degree), key=sum)


def moments(rng: Generator, batch: int, variables: int = 3, degree: int = 2) -> Model:
    """Lasserre's relaxation of the minimum of a quartic. The first moments give the minimiser."""
    terms, basis = _monomials(variables, 2 * degree), _monomials(variables, degree)
    index = np.array([[terms.index(tuple(np.add(a, b))) for b in basis] for a in basis])
    coefficients, y = cp.Parameter(len(terms), "coefficients"), cp.Variable(len(terms))
    matrix = cp.reshape(y[index.ravel()], index.shape, order="C")
    problem = cp.Problem(cp.Minimize(coefficients @ y), [y[0] == 1, matrix >> 0])
    # The only terms of the highest degree are pure powers, which bound the polynomial below.
    leading = 3.0 * (np.max(terms, axis=1) == 2 * degree)
    lower = rng.normal(size=(batch, len(terms))) * (np.sum(terms, axis=1) < 2 * degree)
    return Model(problem, y, {coefficients: leading + lower})


def max_cut(rng: Generator, batch: int, n: int = 40) -> Model:
    """The relaxation of the largest cut in a complete graph, with weights of either sign."""
    weights, X = cp.Parameter((n, n), "weights"), cp.Variable((n, n), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(weights @ X)), [cp.diag(X) == 1])
    return Model(problem, X, {weights: rng.normal(size=(batch, n, n))})


def ellipsoid(rng: Generator, batch: int, n: int = 3, faces: int = 14) -> Model:
    """The largest ellipsoid in a polytope, which is a box with some oblique cuts."""
    oblique = rng.normal(size=(faces - 2 * n, n))
    normals = np.r_[np.eye(n), -np.eye(n), oblique / np.linalg.norm(oblique, axis=1, keepdims=True)]
    offsets = cp.Parameter(faces, "offsets")
    shape, centre = cp.Variable((n, n), PSD=True), cp.Variable(n)
    inside = cp.norm(normals @ shape, axis=1) + normals @ centre <= offsets
    problem = cp.Problem(cp.Maximize(cp.log_det(shape)), [inside])
    return Model(problem, shape, {offsets: rng.uniform(0.5, 2, (batch, faces))})


SEMIDEFINITE: dict[str, Callable[..., Model]] = {
    model.__name__: model
    for model in (rotation, state_feedback, nearest_correlation, moments, max_cut, ellipsoid)
}
