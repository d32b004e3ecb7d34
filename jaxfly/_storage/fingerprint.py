"""Tells a kernel from another by its values, since a file holds no code to compare."""

import math

import jax
import numpy as np
from jaxtyping import Float

from .._kernel.kernel import is_inexact
from .._measure.sampler import Sampler
from .._operator.kernel_sum import KernelSum

BUCKETS, FEWEST = 64, 1024

# For each quantity and bucket, a sum with random signs; then the root of the sum of squares.
Fingerprint = Float[np.ndarray, "2 quantities BUCKETS"]


def fingerprint(matrix: KernelSum) -> Fingerprint:
    """Of the phase, the amplitude and the lifted coordinates, on pairs that take every point.

    It is taken at the parameters and beside them, since a zero would hide its whole term.
    """
    if not math.prod((*matrix.shape, *matrix.channels)):
        return np.zeros((2, 0, BUCKETS))
    count = np.arange(-(-max(*matrix.shape, FEWEST) // BUCKETS) * BUCKETS)
    # Plain arithmetic, since a generator's stream may change between versions of NumPy.
    signs = np.where(count * 2654435761 % 4294967291 & 1024, 1, -1)
    index = count % matrix.shape[0], (count * 2147483647 + 1) % matrix.shape[1]
    leaves = [_beside(v) if is_inexact(v) else v for v in matrix.on_host()[1]]
    beside = jax.tree.unflatten(jax.tree.structure(matrix.params), leaves)
    lift, rows = matrix.traced.wide.lift, []
    sampler = matrix.sampler() if matrix.origin else Sampler(lift.formula)
    for one in matrix, matrix.with_params(beside):
        points, inputs = one.lifted(lift)
        pairs = np.hstack([p[i] for p, i in zip(points, index, strict=True)]).T
        found = sampler.channels(inputs, pairs)
        amplitude = np.array([v.amplitude for v in found])
        rows += [*np.where(found[0].apart, [found[0].phase, *amplitude.real, *amplitude.imag], 0)]
        rows += [*pairs]
    values = (np.nan_to_num(rows, posinf=0, neginf=0) * signs).reshape(len(rows), -1, BUCKETS)
    return np.stack([values.sum(1), np.hypot.reduce(values, 1)])


def _beside(value: np.ndarray) -> np.ndarray:
    step = 1e-3 * (1 + np.arange(value.size).reshape(value.shape) % 7)
    return np.asarray(value + step * np.where(value == 0, 1, value), value.dtype)


def compared(saved: Fingerprint, matrix: KernelSum) -> tuple[bool, bool]:
    """Whether the kernels agree, and whether their lifted coordinates do too."""
    # That of another compiler, or of another way to write the formula.
    rounding = 1e-9 if matrix.formula.dtype == np.float64 else 1e-4
    a, b = (np.stack(np.split(v, 2, 1), 1) for v in (saved, fingerprint(matrix)))

    def alike(a: np.ndarray, b: np.ndarray) -> bool:
        return a.shape == b.shape and bool(np.all(abs(a - b) <= rounding * a[1].max(2)[..., None]))

    n = 1 + 2 * math.prod(matrix.channels)
    return alike(a[:, :, :n], b[:, :, :n]), alike(a, b)
