"""Find a compiled program by the structure of its arguments: in memory, on disk, or anew."""

import collections
import concurrent.futures
import contextlib
import dataclasses
import threading
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from scpjax.limits import mappings_are_scarce
from scpjax.notices import note
from scpjax.runtime.context import WISHES, epoch
from scpjax.runtime.keys import ForeignError, circumstances, digest, digest_of_code
from scpjax.runtime.store import Store
from scpjax.runtime.threads import submit

# The programs that a process holds. They have patterns in them, but no values.
PROGRAMS_KEPT = 256
# XLA aborts if mappings of memory run out. Before that the older half go, but not this many.
FEWEST_KEPT = 8


@dataclasses.dataclass(frozen=True)
class ArraySlot:
    """The place of an array in a pytree, and its type."""

    shape: tuple[int, ...]
    dtype: np.dtype


def slots(tree: PyTree, drop: int = 0) -> PyTree:
    """The tree with an `ArraySlot` for each array, less its first `drop` axes."""
    return jax.tree.map(
        lambda a: ArraySlot(a.shape[drop:], np.dtype(a.dtype)) if _has_type(a) else a, tree
    )


def arrays_in(tree: PyTree) -> list[Any]:
    """The arrays or slots of a tree, in the order that a program takes them in."""
    return [leaf for leaf in jax.tree.leaves(tree) if _has_type(leaf)]


def filled(template: PyTree, arrays: Any) -> PyTree:
    each = iter(arrays)
    return jax.tree.map(lambda leaf: next(each) if isinstance(leaf, ArraySlot) else leaf, template)


def abstract(template: PyTree, *front: int) -> PyTree:
    """The tree with a `ShapeDtypeStruct` for each slot, and these axes in front."""
    types = (jax.ShapeDtypeStruct((*front, *s.shape), s.dtype) for s in arrays_in(template))
    return filled(template, types)


class Blueprint(NamedTuple):
    """A function, the slots of its arguments, and what its caller will need to know of it.

    Attributes:
        for_each: The slots of further arguments, with an axis of members in front. The function is
            then that of one member, and takes the member's index first.
    """

    function: Callable[..., PyTree]
    arguments: tuple
    notes: Any = None
    for_each: tuple = ()

    def flattened(self, device: Any) -> tuple[Any, list[jax.ShapeDtypeStruct], list[PyTree]]:
        """A jitted function of arrays, their types, and a list that gets its results' slots."""
        given, results = (self.arguments, self.for_each), []
        width = arrays_in(self.for_each)[0].shape[0] if self.for_each else None

        def flat(*arrays: jax.Array) -> list[jax.Array]:
            shared, each = filled(given, arrays)
            if width is None:
                result = self.function(*shared)
            elif width == 1:
                # `vmap` would only add a loop and copies.
                result = self.function(np.int32(0), *shared, *jax.tree.map(lambda a: a[0], each))
                result = jax.tree.map(lambda a: a[None], result)
            else:
                mapped = jax.vmap(self.function, (0, *[None] * len(shared), *[0] * len(each)))
                result = mapped(jax.numpy.arange(width, dtype=np.int32), *shared, *each)
            results.append(slots(result))
            return arrays_in(result)

        flat.__name__ = f"scpjax_{self.function.__name__}"
        place = jax.sharding.make_single_device_sharding(device)
        types = [jax.ShapeDtypeStruct(s.shape, s.dtype, sharding=place) for s in arrays_in(given)]
        # The text of the code can stand for the program only if it shows every argument.
        return jax.jit(flat, keep_unused=True), types, results


@dataclasses.dataclass(eq=False)
class Executable:
    """A function from the arrays of its arguments to those of `results`. It may still compile."""

    results: PyTree
    notes: Any
    compiled: "concurrent.futures.Future[Any]"
    memo: dict[str, Any] = dataclasses.field(default_factory=dict)
    """What its callers have learnt or prepared in this process."""

    def __call__(self, *arrays: Any) -> list[jax.Array]:
        # The dtypes are settled. With x64 off, JAX would round a constant that came from the disk.
        with jax.enable_x64(True):
            return self.compiled.result()(*arrays)


