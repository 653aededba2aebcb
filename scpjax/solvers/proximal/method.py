"""The proximal algorithm (11) with inexact inner solves and an adaptive μ.

Each iteration takes a Newton step on the present subproblem. A full step shows that the Newton
model is good, and so ends the subproblem: its centre moves to x, and μ grows.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from scpjax.algebra.blocks import Element
from scpjax.algebra.spectrum import Spectrum
from scpjax.form import Form
from scpjax.form.objective import Scalar
from scpjax.plan.tactics import PROXIMAL
from scpjax.solvers.proximal.newton import Subproblem, newton_step
from scpjax.solvers.proximal.program import (
    InSlacks,
    Iterate,
    Program,
    Rows,
    Sizes,
    first_iterate,
    map_eigenvalues,
    sizes_at,
)
from scpjax.solvers.settings import ConeSolver
from scpjax.solvers.step import Candidate
from scpjax.xla.branches import select, when

# Up to this dimension a factored Hessian is affordable, and it is immune to ill-conditioning.
MAX_DENSE = 1000
# Steps without progress before giving up. Newton crosses a barrier or an exponential slowly.
PROXIMAL_PATIENCE = 80
# μ is in units of the reciprocal of the gradient, so that the first step moves ln x by about this.
FIRST_PROXIMAL_MU = 1.0
# Beyond this, in the same units, the proximal term drowns in the rounding error of the Hessian.
MAX_PROXIMAL_MU = {"float64": 1e12, "float32": 1e5}
# The growth of μ after a subproblem that took one step, and after one that took more.
FAST_GROWTH = 8.0
SLOW_GROWTH = 2.0
# Below this error μ grows faster still, so that the last step lands well inside the tolerance.
ENDGAME = 1e-3
FINAL_GROWTH = 64.0
# A subproblem is too hard after this many shortened steps. It gives way to one with a smaller μ.
MAX_SHORTENED_STEPS = 6
PROXIMAL_RETREAT = 0.1
# The centre's eigenvalues stay within this of the largest, in the logarithm, so that one that
# vanished too early can return. Smaller ones are lost in rounding error.
DEPTH = {"float64": 32.0, "float32": 16.0}
# A matrix-free solve gains at least this factor, and more as the error falls.
LOOSEST_FORCING = 0.03


class EntropicProximal(ConeSolver):
    """The paper's algorithm (11)-(12) with Newton inner steps, for `minimize`.

    It takes the settings of `Solver`, and one more.

    Attributes:
        matrix_free: Solve for steps and derivatives by conjugate gradients on Hessian-vector
            products, with no dim × dim matrix. By default, cones of dimension over 1,000 do.
    """

    matrix_free: bool | None = eqx.field(static=True, default=None, kw_only=True)
    methods: ClassVar = {PROXIMAL}

    def __check_init__(self) -> None:
        if not isinstance(self.matrix_free, bool | None):
            raise TypeError(f"matrix_free must be True, False or None, not {self.matrix_free!r}.")

    def is_matrix_free(self, dim: int) -> bool:
        """`matrix_free`, or its default for this dimension."""
        return dim > MAX_DENSE if self.matrix_free is None else self.matrix_free


class ProximalState(NamedTuple):
    iterate: Iterate
    z: Rows
    sizes: Sizes
    w0: Element
    mu: Scalar
    z0: Rows
    rho: Scalar
    inner_steps: Int[Array, ""]
    length: Scalar
    """That of the last step."""


@dataclasses.dataclass(frozen=True, eq=False)
class ProximalMethod:
    """The iteration on one problem."""

    slacks: InSlacks
    first: Iterate
    matrix_free: bool

    @classmethod
    def of(cls, form: Form, start: Element, matrix_free: bool) -> "ProximalMethod":
        slacks = InSlacks.of(form)
        return cls(slacks, first_iterate(slacks.program, slacks.slack(start)), matrix_free)

    @property
    def program(self) -> Program:
        return self.slacks.program

    def start(self) -> ProximalState:
        first, z = self.first, jnp.zeros_like(self.program.b)
        sizes = sizes_at(self.program, first, z, first)
        mu = FIRST_PROXIMAL_MU / sizes.gradient
        return ProximalState(first, z, sizes, first.w, mu, z, _rho(mu, sizes), jnp.int32(0), 0 * mu)

    def step(self, error: Scalar, state: ProximalState) -> ProximalState:
        """The state after one Newton step. `error` is what the stopping test makes of this one."""
        state = when(state.inner_steps > 0, lambda last: self._adapt(last, error), state)
        subproblem = Subproblem(self.program, state.w0, state.mu, state.z0, state.rho)
        forcing = jnp.minimum(LOOSEST_FORCING, jnp.sqrt(error))
        point, z, length = newton_step(
            subproblem, state.iterate, state.z, state.sizes, forcing, self.matrix_free
        )
        sizes, count = sizes_at(self.program, point, z, self.first), state.inner_steps + 1
        return state._replace(iterate=point, z=z, sizes=sizes, inner_steps=count, length=length)

    def candidate(self, state: ProximalState) -> Candidate:
        """The multiplier of the cone is the part of ∇f + Aᵀz that is complementary to x."""
        program, at = self.program, state.iterate
        v = at.gradient + program.transpose_times(state.z) - state.sizes.curvature * at.x
        spectrum = Spectrum.of(program.layout, v)
        z = state.z / program.row_unit, spectrum.compose(jnp.maximum(spectrum.left, 0))
        return Candidate(self.slacks.variable(at.x), jnp.concatenate(z), 0 * state.mu)

    def _adapt(self, state: ProximalState, error: Scalar) -> ProximalState:
        """End the subproblem if its last step shows that it is solved, or too hard."""
        length, sizes = state.length, state.sizes
        solved = length == 1
        too_hard = (length == 0) | (state.inner_steps >= MAX_SHORTENED_STEPS)
        growth = jnp.where(error < ENDGAME, FINAL_GROWTH, FAST_GROWTH)
        growth = jnp.where(state.inner_steps == 1, growth, SLOW_GROWTH)
        mu = state.mu * jnp.where(solved, growth, PROXIMAL_RETREAT)
        mu = jnp.minimum(mu, MAX_PROXIMAL_MU[mu.dtype.name] / sizes.gradient)
        return select(solved | too_hard, self._recentre(state, mu), state)

    def _recentre(self, state: ProximalState, mu: Scalar) -> ProximalState:
        """Begin the next subproblem of (11) at the current x."""
        layout, spectrum = self.program.layout, state.iterate.spectrum
        floor = jnp.log(state.sizes.x) - DEPTH[mu.dtype.name]
        w0 = spectrum.compose(jnp.maximum(spectrum.left, floor))

        def predict(w: Element) -> Element:
            # A vanished eigenvalue will settle at floor − μs. Moving it now leaves x as it is, and
            # tells Newton how stiff the frame will be.
            vanished = (w < floor) & ~layout.is_half_line
            return jnp.where(vanished, floor + (w - floor) * (mu / state.mu), w)

        spectrum = map_eigenvalues(predict, spectrum)
        point = state.iterate._replace(spectrum=spectrum, w=spectrum.compose(spectrum.left))
        zero = jnp.zeros_like(state.inner_steps)
        rho = _rho(mu, state.sizes)
        return state._replace(iterate=point, w0=w0, mu=mu, z0=state.z, rho=rho, inner_steps=zero)


def _rho(mu: Scalar, sizes: Sizes) -> Scalar:
    """ρ, which grows with μ. It does not follow z, which diverges on an infeasible problem."""
    return mu * sizes.gradient * sizes.objective_gradient / sizes.x
