"""One damped Newton step on the subproblem (11), whose optimality condition is (19).

With w = ln x and a = κ/μ, where κ converts the paper's inner product to the dot product, (19) is

    ∇f(x) + Aᵀz + a(w − w₀) = 0,    Ax − b = (z − z₀)/ρ.

The second equation is the quadratic augmented Lagrangian, which tolerates dependent rows and a
start that violates them.

The step follows a straight line in v = Lx + aw, for a typical curvature L of f. A line in x would
leave the cone. A line in w would overshoot exponentially, and would lose μ rounding units of x in
each decomposition. In v, large eigenvalues move like x and vanishing ones like w, and every v is
an interior point.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from scpjax.algebra.blocks import Element
from scpjax.algebra.differences import exp_difference
from scpjax.algebra.softening import log_omega
from scpjax.algebra.spectrum import Spectrum
from scpjax.form.objective import Scalar
from scpjax.linalg.matrix import largest
from scpjax.solvers.proximal.program import Iterate, Program, Rows, Sizes, map_eigenvalues
from scpjax.solvers.proximal.system import ProximalSystem
from scpjax.xla.branches import select

T = TypeVar("T")

# Armijo's constant: the share of the predicted decrease that a step must achieve.
SUFFICIENT_DECREASE = 1e-4
# Values that differ by fewer rounding units than this cannot be told apart.
NOISE_UNITS = 10.0
# Below this length a step is cut by ten at a time, not by two: it is far off the mark.
SHORT_STEP = 0.01
# The search gives up here, some twenty trials in.
SHORTEST_STEP = 1e-15
# The gradient may change this many times more than expected. A barrier such as log det barely
# shows in the value when an eigenvalue is crushed, and Newton only doubles it at each step back.
MAX_GRADIENT_JUMP = 10.0


class Subproblem(NamedTuple):
    """Minimise f(x) + H(x, exp w₀)/μ + z₀ᵀ(Ax − b) + ρ‖Ax − b‖²/2."""

    program: Program
    w0: Element
    mu: Scalar
    z0: Rows
    rho: Scalar

    @property
    def weight(self) -> Element:
        """a = κ/μ."""
        return self.program.layout.trace_scale.astype(self.mu.dtype) / self.mu

    def lagrangian(self, iterate: Iterate, z: Rows) -> Scalar:
        """The function whose saddle point is sought, without its constant tr exp(w₀)/μ."""
        program, x = self.program, iterate.x
        r, identity = program.image(x) - program.b, program.layout.identity.astype(x.dtype)
        distance = x @ (self.weight * (iterate.w - self.w0 - identity))
        return iterate.value + distance + z @ r - jnp.sum((z - self.z0) ** 2) / (2 * self.rho)

    def violation(self, iterate: Iterate, z: Rows) -> Rows:
        """The residual of the condition on Ax − b."""
        return self.program.image(iterate.x) - self.program.b - (z - self.z0) / self.rho

    def residual(self, iterate: Iterate, z: Rows) -> Element:
        """The left side of (19)."""
        return (
            iterate.gradient + self.program.transpose_times(z) + self.weight * (iterate.w - self.w0)
        )


class Step(NamedTuple):
    """Where a Newton step ended, and the share of it that was taken."""

    iterate: Iterate
    z: Rows
    length: Scalar


def newton_step(
    subproblem: Subproblem,
    iterate: Iterate,
    z: Rows,
    sizes: Sizes,
    forcing: Scalar | float,
    matrix_free: bool,
) -> Step:
    """Take one step. `forcing` is the relative accuracy of a matrix-free linear solve."""
    program, spectrum, weight = subproblem.program, iterate.spectrum, subproblem.weight
    # dx = G dw by Lemma 2.2, so dv = (LG + a) dw.
    exp_derivative = exp_difference(spectrum.left, spectrum.right)
    total = sizes.curvature * exp_derivative + weight
    root = jnp.sqrt(exp_derivative / total)
    delta = 1 / subproblem.rho
    system = ProximalSystem(
        program, iterate.x, spectrum, (root, weight / total), delta, matrix_free
    )

    residual = subproblem.residual(iterate, z)
    violation = subproblem.violation(iterate, z)
    u, dz = system.solve(-root * spectrum.to_peirce(residual), -violation, forcing)
    dx = spectrum.from_peirce(root * u)
    # a dw comes from the linearised (19) itself, as G underflows and cannot be divided by.
    hessian_dx = system.hessian_times(dx)
    dv = sizes.curvature * dx - residual - hessian_dx - program.transpose_times(dz)
    # Where G is large, dividing is the more accurate: it does not pass on the solve's error.
    dv = spectrum.from_peirce(jnp.where(weight < total / 2, u / root, spectrum.to_peirce(dv)))

    # The merit is the Lagrangian plus a penalty on the violation, which is raised if the step
    # would not descend. ρ as the penalty would reject good steps because their path is curved.
    squared, slope = violation @ violation, residual @ dx + dz @ violation
    curvature = jnp.maximum(dz @ (violation - delta * dz) - residual @ dx, 0)
    needed = jnp.where(squared > 0, (2 * slope + curvature) / squared, 0)
    penalty = jnp.maximum(needed, jnp.minimum(subproblem.rho, sizes.curvature))
    slope = jnp.minimum(slope - penalty * squared, 0)

    v = sizes.curvature * iterate.x + weight * iterate.w
    shift = jnp.log(sizes.curvature / weight)

    def logarithm(eigenvalues: Element) -> Element:
        return log_omega(eigenvalues / weight + shift) - shift

    def move(length: Scalar) -> Step:
        moved = map_eigenvalues(logarithm, Spectrum.of(program.layout, v + length * dv))
        return Step(Iterate.at(program.objective, moved), z + length * dz, length)

    def merit(step: Step) -> Scalar:
        violation = subproblem.violation(step.iterate, step.z)
        value = subproblem.lagrangian(step.iterate, step.z) + penalty * violation @ violation / 2
        jump = largest(step.iterate.gradient - iterate.gradient)
        expected = sizes.gradient + step.length * largest(hessian_dx)
        # The shortest steps are exempt, so that a kink can be crossed.
        is_gradual = (jump <= MAX_GRADIENT_JUMP * expected) | (step.length < SHORT_STEP)
        return jnp.where(step.iterate.in_domain & is_gradual, value, jnp.inf)

    terms = sizes.gradient + weight * (1 + jnp.abs(iterate.w) + jnp.abs(subproblem.w0))
    stay = Step(iterate, z, jnp.zeros_like(slope))
    rest = program.objective.rest
    size = jnp.abs(iterate.x) @ (terms if rest is None else terms + rest.terms)
    size += (program.objective.coarseness - 1) * (jnp.abs(iterate.value) + size)
    return backtrack(move, merit, stay, slope, size)


def backtrack(
    move: Callable[[Scalar], T], merit: Callable[[T], Scalar], stay: T, slope: Scalar, size: Scalar
) -> T:
    """The first `move(length)`, from length 1 down, that passes Armijo's test; or else `stay`.

    `size` is that of the terms whose rounding errors the merit carries.
    """
    before = merit(stay)
    noise = NOISE_UNITS * jnp.finfo(before.dtype).eps * (jnp.abs(before) + size)

    def rejected(carry: tuple[Scalar, T, Array]) -> Array:
        length, _, accepted = carry
        return ~accepted & (length > SHORTEST_STEP)

    def attempt(carry: tuple[Scalar, T, Array]) -> tuple[Scalar, T, Array]:
        length = carry[0] * jnp.where(carry[0] < SHORT_STEP, 0.1, 0.5)
        trial = move(length)
        return length, trial, merit(trial) - before <= noise + SUFFICIENT_DECREASE * length * slope

    first = (jnp.full_like(before, 2), stay, jnp.asarray(False))
    _, trial, accepted = lax.while_loop(rejected, attempt, first)
    return select(accepted, trial, stay)
