"""A first look at the kernel on random pairs of points: its scales and its rounding errors."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._base.programs import compiled
from .._kernel.kernel import Formula, Slope
from .._kernel.program import Mode

SAMPLES = 48  # of each side; the survey takes all their pairs
GROUPS = 32  # about so many parts of `theta` have a strength of their own
_NARROW: tuple[Mode, ...] = ("single", "split")

Points = Sequence[Float[np.ndarray, "n d"]]
# The phase, and the amplitude over its typical size.
Values = Inexact[np.ndarray, "2 pairs"]


class NotFinite(ValueError):
    """The arguments are the numbers of a target and a source."""


@dataclasses.dataclass(frozen=True)
class Survey:
    """Measures of the kernel at one value of the parameters.

    Attributes:
        inputs: `theta` and `fixed`.
        largest_phase: In radians.
        magnitude: A typical absolute value of the kernel.
        mix: Weights that combine the channels into one of about unit size.
        tangent: A random direction in the parameters and points. Each entry is scaled so that
            it moves the kernel as much as its share of the derivatives' tolerance.
        variation: For each side and axis, how much the demodulated kernel varies along it.
        wavenumber: The largest gradient of the phase.
        noise: Relative error of the kernel's values in each mode.
    """

    inputs: tuple
    largest_phase: float
    magnitude: float
    mix: Float[np.ndarray, " channels"]
    tangent: Float[np.ndarray, " n"]
    variation: tuple[Float[np.ndarray, " dx"], Float[np.ndarray, " dy"]]
    wavenumber: float
    noise: dict[Mode, float]


def survey(formula: Formula, inputs: tuple, points: Points) -> Survey:
    rng, (theta, fixed) = np.random.default_rng(0), jax.tree.map(np.asarray, inputs)
    i, j = (rng.integers(len(p), size=SAMPLES) for p in points)
    index = np.repeat(i, SAMPLES), np.tile(j, SAMPLES)
    start = [points[0][index[0]], points[1][index[1]], theta]
    (phase, amplitude, apart), *narrow = jax.tree.map(np.array, _sample(formula, *start, fixed))
    finite = np.isfinite(phase) & np.isfinite(amplitude).all(0)
    for pair in np.flatnonzero(apart & ~finite)[:1]:
        raise NotFinite(index[0][pair], index[1][pair])
    amplitude, phase = np.where(apart, amplitude, 0), np.where(apart, phase, 0)
    sizes = np.abs(amplitude).mean(1)
    mix = np.exp(2j * np.pi * rng.random(len(sizes))) / np.where(sizes > 0, sizes, 1)
    magnitude = float(sizes.max()) or 1.0

    noise: dict[Mode, float] = {"full": _rms(phase) * 2e-16 + 2e-16}
    for mode, (phase32, amplitude32, _) in zip(_NARROW, narrow, strict=True):
        with np.errstate(all="ignore"):
            miss = amplitude32 * np.exp(1j * (phase32 - phase)) - amplitude
            error = _rms(np.where(apart, miss, 0) / magnitude) / (_rms(amplitude / magnitude) or 1)
        noise[mode] = error if np.isfinite(error) else np.inf

    def slope(which: int, direction: np.ndarray, scale: float, most: float = np.inf) -> Values:
        def change(step: float) -> Values:
            moved = [v + step * direction if k == which else v for k, v in enumerate(start)]
            new = jax.tree.map(np.asarray, _sample(formula, *moved, fixed)[0])
            with np.errstate(all="ignore"):
                found = np.array([new[0] - phase, (new[1] - amplitude).sum(0) / magnitude])
            return np.where(apart & np.isfinite(found), found, 0)

        return _difference_quotient(change, 1e-6 * (scale or 1), most)

    variation, moves, wavenumber = [], [], 0.0
    for side, extent in enumerate(np.ptp(p, axis=0) for p in points):
        axes = zip(np.eye(len(extent)), extent, strict=True)
        turns, swells = np.stack([slope(side, e, w, w / 100 or np.inf) for e, w in axes], -1)
        turning = np.ptp(turns.real.reshape(SAMPLES, SAMPLES, -1), axis=1 - side).max(0) / 2
        swelling = np.abs(swells).mean(0)
        # An axis along which nothing was seen to vary can still hide a kink.
        variation.append(np.maximum((turning + swelling) * extent / 2, 1e-3 * (extent > 0)))
        moves.append(np.abs(turns).mean(0) + swelling)
        wavenumber = max(wavenumber, np.linalg.norm(turns, axis=1).max())

    signs, strength = rng.choice([-1.0, 1.0], len(theta)), np.zeros(len(theta))
    for group in (groups := _groups(formula.sizes)):
        direction = np.zeros(len(theta))
        direction[group] = signs[group]
        strength[group] = _rms(np.abs(slope(2, direction, np.abs(theta[group]).max())).sum(0))
    strength[strength == 0] = 1  # it may matter on pairs that the sample lacks
    # A value from a table counts as a parameter.
    slopes = [Slope(side, k) for side, d in enumerate(formula.kernel.dims) for k in range(d)]
    lifted, rates = np.array([v in formula.kernel.lifted for v in slopes]), np.concatenate(moves)
    count = np.where(lifted, lifted.sum() + len(groups), np.count_nonzero(rates))
    shift = rng.choice([-1, 1], len(rates)) * _step(rates, count) / np.where(lifted, 4, 40)
    return Survey(
        inputs,
        float(np.abs(phase).max()),
        magnitude,
        mix / np.sqrt(len(mix)),
        np.concatenate([signs * _step(strength, lifted.sum() + len(groups)) / 4, shift]),
        (variation[0], variation[1]),
        float(wavenumber),
        noise,
    )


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
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def _step(rate: Float[np.ndarray, " n"], count: np.ndarray | int) -> Float[np.ndarray, " n"]:
    """Steps of which `count` with random signs change the kernel by about its size."""
    return (rate > 0) / np.where(rate > 0, rate, 1) / np.sqrt(np.maximum(count, 1))


@compiled(1, xla_backend_optimization_level=0)
def _sample(formula: Formula, x: Array, y: Array, theta: Array, fixed: list) -> list[tuple]:
    """The kernel in each mode."""
    program = formula.program()

    def values(mode: Mode) -> tuple:
        where = [(0, list(x.T)), (1, list(y.T)), (None, [])]
        *features, shared = (program.features(*w, (theta, fixed, []), mode, False) for w in where)
        e = program.entries((len(x),), features, shared, mode, False)
        return e.phase, jnp.array(e.real) + 1j * jnp.array(e.imag or 0.0), e.apart

    return [values(mode) for mode in ("full", *_NARROW)]
