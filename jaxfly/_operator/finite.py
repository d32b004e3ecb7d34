"""Errors for a kernel that is not finite."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._measure.sampler import Sampler
from .._measure.survey import Points

SAMPLES = 16


class Coincidences(NamedTuple):
    """The sources of skipped pairs, and whether the kernel is finite where points coincide."""

    sources: Bool[np.ndarray, " N"]
    is_finite: bool


def not_finite_error(x: np.ndarray, y: np.ndarray) -> ValueError:
    cure = "Check the parameters, and guard the formula with `jnp.where`."
    return ValueError(f"{_describe(x, y)} {cure}")


def _describe(x: np.ndarray, y: np.ndarray) -> str:
    return f"The kernel is not finite at x = {x.tolist()}, y = {y.tolist()}."


def find_coincidences(sampler: Sampler, inputs: tuple, points: Points) -> Coincidences:
    """Raises if pairs should be skipped and are not."""
    (x, y), kernel = points, sampler.formula.kernel
    none = np.zeros(len(y), bool)
    if kernel.dims[0] != kernel.dims[1] or not (len(x) and len(y)):
        return Coincidences(none, True)

    def is_finite_at(points: Float[np.ndarray, "n d"]) -> Bool[np.ndarray, " n"]:
        channels = sampler.evaluate_channels(inputs, np.hstack([points, points]).T)
        return np.all([np.isfinite(c.phase) & np.isfinite(c.amplitude) for c in channels], axis=0)

    is_finite = bool(is_finite_at(x[np.linspace(0, len(x) - 1, SAMPLES, dtype=int)]).all())
    if is_finite and not kernel.skip_coincident:
        return Coincidences(none, True)
    shared = ~none if np.array_equal(x, y) else np.isin(_as_keys(y), _as_keys(x))
    if kernel.skip_coincident or not shared.any():
        return Coincidences(shared, is_finite)
    bad = y[shared][~is_finite_at(y[shared])]
    if not len(bad):
        return Coincidences(none, is_finite)

    # If the kernel is finite where points coincide close by, something else is the cause.
    point = bad[0]
    step = 1e-3 * (np.ptp(x, axis=0) + np.abs(point) + (point == 0))
    if is_finite_at(point + np.linspace(-1, 1, SAMPLES)[:, None] * step).any():
        raise not_finite_error(point, point)
    raise ValueError(
        f"{_describe(point, point)} The points coincide: pass `skip_coincident=True` to leave "
        "such pairs out."
    )


def _as_keys(points: Float[np.ndarray, "n d"]) -> np.ndarray:
    """Each point as one value. Adding zero makes -0 equal to 0."""
    return np.ascontiguousarray(points + 0.0).view(f"V{points[0].nbytes}").ravel()
