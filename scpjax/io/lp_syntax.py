"""Read a file in CPLEX's LP format."""

import collections
import math
import re
from typing import NoReturn

from scpjax.io.limited import INFINITY, Entries, Interval, LimitedProgram, limit
from scpjax.io.model import Model
from scpjax.io.source import Source, quote

LP_COMMENT = re.compile(r"\\.*")
# The other format that goes by the name .lp.
LP_SOLVE = re.compile(r"\s*(/[*/]|(min|max)\w*\s*:)", re.IGNORECASE)
# CPLEX allows 255 characters. Matching a name takes about 130 bytes for each.
LONGEST_NAME = 10_000
NAME = rf"[^\s\[\]+*^<>=:/,;-](?:[^\s\[\]+*^<>=:-]|\[[^\s\[\]]*\]){{0,{LONGEST_NAME}}}"
TOKEN = re.compile(
    rf"""
    [0-9.]+(?:[eE][+-]?[0-9]+)?     # a number
    | (?i:subject\s+to | such\s+that | semi-continuous | lazy\s+constraints | user\s+cuts
        | general\s+constraints)(?!\S)
    | {NAME}                        # such as x[1,2]
    | <?-> | [<>]=? | =[<>=]? | \S
    """,
    re.VERBOSE,
)
# A number that touches a letter, where an exponent and a variable are easily confused.
DOUBTFUL_NUMBER = re.compile(
    r"""
    (?<![^\s+\-\[:<>=]) [0-9.]++
    (?: (?P<fortran>[dD]) [+-][0-9]++\b                       # 1.5D+01
      | (?P<letter>[eE]) [+-][0-9]++[^\W\d]                   # 2e+3x
      | (?P<name>[eE][0-9]\w*+) (?!\s+[^\W\d]) )              # 2e1, but not 2e1 x
    """,
    re.VERBOSE,
)
# Signs that a name may hold, but that its author may take for arithmetic: typeset ones, and the !
# that is left of !=.
OPERATOR = re.compile(r"[–—×·⋅÷²³≤≥≠]|!$")
# What follows the variable in x/2, and in x; or x, at the end of a line.
SUFFIX = re.compile(r"(/[0-9.]+|[;,])$")
NOT_A_NAME = frozenset("0123456789.[]+-*^<>=:/,;")
SIGNS = {"+": 1.0, "-": -1.0}
RELATIONS = {
    **dict.fromkeys(("<", "<=", "=<"), "<="),
    **dict.fromkeys((">", ">=", "=>"), ">="),
    **dict.fromkeys(("=", "=="), "="),
}
MIRRORED = {"<=": ">=", ">=": "<=", "=": "="}
LP_SENSES = {
    f"{sense}{ending}": sense
    for sense in ("min", "max")
    for ending in ("", "imize", "imise", "imum")
}
# Each keyword's section. One with a longer description must be empty.
SECTIONS = {
    **dict.fromkeys(("subject to", "such that", "st", "s.t.", "st."), "constraints"),
    "lazy constraints": "constraints",
    **dict.fromkeys(("bounds", "bound"), "bounds"),
    **dict.fromkeys(("general", "generals", "gen", "integer", "integers"), "integer variables"),
    **dict.fromkeys(("int", "binary", "binaries", "bin"), "integer variables"),
    **dict.fromkeys(("semi-continuous", "semi", "semis"), "semi-continuous variables"),
    **dict.fromkeys(("pwl", "pwlobj"), "piecewise-linear functions"),
    "sos": "special ordered sets",
    "user cuts": "cuts for integer variables",
    "general constraints": "general constraints",
    "end": "end",
}
# The key of the constant among the terms of a sum.
CONSTANT = -1

Terms = dict[int, float]


def parse(path: str, text: str) -> Model:
    source = Source(path, LP_COMMENT.sub("", text))
    if LP_SOLVE.match(source.lines[0]):
        source.take("the objective")
        source.fail("this is lp_solve's LP format, not CPLEX's. Have lp_solve write it as MPS.")
    return _LpReader(source).run().to_model()


