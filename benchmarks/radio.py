"""Wide-field radio interferometry, from an image to visibilities, beside ducc0's w-gridder."""

import functools
import itertools
import os

import jax.numpy as jnp
import numpy as np

from .peers import LIGHT, Peer
from .timing import error

TOL, WAVELENGTH = 1e-5, 2.0
LATITUDE = np.radians(-26.7)


def phase(x, y, turn):
    """A target is `(u, v, w)` and a source `(l, m)`. `turn` is there to differentiate."""
    n = jnp.sqrt(1 - y[0] ** 2 - y[1] ** 2)
    return -turn * (x[0] * y[0] + x[1] * y[1] - x[2] * (n - 1))


def geometry(scale=1, wide=False):
    """Baselines in wavelengths, and pixels. `scale` multiplies hour angles and pixels.

    The array grows with the image's side, so the field of view stays. A `wide` one is spread out
    like a real array; the other has a dense core.
    """
    rng, size = np.random.default_rng(0), scale**0.5
    u = rng.random(128)
    radius = size * (1400 * u**2 if wide else np.sqrt(u) * np.where(np.arange(128) < 96, 100, 2500))
    east, north = radius * np.exp(2j * np.pi * rng.random(128)).view(float).reshape(-1, 2).T
    i, j = np.triu_indices(128, 1)
    east, north = ((v[i] - v[j])[:, None] / WAVELENGTH for v in (east, north))
    a, b, c = -np.sin(LATITUDE) * north, east, np.cos(LATITUDE) * north
    hour = np.radians(np.linspace(-30, 30, round(66 * scale)))[None]
    declination, along = LATITUDE + np.radians(15), np.cos(hour) * a - np.sin(hour) * b
    u = np.sin(hour) * a + np.cos(hour) * b
    v = np.cos(declination) * c - np.sin(declination) * along
    w = np.sin(declination) * c + np.cos(declination) * along
    x, n = np.stack([u, v, w], -1).reshape(-1, 3), 2 * round(512 * size)
    axis = (np.arange(n) - n // 2) * 0.9 / (2 * np.abs(x[:, :2]).max())
    return x, np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)


def gridder(x, y, op, f, real=False):
    """ducc0 takes `real` images, so a complex one takes two calls."""
    from ducc0 import wgridder

    n, pixel = round(len(y) ** 0.5), y[1, 1] - y[0, 1]
    predict = functools.partial(
        wgridder.dirty2vis,
        uvw=x,
        freq=np.array([LIGHT]),  # makes a metre one wavelength
        pixsize_x=pixel,
        pixsize_y=pixel,
        do_wgridding=True,
        divide_by_n=False,
        nthreads=len(os.sched_getaffinity(0)),
    )
    for dtype, eps in itertools.product(
        (np.float32, np.float64), (3e-4, 1e-4, 5e-5, 3e-5, 2e-5, 1e-5)
    ):
        parts = [np.array(v, dtype).reshape(n, n) for v in (f.real, f.imag)[: 2 - real]]

        def product(parts=parts, eps=eps):
            return sum(1j**k * predict(dirty=v, epsilon=eps)[:, 0] for k, v in enumerate(parts))

        if error(op, f.real + 0j if real else f, product()) <= TOL:
            return Peer(lambda: [product], f"{np.dtype(dtype)}, eps {eps:.0e}", compiles=False)
    raise RuntimeError("ducc0 does not reach the tolerance.")
