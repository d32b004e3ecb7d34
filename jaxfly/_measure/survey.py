"""A first look at the kernel on random pairs of points: its scales and its rounding errors."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Inexact

from .._kernel.kernel import Slope
from .._kernel.program import Mode
from .sampler import NARROW, Arguments, Sampler

SAMPLES = 32  # of each side; the survey takes all their pairs
GROUPS = 32  # about so many parts of `theta` have a strength of their own

Points = Sequence[Float[np.ndarray, "n d"]]
# The phase, and the amplitude over its typical size.
Values = Inexact[np.ndarray, "2 pairs"]


class NotFinite(ValueError):
    """The arguments are the numbers of a target and a source."""


@dataclasses.dataclass(frozen=True)
class Survey:
    """Measures of the kernel at one value of the parameters.

    Attributes:
        arguments: Their `mix` gives the kernel about unit size. Their `tangent` is random, and each
            entry moves the kernel as much as its share of the derivatives' tolerance.
        largest_phase: In radians.
        magnitude: A typical absolute value of the kernel.
        noise: Relative error of the kernel's values in each mode.
        variation: For each side and axis, how much the demodulated kernel varies along it.
        wavenumber: The largest gradient of the phase.
        beside: A `theta` nearby, if some parameters have no effect but in the second order.
    """

    arguments: Arguments
    largest_phase: float
    magnitude: float
    noise: dict[Mode, float]
    variation: tuple[Float[np.ndarray, " d"], ...] = ()
    wavenumber: float = 0.0
    beside: Float[np.ndarray, " p"] | None = None


def survey(sampler: Sampler, inputs: tuple, points: Points, tol: float) -> Survey:
    """Slopes are measured only for probing."""
    rng, (theta, fixed), kernel = np.random.default_rng(0), inputs, sampler.formula.kernel
    for side, own in enumerate(points if kernel.lifted else ()):
        for index in np.flatnonzero(~np.isfinite(own).all(1))[:1]:
            raise NotFinite(*((0, index) if side else (index, 0)))
    i, j = (rng.integers(len(p), size=SAMPLES) for p in points)
    i, j = np.repeat(i, SAMPLES), np.tile(j, SAMPLES)
    pairs = np.hstack([points[0][i], points[1][j]]).T
    channels = sampler.channels(inputs, pairs)
    phase, apart = channels[0].phase, channels[0].apart
    finite = np.isfinite([phase, *(c.amplitude for c in channels)]).all(0)
    for pair in np.flatnonzero(apart & ~finite)[:1]:
        raise NotFinite(i[pair], j[pair])
    phase = np.where(apart, phase, 0)
    sizes = np.array([np.abs(np.where(apart, c.amplitude, 0)).mean() for c in channels])
    mix = np.exp(2j * np.pi * rng.random(len(sizes))) / np.where(sizes > 1e-300, sizes, 1)
    mix = np.array([mix.real, mix.imag]) / np.sqrt(len(mix))
    given = Arguments(theta, fixed, np.zeros(len(theta) + len(pairs) + 1), mix)
    _, amplitude, _, rounding = sampler.pairs(given, pairs)
    amplitude = np.where(apart, amplitude, 0)

    noise: dict[Mode, float] = {"full": _rms(phase) * 2e-16 + 2e-16}
    for k, mode in enumerate(NARROW):
        squares = np.nan if rounding is None else np.where(apart, rounding[k], 0).mean()
        noise[mode] = float(np.nan_to_num(np.sqrt(squares) / (_rms(amplitude) or 1), nan=np.inf))
    found = Survey(given, float(np.abs(phase).max()), float(sizes.max()) or 1.0, noise)
    if not sampler.probing:
        return found

    def slope(direction: np.ndarray, scale: float, most: float = np.inf) -> Values:
        """`direction` is in `theta` and then in the points."""

        def change(step: float) -> Values:
            own, theirs = np.split(step * direction, [len(theta)])
            new = sampler.pairs(given._replace(theta=theta + own), pairs + theirs[:, None])
            with np.errstate(all="ignore"):
                found = np.array([new.phase - phase, new.amplitude - amplitude])
            return np.where(apart & np.isfinite(found), found, 0)

        return _difference_quotient(change, 1e-6 * (scale or 1), most)

    # The slopes along each group of parameters, and then along each axis of the points.
    groups, extents = _groups(sampler.formula.sizes), [_extent(p) for p in points]
    axes = len(theta) + np.arange(len(pairs))
    signs, slopes = rng.choice([-1.0, 1.0], len(theta) + len(pairs)), []
    scales = [(np.abs(theta[group]).max(), np.inf) for group in groups]
    scales += [(width, width / 100 or np.inf) for width in np.concatenate(extents)]
    for group, scale in zip([*groups, *axes], scales, strict=True):
        direction = np.zeros(len(signs))
        direction[group] = signs[group]
        slopes.append(slope(direction, *scale))
    turns, swells = np.stack(slopes, -1)
    turns, swells = turns.real, np.abs(swells)

    variation, wavenumber, first = [], 0.0, len(groups)
    for side, extent in enumerate(extents):
        its, first = slice(first, first + len(extent)), first + len(extent)
        turning = np.ptp(turns[:, its].reshape(SAMPLES, SAMPLES, -1), axis=1 - side).max(0) / 2
        # An axis along which nothing was seen to vary can still hide a kink.
        least = 1e-3 * (extent > 0)
        variation.append(np.maximum((turning + swells[:, its].mean(0)) * extent / 2, least))
        wavenumber = max(wavenumber, np.hypot.reduce(turns[:, its], 1).max())

    # A value from a table counts as a parameter.
    lifted = [Slope(s, k) in kernel.lifted for s, d in enumerate(kernel.dims) for k in range(d)]
    is_parameter = np.array([*[True] * len(groups), *lifted], bool)
    # An intensity cancels a turn of phase that all entries share, so the rest must be accurate.
    common = np.where(is_parameter, turns.mean(0), 0)
    rest, whole = (np.abs(turns - c).mean(0) + swells.mean(0) for c in (common, 0 * common))
    # That holds only as far as the check, which may run in float32, can tell the two apart.
    eps = 6e-8 if noise["single"] < tol else 2e-16
    rates = np.maximum(rest, np.clip(30 * eps / tol, 1e-5, 1) * whole)
    is_still = rates[: len(groups)] == 0
    rates[: len(groups)][is_still] = 1  # it may matter on pairs that the sample lacks
    count = np.where(is_parameter, is_parameter.sum(), np.count_nonzero(rates[len(groups) :]))
    steps = _step(rates, count) / np.where(is_parameter, 4, 40)
    tangent, beside = np.append(signs, steps @ common), theta.copy()
    for group, step in zip([*groups, *axes], steps, strict=True):
        tangent[group] *= step
    for group in itertools.compress(groups, is_still):
        beside[group] += 1e-4 * signs[group] * (np.abs(theta[group]).max() or 1)
    return dataclasses.replace(
        found,
        arguments=given._replace(tangent=tangent),
        variation=tuple(variation),
        wavenumber=float(wavenumber),
        beside=beside if is_still.any() else None,
    )


def _extent(points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " d"]:
    return np.array([np.ptp(axis) for axis in points.T])  # far quicker than along axis 0


def _difference_quotient(change: Callable[[float], Values], step: float, most: float) -> Values:
    """With a step that lifts the change above rounding. Not every kernel has a derivative."""
    for _ in range(4):
        found = change(step)
        size, quotient = _rms(found), found / step
        better = min(step * min(1e-3 / (size + 1e-300), 1e4), most)
        if 1e-5 < size < 1e-2 or better == step:
            break
        step = better
    return quotient


def _groups(sizes: Sequence[int]) -> list[np.ndarray]:
    """Runs of `theta`, none of which mixes two arrays."""
    arrays = np.split(np.arange(sum(sizes)), np.cumsum(sizes, dtype=int))
    counts = [min(len(v), max(GROUPS * len(v) // max(sum(sizes), 1), 4)) for v in arrays]
    return [g for v, n in zip(arrays, counts, strict=True) if n for g in np.array_split(v, n)]


def _rms(values: np.ndarray) -> float:
    return float(np.hypot.reduce(np.abs(values).ravel()) / np.sqrt(values.size))


def _step(rate: Float[np.ndarray, " n"], count: np.ndarray | int) -> Float[np.ndarray, " n"]:
    """Steps of which `count` with random signs change the kernel by about its size."""
    return (rate > 0) / np.where(rate > 0, rate, 1) / np.sqrt(np.maximum(count, 1))
