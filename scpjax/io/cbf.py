"""The Conic Benchmark Format, for linear, second-order and semidefinite cones."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
import scipy.sparse

from scpjax.algebra import Cone, Nonnegative, SecondOrder, Semidefinite, Zero
from scpjax.io.model import Indices, Model, Values, entry_lines, packed, sparse, starts, triangle
from scpjax.io.source import REAL, Source, Table, quote

COMMENT = re.compile(r"#.*")
# Each domain's cone, or None for no constraint, and its least size.
DOMAINS: dict[str, tuple[type[Zero | Nonnegative | SecondOrder] | None, int]] = {
    "F": (None, 0),
    "L=": (Zero, 0),
    "L+": (Nonnegative, 0),
    "L-": (Nonnegative, 0),
    "Q": (SecondOrder, 1),
    "QR": (SecondOrder, 2),
}
DOMAIN_NAMES = {Zero: "L=", Nonnegative: "L+", SecondOrder: "Q"}
# The indices before the value, in each line of a section.
COORDINATES = {
    "OBJFCOORD": ("matrix variable", "row", "column"),
    "OBJACOORD": ("variable",),
    "FCOORD": ("constraint", "matrix variable", "row", "column"),
    "ACOORD": ("constraint", "variable"),
    "BCOORD": ("constraint",),
    "HCOORD": ("matrix constraint", "variable", "row", "column"),
    "DCOORD": ("matrix constraint", "row", "column"),
}
UNSUPPORTED = {
    "INT": "declares integer variables, which are not convex",
    "POWCONES": "declares power cones, which are not symmetric cones",
    "POW*CONES": "declares dual power cones, which are not symmetric cones",
    "CHANGE": "starts a second problem, but a file may hold only one",
}


class Domain(NamedTuple):
    name: str
    size: int


@dataclasses.dataclass
class Side:
    """The variables or the constraints: scalars in their domains, then packed matrices."""

    domains: list[Domain] = dataclasses.field(default_factory=list)
    orders: list[int] = dataclasses.field(default_factory=list)

    @property
    def scalars(self) -> int:
        return sum(domain.size for domain in self.domains)

    @property
    def dim(self) -> int:
        return self.scalars + sum(map(triangle, self.orders))

    def locate(self, table: Table, name: str) -> tuple[Indices, Values | float]:
        """The position of each entry on this side, and the factor on its value."""
        if name in table.indices:
            return table.index(name, self.scalars), 1.0
        if f"matrix {name}" not in table.indices:
            # The objective and the constant terms take one position past the end.
            return np.full(len(table.values), self.dim), 1.0
        block = table.index(f"matrix {name}", len(self.orders))
        orders = np.array(self.orders, np.int64)[block]
        coordinate, factor = packed(table.index("row", orders), table.index("column", orders))
        return self.scalars + starts(list(map(triangle, self.orders)))[block] + coordinate, factor

    def to_cones(self) -> tuple[scipy.sparse.csr_array, list[Cone]]:
        """A matrix M and cones K such that v lies in the domains when Mv lies in K."""
        cones: list[Cone] = []
        diagonal, kept, rotated, start = np.ones(self.dim), np.ones(self.dim, bool), [], 0
        for name, size in self.domains:
            if cone := DOMAINS[name][0]:
                cones.append(cone(size))
            kept[start : start + size] = cone is not None
            diagonal[start : start + size] = -1 if name == "L-" else 1
            rotated += [start] * (name == "QR")
            start += size
        # 2pq is the difference of the squares of (p + q)/√2 and (p − q)/√2.
        p, every = np.array(rotated, np.int64), np.arange(self.dim)
        mix = np.full(len(p), np.sqrt(0.5))
        diagonal[p], diagonal[p + 1] = mix, -mix
        parts = (every, every, diagonal), (p, p + 1, mix), (p + 1, p, mix)
        return sparse((self.dim, self.dim), *parts)[kept], [*cones, *map(Semidefinite, self.orders)]


def parse(path: str, text: str) -> Model:
    source = Source(path, COMMENT.sub("", text))
    variables, constraints, tables = Side(), Side(), []
    seen: dict[str, int] = {}
    offset, sense = 0.0, ""
    while source.remaining:
        keyword = _keyword(source, seen)
        side = variables if keyword.endswith("VAR") else constraints
        if keyword == "VER":
            _count(source, "the version")
        elif keyword == "OBJSENSE":
            sense = source.fields(1, "MIN or MAX")[0].upper()
            if sense not in ("MIN", "MAX"):
                source.fail(f"expected MIN or MAX, but found {quote(sense)}.")
        elif keyword == "OBJBCOORD":
            offset = source.real(source.fields(1, "the objective's constant")[0])
        elif keyword in COORDINATES:
            count = _count(source, f"the number of entries in {keyword}")
            source.check_size(0, 0, entries=count)
            tables.append(source.table(count, COORDINATES[keyword]))
        elif keyword in ("VAR", "CON"):
            side.domains = _domains(source, keyword)
            _check_size(source, variables, constraints)
        elif keyword in ("PSDVAR", "PSDCON"):
            count = _count(source, f"the number of matrices in {keyword}")
            side.orders = [_count(source, "the order of a matrix", 1) for _ in range(count)]
            _check_size(source, variables, constraints)
        elif keyword != "INT" or _count(source, "the number of integer variables"):
            known = f"{keyword} {UNSUPPORTED[keyword]}." if keyword in UNSUPPORTED else ""
            source.fail(known or f"unknown keyword {quote(keyword)}.", seen[keyword])
    if not sense or not variables.dim:
        missing = "any variable is declared" if sense else "OBJSENSE"
        source.fail(f"the file ends before {missing}. It may be truncated.")
    return _assemble(variables, constraints, tables, offset, sense == "MAX")


def _keyword(source: Source, seen: dict[str, int]) -> str:
    line = source.take("a keyword")
    keyword, *rest = line.upper().split()
    if not seen and (keyword != "VER" or rest):
        source.fail(f"a CBF file starts with the line VER, not {quote(line)}.")
    if rest or REAL.fullmatch(keyword):
        source.fail(
            f"expected a keyword, but found {quote(line)}. The count in {list(seen)[-1]} may be "
            "too small."
        )
    if keyword in seen:
        source.fail(f"{keyword} was already given on line {seen[keyword]}.")
    seen[keyword] = source.line
    return keyword


def _count(source: Source, what: str, least: int = 0) -> int:
    return source.integer(source.fields(1, what)[0], what, least)


def _domains(source: Source, keyword: str) -> list[Domain]:
    fields = source.fields(2, f"the size of {keyword} and its number of cones")
    total, count = (source.integer(field, f"a count in {keyword}") for field in fields)
    source.check_size(0, total)
    header, domains = source.line, []
    for _ in range(count):
        name, size = source.fields(2, f"a cone of {keyword} and its size")
        if (name := name.upper()) not in DOMAINS:
            symmetric = "EXP" not in name and "POW" not in name
            fault = "unknown" if symmetric else "not a symmetric cone"
            source.fail(f"the cone {quote(name)} is {fault}. Supported are {', '.join(DOMAINS)}.")
        domains.append(Domain(name, source.integer(size, f"the size of {name}", DOMAINS[name][1])))
    if (found := sum(domain.size for domain in domains)) != total:
        source.fail(f"{keyword} announces size {total}, but its cones add up to {found}.", header)
    return domains


def _check_size(source: Source, variables: Side, constraints: Side) -> None:
    free = sum(size for name, size in variables.domains + constraints.domains if name == "F")
    order = max(variables.orders + constraints.orders, default=0)
    source.check_size(variables.dim, variables.dim + constraints.dim - free, order=order)


def _assemble(
    variables: Side, constraints: Side, tables: list[Table], offset: float, negated: bool
) -> Model:
    m, n = constraints.dim, variables.dim
    parts = [(np.array([m]), np.array([n]), np.array([offset]))]
    for table in tables:
        rows, row_factor = constraints.locate(table, "constraint")
        columns, column_factor = variables.locate(table, "variable")
        table.refuse_repeats(rows, columns)
        parts.append((rows, columns, table.values * row_factor * column_factor))
    data = sparse((m + 1, n + 1), *parts)
    (rows_map, row_cones), (bounds, variable_cones) = constraints.to_cones(), variables.to_cones()
    affine = rows_map @ data[:m]
    A = -scipy.sparse.vstack([affine[:, :n], bounds], format="csr")
    b = np.append(affine[:, [n]].toarray(), np.zeros(bounds.shape[0]))
    cost = data[[m]].toarray()[0] * (-1 if negated else 1)
    return Model(cost[:n], A, b, row_cones + variable_cones, None, cost[n], negated)


def render(model: Model) -> list[str]:
    if model.P is not None:
        raise ValueError("CBF cannot hold a quadratic objective. Try .qps.")
    if not (n := len(model.q)):
        raise ValueError("CBF needs at least one variable.")
    orders: list[str] = []
    domains, is_scalar = [], np.ones(len(model.b), bool)
    # For each row of a matrix block: the block, row and column, and the packing factor.
    places, factors = np.zeros((3, len(model.b)), np.int64), np.ones(len(model.b))
    for cone, rows in model.blocks():
        if isinstance(cone, Semidefinite):
            places[0, rows], places[1:, rows] = len(orders), cone.pairs[::-1]
            is_scalar[rows], factors[rows] = False, cone.entry_scale
            orders.append(str(cone.k))
        elif type(cone) in DOMAIN_NAMES:
            domains.append(f"{DOMAIN_NAMES[type(cone)]} {cone.dim}")
        else:
            raise ValueError(f"CBF cannot hold {cone}. A .dat-c file holds complex blocks.")

    (costs,), b = np.nonzero(model.q), model.b[is_scalar]
    (constants,), (shifts,) = np.nonzero(b), np.nonzero(model.b * ~is_scalar)
    A, H = model.A[is_scalar].tocoo(), model.A[~is_scalar].tocoo()
    at = np.flatnonzero(~is_scalar)[H.row]
    sections = {
        "OBJACOORD": entry_lines(costs, model.sign * model.q[costs]),
        "ACOORD": entry_lines(A.row, A.col, -A.data),
        "BCOORD": entry_lines(constants, b[constants]),
        "HCOORD": entry_lines(places[0, at], H.col, *places[1:, at], -H.data / factors[at]),
        "DCOORD": entry_lines(*places[:, shifts], (model.b / factors)[shifts]),
    }
    lines = ["VER", "3", "", "OBJSENSE", "MAX" if model.negated else "MIN"]
    lines += ["", "VAR", f"{n} 1", f"F {n}"]
    if orders:
        lines += ["", "PSDCON", str(len(orders)), *orders]
    if domains:
        lines += ["", "CON", f"{len(b)} {len(domains)}", *domains]
    for keyword, entries in sections.items():
        if entries:
            lines += ["", keyword, str(len(entries)), *entries]
        if keyword == "OBJACOORD" and model.offset:
            lines += ["", "OBJBCOORD", str(model.sign * model.offset)]
    return lines
