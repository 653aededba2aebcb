"""The derivative's Newton system for `minimize`, with no dim × dim matrix.

The rows of the cone are −I, up to units. Eliminating them leaves the system of a proximal step.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from scpjax.algebra.blocks import Element
from scpjax.algebra.spectrum import Spectrum
from scpjax.form import Form
from scpjax.form.objective import Quadratic
from scpjax.linalg.matrix import Vector
from scpjax.linalg.rotated import Rotated
from scpjax.linalg.sparse import Pattern, SparseMatrix
from scpjax.solvers.proximal.program import InSlacks
from scpjax.solvers.proximal.system import ProximalSystem

# The share of its right side that a solve may leave to refinement.
PRODUCT_FORCING = 1e-12


class HessianProducts(eqx.Module):
    """∇²f at x, for a form whose variables are in the cone."""

    form: Form
    x: Vector

    def __matmul__(self, dx: Vector) -> Vector:
        return jax.jvp(self.form.objective.gradient, (self.x,), (dx,))[1]


class ProductFactor(eqx.Module):
    """The part of `Factor` that a derivative uses."""

    slacks: InSlacks
    system: ProximalSystem
    weights: Element

    @classmethod
    def of(
        cls, hessian: HessianProducts, spectrum: Spectrum, weights: Element, ridge: Vector
    ) -> "ProductFactor":
        slacks = InSlacks.of(hessian.form)
        program, m, bases = slacks.program, len(slacks.program.b), spectrum.bases
        bases = bases[len(bases) - len(program.layout.stacks) :]
        frame = Spectrum(program.layout, spectrum.left[m:], spectrum.right[m:], bases)
        # The ridge is diagonal in x and not in the frame, so it joins the Hessian.
        every, ridge = np.arange(len(ridge)), slacks.slack(ridge) / slacks.unit**3
        rest = Quadratic(SparseMatrix(ridge, Pattern(every, every, (len(every),) * 2)), 0 * ridge)
        program = dataclasses.replace(
            program, objective=dataclasses.replace(program.objective, rest=rest)
        )
        root, delta = jax.lax.rsqrt(1 + weights[m:]), 1 / (weights[:m] * program.row_unit**2)
        reduced = root, weights[m:] * root**2
        system = ProximalSystem(program, slacks.slack(hessian.x), frame, reduced, delta, True)
        return cls(slacks, system, weights[m:])

    def solve_saddle(self, A: Rotated, top: Vector, bottom: Element) -> tuple[Vector, Element]:
        system, slacks, program = self.system, self.slacks, self.slacks.program
        of_equalities, of_cone = jnp.split(bottom, [len(program.b)])
        top = system.spectrum.to_peirce(slacks.slack(top) / slacks.unit**2) - self.weights * of_cone
        u, dz = system.solve(system.root * top, of_equalities / program.row_unit, PRODUCT_FORCING)
        ds = system.root * u
        dz = jnp.concatenate([dz / program.row_unit, -self.weights * (ds + of_cone)])
        return slacks.variable(system.spectrum.from_peirce(ds)), dz
