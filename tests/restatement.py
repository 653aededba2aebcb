"""Programs around a known solution, and changes to them that leave it as it is.

Each has three equalities, five half-lines and three copies of one cone. The last two variables are
spare. One enters the equalities, and a bound of its own holds it at zero. The other is its copy.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

import scpjax as sj

BLOCKS = {
    "half-lines": sj.Nonnegative(3),
    "second-order": sj.SecondOrder(3),
    "real matrices": sj.Semidefinite(3),
    "complex matrices": sj.ComplexSemidefinite(2),
    "exponential": sj.Exponential(),
    "power": sj.Power(0.3),
}
EQUALITIES, LINES, COPIES = 3, 5, 3
FIRST = EQUALITIES + LINES
# The rows of the copy, of a capacity that holds, of a demand on the same sum, and of the bound.
COPY, CAPACITY, DEMAND, BOUND = EQUALITIES - 1, FIRST - 3, FIRST - 2, FIRST - 1
SPARE = -2


class Program(NamedTuple):
    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    loss: np.ndarray


class Change(NamedTuple):
    """A changed program. Its rows are `rows` times the first, and the first x is `columns` times
    its own, less `level`."""

    program: Program
    rows: np.ndarray
    columns: np.ndarray
    cost: float = 1.0
    level: np.ndarray | float = 0.0

    def first_x(self, x):
        return (self.columns * x - self.level)[:SPARE]

    def first_gradient(self, by_q, by_b):
        """Without the rows whose holding a change may alter."""
        by_b = np.delete(by_b @ self.rows, [DEMAND, BOUND])
        return np.r_[(self.cost * self.columns * by_q)[:SPARE], by_b]


def cone_of(block):
    return sj.Product(sj.Zero(EQUALITIES), sj.Nonnegative(LINES), *[block] * COPIES)


def complementary(block, rng):
    """A strictly complementary s and z, both on the boundary."""
    a, b = rng.uniform(0.5, 2, 2)
    if isinstance(block, sj.Nonnegative):
        return rng.uniform(0.5, 2, 3) * [1, 1, 0], np.array([0, 0, b])
    if isinstance(block, sj.SecondOrder):
        angle = rng.uniform(0, 2 * np.pi)
        ray = np.array([1, np.cos(angle), np.sin(angle)])
        return a * ray, b * ray * [1, -1, -1]
    if isinstance(block, sj.Exponential):
        rho = rng.uniform(-1, 1)
        return a * np.array([rho, 1, np.exp(rho)]), b * np.array([-1, rho - 1, np.exp(-rho)])
    if isinstance(block, sj.Power):
        (x, y), alpha = rng.uniform(0.5, 2, 2), block.alpha
        z = x**alpha * y ** (1 - alpha)
        return np.array([x, y, z]), b * np.array([alpha * z / x, (1 - alpha) * z / y, -1])
    random = rng.normal(size=(2, block.k, block.k))
    frame = np.linalg.qr(random[0] + 1j * random[1] if block.components == 2 else random[0])[0]
    values, is_slack = rng.uniform(0.5, 2, block.k), np.arange(block.k) > 0
    parts = ((frame * values * own) @ frame.conj().T for own in (is_slack, ~is_slack))
    return tuple(np.asarray(block.pack(part)) for part in parts)


def planted(block, seed):
    """A program and its solution x.

    In every other one the rows of the cones are dense, and in the rest they hold variables of their
    own. Every other pair is linear in all but a few variables.
    """
    rng, in_cones = np.random.default_rng(seed), COPIES * block.dim
    m, n = FIRST + in_cones, in_cones + 2
    A, eye = rng.normal(size=(m, n)), np.eye(n)
    s, z = np.zeros((2, m))
    s[FIRST:], z[FIRST:] = np.hstack([complementary(block, rng) for _ in range(COPIES)])
    x = np.r_[rng.normal(size=in_cones), 0, 0]
    if seed % 2:
        # A second-order cone then reads (u + v, u − v, w).
        turn = [[1, 1, 0], [1, -1, 0], [0, 0, 1]] if block == BLOCKS["second-order"] else None
        own = np.kron(np.eye(COPIES), np.eye(block.dim) if turn is None else turn)
        A[FIRST:, :SPARE], x[:SPARE] = -own, np.linalg.solve(own, s[FIRST:])
    A[COPY:, SPARE], A[:, -1] = 0, 0
    A[COPY], A[DEMAND], A[BOUND] = eye[SPARE] - eye[-1], -A[CAPACITY] - eye[SPARE], -eye[SPARE]
    z[:COPY], z[[CAPACITY, BOUND]] = rng.normal(size=COPY), rng.uniform(0.5, 2, 2)
    s[[EQUALITIES, EQUALITIES + 1, DEMAND]] = rng.uniform(0.5, 2, 3)
    G = np.vstack([rng.normal(size=(2 * n, n)) * (np.arange(n) < in_cones) / n**0.5, eye[-1]])
    if seed % 4 > 1:
        G[:, rng.permutation(in_cones)[:3]] = 0
    P, loss = G.T @ G, np.r_[rng.normal(size=in_cones), 0, 0]
    return Program(P, -P @ x - A.T @ z, A, A @ x + s, loss), x


def unchanged(program, *_, **data):
    """The same units, and perhaps other data."""
    return Change(program._replace(**data), np.eye(len(program.b)), np.ones(len(program.q)))


def in_units(program, rows, columns, cost=1.0):
    P, q, A, b, loss = program
    P, A = cost * columns[:, None] * P * columns, rows @ A * columns
    return Change(Program(P, cost * columns * q, A, rows @ b, columns * loss), rows, columns, cost)


def with_units(program, block, rng):
    """Each variable, each row and the cost get a unit from 10⁻⁶ to 10⁶."""

    def draw(count):
        return 10 ** rng.uniform(-6, 6, count)

    blocks = [sj.Nonnegative(FIRST), *[block] * COPIES]
    rows = scipy.linalg.block_diag(*(automorphism(own, draw) for own in blocks))
    return in_units(program, rows, draw(len(program.q)), draw(1)[0])


def with_level(program, block, rng):
    """x moves by up to 10⁶."""
    level = up_to(1e6, rng) * rng.uniform(0.5, 1, len(program.q))
    moved = {"q": program.q - program.P @ level, "b": program.b + program.A @ level}
    return unchanged(program, **moved)._replace(level=level)


def with_mask(program, block, rng):
    """The spare variable costs up to 10¹², and stays at zero."""
    return unchanged(program, q=added(program.q, SPARE, up_to(1e12, rng)))


def with_mask_in_square(program, block, rng):
    """Its copy is that far from it."""
    return unchanged(program, b=added(program.b, COPY, -up_to(1e12, rng)))


def with_paid_price(program, block, rng):
    """It costs as much, and its bound is 1."""
    return unchanged(with_mask(program, block, rng).program, b=program.b + program.A[:, SPARE])


def with_coupled_price(program, block, rng):
    """It makes up a demand that exceeds the capacity, so that two huge multipliers cancel."""
    A, b = program.A.copy(), program.b.copy()
    A[:COPY, SPARE], b[COPY], b[DEMAND] = 0, 1, -b[CAPACITY] - 1
    return unchanged(program, q=np.r_[program.q[:SPARE], up_to(1e12, rng), 0], A=A, b=b)


def with_huge_multiplier(program, block, rng):
    """The cost gains up to 10¹⁰ times the capacity's row. It keeps six digits of its own."""
    return unchanged(program, q=program.q - up_to(1e10, rng) * program.A[CAPACITY])


