"""Spiral MRI with a field map, beside time segmentation with FINUFFT."""

import jax.numpy as jnp
import numpy as np

from .fourier import nufft_peer

TOL, FIELD_OF_VIEW, READOUT = 1e-4, 0.24, 0.01


def phase(x, y, turn):
    """A target is `(kx, ky, t)` and a source `(rx, ry, b)`. `turn` is there to differentiate."""
    return -turn * (jnp.dot(x[:2], y[:2]) + x[2] * y[2])


def field_map(r):
    """In hertz: smooth within 150, with a bump as above a sinus, and zero outside the head."""
    u, v = np.moveaxis(r, -1, 0) / (FIELD_OF_VIEW / 2)
    smooth = 60 * u + 50 * (v**2 - 0.5) - 30 * u * v
    bump = 110 * np.exp(-(u**2 + (v - 0.55) ** 2) / 0.02)
    return np.where((u / 0.75) ** 2 + (v / 0.92) ** 2 < 1, np.clip(smooth + bump, -150, 150), 0)


def geometry(scale=1):
    """Targets and sources. `scale` multiplies the pixels and the interleaves."""
    n, arms = 2 * round(128 * scale**0.5), round(32 * scale)
    axis = (np.arange(n) - n // 2) * FIELD_OF_VIEW / n
    r = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)
    s = np.arange(2500) / 2500
    # Constant angular speed, so the samples are dense at the centre.
    turns = n / 2 / arms * s[None] + np.arange(arms)[:, None] / arms
    k = n / 2 / FIELD_OF_VIEW * s[None] * np.exp(2j * np.pi * turns)
    x = np.stack([k.real, k.imag, np.broadcast_to(READOUT * s, k.shape)], -1).reshape(-1, 3)
    return x, np.column_stack([r, field_map(r)])


def segmentation(x, y):
    """A truncated SVD for the field map's term, and a batched NUFFT."""
    n = round(len(y) ** 0.5)
    angles = -2 * np.pi * FIELD_OF_VIEW / n * x[:, :2]
    return nufft_peer(angles, (n, n), TOL, (-2 * np.pi * x[:, 2], y[:, 2]))
