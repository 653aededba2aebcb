"""The tables of a decomposition, which depend on the pattern alone."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from scpjax.algebra.blocks import Run
from scpjax.algebra.hermitian import RealOrComplex
from scpjax.algebra.layout import Layout
from scpjax.algebra.orthant import HALF_LINE
from scpjax.linalg.sparse.ordering import Indices
from scpjax.problems import Problem, StandardProgram
from scpjax.reductions.chordal.absence import Absence, Findings, coordinate, entry_of, findings
from scpjax.reductions.chordal.tree import BlockSizes, Clique, clique_tree, padded_orders

# Equal patterns must find the same plan again, or `jit` would compile once more.
DECOMPOSITIONS_KEPT = 32


class Tree(NamedTuple):
    """A block, its cliques, and the first row and padded order of each in the decomposed form."""

    absence: Absence
    cliques: list[Clique]
    starts: Indices
    orders: Indices


class Pruning(NamedTuple):
    """From the stated form to the *pruned* one: the entries in cliques, and then all other rows.

    Attributes:
        sources: The two stated rows that each pruned row stands in, with these `factors`.
        layout: It calls the entries equalities. No solver sees it.
        columns: The variables that stay.
    """

    sources: Indices
    factors: np.ndarray
    layout: Layout
    columns: Indices


class Copying(NamedTuple):
    """From the pruned form to the decomposed one, which has a copy of an entry in each clique.

    Attributes:
        entry: The pruned row of each row, or −1 for padding.
        owner: For each pruned row, its copy nearest to the root.
        is_inequality: Whether each pruned row is in a sparse inequality.
        joints: A copy in such an inequality that is not the owner, and its parent's copy.
    """

    entry: Indices
    owner: Indices
    is_inequality: np.ndarray
    joints: Indices
    layout: Layout


class Unused(NamedTuple):
    """The caller's variables that only fill a free entry, with a row and an entry of A for each."""

    columns: Indices
    rows: Indices
    entries: Indices


@dataclasses.dataclass(frozen=True, eq=False)
class Decomposition:
    trees: list[Tree]
    pruning: Pruning
    copying: Copying
    unused: Unused


def choose_decomposition(problem: Problem) -> Decomposition | None:
    """That of a problem or a batch, if it pays. Call it outside `jit`, where values are known."""
    found, layout = findings(problem), problem.cone.layout
    if isinstance(problem, StandardProgram):
        # Its `Zero` cones become half-lines that are switched off.
        layout = Layout(tuple(run._replace(equality=False) for run in layout.runs))
    return None if found is None else _plan(found, layout)


class _CliqueRows(NamedTuple):
    """The rows of a block's cliques, in turn, as coordinates of the block or −1."""

    absence: Absence
    cliques: list[Clique]
    orders: Indices
    coordinates: Indices
    above: Indices
    """The place of the parent's copy, or −1."""


@functools.lru_cache(DECOMPOSITIONS_KEPT)
def _plan(found: Findings, layout: Layout) -> Decomposition | None:
    (m, n), pattern = found.pattern.shape, found.pattern
    entries = np.delete(np.arange(len(pattern.rows)), np.frombuffer(found.is_zero, int))
    rows, columns = pattern.rows[entries], pattern.columns[entries]
    trees = ((absence, _cliques(absence, found, rows, columns)) for absence in found.blocks)
    blocks = [_copies(absence, cliques) for absence, cliques in trees if cliques is not None]
    if not blocks:
        return None

    is_split, in_variable = np.zeros((2, m), bool)
    for (block, start, _), is_variable, _ in (split.absence for split in blocks):
        is_split[start : start + block.dim] = True
        in_variable[start : start + block.dim] = is_variable
    rest = layout.order[~is_split[layout.order]]
    counts = [split.absence.place.block for split in blocks]
    runs = [
        run._replace(copies=run.copies - counts.count(run.block))  # type: ignore[arg-type]
        for run in layout.stacked.runs
    ]
    trees_, copying, kept = _copying(blocks, tuple(run for run in runs if run.copies))

    pairs = [
        split.absence.place.sources(*entry_of(split.absence.place.working, coordinates))
        for split, coordinates in zip(blocks, kept, strict=True)
    ]
    pairs.append((np.stack([rest, rest]), np.outer([1.0, 0.0], np.ones(len(rest)))))
    sources, factors = (np.concatenate(each, axis=1) for each in zip(*pairs, strict=True))
    in_variable[sources] = False
    free = np.flatnonzero(in_variable[rows])
    of_column = np.full(n, -1)
    of_column[columns[free]] = free
    free = of_column[of_column >= 0]
    if len(free) == n:
        return None
    unused = Unused(*(indices[free].astype(np.int32) for indices in (columns, rows, entries)))

    stacked = np.empty(m, int)
    stacked[layout.order] = np.arange(m)
    entries_first = Run(HALF_LINE, sum(map(len, kept)), True)
    pruned = Layout((entries_first, *(run for run in runs if run.copies)))
    pruning = Pruning(stacked[sources], factors, pruned, np.flatnonzero(of_column < 0))
    return Decomposition(trees_, pruning, copying, unused)


