"""Spotlight synthetic aperture radar: from echoes to an image, for any flight path."""

import dataclasses
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from .._toolkit import AccuracyWarning, Operator, butterfly, checks
from ._inputs import table

SPEED_OF_LIGHT = 299_792_458.0
# Radians. Navigation data is itself rounded, so `tol` would be too strict a limit for the fit.
MISFIT_LIMIT = 0.01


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
    `4 pi f (|a + d - p| - |a|) / c` for a pixel `p`; `op.H` simulates echoes. The antenna
    position `a` is a polynomial in the pulse number, fitted to `track`, and `tol` is relative to
    the sum along that polynomial. `d` is a correction of the same degree, for autofocus.

    Args:
        track: Antenna positions in metres from the scene centre, `(pulses, 3)`, in flight order.
        frequencies: In hertz, `(frequencies,)`.
        pixels: Positions in metres, `(M, 3)`, or `(M, 2)` on the plane z = 0. On a grid
            `(..., 3)` or `(..., 2)`, images have its shape.
        correction: The operator's `params`: Legendre coefficients of `d` in metres, with the
            pulses spread over [-1, 1]. The shape is `(track_degree + 1, 3)`; zero by default.
        track_degree: Degree of both polynomials.
        tol: As in `butterfly`.
        **options: Further keywords of `butterfly`, such as `valid_for` or `dtype`.

    Warns:
        AccuracyWarning: If the polynomial misses `track` by enough to move phases by 0.01 rad.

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
    track, pixels = table(track, "track", (3,)), table(checks.listed(image), "pixels", (2, 3))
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
    phase, sources = geometry(track, frequencies, track_degree)
    fitted = legendre.legval(np.linspace(-1, 1, len(track)), phase.fit).T
    _check_fit(track, fitted, np.abs(sources[:, 1]).max(), pixels, track_degree)
    return butterfly(phase, image, sources, given * 1.0, tol=tol, **options)


def geometry(
    track: Float[np.ndarray, "pulses 3"], frequencies: Float[np.ndarray, " n"], degree: int
) -> tuple["RangePhase", Float[np.ndarray, "N 2"]]:
    """The phase, and its sources: the pulse scaled to [-1, 1], and the two-way wavenumber."""
    slow_time = np.linspace(-1, 1, len(track))
    fit = legendre.legfit(slow_time, track, min(degree, len(track) - 1))
    grid = np.meshgrid(slow_time, 4 * np.pi * frequencies / SPEED_OF_LIGHT, indexing="ij")
    return RangePhase(tuple(map(tuple, fit.tolist()))), np.stack(grid, -1).reshape(-1, 2)


@dataclasses.dataclass(frozen=True)
class RangePhase:
    """A class and not a closure, so that operators pickle and equal tracks share programs."""

    fit: tuple[tuple[float, ...], ...]

    def __call__(
        self, pixel: Float[Array, " d"], source: Float[Array, " 2"], correction: Float[Array, "n 3"]
    ) -> Float[Array, ""]:
        slow_time, wavenumber = source
        basis = _legendre(slow_time, len(correction))
        recorded = [sum(c[i] * b for c, b in zip(self.fit, basis, strict=False)) for i in range(3)]
        squares = []
        for i, position in enumerate(recorded):
            antenna = position + sum(correction[n, i] * b for n, b in enumerate(basis))
            squares.append((antenna - pixel[i] if i < len(pixel) else antenna) ** 2)
        # The echoes were referenced with the recorded track, so no correction enters this range.
        reference = jnp.sqrt(sum(position**2 for position in recorded))
        return wavenumber * (jnp.sqrt(sum(squares[::-1])) - reference)


def _legendre(t: Float[Array, ""], count: int) -> list[Float[Array, ""]]:
    values = [jnp.ones_like(t), t]
    for n in range(1, count - 1):
        values.append((2 * n + 1) / (n + 1) * t * values[n] - n / (n + 1) * values[n - 1])
    return values[:count]


def _check_fit(
    track: Float[np.ndarray, "pulses 3"],
    fitted: Float[np.ndarray, "pulses 3"],
    wavenumber: float,
    pixels: Float[np.ndarray, "M d"],
    degree: int,
) -> None:
    """Compares the phases of both tracks at the outermost pixels, where they differ most."""
    outer = pixels[np.unique([pixels.argmin(0), pixels.argmax(0)])]
    outer = np.pad(outer, ((0, 0), (0, 3 - outer.shape[1])))
    given, smooth = (
        np.linalg.norm(a[:, None] - outer, axis=2) - np.linalg.norm(a, axis=1, keepdims=True)
        for a in (track, fitted)
    )
    shift = wavenumber * np.sqrt(np.mean((given - smooth) ** 2, axis=0)).max()
    if shift > MISFIT_LIMIT:
        miss = np.linalg.norm(track - fitted, axis=1).max()
        warnings.warn(
            f"A polynomial of degree {degree} misses `track` by up to {miss:.2g} m, which moves "
            f"phases by {shift:.2g} rad (rms). Raise `track_degree`, or image each smooth, evenly "
            "sampled part of the track on its own and add the images.",
            AccuracyWarning,
            stacklevel=3,
        )
