"""The problems, each with its peer. `scale` multiplies the points, with the bandwidth to match."""

import dataclasses
import os
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np

import jaxfly
from jaxfly import imaging

from . import bessel, fourier, peers
from . import mri as spiral
from . import radio as array
from . import radon as gathers
from .peers import LIGHT


@dataclasses.dataclass
class Workload:
    """`make` takes further options. `peer(op, f)` finds the peer's best setting, untimed."""

    make: Callable
    tol: float | None
    peer_name: str
    peer: Callable
    adjoint: bool = False  # is timed too, beside the peer's second call
    columns: tuple[int, ...] = ()
    complex_input: bool = False  # also for a real operator

    def plan(self, **options):
        """With data in single precision where that meets `tol`, like the peers."""
        is_single = self.tol is not None and self.tol >= 1e-6
        return self.make(dtype=np.complex64 if is_single else None, **options)


def grid(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def cell_centres(n, d):
    return grid(*[(np.arange(n) + 0.5) / n] * d)


def fio_1d(scale=1):
    n = round(2**20 * scale)

    def phase(x, y, a):
        return 2 * jnp.pi * (x * y + (2 + jnp.sin(2 * jnp.pi * x)) * jnp.abs(y) * a)

    x, y = np.arange(n) / n, np.arange(n) - n // 2
    peer = peers.finufft(n, 1, -n / 2, n / 2)
    return Workload(partial(jaxfly.butterfly, phase, x, y, 1 / 8, tol=1e-7), 1e-7, "FINUFFT", peer)


def fourier_1d(scale=1):
    n, rng = round(2**20 * scale), np.random.default_rng(0)
    x, y = rng.random(n), rng.random(n) * n

    make = partial(jaxfly.butterfly, lambda x, y, k: k * x * y, x, y, 2 * np.pi, tol=1e-6)
    return Workload(make, 1e-6, "FINUFFT", peers.finufft(n, 1, 0, n))


def diffraction(x, y, p):
    return p["kappa"] * jnp.sqrt(jnp.sum((x - y) ** 2) + p["z"] ** 2)


def diffraction_2d(scale=1):
    n = round(512 * scale**0.5)
    x, params = cell_centres(n, 2), {"kappa": 2 * np.pi * n, "z": 1.0}

    make = partial(jaxfly.butterfly, diffraction, x, x, params, tol=1e-5)
    return Workload(make, 1e-5, "FINUFFT", peers.finufft(n * n, 2, 0, n))


def volume_3d(scale=1):
    n = round(64 * scale ** (1 / 3))
    x = cell_centres(n, 3)

    def phase(x, y, k):
        return k * (x @ y + jnp.sum(x**2) * jnp.sum(y**2) / 30)

    make = partial(jaxfly.butterfly, phase, x, x, 2 * np.pi * n, tol=1e-3)
    return Workload(make, 1e-3, "direct", peers.direct(phase, x, x, 2 * np.pi * n))


def ellipse_2d(scale=1):
    n = round(512 * scale**0.5)
    x, y = grid(*[np.arange(n) / n] * 2), grid(*[np.arange(n) - n // 2] * 2)

    def phase(x, y, mean):
        c1 = (mean + jnp.sin(2 * jnp.pi * x[0]) * jnp.sin(2 * jnp.pi * x[1])) / 3
        c2 = (mean + jnp.cos(2 * jnp.pi * x[0]) * jnp.cos(2 * jnp.pi * x[1])) / 3
        return 2 * jnp.pi * (x @ y + jnp.sqrt(c1**2 * y[0] ** 2 + c2**2 * y[1] ** 2))

    make = partial(jaxfly.butterfly, phase, x, y, 2.0, tol=1e-4)
    return Workload(make, 1e-4, "direct", peers.direct(phase, x, y, 2.0))


def helmholtz(scale=1):
    x = np.random.default_rng(0).standard_normal((round(131072 * scale), 3))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    kappa = 32 * scale**0.5

    make = partial(jaxfly.helmholtz, x, x, kappa, tol=1e-4)
    return Workload(make, 1e-4, "fmm3dpy", peers.multipoles(x, kappa, 1e-4))


def direct(scale=1):
    x, params = cell_centres(128, 2), {"kappa": 2 * np.pi * 128, "z": 1.0}
    make = partial(jaxfly.direct, diffraction, x, x, params)
    return Workload(make, None, "plain JAX", peers.dense(diffraction, x, params))


def gotcha():
    """Track, frequencies and pixels of the real data."""
    if "JAXFLY_DATA" not in os.environ:
        raise FileNotFoundError("JAXFLY_DATA is not set")
    _, track, frequencies = imaging.read_gotcha(os.path.join(os.environ["JAXFLY_DATA"], "sar"))
    return track, frequencies, grid(*[np.linspace(-50, 50, 512)] * 2)


def sar(scale=1):
    track, frequencies, pixels = gotcha()

    make = partial(imaging.sar, track, frequencies, pixels, tol=1e-4)
    return Workload(make, 1e-4, "backprojection", peers.backprojection(track, frequencies, pixels))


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

    make = partial(jaxfly.butterfly, raw_phase, pixels, y, tol=1e-4)
    return Workload(make, 1e-4, "direct", peers.direct(raw_phase, pixels, y, None))


def radon(scale=1):
    return Workload(gathers.problem(scale), gathers.TOL, "PyLops", gathers.peer, adjoint=True)


def _field(module, points, peer_name, peer):
    """A field's own problem, beside the code that the field wrote for it."""
    make = partial(jaxfly.butterfly, module.phase, *points, 2 * np.pi, tol=module.TOL)
    return Workload(make, module.TOL, peer_name, partial(peer, *points))


def mri(scale=1, **options):
    points = spiral.geometry(scale)
    make = partial(jaxfly.butterfly, spiral.phase, *points, 2 * np.pi, tol=spiral.TOL, **options)
    peer = spiral.segmentation(*points)
    return Workload(make, spiral.TOL, "time segmentation", peer, adjoint=True)


def mri_coils(scale=1):
    return dataclasses.replace(mri(scale, columns=20), columns=(20,))


def _nufft(n, d, tol):
    x, y = fourier.random_frequencies(n, d)
    make = partial(jaxfly.butterfly, fourier.plane_wave, x, y, 1.0, tol=tol)
    return Workload(make, tol, "FINUFFT", fourier.nufft_peer(x, (n,) * d, tol), adjoint=True)


def nufft_2d(scale=1):
    return _nufft(round(512 * scale**0.5), 2, 1e-4)


def nufft_3d(scale=1):
    return _nufft(round(64 * scale ** (1 / 3)), 3, 1e-3)


def aperture(scale=1):
    x, y = fourier.aperture(scale)
    remainder = 2 * np.pi * np.sqrt(1 - (x * x).sum(1)), y[:, 2]
    peer = fourier.nufft_peer(np.pi * x, (round(len(y) ** 0.5),) * 2, 1e-4, remainder)
    make = partial(jaxfly.butterfly, fourier.far_field, x, y, 2 * np.pi, tol=1e-4)
    return Workload(make, 1e-4, "FINUFFT with an SVD", peer, adjoint=True)


def radio(scale=1):
    return _field(array, array.geometry(scale), "ducc0", array.gridder)


def radio_wide(scale=1):
    return _field(array, array.geometry(scale, True), "ducc0", partial(array.gridder, real=True))


def hankel(scale=1, order=0):
    k, r = bessel.radial(scale)
    fourier = peers.finufft(len(k), 1, 0, len(k) / (2 * np.pi))

    make = partial(jaxfly.hankel, k, r, order, tol=bessel.TOL)
    return Workload(make, bessel.TOL, "FINUFFT", fourier, complex_input=True)


def hankel_7(scale=1):
    return hankel(scale, 7)


def helmholtz_2d(scale=1):
    x, kappa = bessel.ellipse(scale)

    make = partial(jaxfly.helmholtz_2d, x, x, kappa, tol=bessel.TOL)
    return Workload(make, bessel.TOL, "direct", peers.exact_rows)


_ALL = [fio_1d, fourier_1d, diffraction_2d, sar, sar_raw, volume_3d, ellipse_2d, radon, helmholtz]
_ALL += [mri, mri_coils, nufft_2d, nufft_3d, aperture, radio, radio_wide]
_ALL += [hankel, hankel_7, helmholtz_2d]
WORKLOADS = {function.__name__.replace("_", "-"): function for function in [*_ALL, direct]}
# The radar data have one size, a direct sum is quadratic, and the others repeat a growing one.
_FIXED = ("sar", "sar-raw", "mri-coils", "radio-wide", "hankel-7", "direct")
GROWING = [name for name in WORKLOADS if name not in _FIXED]
