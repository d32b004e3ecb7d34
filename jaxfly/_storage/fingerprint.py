"""Tells a kernel from another by its values, since a file holds no code to compare."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._kernel.kernel import is_inexact
from .._measure.sampler import Sampler
from .._operator.kernel_sum import KernelSum

BUCKETS = 64
PAIRS = 1 << 16  # at least; files up to format 3 have `FEWEST_PAIRS`
FEWEST_PAIRS = 1024

# For each quantity and bucket, a sum with random signs; then the root of the sum of squares.
Fingerprint = Float[np.ndarray, "2 quantities BUCKETS"]


def take_fingerprint(matrix: KernelSum, pairs: int) -> Fingerprint:
    """Of the phase, the amplitude and the lifted coordinates, on pairs that take every point.

    It is taken at the parameters and beside them, since a zero would hide its whole term.
    """
    if not math.prod((*matrix.shape, *matrix.formula.channels)):
        return np.zeros((2, 0, BUCKETS))
    count = np.arange(_count_pairs(matrix, pairs))
    # Plain arithmetic, since a generator's stream may change between versions of NumPy.
    signs = np.where(count * 2654435761 % 4294967291 & 1024, 1, -1)
    shift = 40507 * (count // _count_pairs(matrix, FEWEST_PAIRS))  # or pairs would repeat
    index = count % matrix.shape[0], (count * 2147483647 + 1 + shift) % matrix.shape[1]
    leaves = [_beside(v) if is_inexact(v) else v for v in matrix.on_host()[1]]
    beside = jax.tree.unflatten(jax.tree.structure(matrix.params), leaves)
    lift, rows = matrix.traced.wide.lift, []
    sampler = matrix.make_sampler() if matrix.origin else Sampler(lift.formula)
    for one in matrix, matrix.with_params(beside):
        points, inputs = one.lifted(lift)
        both = np.hstack([p[i] for p, i in zip(points, index, strict=True)]).T
        found = sampler.evaluate_channels(inputs, both)
        amplitude = np.array([v.amplitude for v in found])
        rows += [*np.where(found[0].apart, [found[0].phase, *amplitude.real, *amplitude.imag], 0)]
        rows += [*both]
    values = (np.nan_to_num(rows, posinf=0, neginf=0) * signs).reshape(len(rows), -1, BUCKETS)
    return np.stack([values.sum(1), np.hypot.reduce(values, 1)])


def _beside(value: np.ndarray) -> np.ndarray:
    step = 1e-3 * (1 + np.arange(value.size).reshape(value.shape) % 7)
    return np.asarray(value + step * np.where(value == 0, 1, value), value.dtype)


def _count_pairs(matrix: KernelSum, least: int) -> int:
    return -(-max(*matrix.shape, least) // BUCKETS) * BUCKETS


class Agreement(NamedTuple):
    kernels: bool
    coordinates: bool


def compare_fingerprints(
    saved: Fingerprint, matrix: KernelSum, pairs: int, tol: float, is_single: bool
) -> Agreement:
    """They may differ by the rounding of another compiler, or of another way to write a formula.

    That is far less than `tol`, unless the kernel `is_single`: it was evaluated in float32.
    """
    own = take_fingerprint(matrix, pairs)
    if not own.size:
        return Agreement(not saved.size, not saved.size)
    # For the parameters and the values beside them, and for each quantity: root mean squares.
    root = math.sqrt(_count_pairs(matrix, pairs))
    (sums, norms), (own_sums, _) = (v.reshape(2, 2, -1, BUCKETS) for v in (saved, own))
    count = min(sums.shape[1], own_sums.shape[1])
    differences = np.hypot.reduce(sums[:, :count] - own_sums[:, :count], 2) / root
    sizes = np.hypot.reduce(norms[:, :count], 2) / root

    end = 1 + 2 * math.prod(matrix.formula.channels)  # of the phase and the parts of the amplitude
    amplitude = np.hypot.reduce(sizes[:, 1:end], 1, keepdims=True)
    sizes[:, 1:end] = amplitude
    if is_single:
        allowed = 1e-5 * sizes
    else:
        allowed = min(1e-9, tol / 10) * sizes
        allowed[:, 0] = np.minimum(1e-9 * sizes[:, 0], tol / 10)  # a phase counts in radians
        allowed = np.maximum(allowed, 4e-15 * sizes)
    agrees = differences <= allowed
    same_kernels = count >= end and bool(agrees[:, :end].all())
    return Agreement(same_kernels, saved.shape == own.shape and bool(agrees.all()))