_programs: collections.OrderedDict[Hashable, Executable] = collections.OrderedDict()
# One is held for a look at the programs, and the other while one is traced or loaded.
_lock, _building = threading.Lock(), threading.RLock()
# XLA compiles one long function on one core, so a solve and its derivative go side by side.
_compilers = concurrent.futures.ThreadPoolExecutor(2, "scpjax-compile")


def program_for(design: Callable[..., Blueprint], structure: tuple, device: Any) -> Executable:
    """The program of `design(*structure)`, which is called only if none is known."""
    leaves, tree = jax.tree.flatten(structure)
    key: Any = design, tree, *((type(leaf), leaf) for leaf in leaves), device, epoch()
    if known := _recalled(key):
        return known
    with _building:
        shelf = _Shelf(design.__name__, device)
        if known := _recalled(key) or shelf.load(_digest_unless_foreign, structure):
            return _kept(key, known)
        shelf.announce()
        blueprint = design(*structure)
        function, types, results = blueprint.flattened(device)
        code = function.lower(*types)
        # Only the traced code can vouch for a caller's own function or cone.
        known = None if shelf.name else shelf.load(digest_of_code, code)
        return _kept(key, known or shelf.compile(code, results[-1], blueprint.notes))


def _recalled(key: Hashable) -> Executable | None:
    with _lock:
        known = _programs.get(key)
        if known is None or known.compiled.done() and known.compiled.exception():
            return None
        _programs.move_to_end(key)
        return known


def _kept(key: Hashable, program: Executable) -> Executable:
    with _lock:
        _programs[key], most = program, PROGRAMS_KEPT
        if mappings_are_scarce():
            most = max(FEWEST_KEPT, len(_programs) // 2)
        while len(_programs) > most:
            _programs.popitem(last=False)
    return program


class _Shelf:
    """A program's place in the store on disk, if there is a store and the program has a name."""

    def __init__(self, kind: str, device: Any) -> None:
        self.store = Store.open() if WISHES.get().uses_store else None
        self.kind, self.device, self.name = kind, device, ""

    def load(self, digest_of: Callable[[Any], str | None], contents: Any) -> Executable | None:
        """Name the place after these contents, and give the program that it holds."""
        if self.store is None or (hashed := digest_of(contents)) is None:
            return None
        self.name = f"{self.kind}-{digest([hashed, circumstances(self.device)])}"
        if (entry := self.store.load(self.name)) is not None:
            with contextlib.suppress(Exception):
                return _loaded(entry, self.device)
        return None

    def announce(self) -> None:
        if WISHES.get().is_shown and all(known.compiled.done() for known in [*_programs.values()]):
            kept = "" if self.store is None else f" It is kept in {self.store.path}."
            note(f"Compiling a scpjax program for this structure, which may take a minute.{kept}")

    def compile(self, code: Any, results: PyTree, notes: Any) -> Executable:
        def compiled() -> Any:
            executable = code.compile()
            if self.store and self.name:
                # One that calls back to Python cannot be kept.
                with contextlib.suppress(Exception):
                    entry = serialize_executable.serialize(executable), results, notes
                    self.store.save(self.name, entry)
            return executable

        return Executable(results, notes, submit(_compilers, compiled))


def _digest_unless_foreign(structure: tuple) -> str | None:
    try:
        return digest(structure)
    except ForeignError:
        return None


def _loaded(entry: Any, device: Any) -> Executable:
    (code, inputs, outputs), results, notes = entry
    # JAX links LAPACK when it first lowers a call to it. Without that the program would crash.
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
    compiled: concurrent.futures.Future[Any] = concurrent.futures.Future()
    load = serialize_executable.deserialize_and_load
    compiled.set_result(
        load(code, inputs, outputs, backend=device.client, execution_devices=[device])
    )
    return Executable(results, notes, compiled)


def _has_type(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, ArraySlot | jax.ShapeDtypeStruct)
