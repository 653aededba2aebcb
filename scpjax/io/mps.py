"""Write linear and quadratic programs as MPS and QPS files."""

import scipy.sparse

from scpjax.algebra import Nonnegative, Zero
from scpjax.io.limited import INFINITE_BOUND
from scpjax.io.model import Model


def render(model: Model) -> list[str]:
    """Free-format MPS, with every digit of each number."""
    _check_fits(model)
    kinds = ["E" if isinstance(c, Zero) else "L" for c in model.cones for _ in range(c.dim)]
    lines = ["NAME scpjax", *(["OBJSENSE", "    MAX"] if model.negated else []), "ROWS", " N  cost"]
    lines += [f" {kind}  r{i}" for i, kind in enumerate(kinds)]
    lines.append("COLUMNS")
    A = model.A.tocsc()
    for j, cost in enumerate(model.sign * model.q + 0.0):
        stored = slice(A.indptr[j], A.indptr[j + 1])
        entries = zip(A.indices[stored], A.data[stored], strict=True)
        lines += [f"    x{j} cost {cost}", *(f"    x{j} r{i} {value}" for i, value in entries)]
    lines += ["RHS", *(f"    rhs r{i} {value}" for i, value in enumerate(model.b) if value)]
    if model.offset:
        lines.append(f"    rhs cost {-model.sign * model.offset}")
    lines += ["BOUNDS", *(f" FR bound x{j}" for j in range(len(model.q)))]
    if model.P is not None:
        half = scipy.sparse.triu(model.sign * model.P, format="coo")
        quadratic = zip(half.row, half.col, half.data, strict=True)
        lines += ["QUADOBJ", *(f"    x{i} x{j} {value}" for i, j, value in quadratic)]
    return [*lines, "ENDATA"]


def _check_fits(model: Model) -> None:
    for cone in model.cones:
        if not isinstance(cone, Zero | Nonnegative):
            raise ValueError(f"MPS cannot hold {cone}. Try .cbf, or .dat-c for complex blocks.")
    if not len(model.q):
        raise ValueError("MPS needs at least one variable.")
    if (abs(model.b) >= INFINITE_BOUND).any():
        raise ValueError(f"MPS takes {INFINITE_BOUND} and more in b as infinite. Rescale the rows.")
