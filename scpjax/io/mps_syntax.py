"""Read an MPS file line by line, in free or fixed format."""

import itertools
import math
import re
from collections.abc import Callable

from scpjax.io.limited import Entries, Interval, LimitedProgram, limit
from scpjax.io.model import Model
from scpjax.io.source import REAL, Source, quote, words_of
from scpjax.io.text import FileFormatError

MPS_COMMENT = re.compile(r"^\*.*", re.MULTILINE)
# PuLP records the sense in this comment alone.
SENSE_COMMENT = re.compile(r"^\*SENSE: *MAX", re.MULTILINE | re.IGNORECASE)
WORD = re.compile(r"\S+")
# In the fixed format a name may hold spaces, so fields are told apart by their columns.
FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, None))
# An entry of QMATRIX may differ from its mirror image by this share: rounding in the 11th digit.
ASYMMETRY = 1e-10

MPS_SENSES = ("MIN", "MINIMIZE", "MINIMISE", "MAX", "MAXIMIZE", "MAXIMISE")
QUADRATIC_SECTIONS = ("QUADOBJ", "QMATRIX", "QSECTION")
# The lower and upper bound that each type sets. None stands for the value on the line.
BOUND_TYPES: dict[str, dict[str, float | None]] = {
    "LO": {"LO": None},
    "UP": {"UP": None},
    "FX": {"LO": None, "UP": None},
    "MI": {"LO": -math.inf},
    "PL": {"UP": math.inf},
    "FR": {"LO": -math.inf, "UP": math.inf},
}
DISCRETE_BOUND_TYPES = ("BV", "LI", "UI", "SC", "SI")
UNSUPPORTED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cones",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise-linear objectives",
}
# These headers may have an argument on their line.
WITH_ARGUMENT = ("OBJSENSE", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION")
# This stands for the objective among the numbers of the rows.
OBJECTIVE = -1


def parse(path: str, text: str) -> Model:
    source, errors = Source(path, MPS_COMMENT.sub("", text)), []
    sense = "MAX" if SENSE_COMMENT.search(text) else "MIN"
    for split in (words_of, _split_fixed):
        source.position = 0
        try:
            return _MpsReader(source, split, sense).run().to_model()
        except FileFormatError as error:
            # A traceback would keep all that the failed pass has built.
            errors.append(FileFormatError(*error.args))
    # The format that gets further is the one that the file is in.
    raise max(errors, key=lambda error: error.line)


def _split_fixed(line: str) -> list[str]:
    fields = [field for start, stop in FIXED_FIELDS if (field := line[start:stop].strip())]
    fits = words_of(" ".join(fields)) == words_of(line)
    return fields if fits else words_of(line)


class _MpsReader:
    """One pass through a file."""

    def __init__(self, source: Source, split: Callable[[str], list[str]], sense: str) -> None:
        self.source, self.split = source, split
        self.section, self.sense, self.objective = "", sense, ""
        # A free row other than the objective constrains nothing, and has no number.
        self.rows: dict[str, int | None] = {}
        self.kinds: list[str] = []
        self.columns: dict[str, int] = {}
        self.sets: dict[str, str] = {}
        self.seen: dict[tuple[object, ...], int] = {}
        self.bounds: dict[tuple[int, str], tuple[float, int]] = {}
        self.hessian: dict[tuple[int, int], tuple[float, int]] = {}
        self.quadratic_section = ""
        # The line of each entry of the current column, by its row.
        self.column_lines: dict[str, int] = {}
        self.costs: dict[int, float] = {}
        self.entries: Entries = []
        self.row_values: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self.handlers = {
            "OBJSENSE": self._sense,
            "OBJNAME": self._objective_name,
            "ROWS": self._row,
            "COLUMNS": self._column,
            "RHS": self._row_values,
            "RANGES": self._row_values,
            "BOUNDS": self._bound,
            **dict.fromkeys(QUADRATIC_SECTIONS, self._quadratic),
        }

    def run(self) -> LimitedProgram:
        source = self.source
        while True:
            line = source.take("ENDATA")
            if "$" in line:
                line = self._without_remark(line)
            words = words_of(line)
            keyword, is_alone = words[0].upper(), len(words) == 1
            if keyword == "ENDATA" and is_alone:
                break
            if keyword[0] == "*":
                self._starred(line)
                continue
            if keyword == "NAME" and not self.rows:
                continue
            is_header = is_alone or (keyword in WITH_ARGUMENT and not line[0].isspace())
            if is_header and (keyword in self.handlers or keyword in UNSUPPORTED):
                self._open(keyword, words[1:])
            elif not self.section or (is_alone and not self.section.startswith("OBJ")):
                source.fail(f"expected an MPS section or a whole entry, but found {quote(line)}.")
            else:
                self.handlers[self.section](self.split(line))
        if not self.columns:
            source.fail("the file ends before any column is declared.")
        if self.objective and self.rows.get(self.objective) != OBJECTIVE:
            source.fail(f"the objective {quote(self.objective)} is not a row of type N.")
        self._check_rest()
        hessian = self._lower_hessian()
        rows = [name for name, row in self.rows.items() if row not in (None, OBJECTIVE)]
        row_limits = [self._row_limits(row, name) for row, name in enumerate(rows)]
        lower, upper = self._bounds()
        return LimitedProgram(
            columns=list(self.columns),
            rows=rows,
            maximise=self.sense == "MAX",
            costs=self.costs,
            constant=-self.row_values["RHS"].get(OBJECTIVE, 0.0),
            hessian=hessian,
            entries=self.entries,
            row_limits=row_limits,
            lower=lower,
            upper=upper,
        )

    def _is_declared(self, name: str) -> bool:
        return name in self.rows or name in self.columns

    def _without_remark(self, line: str) -> str:
        """A `$` after a whole entry starts a comment, unless it starts a name."""
        for before, word in itertools.islice(itertools.pairwise(WORD.finditer(line)), 1, None):
            may_end = self.section in ("ROWS", "BOUNDS") or REAL.fullmatch(before[0])
            if word[0].startswith("$") and may_end and not self._is_declared(word[0]):
                return line[: word.start()]
        return line

    def _starred(self, line: str) -> None:
        """An indented `*` starts a name, as in Xpress's `*RHS*`, or a carelessly placed comment."""
        if self.section not in ("COLUMNS", "RHS", "RANGES", *QUADRATIC_SECTIONS):
            return
        fields = self.split(line)
        # One sign may be chance, and one may be missing from a damaged entry.
        signs = (
            len(fields) in (3, 5) and bool(fields[0].strip("*")),
            any(map(self._is_declared, fields[-2:-1])),
            bool(REAL.fullmatch(fields[-1])),
        )
        if sum(signs) >= 2:
            try:
                self.handlers[self.section](fields)
            except FileFormatError as error:
                self.source.fail(f"{error.cause} If this is a comment, move its * to column 1.")

    def _check_rest(self) -> None:
        """Refuse anything but comments after ENDATA."""
        source, end = self.source, self.source.line
        rest = (source.take("more").strip() for _ in range(source.remaining))
        first = None
        for line in (line for line in rest if line[0] != "*"):
            first = first or (line, source.line)
            if (keyword := words_of(line)[0].upper()) in QUADRATIC_SECTIONS:
                source.fail(
                    f"{keyword} comes after ENDATA, where some programs read it and others do not. "
                    f"To include it, delete lines {end} to {source.line - 1}."
                )
        if first:
            source.fail(f"found {quote(first[0])} after ENDATA. Keep one problem.", first[1])

    def _open(self, keyword: str, arguments: list[str]) -> None:
        if keyword in UNSUPPORTED:
            self.source.fail(f"{keyword} declares {UNSUPPORTED[keyword]}, which are not supported.")
        if keyword == "QSECTION" and arguments and self._known_row(arguments[0]) != OBJECTIVE:
            self.source.fail("QSECTION declares a quadratic constraint, which is not supported.")
        if is_quadratic := keyword in QUADRATIC_SECTIONS:
            if earlier := self.quadratic_section:
                self.source.fail(
                    f"{keyword} gives the quadratic objective again, after {earlier} on line "
                    f"{self.seen[earlier,]}. Keep one of the two sections."
                )
            self.quadratic_section = keyword
        self._once(f"the section {keyword}", keyword)
        self.section = keyword
        if arguments and not is_quadratic:
            self.handlers[keyword](arguments)

    def _once(self, what: str, *key: object) -> None:
        if key in self.seen:
            self.source.fail(f"{what} was already given on line {self.seen[key]}.")
        self.seen[key] = self.source.line

    def _expect(self, fields: list[str], counts: tuple[int, ...], what: str) -> None:
        if len(fields) not in counts:
            found = quote(" ".join(fields))
            self.source.fail(f"expected {what} in {self.section}, but found {found}.")

    def _known_row(self, name: str) -> int | None:
        if name not in self.rows:
            self.source.fail(f"the row {quote(name)} is not declared in ROWS.")
        return self.rows[name]

    def _known_column(self, name: str) -> int:
        if name not in self.columns:
            self.source.fail(f"the column {quote(name)} is not declared in COLUMNS.")
        return self.columns[name]

    def _one_set(self, name: str) -> None:
        if (first := self.sets.setdefault(self.section, name)) != name:
            self.source.fail(
                f"{self.section} has a second set, {quote(name)}, after {quote(first)}. Keep one."
            )

    def _sense(self, fields: list[str]) -> None:
        if (sense := " ".join(fields).upper()) not in MPS_SENSES:
            self.source.fail(f"expected MIN or MAX, but found {quote(sense)}.")
        self.sense = sense[:3]

    def _objective_name(self, fields: list[str]) -> None:
        self.objective = " ".join(fields)

    def _row(self, fields: list[str]) -> None:
        self._expect(fields, (2,), "a type and a name")
        kind, name = fields[0].upper(), fields[1]
        if kind not in ("N", "E", "L", "G"):
            self.source.fail(f"the type of a row is N, E, L or G, not {quote(kind)}.")
        self._once(f"the row {quote(name)}", "row", name)
        if kind == "N":
            self.objective = self.objective or name
            self.rows[name] = OBJECTIVE if name == self.objective else None
        else:
            self.rows[name] = len(self.kinds)
            self.kinds.append(kind)

    def _column(self, fields: list[str]) -> None:
        if "'MARKER'" in fields or "'INTORG'" in fields:
            self.source.fail("MARKER declares integer variables, which are not convex.")
        self._expect(fields, (3, 5), "a column and one or two pairs of row and value")
        is_new = fields[0] not in self.columns
        column = self.columns.setdefault(fields[0], len(self.columns))
        if column != len(self.columns) - 1:
            self.source.fail(f"the column {quote(fields[0])} resumes after another column.")
        if is_new:
            self.column_lines.clear()
        for name, field in zip(fields[1::2], fields[2::2], strict=True):
            row = self._known_row(name)
            if name in self.column_lines:
                self.source.fail(f"this entry was already given on line {self.column_lines[name]}.")
            self.column_lines[name] = self.source.line
            value = self.source.real(field)
            if row == OBJECTIVE:
                self.costs[column] = value
            elif row is not None:
                self.entries.append((row, column, value))

    def _row_values(self, fields: list[str]) -> None:
        self._expect(fields, (2, 3, 4, 5), "one or two pairs of row and value")
        if len(fields) % 2:
            self._one_set(fields.pop(0))
        for name, field in zip(fields[::2], fields[1::2], strict=True):
            row = self._known_row(name)
            value = self.source.real(field) if row == OBJECTIVE else limit(self.source, field)
            self._once("this entry", self.section, name)
            if row is None:
                continue
            loose = "L" if value > 0 else "G"
            if self.section == "RHS" and math.isinf(value) and self.kinds[row] != loose:
                self.source.fail(f"the row {quote(name)} cannot reach the infinite value {field}.")
            self.row_values[self.section][row] = value

    def _row_limits(self, row: int, name: str) -> Interval:
        kind, side = self.kinds[row], self.row_values["RHS"].get(row, 0.0)
        if (width := self.row_values["RANGES"].get(row)) is None:
            return -math.inf if kind == "L" else side, math.inf if kind == "G" else side
        if math.isinf(side):
            self.source.fail(
                f"the row {quote(name)} has a range, so its right-hand side must be finite.",
                self.seen["RANGES", name],
            )
        # The sign of a range counts only for an equality.
        if kind == "L" or (kind == "E" and width < 0):
            return side - abs(width), side
        return side, side + abs(width)

    def _bound(self, fields: list[str]) -> None:
        kind = fields[0].upper()
        if kind in DISCRETE_BOUND_TYPES:
            self.source.fail(f"{kind} declares an integer or semi-continuous variable.")
        if kind not in BOUND_TYPES:
            self.source.fail(f"unknown type of bound {quote(kind)}.")
        value, names = math.nan, fields[1:]
        if None in BOUND_TYPES[kind].values():
            self._expect(fields, (3, 4), "a type, a column and a value")
            value = limit(self.source, names.pop())
        else:
            self._expect(fields, (2, 3, 4), "a type and a column")
            # Some programs write a value that means nothing.
            if len(names) == 3:
                limit(self.source, names.pop())
        if len(names) == 2:
            self._one_set(names[0])
        column = self._known_column(names[-1])
        self._once("this bound", kind, column)
        for side, fixed in BOUND_TYPES[kind].items():
            bound = value if fixed is None else fixed
            if bound == (math.inf if side == "LO" else -math.inf):
                self.source.fail(f"a variable cannot reach the infinite bound {fields[-1]}.")
            self.bounds[column, side] = bound, self.source.line

    def _quadratic(self, fields: list[str]) -> None:
        self._expect(fields, (3, 5), "two columns and a value")
        for name, field in zip(fields[1::2], fields[2::2], strict=True):
            i, j = self._known_column(fields[0]), self._known_column(name)
            if self.quadratic_section != "QMATRIX":
                i, j = sorted((i, j))
            self._once("this entry", "hessian", i, j)
            self.hessian[i, j] = self.source.real(field), self.source.line

    def _bounds(self) -> tuple[dict[int, float], dict[int, float]]:
        lower, upper, unbounded = {}, {}, []
        for (column, side), (value, line) in self.bounds.items():
            if side == "LO":
                lower[column] = value
                continue
            upper[column] = value
            if value < 0 and (column, "LO") not in self.bounds:
                unbounded.append(line)
                lower[column] = -math.inf
        if unbounded:
            self.source.warn(
                "a negative upper bound with no lower bound makes the lower bound -inf. Add an MI "
                "or LO bound to say what is meant.",
                unbounded[0],
            )
        return lower, upper

    def _lower_hessian(self) -> Entries:
        def at(i: int, j: int) -> float:
            return self.hessian.get((i, j), (0.0,))[0]

        lower = {}
        for (i, j), (value, line) in self.hessian.items():
            if self.quadratic_section == "QMATRIX" and (gap := at(j, i) - value):
                size = max(abs(value), math.sqrt(abs(at(i, i))) * math.sqrt(abs(at(j, j))))
                if abs(gap) > ASYMMETRY * size:
                    self.source.fail(
                        f"QMATRIX must be symmetric, but this entry's mirror is {at(j, i)}. A "
                        "section with one triangle is called QUADOBJ.",
                        line,
                    )
                value += gap / 2
            lower[min(i, j), max(i, j)] = value
        return [(i, j, value) for (j, i), value in lower.items()]
