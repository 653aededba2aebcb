"""Who takes part, and the ways in which each can be run."""

from benchmarks.batch.cases import Case
from benchmarks.peers.entrant import Route

ENTRANTS = ("vmap", "solve_batch", "moreau", "qpax", "cvxpylayers", "clarabel", "scs")
REFERENCE = "moreau"
# The default back end of qpax does not reach 1e-8.
TIGHTEST_TOLERANCES = {"qpax": 1e-6}


def default_entrants(quadratic: bool) -> tuple[str, ...]:
    """scpjax both ways and Moreau, and qpax if the objective is quadratic."""
    return ENTRANTS[: 3 + quadratic]


def routes(entrant: str, case: Case, accelerator: bool) -> list[Route]:
    """Every route that may be the entrant's best."""
    if entrant in ("vmap", "solve_batch"):
        sharded = entrant == "solve_batch"
        name = "all devices" if sharded else "one device"
        return [Route(name, "benchmarks.batch.ours:Scpjax", {"sharded": sharded}, devices=sharded)]
    if entrant == "moreau":
        return _moreau(accelerator or case.mode == "gradient")
    if entrant == "qpax":
        ways = {"vmap": (False, False), "vmap, all devices": (False, True)}
        if not accelerator:
            ways["loop, all devices"] = (True, True)
        return [
            Route(name, "benchmarks.peers.qpax:Qpax", {"loop": loop}, devices=devices)
            for name, (loop, devices) in ways.items()
        ]
    if entrant == "cvxpylayers":
        modes = ("dense", "lsqr") if case.mode == "gradient" else (None,)
        return [
            Route(
                ", ".join(filter(None, (method, mode, "split"))),
                "benchmarks.peers.cvxpylayers:Layer",
                {"method": method, "mode": mode},
                split=True,
            )
            for method in ("Clarabel", "SCS")
            for mode in modes
        ]
    if entrant == "clarabel":
        return [
            Route(
                f"{method}{', updated' * update}, split",
                "benchmarks.peers.one_by_one:Clarabel",
                {"method": method, "update": update},
                split=True,
            )
            for method in ("qdldl", "faer")
            for update in (False, True)
        ]
    if entrant == "scs":
        return [
            Route(
                f"{method}, split",
                "benchmarks.peers.one_by_one:Scs",
                {"method": method},
                split=True,
            )
            for method in ("qdldl", "auto", "cpu_dense")
        ]
    raise ValueError(f"entrant must be one of {', '.join(ENTRANTS)}, not {entrant!r}.")


def _moreau(traced: bool) -> list[Route]:
    """On a CPU its JAX interface calls the same solver, but has another backward pass."""
    methods = {"qdldl": (False, True), "faer-1t": (False,), "active_set": (False, True)}
    compiled = [
        Route(name + ", split" * split, "benchmarks.peers.moreau:Compiled", {"method": name}, split)
        for name, splits in methods.items()
        for split in splits
    ]
    return compiled + [Route("jax", "benchmarks.peers.moreau:Traced")] * traced
