"""A candidate x and z, made into a point whose s and z lie in their cones."""

import jax.numpy as jnp

from scpjax.algebra.blocks import Element
from scpjax.algebra.spectrum import Spectrum, projections
from scpjax.form import Form


def in_cones(form: Form, image: Element, z: Element) -> tuple[Element, Element, Element]:
    """For Ax = `image`: the s and z that the cones or smoothing allow, and K's point near −Ax."""
    layout, slack = form.layout, form.b - image

    if form.softness is None:
        # Far along a ray b is negligible, so on a curved block s saves a third decomposition.
        count = 2 if layout.is_curved.any() else 3
        sides = jnp.array([-1, 1, -1][:count], z.dtype)
        s, projected, *rest = projections(layout, jnp.stack([slack, z, -image][:count]), sides)
        recession = rest[0] if rest else jnp.where(layout.is_half_line, jnp.maximum(-image, 0), s)
        return s, form.off_cone(z, projected), recession
    v = jnp.where(layout.is_equality, z, z - slack)
    z = form.dual_part(v, Spectrum.of(layout, v))
    (recession,) = projections(layout, -image[None], -jnp.ones(1, z.dtype))
    return jnp.where(form.active, z - v, slack), z, recession
