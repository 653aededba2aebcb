"""What a traced program holds."""

import math

from jax.extend.core import jaxprs_in_params


def array_sizes(jaxpr):
    """The number of elements in each array that a jaxpr, or any inside it, computes."""
    sizes = []
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        sizes += [math.prod(getattr(result.aval, "shape", ())) for result in equation.outvars]
        for inner in jaxprs_in_params(equation.params):
            sizes += array_sizes(inner)
    return sizes
