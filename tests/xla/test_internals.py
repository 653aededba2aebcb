"""Each undocumented piece of JAX still does its job, and one module alone uses them."""

import pathlib
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse
from jax.extend.core import Primitive
from jax.sharding import Mesh, PartitionSpec

from scpjax.xla import internals
from scpjax.xla.boundary import across
from scpjax.xla.members import per_member
from scpjax.xla.varying import equations

PRIVATE = re.compile(
    r"jax\._src|from jax import .*\b_src|is_high|\bbatch_dim\b|JVPTracer|get_const\b|\.mat\b"
    r"|dim_var_values|module_context|tokens_out|const_args|jvp_jaxpr_fun"
)


def trace_on_a_mesh(function):
    """Trace a function of one array that varies along the axis "i"."""
    mesh, split = Mesh(np.array(jax.devices()[:1]), ("i",)), PartitionSpec("i")

    def body(x):
        function(x)
        return x

    jax.make_jaxpr(jax.shard_map(body, mesh=mesh, in_specs=split, out_specs=split))(np.ones(2))


def excess_over_one(x):
    """(1 + x) − 1 in float64, which keeps an x that float32 would lose."""
    return across(lambda x: ((1 + x.astype(float)) - 1).astype(x.dtype), x, x64=True)


def sources_with(pattern):
    package = pathlib.Path(internals.__file__).parents[1]
    texts = {
        path.relative_to(package).as_posix(): path.read_text("utf-8")
        for path in package.rglob("*.py")
    }
    return {
        name: len(found) for name, text in texts.items() if (found := re.findall(pattern, text))
    }


def test_no_other_module_uses_private_parts_of_jax():
    assert list(sources_with(PRIVATE)) == ["xla/internals.py"]


def test_one_folder_extends_jax_and_it_has_three_primitives():
    assert {name.partition("/")[0] for name in sources_with(r"jax\.(extend|interpreters)")} == {
        "xla"
    }
    assert sum(sources_with(r"= Primitive\(").values()) == 3


def test_varying_axes_are_those_of_the_shard_map():
    def check(x):
        assert internals.varying_axes(jax.typeof(x)) == {"i"}
        assert not internals.varying_axes(jax.typeof(lax.psum(x, "i")))

    trace_on_a_mesh(check)


def test_varying_checks_can_be_turned_off():
    def check(x):
        with internals.without_varying_checks():
            assert not internals.varying_axes(jax.typeof(lax.add(x, x)))
        assert internals.varying_axes(jax.typeof(lax.add(x, x)))

    trace_on_a_mesh(check)


def test_a_missing_switch_for_varying_checks_is_no_error(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "jax._src.config", None)
        fallback = internals.without_varying_checks()

    def check(x):
        with fallback:
            assert internals.varying_axes(jax.typeof(lax.add(x, x)))

    trace_on_a_mesh(check)


def test_a_primitive_that_holds_a_jaxpr_needs_no_rule_of_expansion():
    assert hasattr(Primitive, "is_high")
    mapped = jax.vmap(per_member(lambda x: jax.nn.relu(jnp.linalg.norm(x) - 1)))
    np.testing.assert_allclose(jax.jit(mapped)(np.array([[3.0, 4.0], [0.0, 0.0]])), [4, 0])


def test_only_values_that_a_mapped_operand_reaches_are_batched():
    def member(own, shared):
        assert internals.is_batched(own + shared)
        assert not internals.is_batched(2 * shared)
        return own

    jax.make_jaxpr(jax.vmap(member, (0, None)))(np.ones(2), 1.0)


def test_only_values_that_a_varied_operand_reaches_have_tangents():
    def function(x):
        assert internals.has_tangent(2 * x)
        assert not internals.has_tangent(lax.stop_gradient(x))
        assert not internals.has_tangent(x > 0)
        return x

    jax.make_jaxpr(lambda x: jax.jvp(function, (x,), (x,)))(1.0)


def test_constant_indices_are_known_under_jit():
    indices = np.array([[0, 1], [1, 0]], np.int32)

    def check(data, traced):
        matrix = sparse.BCOO((data, indices), shape=(2, 2))
        np.testing.assert_array_equal(internals.known_value(matrix.indices), indices)
        assert isinstance(internals.known_value(traced), jax.core.Tracer | None)

    jax.jit(check).trace(np.ones(2), indices)
    assert internals.known_value(indices) is indices


@pytest.mark.parametrize("size", ["3", "n"])
def test_a_jaxpr_is_lowered_in_float64_for_a_float32_caller(size):
    x = np.full(3, 2.0**-30, np.float32)
    with jax.enable_x64(False):
        like = jax.ShapeDtypeStruct(jax.export.symbolic_shape(size), x.dtype)
        exported = jax.export.export(jax.jit(excess_over_one))(like)
        assert "f64" in exported.mlir_module()
        np.testing.assert_array_equal(exported.call(x), x)


def test_the_source_of_a_rule_is_known():
    own = jax.custom_jvp(jnp.exp)
    own.defjvp(lambda x, dx: (own(*x), dx[0]))

    def source(function):
        found = equations(jax.make_jaxpr(function)(1.0).jaxpr)
        return internals.rule_source(next(e for e in found if "custom" in e.primitive.name))

    assert source(own) == __file__
    for function in (jax.nn.softplus, jax.scipy.special.entr):
        assert source(function).startswith(internals.FUNCTION_SOURCES)


def test_a_large_constant_is_in_the_text_or_among_the_hidden_operands():
    def described(value):
        data = np.append(np.arange(5000.0), value)
        lowered = jax.jit(lambda x: x * data).lower(1.0)
        return lowered.as_text(), [c.tolist() for c in internals.hidden_operands(lowered)]

    assert described(1) == described(1) != described(2)


def test_an_operand_that_is_no_listed_constant_is_noticed():
    cell = jax.new_ref(jnp.ones(2))
    assert internals.hidden_operands(jax.jit(lambda x: x * cell[...]).lower(1.0)) is None
