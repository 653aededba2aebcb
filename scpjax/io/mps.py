"""MPS and QPS files: linear and quadratic programs, read through HiGHS."""

import pathlib
import tempfile
from typing import Any

import numpy as np
import scipy.sparse

from scpjax.algebra import Nonnegative, Zero
from scpjax.io.model import Model, sparse
from scpjax.io.mps_syntax import INFINITE_BOUND, NEGLIGIBLE_ENTRY, Restated, restate
from scpjax.io.text import FileFormatError

# These keep HiGHS silent, and stop it from changing or refusing data for their size.
OPTIONS = {
    "output_flag": False,
    "small_matrix_value": NEGLIGIBLE_ENTRY,
    "large_matrix_value": np.inf,
    "infinite_cost": np.inf,
    "infinite_bound": INFINITE_BOUND,
}


def parse(path: str, text: str) -> Model:
    try:
        import highspy
    except ImportError:
        message = f"{path}: MPS and QPS files need highspy. Run: pip install 'scpjax[mps]'"
        raise ImportError(message) from None
    checked = restate(path, text)
    highs = highspy.Highs()
    for option, value in OPTIONS.items():
        highs.setOptionValue(option, value)
    with tempfile.TemporaryDirectory() as folder:
        copy = pathlib.Path(folder, "checked.mps")
        copy.write_text("\n".join([*checked.lines, ""]))
        if highs.readModel(str(copy)) == highspy.HighsStatus.kError:
            raise FileFormatError(
                path, 1, "every line is well formed, but HiGHS rejects the model."
            )
    found = highs.getModel()
    negated = found.lp_.sense_ == highspy.ObjSense.kMaximize
    return _convert(found.lp_, found.hessian_, checked, negated)


def _convert(lp: Any, hessian: Any, checked: Restated, negated: bool) -> Model:
    n, sign = lp.num_col_, -1.0 if negated else 1.0
    constraints = _matrix(lp.a_matrix_, checked.tiny_entries, (lp.num_row_, n))
    rows = scipy.sparse.vstack([constraints, scipy.sparse.eye_array(n)], format="csr")
    lower, upper = np.append(lp.row_lower_, lp.col_lower_), np.append(lp.row_upper_, lp.col_upper_)
    equal = lower == upper
    above, below = ~equal & (lower > -np.inf), ~equal & (upper < np.inf)
    A = scipy.sparse.vstack([rows[equal], rows[below], -rows[above]], format="csr")
    b = np.concatenate([upper[equal], upper[below], -lower[above]])
    cones = [Zero(int(equal.sum())), Nonnegative(int(above.sum() + below.sum()))]
    half = _matrix(hessian, checked.tiny_hessian_entries, (n, n))
    P = sign * (half + scipy.sparse.tril(half, -1).T)
    return Model(sign * np.array(lp.col_cost_), A, b, cones, P, sign * lp.offset_, negated)


def _matrix(stored: Any, tiny: list[tuple[int, int, float]], shape: tuple[int, int]) -> Any:
    """A matrix that HiGHS stores by columns, with the entries that it would have dropped."""
    counts = np.diff(np.array(stored.start_, int))
    columns = np.repeat(np.arange(len(counts)), counts)
    kept = np.array(stored.index_, int), columns, np.array(stored.value_, float)
    row, column, value = np.reshape(tiny, (-1, 3)).T
    return sparse(shape, kept, (row.astype(int), column.astype(int), value))


def render(model: Model) -> list[str]:
    """Free-format MPS. HiGHS's own writer would round to 15 digits."""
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
