"""Writes a small file of each kind. A new format gets a new folder, and old ones stay as they are.

Run `python tests/stored/make.py FOLDER`. `results.npz` has the exact result of each operator, and
the tolerance within which any later plan must give it.
"""

import pathlib
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxfly
from jaxfly import bem, imaging

X = np.arange(600) / 600
T = np.arange(1200) / 1200
WITH_PHASE = ("butterfly", "direct", "table", "float32", "fft", "vector")


def phase(x, y, p):
    return p["k"] * x * y + jnp.interp(y, jnp.linspace(0, 1, 8), p["screen"])


def amplitude(x, y, p):
    return jnp.array([[1, x], [1j * y, x - y]])


def operators():
    """Those in `WITH_PHASE` need `phase` to be loaded, and "vector" needs `amplitude`.

    Kernels oscillate enough that the error for one input is near that for a random one.
    """
    params = {"k": 40.0, "screen": np.cos(np.arange(8))}
    ring = np.column_stack([np.cos(6 * T), np.sin(6 * T), T])
    track = np.linspace([700, -100, 700], [700, 100, 700], 40)
    pixels = 20 * np.stack(np.meshgrid(X[::15], X[::15]), -1)
    yield "butterfly", jaxfly.butterfly(phase, X, X, params, degree=8, depth=2).H
    yield "direct", jaxfly.direct(phase, X[:9], X, params, dtype=np.complex64)
    params["k"] = 150.0
    table = jaxfly.butterfly(
        phase, T, T, params, tol=1e-5, valid_for=[params | {"k": 250.0}], method="butterfly"
    )
    yield "table", table.with_params(params | {"k": 200.0})
    with jax.enable_x64(False):
        narrow = jaxfly.butterfly(phase, T + 100, T, params, tol=1e-4, method="butterfly")
    yield "float32", narrow
    yield "fft", jaxfly.butterfly(phase, T**2, T, params, tol=1e-5, method="fft")
    options = {"amplitude": amplitude, "contract": 1, "method": "butterfly"}
    yield "vector", jaxfly.butterfly(phase, T, T, params, tol=1e-5, **options)
    yield "helmholtz", jaxfly.helmholtz(ring[::2], ring[::2], 6 + 0.1j, tol=1e-2, eta=1.0)
    yield "helmholtz_2d", jaxfly.helmholtz_2d(ring[:, :2], ring[:, :2] + 4, 60.0, tol=1e-4)
    curve = np.column_stack([np.cos(2 * np.pi * T), 0.6 * np.sin(2 * np.pi * T)])
    yield "turned", jaxfly.helmholtz_2d(curve, curve, 20.0, tol=1e-3)
    yield "hankel", jaxfly.hankel(150 * T, T, 1.5, tol=1e-4)
    yield "sar", imaging.sar(track, np.linspace(1e8, 2e8, 40), pixels)
    geometry = np.linspace(0, 1000, 24), np.linspace(1e-5, 3e-4, 24)
    yield "radon", imaging.hyperbolic_radon(1 + X[:100], *geometry, fmax=100.0)
    options = {"tol": 1e-2, "depth": 2}
    yield "single_layer", bem.single_layer(two_balls(), 0.05, **options)
    yield "double_layer", bem.double_layer(two_balls(), 0.05, valid_for=[0.1], **options)
    yield "scatterer", bem.sound_soft(two_balls(), 0.3, **options)


def two_balls():
    """The smallest mesh with a far field."""
    v, t = (ball := bem.sphere(1)).vertices, ball.triangles
    return bem.Mesh(np.vstack([v, v + 8]), np.vstack([t, t + len(v)]))


def result(op):
    if isinstance(op, bem.Scatterer):
        return op.solve(lambda x: jnp.exp(0.3j * x[2]), tol=1e-9).far_field(np.eye(3))
    f = np.cos(np.arange(jaxfly.as_scipy(op).shape[1]) ** 2.0)
    return op @ (f if len(f) == op.shape[1] else f.reshape(op.shape[1], -1))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, results = pathlib.Path(sys.argv[1]), {}
    folder.mkdir()
    for name, op in operators():
        jaxfly.save(folder / f"{name}.npz", op)
        exact = bem.sound_soft(two_balls(), 0.3, tol=1e-6) if name == "scatterer" else op.exact()
        results[name] = result(exact)
        results[f"{name} tol"] = op.info.tol or max(3 * op.info.error, 1e-6)
    np.savez(folder / "results.npz", **results)
