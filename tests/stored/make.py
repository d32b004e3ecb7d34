"""Writes a small file of each kind. A new format gets a new folder, and old ones stay as they are.

Run `python tests/stored/make.py FOLDER`.
"""

import pathlib
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxfly
from jaxfly import bem, imaging

X = np.arange(600) / 600


def phase(x, y, p):
    return p["k"] * x * y + jnp.interp(y, jnp.linspace(0, 1, 8), p["screen"])


def operators():
    """Those of the first two kinds need `phase` to be loaded."""
    params = {"k": 40.0, "screen": np.cos(np.arange(8))}
    ring = np.column_stack([np.cos(6 * X), np.sin(6 * X), X])
    track = np.linspace([700, -20, 700], [700, 20, 700], 8)
    yield "butterfly", jaxfly.butterfly(phase, X, X, params, degree=8, depth=2).H
    yield "direct", jaxfly.direct(phase, X[:9], X, params, dtype=np.complex64)
    yield "helmholtz", jaxfly.helmholtz(ring, ring, 2 + 0.1j, degree=3, eta=1.0, depth=2)
    yield "helmholtz_2d", jaxfly.helmholtz_2d(ring[:9, :2], ring[:20, :2], 3.0)
    yield "hankel", jaxfly.hankel(9 * X[:50], X, 1.5)
    yield "sar", imaging.sar(track, [1e8, 2e8], ring[:6].reshape(2, 3, 3))
    yield "radon", imaging.hyperbolic_radon(X[:20], [0.0, 900.0], [1e-5, 5e-4])
    yield "single_layer", bem.single_layer(bem.sphere(1), 0.3, tol=1e-2)
    yield "scatterer", bem.sound_soft(bem.sphere(1), 0.3, tol=1e-2)


def result(op):
    if isinstance(op, bem.Scatterer):
        return op.solve(lambda x: jnp.exp(0.3j * x[2]), tol=1e-9).far_field(np.eye(3))
    return op @ np.cos(np.arange(op.shape[1]) ** 2.0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, results = pathlib.Path(sys.argv[1]), {}
    folder.mkdir()
    for name, op in operators():
        jaxfly.save(folder / f"{name}.npz", op)
        results[name] = result(op)
    np.savez(folder / "results.npz", **results)
