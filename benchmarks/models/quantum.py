"""Three models of quantum information, for two parties of dimension d each. Values are in nats."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import entr

import scpjax as sj

# The least −tr ρ ln σ where there is no closed form, from QICS 1.1.3 and good to about 1e-7.
FROM_QICS = {
    2: {"rank2": 0.6724221597, "noisy": 0.4477451655, "full": 0.8903951217},
    3: {"rank2": 1.1368470104, "noisy": 0.9346167545, "full": 1.6935421702},
    4: {"rank2": 1.3547268752, "noisy": 1.2180487098, "full": 2.298783224},
}
Solve = Callable[..., sj.Solution]


class Case(NamedTuple):
    """The data of a model, its optimal value, and the `slope` of that along a `direction`."""

    data: np.ndarray
    value: float | None
    direction: np.ndarray | None = None
    slope: float | None = None


def entropy(state: np.ndarray) -> float:
    return entr(np.linalg.eigvalsh(state).clip(0)).sum()


def partial_transpose(matrix: Any, d: int) -> Any:
    return matrix.reshape(d, d, d, d).swapaxes(1, 3).reshape(d * d, d * d)


def _gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def entanglement(d: int, by_minimize: bool) -> Solve:
    """The relative entropy of ρ to the states with a positive partial transpose, less −S(ρ)."""
    cone = sj.ComplexSemidefinite(d * d)
    n, e, eye = cone.dim, cone.layout.identity, np.eye(cone.dim)
    with jax.enable_x64(True):
        images = jax.vmap(lambda x: cone.pack(partial_transpose(cone.unpack(x), d)))(eye)
    transpose = np.asarray(images).T

    def f(x: jax.Array, state: jax.Array) -> jax.Array:
        return -cone.inner(state, cone.log(x[:n]))

    def solve(state: Any, solver: Any = None) -> sj.Solution:
        if by_minimize:
            A, b = np.block([[e, np.zeros(n)], [transpose, -eye]]), np.eye(n + 1)[0]
            both = sj.Product(cone, cone)
            return sj.minimize(f, both, args=cone.pack(state), A=A, b=b, solver=solver)
        A, b = np.vstack([e, -eye, -transpose]), np.eye(2 * n + 1)[0]
        cones = sj.Product(sj.Zero(1), cone, cone)
        return sj.solve(sj.ConvexProgram(f, A, b, cones, cone.pack(state), x0=e / d**2), solver)

    return solve


def entanglement_cases(d: int) -> dict[str, Case]:
    n, rng, cases = d * d, np.random.default_rng(d), {}
    bell = np.outer(np.eye(d).ravel(), np.eye(d).ravel()) / d + 0j
    rest = (np.eye(n) - bell) / (n - 1)
    for name, share in [("isotropic", 0.8), ("bell", 1.0)]:
        value = share * np.log(d) + (1 - share) * np.log(d * (d + 1))
        cases[name] = Case(share * bell + (1 - share) * rest, value, bell - rest, -np.log(d + 1))
    # For a pure state the value is the entropy of its Schmidt weights.
    p, dp = np.arange(1, d + 1) / (d * (d + 1) / 2), np.eye(d)[0] - np.eye(d)[1]
    local = np.kron(*(np.linalg.qr(_gaussian(rng, d, d))[0] for _ in range(2)))
    v, dv = local @ np.diag(p**0.5).ravel(), local @ np.diag(dp / p**0.5 / 2).ravel()
    move = np.outer(dv, v.conj()) + np.outer(v, dv.conj())
    cases["pure"] = Case(np.outer(v, v.conj()), entr(p).sum(), move, -np.log(p) @ dp)
    cases["product"] = Case(np.outer(local[:, 0], local[:, 0].conj()), 0.0)
    for name, rank, noise in [("rank2", 2, 0), ("noisy", 1, 0.1), ("full", n, 0)]:
        G = _gaussian(rng, n, rank)
        state = (1 - noise) * G @ G.conj().T / np.sum(abs(G) ** 2) + noise * np.eye(n) / n
        cases[name] = Case(state, FROM_QICS.get(d, {}).get(name))
    return cases


def _with_means(f: Callable, operators: np.ndarray, by_minimize: bool) -> Solve:
    """The least f over the states in which these operators have given means."""
    cone = sj.ComplexSemidefinite(operators.shape[-1])
    with jax.enable_x64(True):
        A = np.asarray(cone.pack(operators))

    def solve(means: Any, solver: Any = None) -> sj.Solution:
        if by_minimize:
            return sj.minimize(f, cone, A=A, b=means, solver=solver)
        rows, cones = np.vstack([A, -np.eye(cone.dim)]), sj.Product(sj.Zero(len(A)), cone)
        b, start = jnp.pad(means, (0, cone.dim)), cone.layout.identity / cone.rank
        return sj.solve(sj.ConvexProgram(f, rows, b, cones, x0=start), solver)

    return solve


def key_operators(d: int) -> np.ndarray:
    """The trace, and the chances that the two parties disagree in each of two bases."""
    fourier = np.exp(2j * np.pi * np.outer(range(d), range(d)) / d) / d**0.5
    differ, V = np.diag(1 - np.eye(d).ravel()), np.kron(fourier, fourier.conj())
    return np.array([np.eye(d * d), differ, V @ differ @ V.conj().T])


def key_rate(d: int, by_minimize: bool) -> Solve:
    """The least S(Z(ρ)) − S(ρ) given both error rates. For d = 2 the protocol is BB84."""
    cone, pinch = sj.ComplexSemidefinite(d * d), np.kron(np.eye(d), np.ones((d, d)))

    def f(x: jax.Array, _: None) -> jax.Array:
        return cone.entropy(x) - cone.entropy(cone.pack(pinch.astype(x.dtype) * cone.unpack(x)))

    return _with_means(f, key_operators(d), by_minimize)


def key_rate_cases(d: int) -> dict[str, Case]:
    cases = {}
    for z, x in [(0.05, 0.05), (0.01, 0.1), (1e-4, 1e-4), (1e-7, 0.05), (0, 0.05), (0, 0)]:
        value = np.log(d) - entr(x) - entr(1 - x) - x * np.log(d - 1)
        slope = (np.array([0, 0, 1.0]), np.log(x / (1 - x) / (d - 1))) if x else ()
        cases[f"errors {z} and {x}"] = Case(np.array([1.0, z, x]), value, *slope)
    return cases


def gibbs_operators(d: int) -> np.ndarray:
    G = _gaussian(np.random.default_rng(d), 5, d * d, d * d)
    return np.array([np.eye(d * d), *((G + G.conj().mT) / (4 * d))])


def gibbs(d: int, by_minimize: bool) -> Solve:
    """The state of greatest entropy with six given means."""
    cone = sj.ComplexSemidefinite(d * d)
    return _with_means(lambda x, _: cone.entropy(x), gibbs_operators(d), by_minimize)


def gibbs_cases(d: int) -> dict[str, Case]:
    operators, weights, cases = gibbs_operators(d), np.array([0, 1, -0.5, 0.3, 0.2, -0.4]), {}
    levels, V = np.linalg.eigh(np.tensordot(weights, operators, 1))
    for beta in [0, 1, 5, 20, 50]:
        p = np.exp(beta * (levels[0] - levels))
        state = (V * p / p.sum()) @ V.conj().T
        means = np.einsum("kij,ji->k", operators, state).real
        # At 50 the state is pure to rounding, and the means no longer tell its temperature.
        slope = (np.eye(6)[1], -beta * weights[1]) if beta < 50 else ()
        cases[f"beta {beta}"] = Case(means, -entropy(state), *slope)
    return cases


MODELS = {
    "entanglement": (entanglement, entanglement_cases),
    "key_rate": (key_rate, key_rate_cases),
    "gibbs": (gibbs, gibbs_cases),
}
