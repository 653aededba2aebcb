"""The Conic Benchmark Format: sections that declare cones, and then sparse data."""

import dataclasses
import re
import sys

import numpy as np
import scipy.sparse

from scpjax.algebra import Cone, Nonnegative, SecondOrder, Semidefinite, Zero
from scpjax.io.cbf_cones import LEAST_SIZES, Domain, exponents, to_cones
from scpjax.io.model import Indices, Model, Values, entry_lines, packed, sparse, starts, triangle
from scpjax.io.source import REAL, Source, Table, quote, words_of
from scpjax.nonsymmetric import Exponential, Power

CBF_COMMENT = re.compile(r"#.*")
LATEST_VERSION = 4
POWER_NAME = re.compile(r"@([0-9]{1,30}):(POW\*?)")
DOMAIN_NAMES = {Zero: "L=", Nonnegative: "L+", SecondOrder: "Q", Exponential: "EXP"}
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
# These sections must be empty.
NOT_CONVEX = {
    "INT": "integer variables",
    "PSDVARRANK1": "rank-one matrix variables",
    "PSDCONRANK1": "rank-one matrix constraints",
}

Weights = dict[str, list[tuple[float, ...]]]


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

    def to_cones(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array, list[Cone]]:
        """M, N and cones K such that v lies in the domains when Mv + Nu lies in K for some u."""
        # A packed matrix keeps its entries, like an orthant.
        matrix, cones = to_cones([*self.domains, Domain("L+", self.dim - self.scalars)])
        cones[-1:] = map(Semidefinite, self.orders)
        return matrix[:, : self.dim], matrix[:, self.dim :], cones


def parse(path: str, text: str) -> Model:
    source = Source(path, CBF_COMMENT.sub("", text))
    variables, constraints, tables = Side(), Side(), []
    seen: dict[str, int] = {}
    weights: Weights = {"POW": [], "POW*": []}
    offset, sense = 0.0, ""
    while source.remaining:
        keyword = _keyword(source, seen)
        side = variables if keyword.endswith("VAR") else constraints
        if keyword == "VER":
            _version(source)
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
            side.domains = _domains(source, keyword, weights)
            _check_size(source, variables, constraints)
        elif keyword in ("POWCONES", "POW*CONES"):
            weights[keyword.removesuffix("CONES")] = _weights(source, keyword)
        elif keyword in ("PSDVAR", "PSDCON"):
            count = _count(source, f"the number of matrices in {keyword}")
            side.orders = [_count(source, "the order of a matrix", 1) for _ in range(count)]
            _check_size(source, variables, constraints)
        else:
            _refuse_unless_empty(source, keyword)
    if not sense or not variables.dim:
        missing = "any variable is declared" if sense else "OBJSENSE"
        source.fail(f"the file ends before {missing}. It may be truncated.")
    return _assemble(variables, constraints, tables, offset, sense == "MAX")


def _keyword(source: Source, seen: dict[str, int]) -> str:
    line = source.take("a keyword")
    keyword, *rest = words_of(line.upper())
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


def _version(source: Source) -> None:
    # A keyword or a cone that is new would be refused by name, so the file is still read.
    if not 1 <= (version := _count(source, "the version")) <= LATEST_VERSION:
        source.warn(
            f"CBF version {version} is unknown, so the file is read as version {LATEST_VERSION}. "
            f"If that may change its meaning, save it as version {LATEST_VERSION} or earlier."
        )


def _refuse_unless_empty(source: Source, keyword: str) -> None:
    line = source.line
    if keyword == "CHANGE":
        source.fail("CHANGE starts a second problem. Keep one in each file.")
    if keyword not in NOT_CONVEX:
        source.fail(f"unknown keyword {quote(keyword)}.")
    if _count(source, f"the number of {NOT_CONVEX[keyword]}"):
        source.fail(
            f"{keyword} declares {NOT_CONVEX[keyword]}, which are not convex. Delete that section "
            "to solve the relaxation.",
            line,
        )


def _count(source: Source, what: str, least: int = 0) -> int:
    return source.integer(source.fields(1, what)[0], what, least)


def _two_counts(source: Source, keyword: str, what: str) -> list[int]:
    return [source.integer(field, f"a count in {keyword}") for field in source.fields(2, what)]


def _weights(source: Source, keyword: str) -> list[tuple[float, ...]]:
    count, total = _two_counts(source, keyword, f"the numbers of cones and weights in {keyword}")
    header, cones = source.line, []
    for _ in range(count):
        weights = []
        for _ in range(_count(source, "the number of a cone's weights", 1)):
            weights.append(source.real(source.fields(1, "a weight")[0]))
            if weights[-1] <= 0:
                source.fail(f"a weight must be positive, not {weights[-1]}.")
        if not all(sys.float_info.min < alpha < 1 for alpha in exponents(weights)):
            source.fail("the weights of this cone are too large or too far apart for float64.")
        cones.append(tuple(weights))
    if (found := sum(map(len, cones))) != total:
        source.fail(f"{keyword} announces {total} weights, but its cones have {found}.", header)
    return cones


