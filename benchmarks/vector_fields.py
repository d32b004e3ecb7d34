"""A (3, 3) amplitude with `contract=1`, beside a scalar one with three columns.

Run `python -m benchmarks.vector_fields`. docs/ecosystem.md has the figures.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxfly

from . import fourier
from .timing import compiled, interleaved, vector


def travel(x, y, k):
    return k * jnp.linalg.norm(x - y)


def spread(x, y, k):
    return 1 / jnp.linalg.norm(x - y)


def dipole(x, y, k):
    r = jnp.linalg.norm(x - y)
    return (jnp.eye(3) - jnp.outer(x - y, x - y) / r**2) / r


def transverse(x, y, k):
    direction = jnp.append(x, jnp.sqrt(1 - x @ x))
    return jnp.eye(3) - jnp.outer(direction, direction)


def make_pair(name):
    """The operator for vectors, and the scalar one."""
    x, y = np.random.default_rng(0).random((2, 60_000, 3)) * [1, 1, 0.05]
    x, options = x + [0, 0, 2], {"tol": 1e-4, "dtype": np.complex64}
    if name == "direct":
        make = functools.partial(jaxfly.direct, travel, x[:6000], y[:6000], 300.0)
        return make(amplitude=dipole, contract=1), make(amplitude=spread)
    if name == "butterfly":
        make = functools.partial(jaxfly.butterfly, travel, x, y, 300.0, **options)
        return make(amplitude=dipole, contract=1), make(amplitude=spread, columns=3)
    far_field = fourier.far_field, *fourier.aperture(), 2 * np.pi
    make = functools.partial(jaxfly.butterfly, *far_field, method=name, **options)
    return make(amplitude=transverse, contract=1), make(columns=3)


def main():
    jax.config.update("jax_enable_x64", True)
    for name in ("butterfly", "direct", "fft", "auto"):
        calls = {}
        for kind, op in zip(("vector", "scalar"), make_pair(name), strict=True):
            for way, own in ("product", op), ("adjoint", op.H):
                calls[kind, way] = compiled(lambda op, f: op @ f, own, vector(own, columns=(3,)))[0]
        times = interleaved(calls, rounds=15, budget=10)
        for way in ("product", "adjoint"):
            print(f"{name}, {way}: {times['vector', way] / times['scalar', way]:.1f}", flush=True)


if __name__ == "__main__":
    main()
