"""Divided differences of scalar functions, accurate at close and equal arguments."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

# A scalar function is taken to be right to this many units in the last place.
FUNCTION_ROUNDING = 4.0
# Simpson's rule beats the quotient up to a gap of about this many times ε^⅕, for a φ of unit scale.
SIMPSON_REACH = 4.0


@dataclasses.dataclass(frozen=True)
class ScalarFunction:
    """An entrywise function `value(t, *parameters)` and its divided differences.

    `closed_form(a, b, *parameters)`, if given, is the first divided difference.
    """

    value: Callable[..., Array]
    closed_form: Callable[..., Array] | None = None

    def first_difference(self, a: Array, b: Array, *parameters: Any) -> Array:
        """φ[a, b] of Lemma 2.2."""
        if self.closed_form is not None:
            return self.closed_form(a, b, *parameters)

        def phi(t: Array) -> Array:
            return self.value(t, *parameters)

        best = first_difference(phi, a, b)[0]
        if not parameters:
            return best
        # Simpson's rule is exact for tᵖ at p = 2 over any gap, but its derivative in p is not.
        reach = SIMPSON_REACH * jnp.finfo(a.dtype).eps ** (1 / 5)
        far = jnp.abs(a - b) > reach * jnp.maximum(1, jnp.abs(a + b) / 2)
        quotient = (phi(a) - phi(b)) / jnp.where(far, a - b, 1)
        return jnp.where(far, jax.lax.stop_gradient(best - quotient) + quotient, best)

    def slope(self) -> "ScalarFunction":
        """φ′."""
        return ScalarFunction(lambda t, *rest: _slope(lambda s: self.value(s, *rest))(t))

    def second_difference(self, a: Array, b: Array, c: Array, *parameters: Any) -> Array:
        """φ[a, b, c], which is φ″/2 where the three meet."""

        def phi(t: Array) -> Array:
            return self.value(t, *parameters)

        low, high = jnp.minimum(a, b), jnp.maximum(a, b)
        low, middle, high = jnp.minimum(low, c), jnp.clip(c, low, high), jnp.maximum(high, c)
        lower, lower_error = first_difference(phi, low, middle)
        upper, upper_error = first_difference(phi, middle, high)
        # The Hermite-Genocchi integral of φ″ over a triangle, by the rule of edge midpoints.
        samples = [_slope(_slope(phi))((s + t) / 2) for s, t in ((a, b), (b, c), (a, c))]
        integral = (samples[0] + samples[1] + samples[2]) / 6
        spread = jnp.abs(samples[0] - samples[1]) + jnp.abs(samples[0] - samples[2])
        return choose(upper - lower, lower_error + upper_error, high, low, integral, spread)[0]


def trace_function(
    phi: Callable[[Array], Array], dtype: DTypeLike
) -> tuple[ScalarFunction, list[Array]]:
    """A caller's scalar function, with every array that it closes over made a parameter.

    `jax.closure_convert` leaves behind the traced values that are not being differentiated yet,
    and a derivative rule that runs later would find them expired.
    """
    traced, result = jax.make_jaxpr(lambda t: phi(t), return_shape=True)(jnp.zeros((), dtype))
    if getattr(result, "shape", None) != () or jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise ValueError(f"phi must map a real scalar to a real scalar, but it returns {result}.")
    jaxpr = traced.jaxpr

    def entrywise(t: Array, *parameters: Array) -> Array:
        return jax.vmap(lambda s: jax.core.eval_jaxpr(jaxpr, parameters, s)[0])(t).astype(t.dtype)

    return ScalarFunction(entrywise), list(traced.consts)


def first_difference(phi: Callable[[Array], Array], a: Array, b: Array) -> tuple[Array, Array]:
    """φ[a, b] for an entrywise φ, and a bound on its error."""
    at_a, at_b = phi(a), phi(b)
    slope_a, slope_middle, slope_b = (_slope(phi)(t) for t in (a, (a + b) / 2, b))
    simpson = (slope_a + 4 * slope_middle + slope_b) / 6
    noise = rounding(jnp.abs(at_a) + jnp.abs(at_b))
    spread = jnp.abs(slope_a - slope_middle) + jnp.abs(slope_b - slope_middle)
    value, error, integrated = choose(at_a - at_b, noise, a, b, simpson, spread)
    error = jnp.where(integrated, jnp.minimum(error, jnp.abs(simpson - slope_middle)), error)
    return value, error + rounding(jnp.abs(value))


def choose(
    rise: Array, noise: Array, a: Array, b: Array, integral: Array, spread: Array
) -> tuple[Array, Array, Array]:
    """Choose between the quotient rise/(a − b) and the quadrature of the derivative.

    No fixed threshold on a − b suits every function: 1e-9 and 2e-9 are close for exp and far
    apart for log. So the quadrature is taken where it lies within the quotient's own rounding
    error, and so cannot be worse. That also keeps the quotient across a kink. It is taken, too,
    where the derivative is constant over a tiny interval, in case φ itself cancels digits,
    unless the mismatch is too large for that: then φ has a jump.
    """
    run = jnp.where(a == b, 1, a - b)
    quotient, error = rise / run, noise / jnp.abs(run)
    tiny = jnp.finfo(a.dtype).eps ** (1 / 3)
    flat = (jnp.abs(a - b) <= tiny) & (spread <= 10 * tiny * jnp.abs(integral))
    flat &= jnp.abs((quotient - integral) * run) <= tiny**2 * jnp.abs(integral)
    integrated = (a == b) | flat | (jnp.abs(integral - quotient) <= error)
    return jnp.where(integrated, integral, quotient), error, integrated


def rounding(size: Array) -> Array:
    """The rounding error of a computed value of this size."""
    return FUNCTION_ROUNDING * jnp.finfo(size.dtype).eps * size


def _slope(phi: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda t: jax.jvp(phi, (t,), (jnp.ones_like(t),))[1]


def exp_difference(a: Array, b: Array) -> Array:
    """exp[a, b], in a form that neither cancels nor overflows before its value does."""
    gap = jnp.where(a == b, 1, jnp.abs(a - b))
    return jnp.exp(jnp.maximum(a, b)) * jnp.where(a == b, 1, -jnp.expm1(-gap) / gap)


def positive_part_difference(a: Array, b: Array) -> Array:
    """The pair weights of the projection: in [0, 1], and ½ on the kink."""
    size = jnp.abs(a) + jnp.abs(b)
    weight = (jnp.maximum(a, 0) + jnp.maximum(b, 0)) / jnp.where(size == 0, 1, size)
    return jnp.where(size == 0, 0.5, weight)


EXP = ScalarFunction(jnp.exp, exp_difference)
LOG = ScalarFunction(jnp.log)
SQRT = ScalarFunction(jnp.sqrt, lambda a, b: 1 / (jnp.sqrt(a) + jnp.sqrt(b)))
POSITIVE_PART = ScalarFunction(lambda t: jnp.maximum(t, 0), positive_part_difference)
