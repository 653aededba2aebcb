"""A batch in lockstep, with a mask of the members that each piece of work is for.

Under `vmap` both branches of a `cond` run, and a loop waits for members whose result will be thrown
away. Here a branch runs only if some member takes it, and a loop only while some member is in it.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import source_info_util
from jax.extend.core import JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array, Bool

from scpjax.fusion.arrays import blank
from scpjax.xla.lanes import in_lanes
from scpjax.xla.varying import (
    CALLS,
    Flags,
    body_of,
    carried,
    is_mapped_loop,
    results_vary,
    scan_counts,
)

Mask = Bool[Array, " members"] | None
"""None where every member takes part."""

# A branch of at most this many equations costs less than asking whether any member takes it.
SHORT_BRANCH = 8
# The name of a branch whose results are never used, so that its members may get any others.
STAND_IN = "stand_in"
# These primitives are loops or library calls, or may hold some.
LOOPS = {"while", "scan", "cholesky", "scpjax_routed"}


def _cost(jaxpr: Any) -> int:
    """The equations in a jaxpr and in those that it calls, or −1 for a stand-in."""
    equations = getattr(jaxpr, "jaxpr", jaxpr).eqns
    if [equation.params.get("name") for equation in equations] == [STAND_IN]:
        return -1
    return sum(1 + sum(map(_cost, jaxprs_in_params(equation.params))) for equation in equations)


def _is_straight(jaxpr: Any) -> bool:
    """Whether it has only plain operations. An accelerator runs those sooner than its host asks."""
    return all(
        equation.primitive.name not in LOOPS
        and all(map(_is_straight, jaxprs_in_params(equation.params)))
        for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns
    )


class _Change(NamedTuple):
    """`new` equals `old` for all members outside the mask."""

    new: Array
    old: Array
    mask: Mask


@dataclasses.dataclass(frozen=True)
class Lockstep:
    """An interpreter of jaxprs for `size` members.

    Members lie along the last axis.
    """

    size: int
    on_cpu: bool
    changes: dict[int, "_Change"] = dataclasses.field(default_factory=dict, compare=False)
    """By the identity of each result of a branch or a loop."""

    def map(self, function: Callable[..., Sequence[Array]], flags: Flags, *operands: Array) -> list:
        """`vmap` of a function of arrays, over the operands that `flags` marks."""
        members = (
            lax.index_in_dim(a, 0, a.ndim - 1, keepdims=False) if flag else a
            for a, flag in zip(operands, flags, strict=True)
        )
        return self.run(jax.make_jaxpr(function)(*members), operands, flags, None, True)

    def run(self, jaxpr: Any, operands: Sequence, flags: Flags, mask: Mask, wanted: Any) -> list:
        """Evaluate a jaxpr. The results that `wanted` marks, or all if it is True, have members."""
        inner = getattr(jaxpr, "jaxpr", jaxpr)
        known = {v: (c, False) for v, c in zip(inner.constvars, jaxpr.consts, strict=True)}
        known |= dict(zip(inner.invars, zip(operands, flags, strict=True), strict=True))

        def read(atom: Any) -> tuple[Any, bool]:
            return (atom.val, False) if isinstance(atom, Literal) else known[atom]

        atoms = [*inner.outvars, *(atom for equation in inner.eqns for atom in equation.invars)]
        used = {atom for atom in atoms if not isinstance(atom, Literal)}
        for equation in inner.eqns:
            pairs = list(map(read, equation.invars))
            values, varies = [value for value, _ in pairs], tuple(flag for _, flag in pairs)
            after = results_vary(equation, varies)
            with (
                equation.ctx.manager,
                source_info_util.user_context(equation.source_info.traceback),
            ):
                if (
                    equation.primitive.name == "while"
                    and any(varies)
                    and not is_mapped_loop(equation)
                ):
                    live = tuple(variable in used for variable in equation.outvars)
                    results = self._while(equation, values, varies, live, mask)
                else:
                    results = self._apply(equation, values, varies, after, mask)
            known |= dict(zip(equation.outvars, zip(results, after, strict=True), strict=True))
        found = list(map(read, inner.outvars))
        wanted = [True] * len(found) if wanted is True else wanted
        return self._spread([v for v, _ in found], tuple(flag for _, flag in found), wanted)

    def _apply(
        self, equation: JaxprEqn, values: list, varies: Flags, after: Flags, mask: Mask
    ) -> Any:
        primitive, parameters = equation.primitive, equation.params

        def plain(*values: Array) -> list[Array]:
            results = primitive.bind(*values, **primitive.get_bind_params(parameters))
            return list(results) if primitive.multiple_results else [results]

        if not any(varies):
            return plain(*values)
        if primitive.name in CALLS:
            return self.run(body_of(equation), values, varies, mask, after)
        control = {"cond": self._cond, "scan": self._scan}
        if primitive.name in control:
            return control[primitive.name](equation, values, varies, after, mask)
        if (results := in_lanes(equation, values, [*varies], self.size, self.on_cpu)) is not None:
            return results if primitive.multiple_results else [results]
        return jax.vmap(plain, [-1 if flag else None for flag in varies], -1)(*values)

    def _while(
        self, equation: JaxprEqn, values: list, varies: Flags, live: Flags, mask: Mask
    ) -> Any:
        test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        split = equation.params["cond_nconsts"]
        count = split + equation.params["body_nconsts"]
        # A member that has left the loop needs only the results that are read after it.
        after, diverges = carried(equation, varies, live)
        constants, start = values[:count], self._spread(values[count:], varies[count:], after)
        test_flags, body_flags = varies[:split] + after, varies[split:count] + after

        def goes_on(carry: list, mask: Mask) -> Array:
            (flag,) = self.run(test, constants[:split] + carry, test_flags, mask, [diverges])
            return flag & mask if diverges and mask is not None else flag

        def moved(carry: list, mask: Mask) -> list:
            return self.run(body, constants[split:] + carry, body_flags, mask, after)

        if not diverges:
            return lax.while_loop(
                lambda carry: goes_on(carry, mask), lambda carry: moved(carry, mask), start
            )

        def step(state: tuple[list, Array]) -> tuple[list, Array]:
            (carry, active), new = state, moved(*state)
            kept = [
                old if flag else fresh for old, fresh, flag in zip(carry, new, live, strict=True)
            ]
            carry = self._choose(active, new, kept)
            return carry, goes_on(carry, active)

        end, _ = lax.while_loop(lambda state: state[1].any(), step, (start, goes_on(start, mask)))
        self._note(mask, *(itertools.compress(state, live) for state in (end, start)))
        return end

    def _cond(
        self, equation: JaxprEqn, values: list, varies: Flags, after: Flags, mask: Mask
    ) -> Any:
        branches, (index, *operands) = equation.params["branches"], values

        def take(branch: Any, mask: Mask) -> list:
            return self.run(branch, operands, varies[1:], mask, after)

        if (platforms := equation.params.get("branches_platforms")) is not None:
            for_cpu = [
                i for i, names in enumerate(platforms) if self.on_cpu and "cpu" in (names or ())
            ]
            if for_cpu or None in platforms:
                return take(branches[for_cpu[0] if for_cpu else platforms.index(None)], mask)
        if not varies[0]:
            if self.on_cpu or equation.effects or not all(map(_is_straight, branches)):
                return lax.switch(index, [functools.partial(take, b, mask) for b in branches])
            outcomes = zip(*(take(branch, mask) for branch in branches), strict=True)
            return [lax.select_n(index, *cases) for cases in outcomes]

        def members_of(number: int) -> Array:
            return index == number if mask is None else (index == number) & mask

        # A stand-in, or the shortest branch, serves for all until another is merged in for its own.
        order = sorted(range(len(branches)), key=lambda number: _cost(branches[number]))
        least = _cost(branches[order[0]])
        is_blank, first = not 0 <= least <= SHORT_BRANCH, order[0]
        order = order[least <= SHORT_BRANCH :]
        if is_blank:
            types: list[Any] = [variable.aval for variable in equation.outvars]
            shapes = [
                (*t.shape, *[self.size] * has_members)
                for t, has_members in zip(types, after, strict=True)
            ]
            at_hand = {(a.shape, a.dtype): a for a in operands if isinstance(a, jax.core.Tracer)}
            keys = zip(shapes, (kind.dtype for kind in types), strict=True)
            results = [at_hand[key] if key in at_hand else blank(*key) for key in keys]
        else:
            results = take(branches[first], members_of(first))
        for number in order:
            branch, taken = branches[number], members_of(number)

            def merge(
                results: list, branch: Any = branch, taken: Array = taken, is_blank: bool = is_blank
            ) -> list:
                outcome = take(branch, taken)
                return outcome if is_blank else self._choose(taken, outcome, results)

            is_short = _cost(branch) <= SHORT_BRANCH or not self.on_cpu and _is_straight(branch)
            merged = merge(results) if is_short else lax.cond(taken.any(), merge, list, results)
            if not is_blank:
                self._note(mask, merged, results)
            results, is_blank = merged, False
        return results

    def _scan(
        self, equation: JaxprEqn, values: list, varies: Flags, after: Flags, mask: Mask
    ) -> Any:
        body, (split, carries) = equation.params["jaxpr"], scan_counts(equation)
        count = split + carries
        flags = varies[:split] + after[:carries] + varies[count:]

        def step(carry: list, rows: list) -> tuple[list, list]:
            results = self.run(body, values[:split] + carry + rows, flags, mask, after)
            return results[:carries], results[carries:]

        start = self._spread(values[split:count], varies[split:count], after[:carries])
        settings = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
        carry, rows = lax.scan(step, start, values[count:], **settings)
        return carry + rows

    def _spread(self, values: list, flags: Flags, wanted: Sequence[bool]) -> list:
        """Give every member a copy of each shared value that is `wanted` to vary."""

        def spread(value: Any) -> Array:
            shape = jnp.shape(value)
            return lax.broadcast_in_dim(value, (*shape, self.size), range(len(shape)))

        triples = zip(values, flags, wanted, strict=True)
        return [spread(value) if want and not flag else value for value, flag, want in triples]

    def _choose(self, mask: Array, new: list, old: list) -> list:
        def choose(a: Array, b: Array) -> Array:
            return lax.select(lax.broadcast_in_dim(mask, a.shape, [a.ndim - 1]), a, b)

        def is_settled(a: Array, b: Array) -> bool:
            while a is not b and id(a) in self.changes and self.changes[id(a)].mask is mask:
                a = self.changes[id(a)].old
            return a is b

        return [a if is_settled(a, b) else choose(a, b) for a, b in zip(new, old, strict=True)]

    def _note(self, mask: Mask, new: Iterable[Array], old: Iterable[Array]) -> None:
        """A later choice between these, by this mask, has nothing to do."""
        pairs = zip(new, old, strict=True)
        self.changes.update({id(a): _Change(a, b, mask) for a, b in pairs if a is not b})
