"""The linearised optimality conditions, and a least-squares solve that survives their singularity.

In the Peirce coordinates of v = z − s the system is symmetric:

    ⎡ H + AᵀDA    AᵀD  ⎤ ⎡dx⎤   ⎡top   ⎤
    ⎣ DA         D − I ⎦ ⎣u ⎦ = ⎣bottom⎦,     with pair weights 0 ≤ D ≤ 1.

With dz = D(A dx + u) it is the Newton system for the weights D/(1 − D). Those are infinite where a
constraint holds, so they and H are regularised, and refinement then removes the regularisation.

That is relative to each unknown. The units are those of the solution. In them a variable has a
*stiffness*, its entry of H or a typical curvature, and a row has the *softness* Σⱼ Aᵢⱼ²/stiffnessⱼ.
The diagonal of the Newton system gains δ times these.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike

from scpjax.algebra.blocks import Element
from scpjax.algebra.layout import Layout
from scpjax.algebra.spectrum import Spectrum
from scpjax.derivatives.least_squares import Solved, least_squares
from scpjax.derivatives.matrix_free import HessianProducts, ProductFactor
from scpjax.form.objective import Scalar
from scpjax.fusion import highest, lowest, norm, together
from scpjax.fusion.arrays import or_one
from scpjax.fusion.matmul import with_full_products
from scpjax.linalg.matrix import Vector, diagonal, transpose_times
from scpjax.linalg.newton import NewtonSystem
from scpjax.linalg.plan import NewtonPlan
from scpjax.linalg.scaled import Scaled
from scpjax.linalg.sparse import Matrix
from scpjax.solvers.monitor import DATA_ROUNDING
from scpjax.xla.members import per_member

# δ² must stand well above rounding error, as the Newton matrix spans δ to 1/δ.
REGULARISATION = {"float64": 3e-7, "float32": 1.5e-3}
# This bounds the typical curvature and its reciprocal.
MAX_CURVATURE = {"float64": 1e6, "float32": 1.0}
# A flat direction may show this many times the solution's error as curvature. Dependent constraints
# may part by the root of that error. Neither counts for more than the second figure.
FLAT, MOST_DOUBT = 10.0, 1e-3
# The share of its right side that an iterative solve may leave to refinement.
DERIVATIVE_FORCING = 1e-5


class DerivativeSystem(eqx.Module):
    """The system. It is a constant to autodiff.

    Attributes:
        curvature: What stands in for the diagonal of H, if anything does.
        doubt: As in `least_squares`.
    """

    hessian: Any
    curvature: Vector | None
    A: Any
    spectrum: Spectrum
    pair_weights: Element
    doubt: Vector
    plan: NewtonPlan = eqx.field(static=True)

    def solve(self, right_side: Vector) -> Solved:
        """Factor, and solve by `least_squares`. Right sides under one `vmap` share the factor."""
        return per_member(_solve, self.plan.lanes)(self, right_side)


@with_full_products
def _solve(system: DerivativeSystem, right_side: Vector) -> Solved:
    hessian, spectrum, weights = system.hessian, system.spectrum, system.pair_weights
    A = system.A.formed() if isinstance(system.A, Scaled) else system.A
    n, delta = A.shape[1], REGULARISATION[weights.dtype.name]
    curvature = system.curvature
    if curvature is None:
        curvature = jnp.zeros(n, weights.dtype) if hessian is None else diagonal(hessian)
    has_curvature = hessian is not None or spectrum.layout.is_curved.any()
    typical = _typical_curvature(curvature, spectrum, weights) if has_curvature else 1
    stiffness, softness = _sizes(A, curvature, typical, spectrum, weights)
    newton = NewtonSystem.of(system.plan, hessian, A, spectrum)
    softened = weights / (1 - weights + delta * softness * weights)
    if isinstance(hessian, HessianProducts):
        factor: Any = ProductFactor.of(hessian, spectrum, softened, delta * stiffness)
    else:
        factor = newton.factor(softened, delta * stiffness, DERIVATIVE_FORCING)
    unit = lax.rsqrt(jnp.concatenate([stiffness, jnp.where(weights > 0, softness, 1 / typical)]))

    def times(step: Vector) -> Vector:
        dx, u = jnp.split(step, [n])
        dz = weights * (newton.A.times(dx) + u)
        top = newton.hessian_times(dx) + newton.A.transpose_times(dz)
        return jnp.concatenate([top, dz - u])

    def regularised(side: Vector) -> Vector:
        top, bottom = jnp.split(side, [n])
        dx, dz = factor.solve_saddle(newton.A, top, bottom)
        return jnp.concatenate([dx, dz - bottom])

    flat = system.doubt[0] / delta if n else 0.0
    return least_squares(times, regularised, right_side, unit, n, system.doubt, flat)


def gentle_curvature(hessian: Any, x: Vector, gradient: Vector) -> Vector:
    """That of a smooth f in the directions where x can move.

    Where a matrix is all but singular, f may be as stiff as a constraint in its null space. That
    shows in every entry of the diagonal, and would regularise all other directions away.
    """
    force, size = together(norm(jnp.abs(gradient) + jnp.abs(hessian @ x)), norm(x))
    if isinstance(hessian, HessianProducts):
        return jnp.full_like(x, force / or_one(size))
    return jnp.fmin(diagonal(hessian), force / size)


def doubt_at(
    layout: Layout,
    s: Element,
    z: Element,
    lengths: tuple[int, ...],
    data_dtype: DTypeLike,
    residuals: tuple = (),
) -> Vector:
    """The error of the system at a solution, in the `lengths` rows of each kind.

    The central path leaves that error in s∘z, and the exact finish in the relative `residuals`.

    Dependent constraints and flat directions are so only for exact data and at the exact solution.
    With linear rows alone the system does not depend on the solution's error.
    """
    rounding = DATA_ROUNDING * float(jnp.finfo(data_dtype).eps) * (data_dtype != s.dtype)
    error: Any = jnp.zeros((), s.dtype)
    if layout.is_curved.any():
        s, z = (jnp.where(layout.is_curved, v, 0) for v in (s, z))
        product, size, balances = together(norm(layout.misalignment(s, z)), norm(z - s), residuals)
        errors = (together(balance.relative)[0] for balance in balances)
        error = functools.reduce(jnp.maximum, errors, product / or_one(size**2))
    of_rows = jnp.clip(jnp.sqrt(error), rounding, MOST_DOUBT)
    of_columns = jnp.minimum(FLAT * error, MOST_DOUBT)
    return jnp.where(np.arange(sum(lengths)) < lengths[0], of_columns, of_rows)


def _sizes(
    A: Matrix, curvature: Vector, typical: Any, spectrum: Spectrum, weights: Element
) -> tuple[Vector, Element]:
    """The stiffness and the softness. A variable is no stiffer than what acts on it."""
    layout, squares = spectrum.layout, jax.tree.map(jnp.square, A)
    acts = layout.block_max(weights) > 0

    def softness_for(stiffness: Vector) -> Element:
        softness = layout.block_max(squares @ (1 / stiffness))
        return jnp.where(softness > 0, softness, 1 / typical)

    softness = softness_for(jnp.maximum(curvature, typical))
    felt = curvature + transpose_times(squares, acts / softness)
    stiffness = jnp.maximum(curvature, jnp.where(felt > 0, jnp.minimum(felt, typical), typical))
    return stiffness, softness_for(stiffness)


def _typical_curvature(diagonal: Vector, spectrum: Spectrum, weights: Element) -> Scalar:
    """The geometric mean of the least curvature, of f or of a cone's face, and of 1 or the nearest.

    A far greater one acts as a constraint does, and needs no care.
    """
    curved = (weights > 0) & (weights < 1) & ~spectrum.layout.is_diagonal
    sizes = jnp.concatenate([jnp.where(curved, weights / (1 - weights), 0), diagonal])
    most, least = together(highest(sizes), lowest(jnp.where(sizes > 0, sizes, jnp.inf)))
    limit, middle = MAX_CURVATURE[weights.dtype.name], jnp.clip(1, least, most)
    mean = jnp.sqrt(jnp.maximum(least, middle / limit**1.5) * middle)
    return lax.optimization_barrier(jnp.where(most > 0, jnp.clip(mean, 1 / limit, limit), 1))
