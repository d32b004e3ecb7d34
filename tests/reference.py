"""Dense NumPy sums to compare with. Kernels here are written on arrays whose last axis is space."""

import warnings

import jax
import numpy as np
import pytest

import jaxfly


def relative(got, expected):
    got, expected = np.asarray(got), np.asarray(expected)
    scale = np.abs(expected).max()
    return np.linalg.norm((got - expected) / scale) / np.linalg.norm(expected / scale)


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0]


def uniform(*shape, seed=0):
    return np.random.default_rng(seed).random(shape)


def sphere(n, seed=0):
    x = np.random.default_rng(seed).standard_normal((n, 3))
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def distance(x, y):
    return np.sqrt(((x - y) ** 2).sum(-1))


def green(kappa):
    def kernel(x, y):
        r = distance(x, y)
        return np.where(r > 0, np.exp(1j * kappa * r) / (4 * np.pi * np.where(r > 0, r, 1)), 0)

    return kernel


def errors(op, kernel, x, y, rows=200, columns=()):
    """Errors of `op @ f` on some rows, for a random `f`."""
    f = gaussian(len(y), *columns)
    some = np.random.default_rng(1).permutation(len(x))[:rows]
    return relative(np.asarray(op @ f)[some], kernel(x[some, None], y[None]) @ f)


def with_slow(names, *slow):
    return [pytest.param(n, marks=pytest.mark.slow) if n in slow else n for n in names]


def assert_fast(op, share=0.6):
    """Small problems fall back to direct sums, which would hide faults."""
    assert op.info.method == "butterfly"
    assert op.info.evaluations < share * op.shape[0] * op.shape[1]


def devices(count):
    """So many of JAX's default kind if it has them, and otherwise CPU devices."""
    return (jax.devices() if jax.device_count() >= count else jax.devices("cpu"))[:count]


def assert_same(got, expected):
    """Bit for bit on a CPU. A GPU adds in an order that changes from run to run."""
    if jax.default_backend() == "cpu":
        np.testing.assert_array_equal(got, expected)
    assert relative(got, expected) <= 20 * np.finfo(expected.dtype).eps


def heard(function, *args):
    """The result, and the texts of the `AccuracyWarning`s that came with it."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = jax.block_until_ready(function(*args))
        jax.effects_barrier()
    return result, [str(w.message) for w in seen if w.category is jaxfly.AccuracyWarning]
