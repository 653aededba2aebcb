"""The linear system of a Newton step on (19), and of the derivative of a solution.

In Peirce coordinates, for pair weights R and C and with dx = Ru,

    ⎡ C + R ∇²f R   RAᵀ ⎤ ⎡u ⎤   ⎡top   ⎤
    ⎣ AR            −δ  ⎦ ⎣dz⎦ = ⎣bottom⎦.

The dense route factors the first block. The matrix-free route replaces it by a diagonal, and
uses that system to precondition conjugate gradients on Hessian-vector products. Either way the
equalities are eliminated exactly, by a factor with one row for each.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from scpjax.algebra.blocks import Element
from scpjax.algebra.spectrum import Spectrum
from scpjax.form.objective import Scalar
from scpjax.linalg.dense.cholesky import Cholesky, factor
from scpjax.linalg.krylov import conjugate_gradients
from scpjax.linalg.matrix import dense
from scpjax.linalg.rotated import Rotated
from scpjax.solvers.proximal.program import Program, Rows

Pair = tuple[Element, Rows]

# The diagonal is estimated in passes, each from the row norms of the matrix as scaled so far. One
# pass is exact for a spectral function such as log det; a second serves badly scaled variables.
DIAGONAL_PASSES = 2
# Random products for each pass. With fewer, the noise costs more iterations than they save.
PROBES = 8
# Conjugate gradients give a descent direction whenever they stop, so this only bounds the work.
MAX_ITERATIONS = 1000


class ProximalSystem(eqx.Module):
    """The system at x, factored. `first` is the first block's factor, or its diagonal stand-in."""

    program: Program
    x: Element
    spectrum: Spectrum
    root: Element
    diagonal: Element
    delta: Scalar
    first: Cholesky | Element
    schur: Cholesky

    def __init__(
        self,
        program: Program,
        x: Element,
        spectrum: Spectrum,
        weights: tuple[Element, Element],
        delta: Scalar,
        matrix_free: bool,
    ) -> None:
        """`weights` are R and C."""
        self.program, self.x, self.spectrum, self.delta = program, x, spectrum, delta
        self.root, self.diagonal = weights
        times = self._first_block()
        if matrix_free:
            self.first = _estimate_diagonal(times, x)
            gram = Rotated(program.transposed, spectrum).gram(self.root**2 / self.first)
        else:
            self.first = factor(jax.vmap(times)(jnp.eye(len(x), dtype=x.dtype)), 0.0)
            columns = self.root[:, None] * spectrum.columns_to_peirce(dense(program.transposed))
            gram = columns.T @ self.first.solve(columns)
        self.schur = factor(gram, delta)

    def solve(self, top: Element, bottom: Rows, forcing: Scalar | float, floor: float = 0) -> Pair:
        """u and dz. The matrix-free route cuts its residual by `forcing`, or down to `floor`."""
        u, dz = self._eliminate(top, bottom)
        if isinstance(self.first, Cholesky):
            return u, dz
        first_block, n, zero = self._first_block(), len(top), jnp.zeros_like(bottom)

        # Every direction meets the second row with zero, so the solution keeps meeting it.
        def times(both: Array) -> Array:
            return jnp.append(first_block(both[:n]) + self._transpose_times(both[n:]), zero)

        def precondition(residual: Array) -> Array:
            return jnp.concatenate(self._eliminate(residual[:n], zero))

        side = jnp.append(top, zero) - times(jnp.append(u, dz))
        size, reference = side @ precondition(side), u @ (self.first * u)
        target = jnp.maximum(forcing**2 * jnp.minimum(size, reference), floor**2)
        target = jnp.maximum(target, jnp.finfo(size.dtype).eps ** 2 * 100 * reference)
        change, residual, *_ = conjugate_gradients(
            times,
            precondition,
            side,
            lambda last: (
                (target * last.coefficients.inverse_size < 1)
                & (last.coefficients.gain > 0)
                & (last.coefficients.iterations < MAX_ITERATIONS)
            ),
        )
        # For a small δ the iteration barely sees the part of the residual that dz can remove.
        return u + change[:n], dz + change[n:] + precondition(residual)[n:]

    def hessian_times(self, dx: Element) -> Element:
        """∇²f dx."""
        return jax.jvp(self.program.objective.gradient, (self.x,), (dx,))[1]

    def _first_block(self) -> Callable[[Element], Element]:
        hessian_times = jax.linearize(self.program.objective.gradient, self.x)[1]
        spectrum, root, diagonal = self.spectrum, self.root, self.diagonal
        return lambda u: (
            diagonal * u + root * spectrum.to_peirce(hessian_times(spectrum.from_peirce(root * u)))
        )

    def _transpose_times(self, dz: Rows) -> Element:
        if not dz.size:
            return jnp.zeros_like(self.x)
        return self.root * self.spectrum.to_peirce(self.program.transpose_times(dz))

    def _eliminate(self, top: Element, bottom: Rows) -> Pair:
        def inverse(side: Element) -> Element:
            return self.first.solve(side) if isinstance(self.first, Cholesky) else side / self.first

        if not bottom.size:
            return inverse(top), bottom
        image = self.program.image(self.spectrum.from_peirce(self.root * inverse(top)))
        dz = self.schur.solve(image - bottom)
        return inverse(top - self._transpose_times(dz)), dz


def _estimate_diagonal(times: Callable[[Element], Element], like: Element) -> Element:
    """A positive diagonal that resembles a definite matrix, from products with random signs."""

    def refine(index: Array, diagonal: Element) -> Element:
        unit = lax.rsqrt(diagonal)

        def add_probe(probe: Array, squares: Element) -> Element:
            signs = _signs(index * PROBES + probe, len(like)).astype(like.dtype)
            return squares + (unit * times(unit * signs)) ** 2

        norms = jnp.sqrt(lax.fori_loop(0, PROBES, add_probe, jnp.zeros_like(like)) / PROBES)
        return diagonal * jnp.where((norms > 0) & (norms < jnp.inf), norms, 1)

    return lax.fori_loop(0, DIAGONAL_PASSES, refine, jnp.ones_like(like))


def _signs(seed: Array, n: int) -> Array:
    return jax.random.rademacher(jax.random.key(seed), (n,), jnp.int32)
