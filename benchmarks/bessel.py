"""The Hankel transform, and the Helmholtz kernel on a curve."""

import numpy as np

TOL, POINTS_PER_WAVELENGTH = 1e-6, 10


def radial(scale=1):
    """Frequencies and radii. `scale` multiplies their number and the highest frequency."""
    n, rng = round(2**20 * scale), np.random.default_rng(0)
    return n * rng.random(n), rng.random(n)


def ellipse(scale=1):
    """Points at equal steps along an ellipse with half-axes 1 and 1/2, and the wavenumber."""
    n = round(2**17 * scale)
    t = np.linspace(0, 2 * np.pi, n + 1)
    arc = np.append(0, np.cumsum(np.hypot(np.diff(np.cos(t)), np.diff(np.sin(t)) / 2)))
    t = np.interp(np.arange(n) * arc[-1] / n, arc, t)
    kappa = 2 * np.pi * n / POINTS_PER_WAVELENGTH / arc[-1]
    return np.column_stack([np.cos(t), np.sin(t) / 2]), kappa
