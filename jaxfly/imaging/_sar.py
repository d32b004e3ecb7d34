"""Spotlight synthetic aperture radar: from echoes to an image, for any flight path."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from .._toolkit import Operator, butterfly, checks
from ._inputs import table

SPEED_OF_LIGHT = 299_792_458.0
FIT_DEGREE = 6  # of the smooth part of a track


def sar(
    track: ArrayLike,
    frequencies: ArrayLike,
    pixels: ArrayLike,
    correction: ArrayLike | None = None,
    *,
    track_degree: int = 6,
    tol: float = 1e-4,
    **options: Any,
) -> Operator:
    """Backprojection of radar echoes that are referenced to the range of the scene centre.

    The operator maps flattened `(pulse, frequency)` echoes to the pixels, with the phase
    `4 pi f (|a + d - p| - |a|) / c` for a pixel `p`; `op.H` simulates echoes. `a` is the
    recorded position of the antenna, and `d` is a polynomial in the pulse number, for autofocus.

    Args:
        track: Antenna positions in metres from the scene centre, `(pulses, 3)`, in flight order.
        frequencies: In hertz, `(frequencies,)`.
        pixels: Positions in metres, `(M, 3)`, or `(M, 2)` on the plane z = 0. On a grid
            `(..., 3)` or `(..., 2)`, images have its shape.
        correction: The operator's `params`: Legendre coefficients of `d` in metres, with the
            pulses spread over [-1, 1]. The shape is `(track_degree + 1, 3)`; zero by default.
        track_degree: The degree of `d`.
        tol: As in `butterfly`.
        **options: Further keywords of `butterfly`, such as `valid_for` or `dtype`.

    Example:
        >>> track = np.linspace([7000, -200, 7000], [7000, 200, 7000], 32)
        >>> pixels = [[0, 0], [2, 1], [4, -3]]
        >>> op = jaxfly.imaging.sar(track, np.linspace(9.3e9, 9.9e9, 32), pixels)
        >>> echoes = op.H @ np.array([0.0, 1.0, 0.0])
        >>> int(np.argmax(np.abs(op @ echoes)))
        1
    """
    checks.concrete(pixels=pixels)
    image = checks.numbers(pixels, "pixels")
    track = table(track, "track", (3,))
    table(checks.listed(image), "pixels", (2, 3))
    frequencies = table(frequencies, "frequencies")
    if checks.count(track_degree, "track_degree") is None:
        raise TypeError("`track_degree` must be an integer such as 6, but is None.")
    shape = (track_degree + 1, 3)
    checks.concrete(correction=correction)
    given = np.zeros(shape) if correction is None else checks.numbers(correction, "correction")
    if given.shape != shape:
        raise ValueError(
            f"`correction` has shape {given.shape}, but track_degree={track_degree} needs {shape}."
        )
    phase, sources = geometry(track, frequencies)
    if callable(options.get("amplitude")):
        options["amplitude"] = SampleAmplitude(options["amplitude"])
    return butterfly(phase, image, sources, given * 1.0, tol=tol, **options)


def geometry(
    track: Float[np.ndarray, "pulses 3"], frequencies: Float[np.ndarray, " n"]
) -> tuple["RangePhase", Float[np.ndarray, "N 5"]]:
    """The phase, and its sources.

    A source is the pulse scaled to [-1, 1], the two-way wavenumber, and the antenna's deviation
    from a polynomial. Positions themselves would give the same sum, but the sources would not fill
    their boxes, and products would take a third longer.
    """
    slow_time = np.linspace(-1, 1, len(track))
    fit = legendre.legfit(slow_time, track, min(FIT_DEGREE, len(track) - 1))
    deviation = track - legendre.legval(slow_time, fit).T
    pulse = np.repeat(np.arange(len(track)), len(frequencies))
    wavenumber = np.tile(4 * np.pi * frequencies / SPEED_OF_LIGHT, len(track))
    sources = np.column_stack([slow_time[pulse], wavenumber, deviation[pulse]])
    return RangePhase(tuple(map(tuple, fit.tolist()))), sources


@dataclasses.dataclass(frozen=True)
class RangePhase:
    """A class and not a closure, so that operators pickle and equal tracks share programs."""

    fit: tuple[tuple[float, ...], ...]

    def __call__(
        self, pixel: Float[Array, " d"], source: Float[Array, " 5"], correction: Float[Array, "n 3"]
    ) -> Float[Array, ""]:
        slow_time, wavenumber, *deviation = source
        basis = _legendre(slow_time, max(len(correction), len(self.fit)))
        recorded = [
            sum(c[i] * b for c, b in zip(self.fit, basis, strict=False)) + deviation[i]
            for i in range(3)
        ]
        squares = []
        for i, position in enumerate(recorded):
            antenna = position + sum(correction[n, i] * basis[n] for n in range(len(correction)))
            squares.append((antenna - pixel[i] if i < len(pixel) else antenna) ** 2)
        # The echoes were referenced with the recorded track, so no correction enters this range.
        reference = jnp.sqrt(sum(position**2 for position in recorded))
        return wavenumber * (jnp.sqrt(sum(squares[::-1])) - reference)


@dataclasses.dataclass(frozen=True)
class SampleAmplitude:
    """The user's `amplitude`, which sees a source's pulse and wavenumber alone."""

    amplitude: Callable

    def __call__(
        self, pixel: Float[Array, " d"], source: Float[Array, " 5"], correction: Float[Array, "n 3"]
    ) -> Array:
        return self.amplitude(pixel, source[:2], correction)


def _legendre(t: Float[Array, ""], count: int) -> list[Float[Array, ""]]:
    values = [jnp.ones_like(t), t]
    for n in range(1, count - 1):
        values.append((2 * n + 1) / (n + 1) * t * values[n] - n / (n + 1) * values[n - 1])
    return values[:count]
