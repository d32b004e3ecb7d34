"""The problems, each with its peer. `scale` multiplies the points, with the bandwidth to match."""

import dataclasses
import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxfly
from jaxfly import imaging

from . import bessel
from . import mri as spiral
from . import radio as array
from .radon import problem

LIGHT = 299_792_458.0


@dataclasses.dataclass
class Workload:
    """`peer(op, f)` sets up, and returns a call to time and the factor that scales its time.

    `target` is the largest allowed ratio of our time to the peer's.
    """

    make: Callable
    tol: float | None
    peer_name: str
    peer: Callable
    target: float
    adjoint_peer: Callable | None = None
    columns: tuple[int, ...] = ()
    complex_input: bool = False  # also for a real operator


def gaussian(shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0]


def grid(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def cell_centres(n, d):
    return grid(*[(np.arange(n) + 0.5) / n] * d)


def finufft_peer(n, d, lo, hi):
    """Type 3 on n random points in [0, 1]^d, and n frequencies between 2 pi lo and 2 pi hi."""

    def peer(op, f):
        import finufft

        rng = np.random.default_rng(0)
        plan = finufft.Plan(3, d, eps=1e-6)
        space, frequency = rng.random((d, n)), 2 * np.pi * rng.uniform(lo, hi, (d, n))
        plan.setpts(*space, *[None] * (3 - d), *frequency)
        strengths = np.array(f)
        return lambda: plan.execute(strengths), 1.0

    return peer


def direct_peer(phase, x, y, params, rows=1024):
    """`direct` on some rows, scaled to all."""

    def peer(op, f):
        some = jaxfly.direct(phase, x[:: len(x) // rows], y, params)
        apply = jax.jit(lambda op, f: op @ f)
        return lambda: apply(some, f).block_until_ready(), len(x) / some.shape[0]

    return peer


def fio_1d(scale=1):
    n = round(2**20 * scale)

    def phase(x, y, a):
        return 2 * jnp.pi * (x * y + (2 + jnp.sin(2 * jnp.pi * x)) * jnp.abs(y) * a)

    x, y = np.arange(n) / n, np.arange(n) - n // 2
    peer = finufft_peer(n, 1, -n / 2, n / 2)
    return Workload(
        lambda: jaxfly.butterfly(phase, x, y, 1 / 8, tol=1e-7), 1e-7, "FINUFFT", peer, 4
    )


def fourier_1d(scale=1):
    n, rng = round(2**20 * scale), np.random.default_rng(0)
    x, y = rng.random(n), rng.random(n) * n

    def make():
        return jaxfly.butterfly(lambda x, y, k: k * x * y, x, y, 2 * np.pi, tol=1e-6)

    return Workload(make, 1e-6, "FINUFFT", finufft_peer(n, 1, 0, n), 2)


def diffraction(x, y, p):
    return p["kappa"] * jnp.sqrt(jnp.sum((x - y) ** 2) + p["z"] ** 2)


def diffraction_2d(scale=1):
    n = round(512 * scale**0.5)
    x, params = cell_centres(n, 2), {"kappa": 2 * np.pi * n, "z": 1.0}

    def make():
        return jaxfly.butterfly(diffraction, x, x, params, tol=1e-5)

    return Workload(make, 1e-5, "FINUFFT", finufft_peer(n * n, 2, 0, n), 3.5)


def volume_3d(scale=1):
    n = round(64 * scale ** (1 / 3))
    x = cell_centres(n, 3)

    def phase(x, y, k):
        return k * (x @ y + jnp.sum(x**2) * jnp.sum(y**2) / 30)

    def make():
        return jaxfly.butterfly(phase, x, x, 2 * np.pi * n, tol=1e-3)

    return Workload(make, 1e-3, "direct", direct_peer(phase, x, x, 2 * np.pi * n), 1 / 150)


def ellipse_2d(scale=1):
    n = round(512 * scale**0.5)
    x, y = grid(*[np.arange(n) / n] * 2), grid(*[np.arange(n) - n // 2] * 2)

    def phase(x, y, mean):
        c1 = (mean + jnp.sin(2 * jnp.pi * x[0]) * jnp.sin(2 * jnp.pi * x[1])) / 3
        c2 = (mean + jnp.cos(2 * jnp.pi * x[0]) * jnp.cos(2 * jnp.pi * x[1])) / 3
        return 2 * jnp.pi * (x @ y + jnp.sqrt(c1**2 * y[0] ** 2 + c2**2 * y[1] ** 2))

    def make():
        return jaxfly.butterfly(phase, x, y, 2.0, tol=1e-4)

    return Workload(make, 1e-4, "direct", direct_peer(phase, x, y, 2.0), 1 / 50)


def helmholtz(scale=1):
    x = np.random.default_rng(0).standard_normal((round(131072 * scale), 3))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    kappa = 32 * scale**0.5

    def peer(op, f):
        import fmm3dpy

        return lambda: fmm3dpy.hfmm3d(
            eps=1e-3, zk=kappa, sources=x.T, charges=np.array(f), pg=1
        ), 1.0

    return Workload(lambda: jaxfly.helmholtz(x, x, kappa, tol=1e-4), 1e-4, "fmm3dpy", peer, 1 / 15)


def direct(scale=1):
    x, params = cell_centres(128, 2), {"kappa": 2 * np.pi * 128, "z": 1.0}

    def peer(op, f):
        @jax.jit
        def dense(rows, x, f):
            phases = jax.vmap(jax.vmap(diffraction, (None, 0, None)), (0, None, None))
            return jnp.exp(1j * phases(rows, x, params)) @ f

        return lambda: dense(x[::8], x, f).block_until_ready(), 8.0

    return Workload(
        lambda: jaxfly.direct(diffraction, x, x, params), None, "plain JAX", peer, 1 / 10
    )


def gotcha():
    """Track, frequencies and pixels of the real data."""
    if "JAXFLY_DATA" not in os.environ:
        raise FileNotFoundError("JAXFLY_DATA is not set")
    _, track, frequencies = imaging.read_gotcha(os.path.join(os.environ["JAXFLY_DATA"], "sar"))
    return track, frequencies, grid(*[np.linspace(-50, 50, 512)] * 2)


def sar(scale=1):
    track, frequencies, pixels = gotcha()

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

    def peer(op, f):
        return lambda: backproject(f, pixels).block_until_ready(), 1.0

    def make():
        return imaging.sar(track, frequencies, pixels, tol=1e-4)

    return Workload(make, 1e-4, "backprojection", peer, 1 / 20)


def raw_phase(pixel, source):
    frequency, antenna = source[0], source[1:]
    distance = jnp.linalg.norm(antenna - jnp.append(pixel, 0))
    return 4 * jnp.pi * frequency * (distance - jnp.linalg.norm(antenna)) / LIGHT


def raw_sources(track, frequencies):
    """Each sample as (frequency, antenna x, y, z)."""
    antennas = np.repeat(track, len(frequencies), axis=0)
    return np.column_stack([np.tile(frequencies, len(track)), antennas])


def sar_raw(scale=1):
    track, frequencies, pixels = gotcha()
    y = raw_sources(track, frequencies)

    def make():
        return jaxfly.butterfly(raw_phase, pixels, y, tol=1e-4)

    return Workload(make, 1e-4, "direct", direct_peer(raw_phase, pixels, y, None), 1 / 10)


def radon(scale=1):
    found = problem(scale)

    def peer(which):
        return lambda op, f: (found["peer"]()[which], 1.0)

    return Workload(found["make"], found["tol"], found["peer_name"], peer(0), 1 / 3, peer(1))


def _field(module, peer_name, peer, target, scale, *a):
    """A field's own problem, beside the code that the field wrote for it."""
    x, y = module.geometry(scale, *a)

    def make():
        return jaxfly.butterfly(module.phase, x, y, 2 * np.pi, tol=module.TOL)

    return Workload(make, module.TOL, peer_name, lambda op, f: (peer(x, y, f), 1.0), target)


def mri(scale=1):
    return _field(spiral, "time segmentation", spiral.segmentation, 4, scale)


def mri_coils(scale=1):
    return dataclasses.replace(mri(scale), target=2, columns=(20,))


def radio(scale=1):
    return _field(array, "ducc0", array.gridder, 2, scale)


def radio_wide(scale=1):
    return _field(array, "ducc0", array.gridder, 2, scale, True)


def hankel(scale=1, order=0):
    k, r = bessel.radial(scale)
    fourier = finufft_peer(len(k), 1, 0, len(k) / (2 * np.pi))

    def make():
        return jaxfly.hankel(k, r, order, tol=bessel.TOL)

    return Workload(make, bessel.TOL, "FINUFFT", fourier, 20, complex_input=True)


def hankel_7(scale=1):
    return hankel(scale, 7)


def helmholtz_2d(scale=1):
    x, kappa = bessel.ellipse(scale)

    def make():
        return jaxfly.helmholtz_2d(x, x, kappa, tol=bessel.TOL)

    return Workload(make, bessel.TOL, "direct", bessel.direct_rows, 1 / 50)


_ALL = [fio_1d, fourier_1d, diffraction_2d, sar, sar_raw, volume_3d, ellipse_2d, radon, helmholtz]
_ALL += [mri, mri_coils, radio, radio_wide]
_ALL += [hankel, hankel_7, helmholtz_2d]
WORKLOADS = {function.__name__.replace("_", "-"): function for function in [*_ALL, direct]}
# The radar data have one size, and a direct sum is quadratic.
GROWING = [name for name in WORKLOADS if name not in ("sar", "sar-raw", "mri-coils", "direct")]