def _domains(source: Source, keyword: str, weights: Weights) -> list[Domain]:
    total, count = _two_counts(source, keyword, f"the size of {keyword} and its number of cones")
    source.check_size(0, total)
    header = source.line
    domains = [_domain(source, keyword, weights) for _ in range(count)]
    if (found := sum(domain.size for domain in domains)) != total:
        source.fail(f"{keyword} announces size {total}, but its cones add up to {found}.", header)
    return domains


def _domain(source: Source, keyword: str, weights: Weights) -> Domain:
    name, field = source.fields(2, f"a cone of {keyword} and its size")
    if (name := name.upper()) in LEAST_SIZES:
        size = source.integer(field, f"the size of {name}", LEAST_SIZES[name])
        if name.startswith("EXP") and size != 3:
            source.fail(f"the size of {name} must be 3, not {size}.")
        return Domain(name, size)
    if not (power := POWER_NAME.fullmatch(name)):
        known = ", ".join([*LEAST_SIZES, "@k:POW", "@k:POW*"])
        source.fail(f"the cone {quote(name)} is not supported. These are: {known}.")
    index, kind = int(power[1]), power[2]
    if index >= len(weights[kind]):
        source.fail(
            f"{name} needs entry {index} of {kind}CONES, counted from 0, but "
            f"{len(weights[kind])} are declared before this line."
        )
    chosen = weights[kind][index]
    return Domain(kind, source.integer(field, f"the size of {name}", len(chosen)), chosen)


def _check_size(source: Source, variables: Side, constraints: Side) -> None:
    free = sum(cone.size for cone in variables.domains + constraints.domains if cone.name == "F")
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
    rows_map, row_extras, row_cones = constraints.to_cones()
    bounds, bound_extras, variable_cones = variables.to_cones()
    affine = rows_map @ data[:m]
    blocks = [[affine[:, :n], row_extras, None], [bounds, None, bound_extras]]
    A = -scipy.sparse.block_array(blocks, format="csr")
    b = np.append(affine[:, [n]].toarray(), np.zeros(bounds.shape[0]))
    cost = data[[m]].toarray()[0] * (-1 if negated else 1)
    q = np.append(cost[:n], np.zeros(A.shape[1] - n))
    return Model(q, A, b, row_cones + variable_cones, None, cost[n], negated)


def render(model: Model) -> list[str]:
    if model.P is not None:
        raise ValueError("CBF cannot hold a quadratic objective. Try .qps.")
    if not (n := len(model.q)):
        raise ValueError("CBF needs at least one variable.")
    orders: list[str] = []
    alphas: dict[float, int] = {}
    source_row = np.arange(len(model.b))
    domains, is_scalar = [], np.ones(len(model.b), bool)
    # For each row of a matrix block: the block, row and column, and the packing factor.
    places, factors = np.zeros((3, len(model.b)), np.int64), np.ones(len(model.b))
    for cone, rows in model.blocks():
        if isinstance(cone, Semidefinite):
            places[0, rows], places[1:, rows] = len(orders), cone.pairs[::-1]
            is_scalar[rows], factors[rows] = False, cone.entry_scale
            orders.append(str(cone.k))
        elif isinstance(cone, Power):
            domains.append(f"@{alphas.setdefault(cone.alpha, len(alphas))}:POW 3")
        elif type(cone) in DOMAIN_NAMES:
            if isinstance(cone, Exponential):
                source_row[rows] = source_row[rows][::-1]
            domains.append(f"{DOMAIN_NAMES[type(cone)]} {cone.dim}")
        else:
            raise ValueError(f"CBF cannot hold {cone}. A .dat-c file holds complex blocks.")

    scalars = source_row[is_scalar]
    (costs,), b = np.nonzero(model.q), model.b[scalars]
    (constants,), (shifts,) = np.nonzero(b), np.nonzero(model.b * ~is_scalar)
    A, H = model.A[scalars].tocoo(), model.A[~is_scalar].tocoo()
    at = np.flatnonzero(~is_scalar)[H.row]
    sections = {
        "OBJACOORD": entry_lines(costs, model.sign * model.q[costs]),
        "ACOORD": entry_lines(A.row, A.col, -A.data),
        "BCOORD": entry_lines(constants, b[constants]),
        "HCOORD": entry_lines(places[0, at], H.col, *places[1:, at], -H.data / factors[at]),
        "DCOORD": entry_lines(*places[:, shifts], (model.b / factors)[shifts]),
    }
    lines = ["VER", "3"]
    if alphas:
        lines += ["", "POWCONES", f"{len(alphas)} {2 * len(alphas)}"]
        lines += [str(number) for alpha in alphas for number in (2, alpha, 1 - alpha)]
    lines += ["", "OBJSENSE", "MAX" if model.negated else "MIN"]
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
