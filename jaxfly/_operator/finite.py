"""Errors for a kernel that is not finite."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.programs import compiled
from .._kernel.kernel import Formula
from .kernel_sum import KernelSum

SAMPLES = 16


def not_finite(x: np.ndarray, y: np.ndarray) -> ValueError:
    return ValueError(
        f"{_where(x, y)} Check the parameters, and guard the formula with `jnp.where`."
    )


def _where(x: np.ndarray, y: np.ndarray) -> str:
    return f"The kernel is not finite at x = {x.tolist()}, y = {y.tolist()}."


def coincidences(matrix: KernelSum) -> bool:
    """Whether skipped pairs exist. Raises if they should be skipped and are not."""
    (x, y), kernel = map(np.asarray, matrix.points), matrix.formula.kernel
    if kernel.dims[0] != kernel.dims[1] or not (len(x) and len(y)):
        return False

    def finite(points: np.ndarray) -> Bool[np.ndarray, " n"]:
        return np.asarray(_finite_on_diagonal(matrix.formula, points, matrix.inputs))

    if (
        not kernel.skip_coincident
        and finite(x[np.linspace(0, len(x) - 1, SAMPLES, dtype=int)]).all()
    ):
        return False
    keys = [np.ascontiguousarray(p + 0.0).view(f"V{p[0].nbytes}").ravel() for p in (x, y)]
    shared = x[np.isin(keys[0], keys[1])]
    if kernel.skip_coincident or not len(shared):
        return len(shared) > 0
    for point in shared[~finite(shared)][:1]:
        # If the kernel is finite where the points coincide close by, something else is the cause.
        step = 1e-3 * (np.ptp(x, axis=0) + np.abs(point) + (point == 0))
        if finite(point + np.linspace(-1, 1, SAMPLES, dtype=x.dtype)[:, None] * step).any():
            raise not_finite(point, point)
        raise ValueError(
            f"{_where(point, point)} The points coincide: pass `skip_coincident=True` to leave "
            "such pairs out."
        )
    return False


@compiled(1, xla_backend_optimization_level=0)
def _finite_on_diagonal(
    formula: Formula, points: Float[Array, "n d"], inputs: list[Array]
) -> Bool[Array, " n"]:
    def finite(point: Array) -> Array:
        e = formula.entry(list(point), list(point), *formula.inputs(inputs), [])
        return jnp.isfinite(jnp.array([e.phase, *e.real, *e.imag])).all()

    return jax.vmap(finite)(points)
