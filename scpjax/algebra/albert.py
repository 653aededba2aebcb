"""The exceptional algebra of 3 × 3 Hermitian octonion matrices.

Octonions are not associative, so a frame is no unitary matrix. It is an automorphism of the
algebra, kept as an orthogonal 27 × 27 matrix and built by Jacobi's method. The characteristic
cubic would give the eigenvalues, but only half their digits, and no frame, where two are close.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from scpjax.algebra.blocks import Element
from scpjax.algebra.hypercomplex import Hypercomplex, conjugation, multiplication_table, polar
from scpjax.fusion.matmul import einsum

Automorphism = Float[Array, "27 27"]
# Several matrices at once: their diagonals, and their entries (0, 1), (1, 2) and (2, 0).
Cyclic = tuple[Float[Array, "3 n"], Float[Array, "3 8 n"]]
ROWS, COLUMNS = np.array([0, 1, 2]), np.array([1, 2, 0])

# Jacobi's method converges quadratically, to rounding in five sweeps.
ALBERT_ROTATIONS = 15


@dataclasses.dataclass(frozen=True)
class Albert(Hypercomplex):
    """Octonion Hermitian 3 × 3 matrices with no negative eigenvalue: dimension 27, rank 3.

    A matrix is a real array of shape (3, 3, 8). An octonion is a pair of quaternions, with
    (p, q)(r, s) = (pr − s̄q, sp + qr̄). An element is the packed real part, then √2 times each
    imaginary part above the diagonal.
    """

    k: int = dataclasses.field(default=3, init=False, repr=False)
    components = 8

    def decompose(self, x: Element) -> tuple[Float[Array, "3"], Automorphism]:
        index, factor = self.sources
        units = np.eye(self.dim)[index] * factor[..., None]
        reading = units[0, ROWS, ROWS], units[:, ROWS, COLUMNS].swapaxes(0, 1)
        # The unit elements ride along behind x, and so record the automorphism.
        columns = jnp.concatenate([x[:, None], jnp.eye(self.dim, dtype=x.dtype)], axis=1)
        start = tuple(einsum("...p,pn->...n", part.astype(x.dtype), columns) for part in reading)
        # With one entry zero the others can be made real, so this converges as the real case does.
        diagonal, entries = jax.lax.fori_loop(0, ALBERT_ROTATIONS, _rotate, start)
        basis = einsum("ip,in->pn", reading[0].astype(x.dtype), diagonal[:, 1:])
        basis += einsum("iap,ian->pn", 2 * reading[1].astype(x.dtype), entries[..., 1:])
        return diagonal[:, 0], basis

    def to_peirce(self, basis: Automorphism, h: Element) -> Element:
        return einsum("pn,n->p", basis, h)

    def from_peirce(self, basis: Automorphism, h: Element) -> Element:
        return einsum("pn,p->n", basis, h)


def _rotate(_: int, matrices: Cyclic) -> Cyclic:
    """Annihilate entry (0, 1) of the first matrix, then shift the next pair to that place."""
    (first, second, third), (a, b, c) = matrices
    table, signs = (t.astype(a.dtype) for t in (multiplication_table(8), conjugation(8)))

    # By Moufang's identity, (a, b, c) ↦ (qa, bq, q̄cq̄) is an automorphism for any unit q.
    coupling, q = polar(signs * a[:, 0], np.eye(1, 8, dtype=a.dtype)[0])
    q_times, times_q = einsum("abc,a->cb", table, q), einsum("abc,b->ca", table, q)
    a, b = einsum("ca,an->cn", q_times, a), einsum("ca,an->cn", times_q, b)
    c = einsum("ac,an->cn", times_q, einsum("ac,an->cn", q_times, c))

    # The entry is now real, and a real plane rotation removes it.
    half_gap = (first[0] - second[0]) / 2
    pivot = half_gap + jnp.copysign(jnp.hypot(half_gap, coupling), half_gap)
    tangent = coupling / jnp.where(pivot == 0, 1, pivot)
    cosine = 1 / jnp.sqrt(1 + tangent * tangent)
    sine = tangent * cosine
    transfer = sine * (2 * cosine * a[0] - sine * (first - second))
    real = a[0] - sine * (2 * sine * a[0] + cosine * (first - second))
    a = jnp.concatenate([real[None], a[1:]])
    b, c = cosine * b - sine * signs[:, None] * c, cosine * c + sine * signs[:, None] * b
    return jnp.stack([second - transfer, third, first + transfer]), jnp.stack([b, c, a])
