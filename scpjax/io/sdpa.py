"""The sparse SDPA format: minimise cᵀx subject to Σ xᵢFᵢ − F₀ ⪰ 0, real or complex."""

import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from scpjax.algebra import ComplexSemidefinite, Cone, Nonnegative, Semidefinite, Zero
from scpjax.io.model import Model, entry_lines, packed, sparse, starts, triangle
from scpjax.io.source import COMPLEX, Indices, Source, Table, quote
from scpjax.io.text import FileFormatError

# A star that touches a number is a misspelt exponent, as in 1.5*^-3, and must not hide it.
SDPA_COMMENT = re.compile(r'["*](?<![0-9.]\*).*')
SEPARATORS = str.maketrans(",{}()=", " " * 6)
# These look like comments, but open sections that change the problem. SCIP-SDP goes by the prefix.
EXTENSION = re.compile(r"\*(INTEGER|RANK1)")
EXTENSIONS = {"INTEGER": "integer variables", "RANK1": "rank-one constraints"}
# Two values that should be equal may differ by this share of their matrix's largest entry.
MIRROR_TOL = 1e-12


def parse(path: str, text: str, is_complex: bool) -> Model:
    openings = (EXTENSION.match(text, comment.start()) for comment in SDPA_COMMENT.finditer(text))
    if found := next(filter(None, openings), None):
        cause = (
            f"*{found[1]} declares {EXTENSIONS[found[1]]}, which are not convex. Delete that "
            "section to solve the relaxation."
        )
        raise FileFormatError(path, text.count("\n", 0, found.start()) + 1, cause)
    source = Source(path, SDPA_COMMENT.sub("", text).translate(SEPARATORS))
    n = _count(source, "the number of variables")
    source.check_size(n, 0)
    blocks = _count(source, "the number of blocks")
    # Each has a row at least.
    source.check_size(n, blocks)
    fields = _header(source, blocks, "the block sizes")
    sizes = [source.integer(field, "a block size", None) for field in fields]
    if 0 in sizes:
        source.fail("a block size cannot be 0.")
    matrix_cone = ComplexSemidefinite if is_complex else Semidefinite
    cones = [matrix_cone(size) if size > 1 else Nonnegative(abs(size)) for size in sizes]
    dims = [cone.dim for cone in cones]
    source.check_size(n, sum(dims), order=max(0, *sizes))
    q = np.array([source.real(field) for field in _header(source, n, "the costs")])

    table = source.table(source.remaining, ("matrix", "block", "row", "column"), is_complex)
    matrix, block = table.index("matrix", n + 1), table.index("block", len(sizes), first=1)
    size = np.array(sizes)[block]
    row, column = (table.index(name, abs(size), first=1) for name in ("row", "column"))
    table.refuse(
        (size < 0) & (row != column) & (table.values != 0),
        lambda i: f"block {block[i] + 1} is diagonal, but this entry is off the diagonal.",
    )
    if n not in matrix:
        # The format has no count of entries, so this is the one sign that lines are missing.
        source.fail(
            f"the file ends with no entry for matrix {n}. It may be truncated. If that matrix is "
            f"zero, add the line '{n} 1 1 1 0'."
        )
    values = _upper_values(table, matrix, block, row, column)
    coordinate, factor = packed(row, column)
    start = starts(dims)[block]
    parts = [(start + np.where(size < 0, row, coordinate), matrix, -factor * values.real)]
    if is_complex:
        off = (size > 0) & (row != column)
        imaginary = start + triangle(size) + coordinate - np.maximum(row, column)
        parts.append((imaginary[off], matrix[off], -(factor * values.imag)[off]))
    data = sparse((sum(dims), n + 1), *parts)
    return Model(q, data[:, 1:], data[:, [0]].toarray()[:, 0], cones)


def _count(source: Source, what: str) -> int:
    (field,) = _header(source, 1, what)
    return source.integer(field, what, least=1)


def _header(source: Source, count: int, what: str) -> Iterator[str]:
    """`count` numbers, on one line or several. A description may follow the last."""
    missing = count
    while missing > 0:
        line = source.take(what if missing == count else f"the last of {what}")
        fields = line.split(maxsplit=missing + 1)
        yield from fields[:missing]
        if len(fields) > missing and COMPLEX.fullmatch(fields[missing]):
            extra = quote(fields[missing])
            source.fail(f"expected {count} value(s) for {what}, but found another, {extra}.")
        missing -= len(fields)


