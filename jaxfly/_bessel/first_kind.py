"""`J(z)` of any order as the real part of `amplitude(z) * exp(1j * z)`.

`J` holds two waves, and a butterfly follows one. Adding `1j * Y` cancels the other, but `Y` is
huge at small `z`, so it is faded in after the turning point, where both begin to oscillate.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Complex, Float

from . import far
from .fit import Rational, clustered, fit, horner

# Powers up to this are products. They have the right derivatives at zero and need no logarithm.
MOST_PRODUCTS = 16
FADE = 1.5  # the width of the fade, in widths of the turning region
TINY = 1e-280


class Fits(NamedTuple):
    """With `u = z / join` and `q = gap / (u**2 - 1 + gap)`:

    below `u = 1`, `J = u**order * exp(growth(1 - u**2))`;
    above, `J + 1j * Y = modulus(q) / sqrt(u) * exp(1j * (z + lag(q) / u + shift))`.
    """

    join: float
    gap: float
    shift: float
    growth: Rational
    modulus: Rational
    lag: Rational

    @property
    def error(self) -> float:
        return max(self.growth.error, self.modulus.error, self.lag.error)


def _turning_width(order: float) -> float:
    return (order + 2) ** (1 / 3)


def _envelope(order: float, z: Float[np.ndarray, " n"], shift: float) -> Complex[np.ndarray, " n"]:
    """`(J + 1j * Y) * exp(-1j * (z + shift))`. By its series far out, where SciPy loses digits."""
    series = horner(tuple(far.coefficients(order, 30)), 1j / z)
    near = scipy.special.hankel1e(order, z) * np.exp(-1j * shift)
    return np.where(z > order**2 + 50, np.sqrt(2 / (np.pi * z)) * series, near)


@functools.cache
def pieces(order: float, digits: int) -> Fits:
    # The first zero of J is about 1.86 widths beyond the order.
    join = order + 1.2 * _turning_width(order)
    gap = min(4 * _turning_width(order) / join, 1.0)
    shift = -(2 * order + 1) % 8 * math.pi / 4

    u = np.sqrt(clustered())
    size = np.maximum(scipy.special.jv(order, u * join), TINY)
    # Samples that underflow have no weight, but still keep poles away.
    growth = fit(1 - u**2, np.log(size) - order * np.log(u), digits, 1.0 * (size > TINY))

    u = 1 / clustered()
    q, wave = gap / (u**2 - 1 + gap), _envelope(order, u * join, shift)
    size, lag = np.abs(wave) * np.sqrt(u), np.unwrap(np.angle(wave))
    return Fits(
        join, gap, shift, growth, fit(q, size, digits, 1 / size), fit(q, lag * u, digits, 1 / u)
    )


def phase(k: Float[Array, ""], r: Float[Array, ""]) -> Float[Array, ""]:
    return k * r


@dataclasses.dataclass(frozen=True)
class BesselAmplitude:
    """`(J + 1j * w * Y) * exp(-1j * z)` at `z = k * r`, where `w` rises from 0 to 1."""

    order: float
    digits: int

    def __call__(self, k: Float[Array, ""], r: Float[Array, ""]) -> Complex[Array, ""]:
        p, z = pieces(self.order, self.digits), k * r
        faded = p.join + 2 * self._reach() * FADE * _turning_width(self.order)
        is_far = z > max(far.start(self.order, self.digits), faded)
        terms = far.coefficients(self.order) * 1j ** np.arange(far.TERMS) * np.exp(1j * p.shift)
        # Each point has its root, so that no pair takes one.
        root = math.prod(lax.rsqrt(jnp.where(v > 0, v, 1.0)) for v in (k, r))
        series = far.summed((math.sqrt(2 / math.pi) * terms).tolist(), jnp.where(is_far, root, 0.0))
        return jnp.where(is_far, series, self._near(z))

    def _near(self, z: Float[Array, ""]) -> Complex[Array, ""]:
        p = pieces(self.order, self.digits)
        u = z * (1 / p.join)
        below = u < 1
        # Each piece gets an argument in its own range, or its derivative could be NaN.
        small, inverse = jnp.where(below, u, 1.0), 1 / jnp.where(below, 1.0, u)
        q = p.gap * inverse**2 / (1 - (1 - p.gap) * inverse**2)
        size = jnp.where(below, self._rising(small), p.modulus(q) * jnp.sqrt(inverse))
        lag = jnp.where(below, -z, p.lag(q) * inverse + p.shift)

        # With the angle `t = z + lag`, `cos(t) + 1j * w * sin(t)` is a mix of `exp(+-1j * t)`.
        reach, width = self._reach(), FADE * _turning_width(self.order)
        held = jnp.minimum(z, p.join + 2 * reach * width)
        x = (held - p.join) * (1 / width) - reach
        backward = 0.5 * size / (1 + jnp.exp(x * (2.25 + 0.2 * x * x)))
        backward = jnp.where(held < z, 0.0, backward)
        forward, mirrored = size - backward, -2 * held - lag
        return lax.complex(
            forward * jnp.cos(lag) + backward * jnp.cos(mirrored),
            forward * jnp.sin(lag) + backward * jnp.sin(mirrored),
        )

    def _rising(self, u: Float[Array, ""]) -> Float[Array, ""]:
        """`J` below the join, to full relative accuracy however small it is."""
        exponent = pieces(self.order, self.digits).growth(1 - u * u)
        whole = min(int(self.order), MOST_PRODUCTS)
        if whole == self.order:
            return u**whole * jnp.exp(exponent)
        exponent += (self.order - whole) * jnp.log(jnp.where(u > 0, u, 1.0))
        return jnp.where(u > 0, u**whole * jnp.exp(exponent), 0.0)

    def _reach(self) -> float:
        """How many widths from its middle the fade is complete. It is close to an `erfc`."""
        return float(np.roots([0.2, 0, 2.25, -self.digits * math.log(10)]).real.max())
