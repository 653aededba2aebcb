"""What the solvers and the derivative rely on in every cone, symmetric or not."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import scpjax as sj
from scpjax.algebra.differences import POSITIVE_PART
from scpjax.algebra.spectrum import Spectrum, projections
from scpjax.solvers.interior_point.scaling import ConeScaling
from tests.algebras import SIMPLE, name

CURVED = [sj.Exponential(), sj.Power(0.3)]
LAYOUTS = {name(cone): sj.Product(cone, cone).layout for cone in SIMPLE + CURVED}
LAYOUTS |= {f"dual {name(cone)}": LAYOUTS[name(cone)].dual for cone in CURVED}
close = functools.partial(assert_allclose, rtol=0, atol=1e-9)


@pytest.fixture(scope="module", params=LAYOUTS)
def cone(request):
    """Two copies of a block, with the projections on them and on their dual."""
    layout = LAYOUTS[request.param].stacked
    project = jax.jit(lambda v, side: projections(layout, v[None], jnp.array([side]))[0])
    on_cone, on_dual = (lambda v, side=side: np.asarray(project(v, side)) for side in (-1.0, 1.0))
    vectors = np.random.default_rng(0).normal(size=(8, layout.dim))
    return types.SimpleNamespace(layout=layout, on_cone=on_cone, on_dual=on_dual, vectors=vectors)


def test_the_identity_is_inside_the_cone_and_its_dual(cone):
    for v in cone.layout.identity + 0.02 * cone.vectors:
        close(cone.on_cone(v), v)
        close(cone.on_dual(v), v)


def test_moreau_decomposition(cone):
    misalignment = jax.jit(cone.layout.misalignment)
    for v in cone.vectors:
        s, z = cone.on_cone(-v), cone.on_dual(v)
        close(z - s, v)
        close(s @ z, 0)
        close(misalignment(s, z), 0)
        assert np.abs(misalignment(s + cone.layout.identity, z + cone.layout.identity)).max() > 0.1


def test_the_frame_is_orthogonal_and_makes_the_slope_of_the_projection_diagonal(cone):
    @jax.jit
    def in_frame(v, h):
        frame = Spectrum.of(cone.layout, v)
        weights, rotated = (
            POSITIVE_PART.first_difference(frame.left, frame.right),
            frame.to_peirce(h),
        )
        return rotated @ rotated, frame.from_peirce(rotated), frame.weigh(weights, h)

    for v, h in zip(cone.vectors, cone.vectors[::-1], strict=True):
        square, back, slope = in_frame(v, h)
        close(square, h @ h)
        close(back, h)
        close(slope, (cone.on_dual(v + 1e-6 * h) - cone.on_dual(v - 1e-6 * h)) / 2e-6, atol=1e-6)


def test_the_scaling_takes_s_to_z_and_its_step_ends_at_the_boundary(cone):
    layout = cone.layout

    @jax.jit
    def scaled(s, z, ds):
        scaling = ConeScaling.at(layout, s, z)
        of_s, zero = scaling.frame.to_peirce(s) / scaling.root, jnp.zeros_like(s)
        half = scaling.frame.to_peirce(ds) / scaling.root
        inverse_step, _ = scaling.follow(s, z, half, zero, jnp.zeros(()))
        return (
            scaling.frame.from_peirce(of_s / scaling.root),
            scaling.target(s, z, zero, zero) + of_s,
            inverse_step,
        )

    for a, b, h in zip(cone.vectors, cone.vectors[::-1], np.roll(cone.vectors, 1, 0), strict=True):
        s, z = cone.on_cone(a) + layout.identity, cone.on_dual(b) + layout.identity
        ds = h - 10 * layout.identity
        image, excess, inverse_step = scaled(s, z, ds)
        close(image, z, atol=1e-7)
        # With no centring, a step aims at s = 0 if z stays.
        close(excess, 0, atol=1e-7)
        inside, outside = (s + share / inverse_step * ds for share in (0.999, 1.02))
        close(cone.on_cone(inside), inside)
        assert np.abs(cone.on_cone(outside) - outside).max() > 1e-4