def _upper_values(
    table: Table, matrix: Indices, block: Indices, row: Indices, column: Indices
) -> np.ndarray:
    """Each entry's value above the diagonal, or zero if its mirror image came before."""
    values = np.where(row > column, table.values.conj(), table.values)
    noise = np.zeros(matrix.max() + 1)
    np.maximum.at(noise, matrix, MIRROR_TOL * abs(values))
    table.refuse(
        (row == column) & (abs(values.imag) > noise[matrix]),
        lambda _: "a diagonal entry of a Hermitian matrix must be real.",
    )
    table.refuse_repeats(matrix, block, row, column)
    mirror = table.earlier(matrix, block, packed(row, column)[0])
    table.refuse(
        (mirror >= 0) & (abs(values - values[mirror]) > noise[matrix]),
        lambda i: f"this entry contradicts its mirror image on line {table.lines[mirror[i]]}.",
    )
    return np.where(mirror >= 0, 0, values)


def render(model: Model, is_complex: bool) -> list[str]:
    _check_fits(model, is_complex)
    data = scipy.sparse.hstack([scipy.sparse.csr_array(model.b[:, None]), model.A], format="csr")
    blocks = [_block_entries(cone, -data[rows]) for cone, rows in model.blocks()]
    sizes = [size for size, _ in blocks]
    block = np.repeat(np.arange(len(blocks)), [len(entries[0]) for _, entries in blocks])
    matrix, row, column, values = map(np.concatenate, zip(*(e for _, e in blocks), strict=True))
    order = np.lexsort((column, row, block, matrix))
    texts = [str(value).strip("()") if value.imag else str(value.real) for value in values.tolist()]
    columns = (matrix, block + 1, row + 1, column + 1, np.array(texts))
    n = len(model.q)
    return [
        str(n),
        str(len(sizes)),
        " ".join(map(str, sizes)),
        " ".join(map(str, model.q.tolist())),
        *entry_lines(*(entries[order] for entries in columns)),
        *([] if n in matrix else [f"{n} 1 1 1 0.0"]),
    ]


def _block_entries(cone: Cone, data: scipy.sparse.csr_array) -> tuple[int, list[np.ndarray]]:
    """A block's size, and the matrix, row, column and value of its entries."""
    if not isinstance(cone, Semidefinite | ComplexSemidefinite):
        # The format has no equalities, so each becomes two inequalities.
        found = (scipy.sparse.vstack([data, -data]) if isinstance(cone, Zero) else data).tocoo()
        return -found.shape[0], [found.col, found.row, found.row, found.data]
    found = data.tocoo()
    row, column, component = (part[found.row] for part in cone.entries)
    values = found.data / cone.entry_scale[found.row] * np.where(component, 1j, 1)
    # Passing through a matrix joins the real and imaginary parts of each entry.
    joined = sparse((triangle(cone.k), data.shape[1]), (packed(row, column)[0], found.col, values))
    found = joined.tocoo()
    return cone.k, [found.col, *(part[found.row] for part in cone.pairs), found.data]


def _check_fits(model: Model, is_complex: bool) -> None:
    if model.P is not None:
        raise ValueError("SDPA cannot hold a quadratic objective. Try .qps.")
    if model.offset or model.negated:
        what = "a maximisation" if model.negated else "a constant in the objective"
        raise ValueError(f"SDPA cannot hold {what}. Try .cbf.")
    if not (len(model.q) and model.cones):
        raise ValueError("SDPA needs at least one variable and one constraint. Try .cbf.")
    for cone in model.cones:
        if isinstance(cone, ComplexSemidefinite) and not is_complex:
            raise ValueError(f"Real SDPA cannot hold {cone}. Try .dat-c.")
        if not isinstance(cone, Zero | Nonnegative | Semidefinite | ComplexSemidefinite):
            raise ValueError(
                f"SDPA cannot hold {cone}. CBF holds second-order, exponential and power cones."
            )