def _cliques(
    absence: Absence, found: Findings, rows: Indices, columns: Indices
) -> list[Clique] | None:
    (block, start, _), working, (m, n) = absence.place, absence.place.working, found.pattern.shape
    touching = None
    if not absence.is_variable:
        inside = (rows >= start) & (rows < start + block.dim)
        i, j, _ = entry_of(block, rows[inside].astype(int) - start)
        touching = i % working.k, j % working.k, columns[inside]
    elif found.is_linear and not absence.place.is_embedded:
        # Whole, it would be solved through its dual.
        n = min(n, m - block.dim)
    sizes = BlockSizes(working.k, working.components, touching, n)
    return clique_tree(*np.divmod(np.frombuffer(absence.present, int), working.k), sizes)


def _copies(absence: Absence, cliques: list[Clique]) -> _CliqueRows:
    working = absence.place.working
    orders = padded_orders(np.array([len(clique.nodes) for clique in cliques]))
    kinds = {order: type(working)(order) for order in np.unique(orders).tolist()}
    parts = []
    for unpadded, order in zip(cliques, orders.tolist(), strict=True):
        nodes, (i, j, component) = np.resize(unpadded.nodes, order), kinds[order].entries
        parts.append(
            np.where(
                j < len(unpadded.nodes), coordinate(working.k, nodes[i], nodes[j], component), -1
            )
        )
    clique = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    coordinates, parents = np.concatenate(parts), np.array([clique.parent for clique in cliques])
    keys, wanted = (at * (working.dim + 1) + coordinates + 1 for at in (clique, parents[clique]))
    order = np.argsort(keys)
    above = order[np.searchsorted(keys[order], wanted)]
    is_shared = (keys[above] == wanted) & (coordinates >= 0)
    return _CliqueRows(absence, cliques, orders, coordinates, np.where(is_shared, above, -1))


def _copying(
    blocks: list[_CliqueRows], rest: tuple[Run, ...]
) -> tuple[list[Tree], Copying, list[Indices]]:
    """With it, the coordinates of each block that are in any clique."""
    kinds: list[list[RealOrComplex]] = [
        [type(split.absence.place.working)(order) for order in split.orders.tolist()]
        for split in blocks
    ]
    layout = Layout((*(Run(kind, 1) for of_block in kinds for kind in of_block), *rest))
    place = np.argsort(layout.order)
    trees, entries, owners, inequalities, joints, kept = [], [], [], [], [], []
    row = entry = 0
    for split, its_kinds in zip(blocks, kinds, strict=True):
        here = place[row : row + len(split.coordinates)]
        first = np.cumsum([0, *(kind.dim for kind in its_kinds[:-1])])
        trees.append(Tree(split.absence, split.cliques, here[first], split.orders))
        owned = np.flatnonzero((split.coordinates >= 0) & (split.above < 0))
        owned = owned[np.argsort(split.coordinates[owned])]
        kept.append(split.coordinates[owned])
        number = entry + np.searchsorted(kept[-1], split.coordinates)
        entries.append(np.where(split.coordinates >= 0, number, -1))
        owners.append(here[owned])
        inequalities.append(np.full(len(owned), not split.absence.is_variable))
        joined = np.flatnonzero((split.above >= 0) & (not split.absence.is_variable))
        joints.append(np.stack([here[joined], here[split.above[joined]]]))
        row, entry = row + len(here), entry + len(owned)
    others = len(place) - row
    copying = Copying(
        np.concatenate([*entries, entry + np.arange(others)])[layout.order],
        np.concatenate([*owners, place[row:]]),
        np.concatenate([*inequalities, np.zeros(others, bool)]),
        np.concatenate(joints, axis=1),
        layout.stacked,
    )
    return trees, copying, kept
