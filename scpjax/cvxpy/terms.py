"""The atoms that a layer keeps in its objective, as one smooth function."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.csgraph
from jaxtyping import Array, Int

from scpjax.algebra import ComplexSemidefinite, Semidefinite
from scpjax.algebra.blocks import Element
from scpjax.algebra.hermitian import RealOrComplex
from scpjax.algebra.spectral import resolution
from scpjax.algebra.spectrum import Spectrum
from scpjax.cvxpy.outward import Gather, Output
from scpjax.form.objective import Scalar
from scpjax.fusion.arrays import map_blocks, take
from scpjax.fusion.matmul import chain
from scpjax.linalg.matrix import Square
from scpjax.linalg.sparse import Matrix, Pattern, SparseMatrix
from scpjax.problems import Composite, ConeProgram
from scpjax.small.dense import inverse_factor

# A given state may have eigenvalues this far below zero, as a share of its largest entry.
STATE_ROUNDING = 1e-6


def _log_barrier(cone: RealOrComplex, x: Element) -> Scalar:
    """−ln det. A complex matrix has each eigenvalue twice in its real form."""
    parts = cone.to_components(x)
    if cone.components == 1:
        return -_log_det(parts[0])
    return -_log_det(jnp.block([[parts[0], -parts[1]], [parts[1], parts[0]]])) / 2


@jax.custom_jvp
def _log_det(matrix: Square) -> Scalar:
    return -2 * jnp.log(jnp.diagonal(inverse_factor(matrix))).sum()


@jax.custom_jvp
def _inverse(matrix: Square) -> Square:
    factor = inverse_factor(matrix)
    return chain(factor.T, factor)


_log_det.defjvps(lambda change, _, matrix: jnp.sum(_inverse(matrix) * change))
_inverse.defjvps(lambda change, inverse, _: -chain(inverse, change, inverse))


def _relative_entropy(cone: RealOrComplex, x: Element, y: Element) -> Scalar:
    return cone.entropy(x) - cone.inner(x, cone.log(y))


def _relative_entropy_of_state(cone: RealOrComplex, state: Element, y: Element) -> Scalar:
    """For a given state, which may be singular. The infinite slope of t ln t is cut off there."""
    correction = jax.lax.stop_gradient(cone.project(state) - state)
    size = jax.lax.stop_gradient(jnp.abs(state).max())
    state += jnp.where(jnp.abs(correction).max() <= STATE_ROUNDING * size, correction, jnp.nan)
    least = jnp.finfo(y.dtype).eps * size + jnp.finfo(y.dtype).tiny
    entropy = cone.spectral_sum(lambda t: t * jnp.log(jnp.maximum(t, least)), state)
    return entropy - cone.inner(state, cone.log(y))


def _relative_entropy_to_state(cone: RealOrComplex, x: Element, state: Element) -> Scalar:
    """For a given state. If that is singular, only rounding would decide whether this is finite."""
    spectrum = Spectrum.of(cone.layout, state)
    is_definite = jnp.all(spectrum.left > resolution(spectrum))
    return _relative_entropy(cone, x, state) + jnp.where(is_definite, 0, jnp.nan)


# Each is the convex one of the atom and its negative.
FUNCTIONS: dict[str, Callable[..., Scalar]] = {
    "log_det": _log_barrier,
    "von_neumann_entr": RealOrComplex.entropy,
    "quantum_rel_entr": _relative_entropy,
}


def cone_for(order: int, is_complex: bool) -> RealOrComplex:
    return (ComplexSemidefinite if is_complex else Semidefinite)(order)


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """Equal atoms, on the first axis. Indices are into the unknowns and then the given numbers."""

    name: str
    order: int
    is_complex: bool
    settings: tuple[Any, ...]
    weights: Int[np.ndarray, " count"]
    arguments: list[Gather]


@dataclasses.dataclass(frozen=True, eq=False)
class KeptAtoms:
    """All of a model's.

    Attributes:
        columns: Those of CVXPY's program: first the `unknowns`, then those whose costs are given.
    """

    terms: list[Term]
    columns: Int[np.ndarray, " n"]
    unknowns: int

    def problem(self, program: ConeProgram) -> Composite:
        """The model's, from the program of the model without them."""
        n, costs = self.unknowns, take(jnp.asarray(program.q), self.columns)
        A = self._moved(program.A, (len(program.b), n))
        P = None if program.P is None else self._moved(program.P, (n, n), is_square=True)
        return Composite(
            **{"f": _Sum(self), "args": costs[n:], "x0": self._start.astype(costs.dtype)},
            **{"q": costs[:n], "P": P, "offset": program.offset, "negated": program.negated},
            **{"A": A, "b": program.b, "cone": program.cone},
            couplings=self._couplings,
            names=tuple(term.name for term in self.terms for _ in term.weights),
        )

    def renumbered(self, output: Output) -> Output:
        """A map from that program's solution, as one from the problem's."""
        if output.field != "x":
            return output
        # An entry that is always zero may have any index.
        place = np.minimum(np.argsort(self.columns), self.unknowns - 1)
        parts = [Gather(np.asarray(place[part.indices]), part.factors) for part in output.parts]
        return dataclasses.replace(output, parts=parts)

    def is_given(self, argument: Gather) -> bool:
        return bool(argument.indices[0, 0] >= self.unknowns)

    def _moved(
        self, matrix: Matrix, shape: tuple[int, int], is_square: bool = False
    ) -> SparseMatrix:
        assert isinstance(matrix, SparseMatrix)
        place, at = np.argsort(self.columns), matrix.pattern
        rows = place[at.rows] if is_square else at.rows
        return SparseMatrix(matrix.data, Pattern(rows, place[at.columns], shape))

    @property
    def _start(self) -> np.ndarray:
        """The x at which each matrix is the identity."""
        x = np.zeros(len(self.columns))
        for term in self.terms:
            is_diagonal = cone_for(term.order, term.is_complex).block_identity > 0
            for indices, factors in term.arguments:
                x[indices[:, is_diagonal]] = 1 / factors[:, is_diagonal]
        return x[: self.unknowns]

    @property
    def _couplings(self) -> tuple[int, ...]:
        """For each unknown, the group of those that share atoms with it, or −1."""
        n, links = self.unknowns, []
        for term in self.terms:
            moving = [side for side in term.arguments if not self.is_given(side)]
            indices, factors = map(np.hstack, zip(*moving, strict=True))
            links.append(np.stack(np.broadcast_arrays(indices[:, :1], indices))[:, factors != 0])
        rows, columns = np.hstack(links)
        graph = scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(n, n))
        groups = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
        return tuple(np.where(np.isin(np.arange(n), columns), groups, -1).tolist())


class _Sum(eqx.Module):
    terms: KeptAtoms = eqx.field(static=True)

    def __call__(self, x: Array, given: Array) -> Scalar:
        n, total = self.terms.unknowns, jnp.zeros((), x.dtype)
        for term in self.terms.terms:
            is_given = [*map(self.terms.is_given, term.arguments)]
            function = _relative_entropy_of_state if is_given[0] else FUNCTIONS[term.name]
            function = _relative_entropy_to_state if is_given[-1] else function
            matrices = [
                side._replace(indices=side.indices - n)(given) if flag else side(x)
                for side, flag in zip(term.arguments, is_given, strict=True)
            ]
            of_one = functools.partial(function, cone_for(term.order, term.is_complex))
            total += take(given, term.weights - n) @ map_blocks(of_one, *matrices)
        return total
