"""A tiny SciPy matrix is dense before `jit` sees its pattern."""

import jax
import numpy as np
import pytest
import scipy.sparse

import scpjax as sj

CONE = sj.Nonnegative(3)


def square(x, _):
    return x @ x


CALLS = {
    "solve": lambda A: sj.solve(sj.ConeProgram(np.ones(3), A, np.ones(3), CONE, A.T @ A)),
    "minimize": lambda A: sj.minimize(square, CONE, A=A, b=np.ones(3)),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_new_tiny_pattern_is_not_traced_again(call):
    def program(offset):
        equation, *_ = jax.make_jaxpr(lambda: call(scipy.sparse.eye_array(3, k=offset)))().eqns
        return equation.params["jaxpr"]

    assert program(0) is program(1)
