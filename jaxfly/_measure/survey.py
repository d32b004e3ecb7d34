"""A first look at the kernel on random pairs of points: its scales and its rounding errors."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._kernel.program import Mode
from .._kernel.slopes import PointAxis
from .interpolation import DERIVATIVE_SIZE
from .sampler import NARROW_MODES, Arguments, Sampler

SAMPLES = 32  # points of each side; the survey takes all their pairs
GROUPS = 32  # about so many parts of `theta` are scaled each by itself
# A derivative that lives on less than the first share of those pairs is measured on so many more.
RARE, MANY_PAIRS = 0.1, 1 << 15
POINTS_LOOSER = 10  # derivatives for the points may be so many times less accurate

Points = Sequence[Float[np.ndarray, "n d"]]


class NotFinite(ValueError):
    """The arguments are the numbers of a target and a source."""


@dataclasses.dataclass(frozen=True)
class Survey:
    """Measures of the kernel at one value of the parameters.

    Attributes:
        arguments: Their `mix` gives the kernel about unit size. Their `tangent` is random, and
            scaled so that each parameter and each axis has a fair share in the derivative.
        largest_phase: In radians.
        magnitude: A typical absolute value of the kernel.
        noise: The relative rounding error of the kernel's values in each mode.
        turns: For each entry of the tangent, the turn of phase that it gives all pairs alike.
        variation: For each side and axis, how much the demodulated kernel varies along it.
        wavenumber: The largest gradient of the phase.
        nearby_theta: A value close by, if some parameters have no effect in the first order.
    """

    arguments: Arguments
    largest_phase: float
    magnitude: float
    noise: dict[Mode, float]
    turns: Float[np.ndarray, " p+dx+dy"]
    variation: tuple[Float[np.ndarray, " d"], ...] = ()
    wavenumber: float = 0.0
    nearby_theta: Float[np.ndarray, " p"] | None = None

    @property
    def bandwidth(self) -> float:
        return float(sum(v.sum() for v in self.variation))


def survey_kernel(sampler: Sampler, inputs: tuple, points: Points, tol: float) -> Survey:
    """`inputs` are `theta` and `fixed`. Derivatives are measured only for a sampler on lines."""
    rng = np.random.default_rng(0)
    for side, own in enumerate(points):
        if sampler.formula.kernel.lifted and not np.isfinite(own).all():
            bad = np.argmin(np.isfinite(own).all(1))
            raise NotFinite(*((0, bad) if side else (bad, 0)))
    targets, sources = (rng.integers(len(own), size=SAMPLES) for own in points)
    index = np.repeat(targets, SAMPLES), np.tile(sources, SAMPLES)
    found = _measure_values(sampler, inputs, points, index, rng)
    if not sampler.on_lines:
        return found
    return _measure_derivatives(found, sampler, points, index, tol, rng)


def _pairs(points: Points, index: Sequence[np.ndarray]) -> Float[np.ndarray, "dx+dy n"]:
    return np.hstack([points[0][index[0]], points[1][index[1]]]).T


def _measure_values(
    sampler: Sampler,
    inputs: tuple,
    points: Points,
    index: Sequence[Int[np.ndarray, " n"]],
    rng: np.random.Generator,
) -> Survey:
    pairs = _pairs(points, index)
    channels = sampler.evaluate_channels(inputs, pairs)
    phase, apart = channels[0].phase, channels[0].apart
    is_bad = apart & ~np.isfinite([phase, *(c.amplitude for c in channels)]).all(0)
    if is_bad.any():
        raise NotFinite(index[0][is_bad][0], index[1][is_bad][0])
    phase = np.where(apart, phase, 0)

    sizes = np.array([np.abs(np.where(apart, c.amplitude, 0)).mean() for c in channels])
    mix = np.exp(2j * np.pi * rng.random(len(sizes))) / np.where(sizes > 1e-300, sizes, 1)
    mix = np.array([mix.real, mix.imag]) / np.sqrt(len(mix))
    theta, fixed = inputs
    turns = np.zeros(len(theta) + len(pairs))
    arguments = Arguments(theta, fixed, np.append(turns, 0), mix)

    mixed = sampler.evaluate_pairs(arguments, pairs)
    size = _rms(np.where(apart, mixed.amplitude, 0)) or 1
    noise: dict[Mode, float] = {"full": 2e-16 * (_rms(phase) + 1)}
    for k, mode in enumerate(NARROW_MODES):
        squares = np.nan if mixed.rounding is None else np.where(apart, mixed.rounding[k], 0).mean()
        noise[mode] = float(np.nan_to_num(np.sqrt(squares) / size, nan=np.inf))
    return Survey(arguments, float(np.abs(phase).max()), float(sizes.max()) or 1.0, noise, turns)


class _Direction(NamedTuple):
    """A group of parameters or an axis of the points, along which to differentiate.

    Attributes:
        entries: Its places in a vector of `theta` and both points.
        scale, longest_step: For the difference quotient.
    """

    entries: Int[np.ndarray, " k"]
    scale: float
    longest_step: float
    is_parameter: bool


class _Derivative(NamedTuple):
    """On each pair: the derivative of the phase, and the size of that of the amplitude."""

    phase: Float[np.ndarray, " pairs"]
    amplitude: Float[np.ndarray, " pairs"]


def _measure_derivatives(
    found: Survey,
    sampler: Sampler,
    points: Points,
    index: Sequence[Int[np.ndarray, " n"]],
    tol: float,
    rng: np.random.Generator,
) -> Survey:
    theta, pairs = found.arguments.theta, _pairs(points, index)
    extents = [np.array([np.ptp(axis) for axis in own.T]) for own in points]
    groups, axes = _list_directions(sampler, theta, extents)
    signs = rng.choice([-1.0, 1.0], len(found.turns))
    on_sample = _Differences(sampler, found.arguments, pairs, signs)
    along_axes = [on_sample.differentiate(axis) for axis in axes]
    variation, wavenumber = _measure_variation(along_axes, extents)

    derivatives = [on_sample.differentiate(group) for group in groups]
    rare = [k for k, derivative in enumerate(derivatives) if _is_rare(derivative)]
    if rare:
        on_many = _Differences(sampler, found.arguments, _many_pairs(points, rng), signs)
        for k in rare:
            derivatives[k] = on_many.differentiate(groups[k])

    directions = groups + axes
    eps = 6e-8 if found.noise["single"] < tol else 2e-16
    sizes = zip(derivatives + along_axes, directions, strict=True)
    rates, common = np.array([_measure_rate(*pair, eps / tol) for pair in sizes]).T
    has_no_effect = rates[: len(groups)] == 0
    rates[: len(groups)][has_no_effect] = 1  # it may matter on pairs that no sample has
    steps = _choose_steps(rates, np.array([d.is_parameter for d in directions]), len(groups))
    tangent, turns = signs.copy(), np.zeros(len(signs))
    for direction, step, turn in zip(directions, steps, common, strict=True):
        tangent[direction.entries] *= step
        turns[direction.entries] = step * turn / len(direction.entries)

    nearby_theta = theta.copy() if has_no_effect.any() else None
    for group, is_idle in zip(groups, has_no_effect, strict=True):
        if is_idle:
            nearby_theta[group.entries] += 1e-4 * signs[group.entries] * (group.scale or 1)  # type: ignore[index]
    return dataclasses.replace(
        found,
        arguments=found.arguments._replace(tangent=np.append(tangent, turns.sum())),
        turns=turns,
        variation=variation,
        wavenumber=wavenumber,
        nearby_theta=nearby_theta,
    )


def _list_directions(
    sampler: Sampler, theta: Float[np.ndarray, " p"], extents: list[Float[np.ndarray, " d"]]
) -> tuple[list[_Direction], list[_Direction]]:
    """Groups of parameters, none of which mixes two arrays; and the axes of both sides."""
    groups, first = [], 0
    for size in filter(None, sampler.formula.sizes):
        count = min(size, max(GROUPS * size // len(theta), 4))
        for entries in np.array_split(np.arange(first, first + size), count):
            groups.append(_Direction(entries, np.abs(theta[entries]).max(), np.inf, True))
        first += size
    axes: list[_Direction] = []
    for side, extent in enumerate(extents):
        for axis, width in enumerate(extent):
            is_from_table = PointAxis(side, axis) in sampler.formula.kernel.lifted
            entries = np.array([len(theta) + len(axes)])
            axes.append(_Direction(entries, width, width / 100 or np.inf, is_from_table))
    return groups, axes


class _Differences:
    """Difference quotients on fixed pairs, since not every kernel has a derivative in JAX."""

    def __init__(
        self,
        sampler: Sampler,
        arguments: Arguments,
        pairs: Float[np.ndarray, "dx+dy n"],
        signs: Float[np.ndarray, " p+dx+dy"],
    ):
        self.sampler, self.arguments, self.pairs, self.signs = sampler, arguments, pairs, signs
        self.start = sampler.evaluate_pairs(arguments, pairs)

    def differentiate(self, direction: _Direction) -> _Derivative:
        """With a step that changes the kernel by about 1e-3: well above rounding, yet linear."""
        step = 1e-6 * (direction.scale or 1)
        for _ in range(4):
            change = self._change(direction, step)
            size, quotient = _rms(change), change / step
            better = min(step * min(1e-3 / (size + 1e-300), 1e4), direction.longest_step)
            if 1e-5 < size < 1e-2 or better == step:
                break
            step = better
        return _Derivative(quotient[0].real, np.abs(quotient[1]))

    def _change(self, direction: _Direction, step: float) -> np.ndarray:
        move = np.zeros(len(self.signs))
        move[direction.entries] = step * self.signs[direction.entries]
        of_theta, of_pairs = np.split(move, [len(self.arguments.theta)])
        arguments = self.arguments._replace(theta=self.arguments.theta + of_theta)
        new = self.sampler.evaluate_pairs(arguments, self.pairs + of_pairs[:, None])
        with np.errstate(all="ignore"):
            change = np.array([new.phase - self.start.phase, new.amplitude - self.start.amplitude])
        return np.where(self.start.apart & np.isfinite(change), change, 0)


def _is_rare(derivative: _Derivative) -> bool:
    """Whether nearly all of it is on a few pairs, so that the sample says little of its size."""
    squares = derivative.phase**2 + derivative.amplitude**2
    return bool(np.mean(squares > squares.max() / 100) < RARE)


def _many_pairs(points: Points, rng: np.random.Generator) -> Float[np.ndarray, "dx+dy n"]:
    """Random pairs, and those of the outermost points: a thin feature often sits in a corner."""
    outermost = [find_outermost(own) for own in points]
    corners = np.meshgrid(*outermost, indexing="ij")
    index = [
        np.append(rng.integers(len(own), size=MANY_PAIRS), corner)
        for own, corner in zip(points, corners, strict=True)
    ]
    return _pairs(points, index)


def find_outermost(points: Float[np.ndarray, "n d"]) -> Int[np.ndarray, " k"]:
    """The points at both ends of each axis, and of the main diagonals of the first three axes."""
    columns = [(v - v.min()) / (np.ptp(v) or 1) for v in points.T[:8]]
    diagonals = columns[:1]
    for column in columns[1:3]:
        diagonals = [v + sign * column for v in diagonals for sign in (1, -1)]
    return np.unique([(v.argmin(), v.argmax()) for v in columns + diagonals])


def _measure_variation(
    along_axes: list[_Derivative], extents: list[Float[np.ndarray, " d"]]
) -> tuple[tuple[Float[np.ndarray, " d"], ...], float]:
    """`Survey.variation` and `Survey.wavenumber`."""
    variation, wavenumber = [], 0.0
    by_side = along_axes[: len(extents[0])], along_axes[len(extents[0]) :]
    for side, (derivatives, extent) in enumerate(zip(by_side, extents, strict=True)):
        gradient = np.stack([v.phase for v in derivatives], -1)
        wavenumber = max(wavenumber, float(np.hypot.reduce(gradient, 1).max()))
        # Demodulation removes the middle of the range that the other side's points give.
        band = np.ptp(gradient.reshape(SAMPLES, SAMPLES, -1), axis=1 - side).max(0) / 2
        rate = band + np.array([v.amplitude.mean() for v in derivatives])
        # An axis along which nothing was seen to vary can still hide a kink.
        variation.append(np.maximum(rate * extent / 2, 1e-3 * (extent > 0)))
    return tuple(variation), wavenumber


def _measure_rate(
    derivative: _Derivative, direction: _Direction, rounding_over_tol: float
) -> tuple[float, float]:
    """The size by which a derivative's error is judged, and the turn that all entries share.

    An intensity cancels that turn, so the rest must be accurate by itself: as far as rounding can
    tell the two apart.
    """
    common = derivative.phase.mean() if direction.is_parameter else 0.0
    whole = np.abs(derivative.phase).mean() + derivative.amplitude.mean()
    rest = np.abs(derivative.phase - common).mean() + derivative.amplitude.mean()
    return max(rest, np.clip(30 * rounding_over_tol, 1e-5, 1) * whole), common


def _choose_steps(
    rates: Float[np.ndarray, " n"], is_parameter: Bool[np.ndarray, " n"], groups: int
) -> Float[np.ndarray, " n"]:
    """With random signs, the steps of the parameters add up to `DERIVATIVE_SIZE`."""
    count = np.where(is_parameter, is_parameter.sum(), np.count_nonzero(rates[groups:]))
    total = np.where(is_parameter, DERIVATIVE_SIZE, DERIVATIVE_SIZE / POINTS_LOOSER)
    steps = total / np.sqrt(np.maximum(count, 1))
    return np.divide(steps, rates, out=np.zeros(len(rates)), where=rates > 0)


def _rms(values: np.ndarray) -> float:
    return float(np.hypot.reduce(np.abs(values).ravel()) / np.sqrt(values.size))
