"""The kernel `0.25j * H0(kappa * r)` as `amplitude * exp(1j * real(kappa) * r)`.

It equals `K0(w) / (2 pi)` at `w = -1j * kappa * r`, and `exp(w) * K0(w)` does not oscillate. Each
piece is written in `z**2`, with `z = kappa * r`, so a real `kappa` needs only real arithmetic.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from . import far
from .fit import Rational, clustered, fit, horner

JOIN = 2.0  # the `abs(z)` at which the pieces meet
WIDEST = 0.75 * np.pi  # the largest angle of `w`


class Fits(NamedTuple):
    """Inside the join, `K0(w) / (2 pi) = regular(z**2) - log(w) * singular(z**2)`, and
    `exp(w) = cosine(z**2) - 1j * z * sinc(z**2)`.

    Outside, `exp(w) * K0(w) / (2 pi) = outer(1 / w) / sqrt(w)`, until `far.start`.
    """

    regular: Rational
    singular: Rational
    cosine: Rational
    sinc: Rational
    outer: Rational

    @property
    def error(self) -> float:
        return max(piece.error for piece in self)


@functools.cache
def pieces(digits: int, is_complex: bool) -> Fits:
    t = clustered(200)
    z = JOIN * (np.exp(0.5j * np.pi * t) if is_complex else np.sqrt(t))
    singular = scipy.special.jv(0, z) / (2 * np.pi)
    regular = 0.25j * scipy.special.hankel1(0, z) + np.log(-1j * z) * singular
    # `K0` falls to a fiftieth of its terms.
    series = [fit(z**2, v, digits, 50.0, polynomial=True) for v in (regular, singular)]
    weight = 10.0 if is_complex else 1.0  # and `exp(w)` to a tenth of its own
    cosine, sinc = (fit(z**2, v, digits, weight, True) for v in (np.cos(z), np.sin(z) / z))

    widest = WIDEST if is_complex else np.pi / 2
    s = np.append(t * np.exp(1j * widest), np.exp(1j * widest * t[::-1])) / JOIN
    outer = scipy.special.kve(0, 1 / s) / np.sqrt(s) / (2 * np.pi)
    return Fits(series[0], series[1], cosine, sinc, fit(s, outer, digits, 1 / np.abs(outer)))


def covered(kappa: Any) -> Any:
    """Whether the pieces hold for this wavenumber."""
    return (kappa != 0) & ((kappa.imag >= 0) | (-kappa.imag <= kappa.real))


@dataclasses.dataclass(frozen=True)
class PlaneAmplitude:
    """NaN for a wavenumber that is not `covered`, since a traced one cannot be refused."""

    digits: int

    @jax.numpy_dtype_promotion("standard")
    def __call__(
        self, x: Float[Array, " 2"], y: Float[Array, " 2"], kappa: Inexact[Array, ""]
    ) -> Complex[Array, ""]:
        is_complex = bool(jnp.iscomplexobj(kappa))
        p, r = pieces(self.digits, is_complex), jnp.linalg.norm(x - y)
        angle = jnp.arctan2(-kappa.real, kappa.imag) if is_complex else -np.pi / 2 * jnp.sign(kappa)
        angle = jnp.where(covered(kappa), angle, jnp.nan)
        z = lax.complex(kappa.real * r, kappa.imag * r) if is_complex else kappa * r
        size = jnp.abs(kappa) * r if is_complex else jnp.abs(z)
        inside = size < JOIN

        # Each piece gets an argument in its own range, or its derivative could be NaN.
        small = z * inside.astype(r.dtype)
        square = small * small
        singular = p.singular(square)
        series = _plus_i(p.regular(square) - jnp.log(size) * singular, -angle * singular)
        near = series * _plus_i(p.cosine(square), -small * p.sinc(square))

        inverse = 1 / jnp.where(inside, JOIN, size)
        over_z = z.conj() * inverse * inverse * (~inside).astype(r.dtype)
        top, bottom = (_at_i_times(c, over_z) for c in (p.outer.numerator, p.outer.denominator))
        outer = top * bottom.conj() * lax.complex(jnp.cos(angle / 2), -jnp.sin(angle / 2))
        scale = jnp.sqrt(inverse) / (bottom.real**2 + bottom.imag**2)

        is_far = size > far.start(0, self.digits)
        terms = [
            a * lax.complex(jnp.cos((m + 0.5) * angle), -jnp.sin((m + 0.5) * angle))
            for m, a in enumerate((far.coefficients(0) / np.sqrt(8 * np.pi)).tolist())
        ]
        distant = far.summed(terms, lax.rsqrt(jnp.where(is_far, size, 1.0)))

        decay = jnp.exp(-z.imag) if is_complex else 1.0
        real, imag = (
            jnp.where(is_far, part(distant), jnp.where(inside, part(near), part(outer) * scale))
            for part in (jnp.real, jnp.imag)
        )
        return lax.complex(real * decay, imag * decay)


def _plus_i(a: Inexact[Array, ""], b: Inexact[Array, ""]) -> Complex[Array, ""]:
    """`a + 1j * b`"""
    return (
        lax.complex(a.real - b.imag, a.imag + b.real) if jnp.iscomplexobj(b) else lax.complex(a, b)
    )


def _at_i_times(coefficients: tuple[float, ...], v: Inexact[Array, ""]) -> Complex[Array, ""]:
    """A polynomial at `1j * v`."""
    square = -(v * v)
    return _plus_i(horner(coefficients[::2], square), v * horner(coefficients[1::2], square))
