"""Errors for a kernel that is not finite."""

import numpy as np
from jaxtyping import Bool, Float

from .._measure.sampler import Sampler
from .._measure.survey import Points

SAMPLES = 16


def not_finite(x: np.ndarray, y: np.ndarray) -> ValueError:
    return ValueError(
        f"{_where(x, y)} Check the parameters, and guard the formula with `jnp.where`."
    )


def _where(x: np.ndarray, y: np.ndarray) -> str:
    return f"The kernel is not finite at x = {x.tolist()}, y = {y.tolist()}."


def coincidences(
    sampler: Sampler, inputs: tuple, points: Points
) -> tuple[Bool[np.ndarray, " N"], bool]:
    """The sources of skipped pairs, and whether the kernel is finite where points coincide.

    Raises if pairs should be skipped and are not.
    """
    (x, y), kernel = points, sampler.formula.kernel
    skipped = np.zeros(len(y), bool)
    if kernel.dims[0] != kernel.dims[1] or not (len(x) and len(y)):
        return skipped, True

    def finite(points: Float[np.ndarray, "n d"]) -> Bool[np.ndarray, " n"]:
        found = sampler.channels(inputs, np.hstack([points, points]).T)
        return np.logical_and.reduce(np.isfinite([v for pairs in found for v in pairs[:2]]))

    is_finite = bool(finite(x[np.linspace(0, len(x) - 1, SAMPLES, dtype=int)]).all())
    if is_finite and not kernel.skip_coincident:
        return skipped, True
    keys = [np.ascontiguousarray(p + 0.0).view(f"V{p[0].nbytes}").ravel() for p in (x, y)]
    shared = ~skipped if np.array_equal(x, y) else np.isin(keys[1], keys[0])
    if kernel.skip_coincident or not shared.any():
        return shared, is_finite
    for point in y[shared][~finite(y[shared])][:1]:
        # If the kernel is finite where the points coincide close by, something else is the cause.
        step = 1e-3 * (np.ptp(x, axis=0) + np.abs(point) + (point == 0))
        if finite(point + np.linspace(-1, 1, SAMPLES)[:, None] * step).any():
            raise not_finite(point, point)
        raise ValueError(
            f"{_where(point, point)} The points coincide: pass `skip_coincident=True` to leave "
            "such pairs out."
        )
    return skipped, is_finite
