"""Random families of feasible, bounded cone programs."""

import dataclasses

import numpy as np

import scpjax as sj


@dataclasses.dataclass(frozen=True)
class RandomFamily:
    """A has N(0, 1/n) entries, and b and q come from random interior points s and z."""

    n: int
    cone: sj.Cone
    quadratic: bool = False

    def draw(self, size: int, seed: int = 0, shared: bool = False) -> sj.ConeProgram:
        """A batch with NumPy data. With `shared`, A and P have no batch axis."""
        rng, n = np.random.default_rng(seed), self.n
        copies = () if shared else (size,)
        A = rng.normal(size=(*copies, self.cone.dim, n)) / np.sqrt(n)
        s, z = (_interior(rng, self.cone, size, dual) for dual in (False, True))
        b = np.einsum("...ij,...j->...i", A, rng.normal(size=(size, n))) + s
        q, P = -np.einsum("...ij,...i->...j", A, z), None
        if self.quadratic:
            G = rng.normal(size=(*copies, n, n))
            P = G @ G.mT / n
            q -= np.einsum("...ij,...j->...i", P, rng.normal(size=(size, n)))
        return sj.ConeProgram(q, A, b, self.cone, P)


def _interior(rng: np.random.Generator, cone: sj.Cone, size: int, dual: bool) -> np.ndarray:
    """Random interior points of a cone, or of its dual."""
    if isinstance(cone, sj.Product):
        return np.concatenate([_interior(rng, part, size, dual) for part in cone.cones], axis=1)
    if isinstance(cone, sj.Zero):
        return rng.normal(size=(size, cone.dim)) * dual
    if isinstance(cone, sj.Nonnegative):
        return rng.uniform(0.1, 1.1, size=(size, cone.dim))
    if isinstance(cone, sj.SecondOrder):
        u = rng.normal(size=(size, cone.dim - 1))
        t = np.linalg.norm(u, axis=1, keepdims=True) + rng.uniform(0.1, 1.1, size=(size, 1))
        return np.concatenate([t, u], axis=1)
    assert isinstance(cone, sj.Semidefinite)
    G = rng.normal(size=(size, cone.k, cone.k))
    rows, columns = cone.pairs
    return (G @ G.mT / cone.k + 0.1 * np.eye(cone.k))[:, rows, columns] * cone.entry_scale


RANDOM_FAMILIES = {
    "lp": RandomFamily(30, sj.Product(sj.Zero(5), sj.Nonnegative(60))),
    "qp": RandomFamily(30, sj.Product(sj.Zero(5), sj.Nonnegative(60)), quadratic=True),
    "qp4": RandomFamily(4, sj.Nonnegative(10), quadratic=True),
    "qp10": RandomFamily(10, sj.Product(sj.Zero(2), sj.Nonnegative(20)), quadratic=True),
    "socp": RandomFamily(30, sj.Product(sj.Zero(5), sj.Nonnegative(10), *[sj.SecondOrder(6)] * 10)),
    "sdp5": RandomFamily(8, sj.Semidefinite(5)),
    "sdp10": RandomFamily(20, sj.Semidefinite(10)),
    "sdp20": RandomFamily(30, sj.Semidefinite(20)),
}
