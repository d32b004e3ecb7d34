"""Spiral MRI with a field map, beside time segmentation with FINUFFT."""

import timeit
from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicSpline

from .peers import Peer
from .timing import error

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


def segmentation(x, y, op, f):
    """In single precision, with the least rank and the quickest settings that meet `TOL`."""
    import finufft

    n, columns = round(len(y) ** 0.5), np.reshape(np.array(f, np.complex64), (len(y), -1)).T.copy()
    angles = np.ascontiguousarray(2 * np.pi * FIELD_OF_VIEW / n * x[:, :2].T, np.float32)

    def factors():
        """The time basis from a histogram of the map, and the pixels' coefficients."""
        times, which = np.unique(x[:, 2], return_inverse=True)
        counts, edges = np.histogram(y[:, 2], 400)
        waves = np.exp(-2j * np.pi * np.outer(times, edges))
        left = np.linalg.svd(waves[:, 1:] * counts**0.5, full_matrices=False)[0][:, :16]
        right = CubicSpline(edges, left.conj().T @ waves, axis=1)(y[:, 2])
        return [np.ascontiguousarray(v, np.complex64) for v in (left[which].T, right)]

    def product(found, rank, eps, upsampling):
        in_time, in_space = (v[:rank] for v in found)
        plan = finufft.Plan(2, (n, n), rank, eps, -1, "complex64", upsampfac=upsampling)
        plan.setpts(*angles)

        def one(column):
            segments = plan.execute((in_space * column).reshape(-1, n, n))
            return np.einsum("lm,lm->m", in_time, segments.reshape(in_time.shape))

        return one

    found, good = factors(), []
    for rank in range(4, 17):
        for upsampling in (1.25, 2.0):
            for eps in (3e-4, 1e-4, 5e-5, 2e-5):
                try:
                    one = product(found, rank, eps, upsampling)
                except RuntimeError:  # float32 cannot reach this `eps`
                    break
                if error(op, f, one(columns[0])) <= TOL:
                    seconds = min(timeit.repeat(partial(one, columns[0]), number=1, repeat=5))
                    good.append((seconds, rank, eps, upsampling))
                    break
        if good and rank > good[0][1]:
            break
    _, *setting = min(good)

    def set_up():
        one = product(factors(), *setting)
        return [lambda: [one(column) for column in columns]]

    return Peer(set_up, "float32, rank {}, eps {:.0e}, upsampling {}".format(*setting))
