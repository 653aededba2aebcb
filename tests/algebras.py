"""Every kind of algebra, and random elements of them, for tests to share."""

import functools

import jax
import numpy as np

import scpjax as sj

SIMPLE = [
    sj.Nonnegative(4),
    sj.SecondOrder(5),
    sj.Semidefinite(4),
    sj.ComplexSemidefinite(3),
    sj.QuaternionSemidefinite(4),
    sj.Albert(),
]
# Out of stacked order, with a repeated block and an empty one.
MIXED = sj.Product(
    sj.SecondOrder(3), sj.Semidefinite(3), sj.Nonnegative(2), sj.Semidefinite(0), sj.SecondOrder(3)
)
ALGEBRAS = [*SIMPLE, MIXED]


def name(cone):
    """A short test id."""
    return type(cone).__name__


@functools.cache
def _frame(cone):
    return jax.jit(cone.frame)


def random_frame(cone, rng):
    return np.asarray(_frame(cone)(rng.normal(size=cone.dim)))


def with_eigenvalues(cone, eigenvalues, rng):
    """An element with these eigenvalues, in a random frame."""
    return np.asarray(eigenvalues, float) @ random_frame(cone, rng)


def random_interior(cone, rng):
    """An element with eigenvalues between 0.5 and 2."""
    return with_eigenvalues(cone, rng.uniform(0.5, 2, cone.rank), rng)
