"""The kernels of the layer potentials. With `z = x - y` and `r = |z|`:

G = exp(i kappa r) / (4 pi r)        dG/dn(y) = (n . z) (1 - i kappa r) G / r^2
"""

import dataclasses
import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from .._toolkit import Kernel, Platform, helmholtz_amplitude, helmholtz_phase


@dataclasses.dataclass(frozen=True)
class Layer:
    """The kernel `single * G`, plus `dG/dn(y)` if `double`."""

    single: complex
    double: bool

    @property
    def power(self) -> int:
        """The order of the singularity."""
        return 1 + self.double

    @property
    def kernel(self) -> Kernel:
        """The kernel on points. Its targets are the `y`, since only targets have channels."""
        amplitude = self if self.double else helmholtz_amplitude
        return Kernel(helmholtz_phase, amplitude, ((3,), (3,)), True)

    def __call__(self, y: Array, x: Array, kappa: Array) -> Complex[Array, " channels"]:
        """The amplitude of the gradient of `G` in `y`, then that of `single * G`."""
        r, amplitude = jnp.linalg.norm(x - y), helmholtz_amplitude(x, y, kappa)
        slope = amplitude / r**2 * (1 - 1j * kappa * r)
        channels = [slope * (x[k] - y[k]) for k in range(3)]
        return jnp.stack(channels + [self.single * amplitude] * bool(self.single))

    def channels(self, normals: Float[Array, "n 3"]) -> Float[Array, "n channels"]:
        """What the channels of `kernel` are multiplied by."""
        ones = jnp.ones_like(normals[:, :1])
        return jnp.hstack([normals] * self.double + [ones] * bool(self.single))

    def values(
        self, kappa: Array, squared: Array, height: Array, weight: Array, platform: Platform
    ) -> Array:
        """`weight` times the kernel, from `r^2` and `n . z`; zero where `r` is."""
        apart = squared > 0
        r = jnp.sqrt(jnp.where(apart, squared, 1))
        inverse, wavenumber = jnp.where(apart, 1 / r, 0), kappa.real.astype(r.dtype)
        phase = wavenumber * r
        c, s = platform.cis(phase, r.dtype)
        size, slope = weight * inverse * (0.25 / math.pi), inverse
        if jnp.iscomplexobj(kappa):
            decay = kappa.imag.astype(r.dtype)
            size, slope = size * jnp.exp(-decay * r), slope + decay
        if not self.double:
            return lax.complex(size * c, size * s)
        cosine = height * inverse
        a, b = self.single.real + cosine * slope, self.single.imag - cosine * wavenumber
        return lax.complex(size * (a * c - b * s), size * (a * s + b * c))


SINGLE, DOUBLE = Layer(1.0, False), Layer(0.0, True)
