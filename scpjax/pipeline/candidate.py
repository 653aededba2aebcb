"""A candidate x and z, made into a point whose s and z lie in their cones."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from scpjax.algebra.blocks import Element, Nonsymmetric
from scpjax.algebra.hermitian import RealOrComplex
from scpjax.form import Form
from scpjax.fusion import Flag
from scpjax.parallel.batching import either, when
from scpjax.small.dense import definite_factor

# Up to this many rows, the decompositions for a projection are too cheap to be worth avoiding.
FEW_ROWS = 500


def in_cones(
    form: Form, image: Element, z: Element, on_path: tuple[Element, Flag] | None
) -> tuple[Element, ...]:
    """The s and z for Ax = `image`, and a point of K that is near −Ax.

    `on_path` is the central path's slack, and whether it belongs to this candidate.
    """
    is_inside: Any = False
    if on_path is not None and form.layout.has_matrices and form.layout.dim > FEW_ROWS:
        is_inside = when(on_path[1], lambda _: _are_interior(form, on_path[0], z), on_path[1])
    return either(
        is_inside, lambda: _as_they_are(form, image, on_path, z), lambda: _complete(form, image, z)
    )


def _are_interior(form: Form, s: Element, z: Element) -> Flag:
    """A factor tells that in a tenth of the time of a decomposition."""
    layout, answers = form.layout, []
    for (block, *_), *parts in zip(layout.stacks, *map(layout.split, (s, z)), strict=True):
        both = jnp.concatenate(parts)
        if isinstance(block, RealOrComplex):
            answers.append(~jnp.isnan(jax.vmap(definite_factor)(block.unpack(both))).any())
        elif isinstance(block, Nonsymmetric):
            return jnp.asarray(False)
        elif block.dim > 1:
            answers.append(jnp.all(jax.vmap(block.decompose)(both)[0] >= 0))
    return jnp.stack([*answers, jnp.all(~layout.is_half_line | (s >= 0) & (z >= 0))]).all()


def _as_they_are(form: Form, image: Element, on_path: Any, z: Element) -> tuple[Element, ...]:
    """`_complete` for an interior s and z. Other rows still take the slack that suits them best."""
    layout, s = form.layout, jnp.where(form.layout.is_equality, 0, on_path[0])
    s, recession = (
        jnp.where(layout.is_half_line, jnp.maximum(own, 0), s) for own in (form.b - image, -image)
    )
    return s, form.off_cone(z, z), recession


def _complete(form: Form, image: Element, z: Element) -> tuple[Element, Element, Element]:
    """The s and z that the cones, or the smoothing, allow, and a point of K that is near −Ax."""
    layout, slack = form.layout, form.b - image

    def project(v: Element, side: Array | int = -1) -> Element:
        """On K* for side 1, and on K for −1."""
        spectrum = layout.decompose(v if layout.is_symmetric else side * v)
        values = spectrum.left if layout.is_symmetric else side * spectrum.left
        # Adding the negative part leaves a point of the cone exactly as it is.
        inside = v + spectrum.compose(jnp.maximum(-values, 0))
        return jnp.where(layout.is_equality, 0, inside)

    if form.softness is None:
        # Far along a ray b is negligible, so on a curved block s saves a third decomposition.
        count = 3 if layout.is_polyhedral else 2
        sides, vectors = (
            jnp.array([-1, 1, -1][:count], z.dtype),
            jnp.stack([slack, z, -image][:count]),
        )
        if layout.is_symmetric:
            s, projected, *rest = jax.vmap(project)(vectors, sides)
        else:
            # Under `vmap` the loop for a root has a vector for its test, which lanes cannot take.
            s, projected, *rest = lax.map(lambda pair: project(*pair), (vectors, sides))
        recession = rest[0] if rest else jnp.where(layout.is_half_line, jnp.maximum(-image, 0), s)
        return s, form.off_cone(z, projected), recession
    v = jnp.where(layout.is_equality, z, z - slack)
    z = form.dual_part(v, layout.decompose(v))
    return jnp.where(form.active, z - v, slack), z, project(-image)
