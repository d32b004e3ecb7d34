"""A complex exponential that vectorises: XLA:CPU calls a scalar routine for `sin` and `cos`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev
from scipy.special import jv

# 2 pi in two parts. The first has 8 bits, so its products with whole turns are exact in float32.
TURN_HIGH = 6.28125
TURN_LOW = 2 * np.pi - TURN_HIGH
SINGLE_TERMS = 5  # more are of use only if the polynomials are summed in float64


def terms_for(accuracy: float) -> int:
    """Number of polynomial terms at which `cis` is off by at most `accuracy`."""
    return next((n for n in range(3, 9) if 4 * jv(2 * n, np.pi / 2) <= accuracy), 9)


@functools.cache
def _half_angle(terms: int) -> tuple[list[float], list[float]]:
    """Coefficients in `r^2` of `sqrt(2) cos(pi r)` and `sqrt(2) sin(pi r) / r`, `|r| <= 1/2`."""
    k = np.arange(2 * terms)
    series = np.where(k == 0, 1, 2) * (-1.0) ** (k // 2) * jv(k, np.pi / 2)  # Jacobi-Anger
    powers = np.sqrt(2) * chebyshev.cheb2poly(series) * 2.0**k
    return powers[0::2].tolist(), powers[1::2].tolist()


@functools.partial(jax.jit, static_argnums=(1, 2))  # traced once for all terms of a sum
def cis(
    phase: Float[Array, "*s"], dtype: DTypeLike, terms: int | None = None
) -> tuple[Float[Array, "*s"], Float[Array, "*s"]]:
    """`(cos, sin)` in `dtype`. The phase is reduced in its own type, so it may be large."""
    terms = terms or terms_for(float(jnp.finfo(dtype).eps))
    turns = phase * (0.5 / np.pi)
    whole = jnp.rint(turns)
    if phase.dtype == jnp.float32:
        r, unit = (phase - whole * TURN_HIGH) - whole * TURN_LOW, 0.5 / np.pi
    else:
        r, unit = turns - whole, 1.0
    if terms <= SINGLE_TERMS:
        r = r.astype(dtype)
    even, odd = _half_angle(terms)
    c = _horner([a * unit ** (2 * n) for n, a in enumerate(even)], r * r)
    s = _horner([a * unit ** (2 * n + 1) for n, a in enumerate(odd)], r * r) * r
    return (1 - s * s).astype(dtype), (s * c).astype(dtype)


def _horner(coefficients: list[float], z: Float[Array, "*s"]) -> Float[Array, "*s"]:
    total = coefficients[-1] * z + coefficients[-2]
    for a in coefficients[-3::-1]:
        total = total * z + a
    return total
