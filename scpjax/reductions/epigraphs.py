"""A price for each epigraph variable that has none, as in λ‖x‖ at λ = 0.

Nothing holds such a variable, and the solution then shows no derivative by λ. The faintest price
keeps it on its boundary, as any greater one would, and gives the derivative from the right.
"""

import jax
import jax.numpy as jnp
import numpy as np

from scpjax.form import Form
from scpjax.form.objective import Quadratic
from scpjax.fusion import Flag, highest, lowest, together
from scpjax.fusion.arrays import or_one
from scpjax.linalg.matrix import Vector, diagonal, transpose_times

# That price, as a share of an ordinary cost.
FAINTEST = {"float64": 1e-10, "float32": 1e-5}
# Below this share of it, the stopping test takes a price for a rounding error.
UNSEEN = 1e-3


def with_least_prices(form: Form, unit: Vector) -> tuple[Vector, Flag]:
    """The q of a form whose costs have about this `unit`, and whether any entry has changed."""
    assert isinstance(form.objective, Quadratic)
    P, q, signs = form.objective.P, form.objective.q, jax.tree.map(jnp.sign, form.A)
    # An epigraph variable can only make room in the cone, and a hypograph can only take it.
    room = transpose_times(signs, jnp.asarray(np.sign(form.layout.identity), q.dtype))
    entries = transpose_times(jax.tree.map(jnp.abs, signs), jnp.ones_like(form.b))
    is_free = (jnp.abs(room) == entries) & (entries > 0) & (P is None or diagonal(P) == 0)
    # The unit may be that of a mask, and the least cost a rounding error.
    (least,) = together(lowest(jnp.where(q != 0, jnp.abs(q), jnp.inf)))
    faintest = FAINTEST[q.dtype.name] * jnp.minimum(unit, jnp.maximum(or_one(least), 1))
    is_raised = is_free & (jnp.abs(q) < UNSEEN * faintest) & (q * room <= 0)
    (count,) = together(highest(is_raised.astype(q.dtype)))
    return jnp.where(is_raised, -jnp.sign(room) * faintest, q), count > 0
