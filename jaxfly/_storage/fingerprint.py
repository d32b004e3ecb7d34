"""Tells a kernel from another by its values, since a file holds no code to compare."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.programs import compiled
from .._kernel.kernel import Formula, is_inexact
from .._kernel.lift import Lift
from .._operator.kernel_sum import KernelSum

BUCKETS, FEWEST = 64, 1024

# For each quantity and bucket, a sum with random signs; then the root of the sum of squares.
Fingerprint = Float[np.ndarray, "2 quantities BUCKETS"]


def fingerprint(matrix: KernelSum) -> Fingerprint:
    """Of the phase, the amplitude and the lifted coordinates, on pairs that take every point.

    It is taken at the parameters and beside them, since a zero would hide its whole term.
    """
    if not min(matrix.shape):
        return np.zeros((2, 0, BUCKETS))
    count = np.arange(-(-max(*matrix.shape, FEWEST) // BUCKETS) * BUCKETS)
    # Plain arithmetic, since a generator's stream may change between versions of NumPy.
    scattered = count * 2654435761 % 4294967291
    index = count % matrix.shape[0], (count * 2147483647 + 1) % matrix.shape[1]
    x, y = (np.asarray(p)[i] for p, i in zip(matrix.points, index, strict=True))
    inputs: list = [np.asarray(v) if is_inexact(v) else v for v in matrix.inputs]
    beside = [_beside(v) if is_inexact(v) else v for v in inputs]
    found = [_values(matrix.formula, matrix.lift, x, y, v) for v in (inputs, beside)]
    values = np.nan_to_num(np.concatenate(found).astype(float), posinf=0, neginf=0)
    values = (values * np.where(scattered & 1024, 1, -1)[None]).reshape(len(values), -1, BUCKETS)
    return np.stack([values.sum(1), np.hypot.reduce(values, 1)])


def _beside(value: np.ndarray) -> np.ndarray:
    step = 1e-3 * (1 + np.arange(value.size).reshape(value.shape) % 7)
    return np.asarray(value + step * np.where(value == 0, 1, value), value.dtype)


def alike(a: Fingerprint, b: Fingerprint, dtype: np.dtype) -> bool:
    """But for the rounding of another compiler, or of another way to write the formula."""
    rounding = 1e-9 if dtype == np.float64 else 1e-4
    return a.shape == b.shape and bool(np.all(np.abs(a - b) <= rounding * a[1].max(1)[:, None]))


@compiled(2, xla_backend_optimization_level=1)
def _values(formula: Formula, lift: Lift, x: Array, y: Array, inputs: list) -> Array:
    def entry(x: Array, y: Array) -> Array:
        e = formula.entry(list(x), list(y), *formula.inputs(inputs), [])
        imag = e.imag or [jnp.zeros_like(e.phase)] * len(e.real)
        return jnp.where(e.apart, jnp.array([e.phase, *e.real, *imag]), 0)

    x, y = x.astype(formula.dtype), y.astype(formula.dtype)
    axes = *lift.coordinates(0, x, inputs), *lift.coordinates(1, y, inputs)
    return jnp.concatenate([jax.vmap(entry, out_axes=1)(x, y), jnp.stack(axes)])