class _Tokens:
    """A cursor over the words and signs of a file."""

    def __init__(self, source: Source) -> None:
        self.source = source
        # What is left of the line that the last token came from, and the line after it.
        self.rest: collections.deque[str] = collections.deque()
        self.following = self._upcoming()

    def _upcoming(self) -> list[str]:
        source = self.source
        tokens = TOKEN.findall(source.lines[source.position]) if source.remaining else []
        if len(longest := max(tokens, key=len, default="")) > LONGEST_NAME:
            cause = f"{quote(longest)} is too long. A name has at most {LONGEST_NAME:,} characters."
            source.fail(cause, source.numbers[source.position])
        return tokens

    def peek(self, ahead: int = 0) -> str:
        """The next token, or a later one on the same line, or ''."""
        line = self.rest or self.following
        return line[ahead] if ahead < len(line) else ""

    def take(self) -> str:
        if not self.rest:
            self.source.take("End")
            self.rest.extend(self.following)
            self.following = self._upcoming()
        return self.rest.popleft()

    def skip(self, token: str) -> bool:
        return self.peek() == token and bool(self.take())

    def expected(self, what: str) -> NoReturn:
        found = quote(self.take())
        self.source.fail(f"expected {what}, but found {found}.")

    def section(self) -> str | None:
        """The section that the next token opens. A keyword may also be a name, as in `bin <= 3`."""
        after = self.peek(1)
        is_used = after in RELATIONS or after in SIGNS or after.lower() in (":", "free")
        # No name has two words.
        if self.rest or (is_used and len(self.peek().split()) == 1):
            return None
        return self.keyword()

    def keyword(self) -> str | None:
        return SECTIONS.get(" ".join(self.peek().lower().split()))

    def at_name(self) -> bool:
        return bool(token := self.peek()) and token[0] not in NOT_A_NAME

    def at_number(self) -> bool:
        return bool(token := self.peek()) and token[0] in "0123456789."

    def label(self) -> str | None:
        if self.peek(1) != ":":
            return None
        is_heading = self.keyword() == "bounds" and not (self.rest or self.peek(2))
        name, _ = self.take(), self.take()
        if is_heading:
            self.source.fail(
                f"{quote(name + ':')} may open a section or name a row. Delete the colon, or "
                "rename the row."
            )
        return name

    def sign(self) -> float:
        # Programs write `+ -2 x`. A longer run is part of a name that the format does not allow.
        sign = 1.0
        for _ in range(2):
            sign *= SIGNS[self.take()] if self.peek() in SIGNS else 1.0
        return sign

    def relation(self) -> str:
        if self.peek() not in RELATIONS:
            self.expected("+, -, <=, >= or =")
        return RELATIONS[self.take()]

    def limit(self) -> float:
        sign = self.sign()
        if not (self.at_number() or INFINITY.fullmatch(self.peek())):
            self.expected("a number")
        return sign * limit(self.source, self.take())

    def at_limit(self) -> bool:
        """Whether the line goes on with a number and a relation, as in `-1 <= x`."""
        start = int(self.peek() in SIGNS)
        token = self.peek(start)
        is_number = token[:1] in tuple("0123456789.") or INFINITY.fullmatch(token)
        return bool(is_number) and self.peek(start + 1) in RELATIONS


