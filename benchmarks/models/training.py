"""CVXPY layers of the kinds, and at the sizes, that published PyTorch projects train."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from benchmarks.models.layers import Model


def allocation(rng: Generator, batch: int, n: int = 20) -> Model:
    """A portfolio from predicted returns and risk. Its users write the ridge as a norm, squared."""
    returns, root = cp.Parameter(n, "returns"), cp.Parameter((n, n), "root")
    spread, w = cp.Parameter(name="spread", nonneg=True), cp.Variable(n)
    gain = returns @ w - cp.sum_squares(root @ w) - spread * cp.norm(w) ** 2
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w >= 0, w <= 1])
    days = rng.normal(size=(batch, n, 40)) + 0.5 * rng.normal(size=(batch, 1, 40))
    values = {
        returns: 0.3 * rng.normal(size=(batch, n)),
        root: (days @ days.mT / 50 + np.eye(n)) / 2,
        spread: np.ones(batch),
    }
    return Model(problem, w, values)


def few_shot(rng: Generator, batch: int, ways: int = 5, shots: int = 5) -> Model:
    """The dual of a support vector machine for several classes, on learned features."""
    m, width = ways * shots, 640
    root, labels = cp.Parameter((m, m), "root"), cp.Parameter((m, ways), "labels")
    duals = cp.Variable((m, ways))
    cost = cp.sum_squares(root @ duals) / 2 - cp.sum(cp.multiply(labels, duals))
    problem = cp.Problem(cp.Minimize(cost), [duals <= 0.1 * labels, cp.sum(duals, axis=1) == 0])
    truth = np.tile(np.eye(ways), (shots, 1))
    centres = 0.3 * truth @ rng.normal(size=(batch, ways, width))
    features = np.maximum(centres + 0.6 * rng.normal(size=centres.shape), 0)
    kernel = features @ features.mT + np.eye(m)
    values = {root: np.linalg.cholesky(kernel).mT, labels: np.tile(truth, (batch, 1, 1))}
    return Model(problem, duals, values)


TRAINING: dict[str, Callable[..., Model]] = {
    model.__name__: model for model in (allocation, few_shot)
}
