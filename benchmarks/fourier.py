"""Fourier-like phases on a grid, beside FINUFFT of types 2 and 1."""

import itertools
import timeit

import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicSpline

from .peers import Peer
from .timing import error, gaussian

SIDE, HEIGHT, LARGEST_ANGLE = 256, 3.0, np.radians(35)  # of the aperture, in wavelengths


def plane_wave(x, y, scale):
    return scale * jnp.dot(x, y)


def random_frequencies(n, d):
    """Targets and sources: n**d frequencies in radians to a cell, and a grid of integers."""
    cells = np.indices((n,) * d).reshape(d, -1).T - n // 2
    return np.random.default_rng(0).uniform(-np.pi, np.pi, (n**d, d)), cells.astype(float)


def far_field(x, y, k):
    """A target is two direction cosines, and a source a position with its height."""
    return k * (jnp.dot(x, y[:2]) + jnp.sqrt(1 - jnp.dot(x, x)) * y[2])


def aperture(scale=1):
    """Targets and sources. The sources are half a wavelength apart."""
    n, rng = round(SIDE * scale**0.5), np.random.default_rng(0)
    u, v = cells = np.indices((n, n)).reshape(2, -1) - n // 2
    height = np.sin(7 * u / n) * np.cos(5 * v / n) + 4 * (u * u + v * v) / n**2
    height = HEIGHT * (height - height.min()) / np.ptp(height)
    area, turn = rng.random((2, round(100_000 * scale)))
    directions = np.sin(LARGEST_ANGLE) * area**0.5 * np.exp(2j * np.pi * turn)
    return directions.view(float).reshape(-1, 2), np.column_stack([*cells / 2, height])


def factor_waves(a, b):
    """`exp(1j * outer(a, b)) ~ left.T @ right`, by the SVD on even samples of both ranges."""
    nodes = [np.linspace(v.min(), v.max(), 200) for v in (a, b)]
    weights = [np.sqrt(np.histogram(v, 200)[0] + 1) for v in (a, b)]
    waves = np.exp(1j * np.outer(*nodes))
    u, s, vh = np.linalg.svd(weights[0][:, None] * waves * weights[1])
    tables = u[:, :16].T * s[:16, None] / weights[0], vh[:16] / weights[1]
    return [CubicSpline(*own, axis=1)(v) for *own, v in zip(nodes, tables, (a, b), strict=True)]


def nufft_peer(angles, grid, tol, remainder=None):
    """In single precision, with the least rank and the quickest settings that meet `tol`.

    `angles` are in radians to a cell. The `remainder` is `exp(1j * outer(*remainder))`.
    """

    def make_factors():
        return remainder and [
            np.ascontiguousarray(v, np.complex64) for v in factor_waves(*remainder)
        ]

    def make_products(factors, rank, eps, upsampling):
        import finufft

        kind = {"n_trans": rank, "eps": eps, "isign": 1, "dtype": "complex64"}
        to_points, to_grid = (finufft.Plan(k, grid, **kind, upsampfac=upsampling) for k in (2, 1))
        for plan in (to_points, to_grid):
            plan.setpts(*np.ascontiguousarray(angles.T, np.float32))
        if not factors:
            return lambda f: to_points.execute(f.reshape(grid)), lambda g: to_grid.execute(
                g
            ).ravel()
        left, right = (v[:rank] for v in factors)

        def product(f):
            found = to_points.execute((right * f).reshape(rank, *grid))
            return np.einsum("rm,rm->m", left, found.reshape(left.shape))

        def transpose(g):
            return np.einsum("rn,rn->n", right, to_grid.execute(left * g).reshape(right.shape))

        return product, transpose

    def peer(op, f):
        columns = np.array(f, np.complex64).reshape(len(f), -1).T.copy()
        g, factors, good = gaussian((len(angles),)).astype(np.complex64), make_factors(), []
        for rank in range(4, 17) if remainder else [1]:
            for upsampling, eps in itertools.product((1.25, 2.0), (3, 1, 0.5, 0.2)):
                try:
                    product, transpose = make_products(factors, rank, eps * tol, upsampling)
                except RuntimeError:  # float32 cannot reach this `eps`
                    continue
                if error(op, f, product(columns[0])) <= tol >= error(op.T, g, transpose(g)):
                    both = timeit.Timer(lambda a=product, b=transpose: (a(columns[0]), b(g)))
                    good.append((min(both.repeat(3, 1)), rank, eps * tol, upsampling))
            if good and rank > good[0][1]:
                break
        _, *setting = min(good)

        def set_up():
            product, transpose = make_products(make_factors(), *setting)
            return [lambda: [*map(product, columns)], lambda: [transpose(g) for _ in columns]]

        return Peer(set_up, "float32, rank {}, eps {:.0e}, upsampling {}".format(*setting))

    return peer
