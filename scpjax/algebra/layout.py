"""The blocks of a cone, stacked by kind, so that equal blocks are worked on together."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from scpjax.algebra.blocks import Block, Element, Nonsymmetric, Run, Stack
from scpjax.fusion.arrays import FEW_TERMS, fold, map_blocks
from scpjax.fusion.norms import highest, reduce_axes

Rows = TypeVar("Rows", Array, np.ndarray)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """The static structure of a cone.

    Rows in *stacked order* hold the equalities, then the half-lines, then each other kind of
    block, with the nonsymmetric ones last. Peirce coordinates, and every per-row array here, are in
    that order. Elements are in the cone's own order, which is the same for `layout.stacked`.
    """

    runs: tuple[Run, ...]

    @functools.cached_property
    def dim(self) -> int:
        return sum(run.copies * run.block.dim for run in self.runs)

    @functools.cached_property
    def equalities(self) -> int:
        return sum(run.copies for run in self.runs if run.equality)

    @functools.cached_property
    def rank(self) -> int:
        """The number of eigenvalues in the Jordan algebras."""
        runs = [run for run in self.runs if not isinstance(run.block, Nonsymmetric)]
        return sum(run.copies * run.block.rank for run in runs if not run.equality)

    @functools.cached_property
    def degree(self) -> float:
        """That of the cone's barrier: sᵀz over μ on the central path."""
        return float(self.identity @ self.identity)

    @functools.cached_property
    def _rows_by_kind(self) -> dict[tuple[Block, bool], np.ndarray]:
        kinds: dict[Any, tuple[list[Run], list[np.ndarray]]] = {}
        start = 0
        for run in self.runs:
            stop = start + run.copies * run.block.dim
            if stop > start:
                kind = run.block.kind if isinstance(run.block, Nonsymmetric) else run.block
                runs, rows = kinds.setdefault((kind, run.equality), ([], []))
                runs.append(run)
                rows.append(np.arange(start, stop))
            start = stop
        found = {}
        for runs, rows in kinds.values():
            block, _, equality = runs[0]
            block = block.gather(runs) if isinstance(block, Nonsymmetric) else block
            found[block, equality] = np.concatenate(rows)
        order = sorted(
            found, key=lambda k: (not k[1], k[0].dim > 1, isinstance(k[0], Nonsymmetric))
        )
        return {key: found[key] for key in order}

    @functools.cached_property
    def order(self) -> np.ndarray:
        """For each row in stacked order, its place in the cone's own order."""
        return np.concatenate([np.zeros(0, int), *self._rows_by_kind.values()])

    @functools.cached_property
    def stacked(self) -> "Layout":
        """The same cone with its rows in stacked order."""
        kinds = self._rows_by_kind.items()
        return Layout(tuple(Run(block, len(rows) // block.dim, eq) for (block, eq), rows in kinds))

    @functools.cached_property
    def stacks(self) -> tuple[Stack, ...]:
        """One stack for each kind of block. Equalities share the stack of the half-lines."""
        copies: dict[Block, int] = {}
        for run in self.stacked.runs:
            copies[run.block] = copies.get(run.block, 0) + run.copies
        starts = np.cumsum([0, *(block.dim * count for block, count in copies.items())])
        return tuple(
            Stack(*item, int(at)) for item, at in zip(copies.items(), starts, strict=False)
        )

    def per_row(self, values: Callable[[Block], Any], dtype: type = float) -> np.ndarray:
        """Tile `values(block)`, a scalar or one entry per coordinate, over all blocks."""
        tiles = [
            np.broadcast_to(values(block), (copies, block.dim)).ravel()
            for block, copies, _ in self.stacks
        ]
        return np.concatenate([np.zeros(0), *tiles]).astype(dtype)

    @functools.cached_property
    def is_equality(self) -> np.ndarray:
        return np.arange(self.dim) < self.equalities

    @functools.cached_property
    def is_half_line(self) -> np.ndarray:
        return self.per_row(lambda block: block.dim == 1, bool) & ~self.is_equality

    @functools.cached_property
    def is_curved(self) -> np.ndarray:
        return ~(self.is_half_line | self.is_equality)

    @functools.cached_property
    def is_polyhedral(self) -> bool:
        """Whether every block is a half-line, so that every element is its own eigenvalues."""
        return all(stack.block.dim == 1 for stack in self.stacks)

    @property
    def largest_rank(self) -> int:
        """The most eigenvalues that any block has."""
        return max((stack.block.rank for stack in self.stacks), default=0)

    @property
    def has_matrices(self) -> bool:
        """Whether any block has more than two eigenvalues."""
        return self.largest_rank > 2

    @functools.cached_property
    def is_nonsymmetric(self) -> np.ndarray:
        return self.per_row(lambda block: isinstance(block, Nonsymmetric), bool)

    @functools.cached_property
    def is_symmetric(self) -> bool:
        """Whether every block is a Jordan algebra or an equality."""
        return not any(isinstance(stack.block, Nonsymmetric) for stack in self.stacks)

    def require_symmetric(self) -> None:
        """Refuse, on behalf of whatever needs eigenvalues or logarithms."""
        if not self.is_symmetric:
            raise ValueError(
                "This needs a symmetric cone. One that holds Exponential or Power is not a Jordan "
                "algebra: it has `project`, and serves in the constraints of `solve`."
            )

    @functools.cached_property
    def has_logarithm(self) -> np.ndarray:
        """The rows of blocks whose interior points have one."""
        return self.per_row(lambda block: block.has_logarithm, bool)

    def where_no_logarithm(self, instead: Callable[[], Any], values: Any) -> Array:
        """The values, with `instead()` on the other rows. If there are none, it is not traced."""
        return (
            values if self.has_logarithm.all() else jnp.where(self.has_logarithm, values, instead())
        )

    @functools.cached_property
    def dual(self) -> "Layout":
        """The same rows with each block's dual cone. Equalities stay as they are."""
        if self.is_symmetric:
            return self
        return Layout(
            tuple(
                run._replace(block=run.block.dual) if isinstance(run.block, Nonsymmetric) else run
                for run in self.runs
            )
        )

    @functools.cached_property
    def is_diagonal(self) -> np.ndarray:
        """Which Peirce coordinates lie along an idempotent: one for each eigenvalue."""
        return self.per_row(lambda block: np.equal(*block.pairs), bool) & ~self.is_equality

    @functools.cached_property
    def trace_scale(self) -> np.ndarray:
        """The κ in tr(x∘y) = κ xᵀy: 2 on second-order cones and 1 elsewhere.

        This is the one place that relates the paper's inner product to the dot product of cone
        programs and `jax.grad`. It follows from tr(e∘e) = rank.
        """
        scale = self.per_row(lambda block: block.rank / np.sum(block.block_identity**2))
        return np.where(self.is_nonsymmetric, 1, scale)

    @functools.cached_property
    def unit(self) -> np.ndarray:
        """The identity in the Peirce coordinates of any frame; 1 on equality rows."""
        return (self.is_diagonal | self.is_equality) / np.sqrt(self.trace_scale)

    @functools.cached_property
    def identity(self) -> np.ndarray:
        """The identity as an element; 0 on equality rows."""
        stacked = self.per_row(lambda block: block.block_identity) * ~self.is_equality
        return stacked[np.argsort(self.order)]

    @functools.cached_property
    def _is_stacked(self) -> bool:
        return bool(np.all(np.diff(self.order) > 0))

    def to_stacked(self, rows: Rows) -> Rows:
        return rows if self._is_stacked else rows[self.order]

    def from_stacked(self, rows: Rows) -> Rows:
        return rows if self._is_stacked else rows[np.argsort(self.order)]

    def split(self, rows: Array) -> list[Array]:
        """Rows in stacked order, as one array of shape (copies, block.dim, …) for each stack."""
        return [
            rows[stack.rows].reshape(stack.copies, stack.block.dim, *rows.shape[1:])
            for stack in self.stacks
        ]

    def join(self, parts: list[Array], like: Array) -> Array:
        """The inverse of `split`. `like` is the result for a cone with no rows."""
        flat = [part.reshape(part.shape[0] * part.shape[1], *part.shape[2:]) for part in parts]
        return jnp.concatenate(flat) if flat else like

    def block_max(self, rows: Element) -> Element:
        """For each row in stacked order, the largest entry of its block: a constant to autodiff."""

        def peak(part: Array) -> Array:
            if part.shape[1] <= FEW_TERMS:
                return fold(jnp.maximum, part.T)
            return reduce_axes([highest(part, -np.inf)], [1])[0]

        parts = [jnp.broadcast_to(peak(part)[:, None], part.shape) for part in self.split(rows)]
        return self.join(parts, rows)

    def block_sum(self, rows: Element) -> Element:
        """For each row in stacked order, the sum over its block."""
        sums = [(fold(jnp.add, part.T)[:, None], part.shape) for part in self.split(rows)]
        return self.join([jnp.broadcast_to(*pair) for pair in sums], rows)

    def product(self, x: Element, y: Element) -> Element:
        """The Jordan product, block by block."""
        factors = zip(self.split(self.to_stacked(x)), self.split(self.to_stacked(y)), strict=True)
        parts = [
            map_blocks(stack.block.block_product, *pair)
            for stack, pair in zip(self.stacks, factors, strict=True)
        ]
        return self.from_stacked(self.join(parts, x))

    def misalignment(self, s: Element, z: Element) -> Element:
        """s∘z, or its stand-in, in stacked order."""
        parts = zip(self.stacks, self.split(s), self.split(z), strict=True)
        return self.join([stack.block.misalignment(*pair) for stack, *pair in parts], s)

    def triple(self, x: Element, y: Element, z: Element) -> Element:
        """The Jordan triple product {x y z}, which is (XYZ + ZYX)/2 for matrices."""
        times = self.product
        return times(times(x, y), z) + times(times(z, y), x) - times(times(x, z), y)
