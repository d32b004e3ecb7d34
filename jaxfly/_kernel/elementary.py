"""Roots, logarithms and inverse trigonometric functions that vectorise, to their type's accuracy.

XLA:CPU calls a scalar routine for each, and then the whole loop is scalar. Only its float32 roots
and logarithm are vector code.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial import Chebyshev, Polynomial

from .exponential import _horner

Real = Float[Array, "*s"]

TAN_EIGHTH = 2**0.5 - 1  # tan(pi / 8)
ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))


@functools.cache
def _tail(end: float, terms: int) -> list[float]:
    """Coefficients of `(atanh(s) / s - 1) / s**2` in `s**2` from 0 to `end`.

    A negative `s**2` gives the arctangent.
    """
    series = Polynomial(1 / (2 * np.arange(40) + 3))
    short = series.convert(domain=sorted((0, end)), kind=Chebyshev).truncate(terms)
    return np.real(short.convert(kind=Polynomial).coef).tolist()


def _first_quadrant(y: Real, x: Real) -> Real:
    """The angle of `(x, y)` for `x, y >= 0`, measured from the nearest multiple of 45 degrees."""
    steep = y > x
    low, high = jnp.where(steep, x, y), jnp.where(steep, y, x)
    middle = low > TAN_EIGHTH * high
    half = jnp.where(high > 1, 0.5, 1.0).astype(x.dtype)  # the sum must not overflow
    s = jnp.where(middle, half * (low - high), low) / jnp.where(
        middle, half * low + half * high, high
    )
    square = -(s * s)
    terms = 5 if x.dtype == jnp.float32 else 11
    angle = s + s * square * _horner(_tail(-(TAN_EIGHTH**2), terms), square)
    angle = jnp.where(middle, angle + np.pi / 4, angle)
    return jnp.where(steep, np.pi / 2 - angle, angle)


def _signed(size: Real, like: Real) -> Real:
    return jnp.where(jnp.signbit(like), -size, size)


def atan2(y: Real, x: Real) -> Real:
    up, across = jnp.abs(y), jnp.abs(x)
    # Two zeros or two infinities have no quotient.
    equal = jnp.where(up == 0, 0, np.pi / 4).astype(x.dtype)
    angle = jnp.where(up == across, equal, _first_quadrant(up, across))
    return _signed(jnp.where(jnp.signbit(x), np.pi - angle, angle), y)


def atan(x: Real) -> Real:
    return _signed(_first_quadrant(jnp.abs(x), jnp.ones_like(x)), x)


def asin(x: Real) -> Real:
    return _signed(_first_quadrant(jnp.abs(x), jnp.sqrt((1 - x) * (1 + x))), x)


def acos(x: Real) -> Real:
    angle = _first_quadrant(jnp.sqrt((1 - x) * (1 + x)), jnp.abs(x))
    return jnp.where(x < 0, np.pi - angle, angle)


def log(x: Real) -> Real:
    """`x = m * 2**n` with `m` near 1, and `log(m) = 2 * atanh((m - 1) / (m + 1))`."""
    if x.dtype == jnp.float32:
        return lax.log(x)
    bits = lax.bitcast_convert_type(x, np.int64)
    biased = lax.shift_right_logical(bits + ((1023 << 52) - ROOT_HALF_BITS), np.int64(52))
    m = lax.bitcast_convert_type(bits - ((biased - 1023) << 52), np.float64)
    n = biased.astype(np.int32).astype(np.float64) - 1023  # AVX2 converts no 64-bit integers
    s = (m - 1) / (m + 1)
    value = n * np.log(2) + (2 * s + 2 * s * (s * s) * _horner(_tail(TAN_EIGHTH**4, 7), s * s))
    special = jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))
    return jnp.where((x > 0) & (x < np.inf), value, special)


def sqrt(x: Real) -> Real:
    """Without `abs`, XLA would turn a division by it into `rsqrt`."""
    return lax.sqrt(x) if x.dtype == jnp.float32 else lax.abs(lax.sqrt(x))


def rsqrt(x: Real) -> Real:
    return lax.rsqrt(x) if x.dtype == jnp.float32 else 1 / sqrt(x)


def _in_place_of(native: Callable[..., Array], fast: Callable[..., Array]) -> Callable[..., Array]:
    """`fast` with the derivatives of `native`: its own are lost in selections and bit casts."""
    function = jax.custom_jvp(fast)
    function.defjvp(lambda x, dx: (function(*x), jax.jvp(native, x, dx)[1]))
    return jax.jit(function)  # traced once for all terms of a sum


# By the names of JAX's primitives.
VECTORISED = {
    fast.__name__: _in_place_of(getattr(lax, fast.__name__), fast)
    for fast in (acos, asin, atan, atan2, log, rsqrt, sqrt)
}
