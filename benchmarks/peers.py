"""Other codes for the workloads. Each is a function of `op` and `f` that gives a `Peer`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxfly

from .timing import error

LIGHT = 299_792_458.0


class Peer(NamedTuple):
    """`set_up()` returns its product, and maybe its adjoint. `factor` scales the product's time."""

    set_up: Callable
    setting: str = ""
    factor: float = 1.0
    compiles: bool = True  # the first call takes longer


def finufft(n, d, lo, hi):
    """Type 3 on n random points in [0, 1]^d, and n frequencies between 2 pi lo and 2 pi hi."""

    def peer(op, f):
        import finufft

        rng, strengths = np.random.default_rng(0), np.array(f)
        space, frequency = rng.random((d, n)), 2 * np.pi * rng.uniform(lo, hi, (d, n))

        def set_up():
            plan = finufft.Plan(3, d, eps=1e-6)
            plan.setpts(*space, *[None] * (3 - d), *frequency)
            return [lambda: plan.execute(strengths)]

        return Peer(set_up, "float64, eps 1e-6")

    return peer


def direct(phase, x, y, params, rows=1024):
    """`direct` on some rows, scaled to all."""

    def peer(op, f):
        def set_up():
            op, apply = jaxfly.direct(phase, some, y, params), jax.jit(lambda op, f: op @ f)
            return [lambda: apply(op, f)]

        some = x[:: len(x) // rows]
        return Peer(set_up, "float64", len(x) / len(some))

    return peer


def exact_rows(op, f, count=1024):
    """The direct sum of the operator's own kernel on some rows, scaled to all."""
    rows = np.arange(count) * op.shape[0] // count
    apply = jax.jit(lambda op, f: op._matrix.exact_rows(rows, f[:, None], False))
    return Peer(lambda: [lambda: apply(op, f)], "float64", op.shape[0] / count)


def dense(phase, x, params):
    @jax.jit
    def product(rows, x, f):
        phases = jax.vmap(jax.vmap(phase, (None, 0, None)), (0, None, None))
        return jnp.exp(1j * phases(rows, x, params)) @ f

    return lambda op, f: Peer(lambda: [lambda: product(x[::8], x, f)], "float64", 8.0)


def multipoles(x, kappa, tol):
    def peer(op, f):
        import fmm3dpy

        for eps in (1e-2, 1e-3, 1e-4):

            def product(eps=eps):
                return fmm3dpy.hfmm3d(eps=eps, zk=kappa, sources=x.T, charges=np.array(f), pg=1).pot

            if error(op, f, product()) <= tol:
                return Peer(lambda: [product], f"float64, eps {eps:.0e}", compiles=False)
        raise RuntimeError("fmm3dpy does not reach the tolerance.")

    return peer


def backprojection(track, frequencies, pixels):
    @jax.jit
    def backproject(echoes, pixels):
        n = 8 * len(frequencies)
        step = (frequencies[-1] - frequencies[0]) / (len(frequencies) - 1)
        profiles = n * jnp.fft.fftshift(jnp.fft.ifft(echoes.reshape(len(track), -1), n), axes=1)

        def pulse(image, inputs):
            profile, a = inputs
            square = (pixels[:, 0] - a[0]) ** 2 + (pixels[:, 1] - a[1]) ** 2 + a[2] ** 2
            delay = 2 * (jnp.sqrt(square) - jnp.linalg.norm(a)) / LIGHT
            sample = delay * step * n + n // 2
            left = jnp.floor(sample).astype(jnp.int32)
            value = profile[left] + (sample - left) * (profile[left + 1] - profile[left])
            return image + value * jnp.exp(2j * jnp.pi * frequencies[0] * delay), None

        return jax.lax.scan(pulse, jnp.zeros(len(pixels), complex), (profiles, track))[0]

    return lambda op, f: Peer(lambda: [lambda: backproject(f, pixels)], "float64")
