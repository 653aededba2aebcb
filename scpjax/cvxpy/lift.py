"""The cone program of a model whose layer keeps atoms. It can be huge, so it is built on demand."""

import functools
import weakref
from typing import NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from scpjax.algebra import Product, Zero
from scpjax.cvxpy.internals import Reduced
from scpjax.cvxpy.inward import DataMap
from scpjax.cvxpy.outward import outputs
from scpjax.cvxpy.target import ParametricTarget
from scpjax.cvxpy.terms import KeptAtoms, Term, cone_for
from scpjax.fusion.arrays import sum_at
from scpjax.linalg.sparse import Pattern, SparseMatrix
from scpjax.problems import ConeProgram


class _Epigraphs(NamedTuple):
    """CVXPY's cones for the atoms.

    Attributes:
        places: Their column for each unknown and each given entry. For a weight, it is the column
            of the bound on that atom.
    """

    data: DataMap
    places: np.ndarray


_known: weakref.WeakKeyDictionary[KeptAtoms, _Epigraphs] = weakref.WeakKeyDictionary()


def lifted(terms: KeptAtoms, program: ConeProgram) -> ConeProgram:
    """The program of the model without the atoms, joined to their cones."""
    if terms not in _known:
        _known[terms] = _epigraphs(terms)
    (more, places), dtype, A = _known[terms], program.b.dtype, program.A
    assert isinstance(A, SparseMatrix) and isinstance(program.P, SparseMatrix | None)
    weights = np.concatenate([term.weights for term in terms.terms])
    given = terms.columns[np.setdiff1d(np.arange(terms.unknowns, len(places)), weights)]
    place, m, (entries, at) = places[np.argsort(terms.columns)], len(program.b), more.A
    n, costs = at.shape[1], jnp.asarray(program.q)

    rows = np.concatenate([A.pattern.rows, m + np.arange(len(given)), m + len(given) + at.rows])
    columns = np.concatenate([place[A.pattern.columns], place[given], at.columns])
    data = jnp.append(A.data, np.append(np.ones(len(given)), entries.constant).astype(dtype))
    b = jnp.concatenate([program.b, costs[given], more.b.constant.astype(dtype)])
    P = program.P and SparseMatrix(
        program.P.data,
        Pattern(place[program.P.pattern.rows], place[program.P.pattern.columns], (n, n)),
    )
    return ConeProgram(
        sum_at(n, place, costs.at[given].set(0)),
        SparseMatrix(data, Pattern(rows, columns, (len(b), n))),
        b,
        Product(program.cone, Zero(len(given)), more.cone),
        P,
        program.offset,
        negated=program.negated,
    )


def _epigraphs(terms: KeptAtoms) -> _Epigraphs:
    v, bounds = cp.Variable(len(terms.columns)), []
    for term in terms.terms:
        for copy, weight in enumerate(term.weights):
            packed = (cp.multiply(f[copy], v[i[copy]]) for i, f in term.arguments)
            atom = getattr(cp, term.name)(
                *map(functools.partial(_unpacked, term), packed), *term.settings
            )
            bounds.append((atom if atom.is_atom_convex() else -atom) <= v[weight])
    problem = cp.Problem(cp.Minimize(0), bounds)
    reduced = Reduced(problem, ParametricTarget())
    places = outputs(problem, [v], reduced)[0].parts[0].indices
    return _Epigraphs(DataMap(reduced, [], False), places)


def _unpacked(term: Term, packed: cp.Expression) -> cp.Expression:
    cone, k = cone_for(term.order, term.is_complex), term.order
    parts = []
    for indices, factors in zip(*cone.sources, strict=True):
        where = np.arange(k * k), indices.ravel()
        selection = scipy.sparse.csr_array((factors.ravel(), where), shape=(k * k, cone.dim))
        parts.append(cp.reshape(selection @ packed, (k, k), order="C"))
    return cp.hermitian_wrap(parts[0] + 1j * parts[1]) if parts[1:] else cp.symmetric_wrap(parts[0])