def with_tiny_variable(program, block, rng):
    """The bound is −1, and a curvature stops the spare variable near −10⁻¹⁷."""
    P = added(program.P, (SPARE, SPARE), 1e17)
    return unchanged(program, P=P, b=added(program.b, BOUND, 1))


def with_sides_apart(program, block, rng):
    """The sides u and v of each second-order cone move apart by up to 10¹².

    Where they are variables, those move with them and their rows stay as they are.
    """
    rows, columns, has_own = np.eye(len(program.b)), np.ones(len(program.q)), program.A[-1, 0] == 0
    for start in range(0, 3 * COPIES, 3):
        factor, at = up_to(1e12, rng) ** rng.choice([-0.5, 0.5]), slice(start, start + 2)
        even, odd = (factor + 1 / factor) / 2, (factor - 1 / factor) / 2
        rows[FIRST:, FIRST:][at, at] = [[even, odd], [odd, even]]
        columns[at] = (1 / factor, factor) if has_own else 1
    change = in_units(program, rows, columns)
    if has_own:
        change.program.A[FIRST:] = program.A[FIRST:]
    return change


def up_to(most, rng):
    """One in four is the most, and the others are spread over its orders of magnitude."""
    return most ** min(rng.uniform(0, 4 / 3), 1)


def added(array, index, amount):
    array = array.copy()
    array[index] += amount
    return array


CHANGES = [
    *(with_units, with_level, with_mask, with_mask_in_square, with_paid_price),
    *(with_coupled_price, with_huge_multiplier, with_tiny_variable),
]


def changes_for(block):
    return [*CHANGES, with_sides_apart] if isinstance(block, sj.SecondOrder) else CHANGES


def automorphism(block, draw):
    """A matrix that takes the cone onto itself, and gives each quantity in it another unit."""
    if isinstance(block, sj.Nonnegative):
        return np.diag(draw(block.dim))
    if isinstance(block, sj.SecondOrder):
        return draw(1) * np.eye(block.dim)
    if isinstance(block, sj.Exponential):
        a, c = draw(2)
        return np.array([[a, a * np.log(c / a), 0], [0, a, 0], [0, 0, c]])
    if isinstance(block, sj.Power):
        a, b = draw(2)
        return np.diag([a, b, a**block.alpha * b ** (1 - block.alpha)])
    roots, (rows, columns) = np.sqrt(draw(block.k)), block.pairs
    return np.diag(roots[rows] * roots[columns])