class _LpReader:
    """One pass through a file."""

    def __init__(self, source: Source) -> None:
        self.source, self.tokens = source, _Tokens(source)
        self.columns: dict[str, int] = {}
        self.labels: dict[str, int] = {}
        self.rows: list[str] = []
        self.row_limits: list[Interval] = []
        self.entries: Entries = []
        self.hessian: dict[tuple[int, int], float] = collections.defaultdict(float)
        self.lower: dict[int, float] = {}
        self.upper: dict[int, tuple[float, int]] = {}
        self.unused: list[tuple[str, int]] = []
        # The line on which each column first occurs.
        self.first_lines: list[int] = []
        # The last line that a sum ran on to, although it could have ended on the one before.
        self.continued = 0
        # Such a line for each row that is also two whole rows if it is cut there.
        self.divisible: list[int] = []
        self.replaced: list[tuple[str, int]] = []

    def run(self) -> LimitedProgram:
        source, tokens = self.source, self.tokens
        if tokens.peek().lower() not in LP_SENSES:
            source.fail(
                f"an LP file starts with Minimize or Maximize, not {quote(source.take(''))}."
            )
        sense = LP_SENSES[tokens.take().lower()]
        tokens.label()
        costs = {} if tokens.section() else self._sum(is_objective=True)
        if not (tokens.section() or self._opens_constraints()):
            tokens.expected("+, - or a section such as Subject To")
        self._sections(tokens.section() or "constraints")
        if tokens.peek():
            tokens.expected("nothing after End")
        if not self.columns:
            source.fail("the file ends before any variable occurs.")
        self._check_rows()
        self._check_numbers()
        self._check_names()
        self._check_bounds()
        constant = costs.pop(CONSTANT, 0.0)
        return LimitedProgram(
            columns=list(self.columns),
            rows=[name or self._spare_name(row) for row, name in enumerate(self.rows)],
            maximise=sense == "max",
            costs=costs,
            constant=constant,
            hessian=[(i, j, value) for (i, j), value in self.hessian.items()],
            entries=self.entries,
            row_limits=self.row_limits,
            lower=self.lower,
            upper={column: value for column, (value, _) in self.upper.items()},
        )

    def _spare_name(self, row: int) -> str:
        name = f"c{row + 1}"
        while name in self.labels:
            name += "_"
        return name

    def _opens_constraints(self) -> bool:
        """After the objective a keyword cannot be a name, whatever follows it."""
        return self.tokens.keyword() == "constraints"

    def _sections(self, section: str | None) -> None:
        tokens = self.tokens
        while section != "end":
            keyword = tokens.take()
            while not tokens.section():
                if section == "constraints":
                    self._constraint()
                elif section == "bounds":
                    self._bound()
                else:
                    tokens.take()
                    self.source.fail(f"{keyword} declares {section}, which are not supported.")
            section = tokens.section()
        tokens.take()

    def _column(self) -> int:
        if not self.tokens.at_name():
            self.tokens.expected("a variable")
        if INFINITY.fullmatch(name := self.tokens.take()) or name.lower() == "nan":
            self.source.fail(f"{quote(name)} is neither a finite number nor a variable's name.")
        if name not in self.columns:
            self.columns[name] = len(self.columns)
            self.first_lines.append(self.source.line)
        return self.columns[name]

    def _sum(self, is_objective: bool = False) -> Terms:
        """Terms with one variable add up."""
        tokens = self.tokens
        terms: Terms = collections.defaultdict(float)
        while True:
            value = tokens.sign()
            if tokens.skip("["):
                if not is_objective:
                    self.source.fail("this is a quadratic constraint, which is not supported.")
                self._quadratic(value)
            elif tokens.at_number():
                value *= self.source.real(tokens.take())
                opens = tokens.peek(1) == ":" or (is_objective and self._opens_constraints())
                at_end = tokens.section() or (opens and not tokens.rest)
                if has_variable := tokens.at_name() and not at_end:
                    self._note_break()
                has_variable = has_variable or tokens.skip("*")
                terms[self._column() if has_variable else CONSTANT] += value
            else:
                terms[self._column()] += value
            if tokens.peek() not in SIGNS:
                break
            self._note_break()
        if tokens.peek() in ("^", "*"):
            self.source.fail("a product of variables belongs in the objective, inside [ ] / 2.")
        if not all(map(math.isfinite, terms.values())):
            self.source.fail("these terms add up to more than float64 holds.")
        return terms

    def _note_break(self) -> None:
        if not self.tokens.rest:
            self.continued = self.source.numbers[self.source.position]

    def _quadratic(self, sign: float) -> None:
        tokens = self.tokens
        while not tokens.skip("]"):
            value = sign * tokens.sign()
            if tokens.at_number():
                value *= self.source.real(tokens.take())
            i = j = self._column()
            if tokens.skip("*"):
                j = self._column()
            elif not (tokens.skip("^") and self._skip_two()):
                tokens.expected("^ 2 or * and a variable")
            entry = max(i, j), min(i, j)
            self.hessian[entry] += value if i == j else value / 2
            if not math.isfinite(self.hessian[entry]):
                self.source.fail("these terms add up to more than float64 holds.")
            if tokens.peek() not in ("]", *SIGNS):
                tokens.expected("+, - or ]")
        if not (tokens.skip("/") and self._skip_two()):
            self.source.fail("the objective's [ ] must be followed by / 2.")

    def _skip_two(self) -> bool:
        return self.tokens.skip("2") or self.tokens.skip("2.0")

    def _constraint(self) -> None:
        tokens, row = self.tokens, len(self.rows)
        if name := tokens.label():
            if name in self.labels:
                self.source.fail(
                    f"the row {quote(name)} was already given on line {self.labels[name]}."
                )
            self.labels[name] = self.source.line
        self.rows.append(name or "")
        limits, terms = [], {}
        if tokens.at_limit():
            limits.append((tokens.limit(), MIRRORED[tokens.relation()]))
            self.continued = 0
            terms = self._sum()
            if self.continued and tokens.peek() in RELATIONS:
                self.divisible.append(self.continued)
        elif tokens.peek() not in RELATIONS:
            terms = self._sum()
        lower, upper = self._interval(limits)
        shift = terms.pop(CONSTANT, 0.0)
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        self.row_limits.append((lower - shift, upper - shift))
        self.entries += [(row, column, value) for column, value in terms.items()]

    def _bound(self) -> None:
        tokens, known = self.tokens, len(self.columns)
        limits = [(tokens.limit(), MIRRORED[tokens.relation()])] if tokens.at_limit() else []
        name, column = tokens.peek(), self._column()
        if column == known:
            self.unused.append((name, self.source.line))
        if not limits and tokens.peek().lower() == "free":
            tokens.take()
            limits = [(-math.inf, ">="), (math.inf, "<=")]
        lower, upper = self._interval(limits)
        earlier = self.lower.get(column, -math.inf), self.upper.get(column, (math.inf,))[0]
        for old, new in zip(earlier, (lower, upper), strict=True):
            if math.isfinite(old) and new not in (None, old):
                self.replaced.append((name, self.source.line))
        if lower is not None:
            self.lower[column] = lower
        if upper is not None:
            self.upper[column] = upper, self.source.line

    def _interval(self, limits: list[tuple[float, str]]) -> tuple[float | None, float | None]:
        """Finish a statement, given the limits that came before its variables."""
        tokens = self.tokens
        if not limits or (len(limits) == 1 and tokens.peek() in RELATIONS):
            relation = tokens.relation()
            limits = [*limits, (tokens.limit(), relation)]
        if tokens.rest and tokens.peek() in ("->", "<->"):
            self.source.fail("this is an indicator constraint, which is not supported.")
        if tokens.rest and tokens.peek(1) != ":":
            tokens.expected("the line to end after its limit, which is a single number")
        if len(limits) == 2 and {relation for _, relation in limits} != {"<=", ">="}:
            self.source.fail("two limits must both use <= or both use >=.")
        lower = next((value for value, relation in limits if relation != "<="), None)
        upper = next((value for value, relation in limits if relation != ">="), None)
        if lower == math.inf or upper == -math.inf:
            self.source.fail("no value can reach this infinite limit.")
        return lower, upper

    def _check_rows(self) -> None:
        """`2 <= x` and `-x + y <= 3` on two lines may be two rows, or one with two limits."""
        if not self.divisible:
            return
        advice = "If it starts a row, name it. If not, move its first sign or word up a line."
        # A program that wraps long rows names every one of them.
        if all(self.rows):
            cause = "this line is read as part of the row before it, which then has two limits."
            self.source.warn(f"{cause} {advice}", self.divisible[0])
        else:
            cause = "this line may start a row, or give the row before it a second limit."
            self.source.fail(f"{cause} {advice}", self.divisible[0])

    def _check_numbers(self) -> None:
        for line, text in zip(self.source.numbers, self.source.lines, strict=True):
            for found in DOUBTFUL_NUMBER.finditer(text):
                if letter := found["fortran"]:
                    cause = f"has the variable {letter}, since only e and E start an exponent"
                elif (name := found["letter"] or found["name"]) in self.columns:
                    cause = f"has an exponent, although {quote(name)} is a variable"
                else:
                    continue
                advice = "Write an exponent as in 2e+1 x, and a variable after a space."
                self.source.warn(f"{quote(found[0])} {cause}. {advice}", line)
                return

    def _check_names(self) -> None:
        for name, line in zip(self.columns, self.first_lines, strict=True):
            stem = SUFFIX.sub("", name)
            is_cut = name.count("(") != name.count(")")
            if is_cut or OPERATOR.search(name) or (stem != name and stem in self.columns):
                self.source.warn(
                    f"{quote(name)} is read as one variable's name. If it holds arithmetic or "
                    "punctuation, write plain terms such as 0.5 x - 2 y.",
                    line,
                )
                return

    def _check_bounds(self) -> None:
        if self.replaced:
            name, line = self.replaced[0]
            self.source.warn(f"this replaces an earlier bound on {quote(name)}. Keep one.", line)
        if self.unused:
            name, line = self.unused[0]
            self.source.warn(f"{quote(name)} occurs only in Bounds. Check its spelling.", line)
        for column, (value, line) in self.upper.items():
            if value < 0 and column not in self.lower:
                self.source.warn(
                    "a negative upper bound leaves the lower bound at 0, so no point is feasible. "
                    "Add a lower bound, such as -inf.",
                    line,
                )
                break
