"""Products ask for full precision where a GPU would give less, and nowhere else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import scpjax as sj
from scpjax.xla.varying import equations
from tests.oracles import MIXED, random_program

NEEDED = {"float32": lax.Precision.HIGHEST, "float64": lax.Precision.DEFAULT}


def products(function, *arguments):
    """The dtype and the precision of each."""
    found = equations(jax.make_jaxpr(function)(*arguments).jaxpr)
    return {
        (e.outvars[0].aval.dtype.name, (e.params["precision"] or [lax.Precision.DEFAULT])[0])
        for e in found
        if e.primitive.name == "dot_general"
    }


@pytest.mark.parametrize("dtype", NEEDED)
@pytest.mark.parametrize("setting", ["bfloat16", "highest"])
def test_in_a_solve_and_its_gradient_whatever_the_caller_has_set(dtype, setting):
    gradient = jax.grad(lambda p: sj.solve(p, sj.Automatic(precision=dtype)).x.sum())
    with jax.default_matmul_precision(setting):
        assert products(gradient, random_program(MIXED, 8, 0, True)) == {(dtype, NEEDED[dtype])}


@pytest.mark.parametrize("is_narrow", [False, True])
def test_in_a_callers_own_function(is_narrow):
    data = jnp.ones((2, 2), np.float32 if is_narrow else np.float64)

    def solved(b):
        problem = sj.ConvexProgram(lambda x, _: x @ (data @ data) @ x, -np.eye(2), b, sj.Zero(2))
        return sj.solve(problem).x

    found = products(solved, np.ones(2))
    assert ("float32", lax.Precision.DEFAULT) not in found
    assert any(precision == lax.Precision.HIGHEST for _, precision in found) == is_narrow
