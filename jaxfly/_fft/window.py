"""The window `exp(beta (sqrt(1 - z^2) - 1))` of Barnett, Magland and af Klinteberg (FINUFFT)."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.fft import next_fast_len

from .tables import Window

OVERSAMPLINGS = 1.25, 1.33, 1.5, 1.6, 1.75, 2.0
WIDTHS = range(2, 17)
# A source in a corner of the grid may have so many times the mean error.
CORNER = 6


def evaluate_window(xp: Any, z: Float[Any, "*s"], beta: float) -> Float[Any, "*s"]:
    """For `z` from -1 to 1."""
    return xp.exp(beta * (xp.sqrt(xp.maximum(1 - z * z, 0)) - 1))


def list_windows(grid: tuple[int, ...], eps: float, rounding: float) -> Iterator[Window]:
    """For each oversampling, the narrowest with the relative error `eps`, if any.

    `rounding` is that of the FFT, which a small oversampling magnifies.
    """
    for oversampling in OVERSAMPLINGS:
        for width in WIDTHS:
            fine = [2 * next_fast_len(max(round(oversampling * n / 2), width), True) for n in grid]
            betas = [
                0.97 * np.pi * width * (1 - n / f / 2) for n, f in zip(grid, fine, strict=True)
            ]
            axes = zip(grid, fine, betas, strict=True)
            mean, edge, gain = np.transpose([_measure_axis(*axis, width) for axis in axes])
            error = max(np.linalg.norm(mean), np.linalg.norm(edge) / CORNER)
            if np.hypot(error, rounding * gain.prod()) <= eps:
                yield Window(tuple(fine), width, tuple(betas))
                break


def invert_spectrum(window: Window, axis: int, cells: int) -> Float[np.ndarray, " cells"]:
    """What the values along one axis of the grid are multiplied by."""
    spectrum = functools.partial(_transform_window, window.width, window.betas[axis])
    highest = (cells / 2 + 1) / window.fine[axis]
    smooth = np.polynomial.Chebyshev.interpolate(spectrum, 30, [0, highest])
    return 1 / smooth(np.abs(np.arange(cells) - cells // 2) / window.fine[axis])


def _transform_window(
    width: int, beta: float, cycles: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """At so many `cycles` to a fine cell."""
    z, weights = _gauss_rule()
    waves = np.cos(np.pi * width * np.outer(cycles, z))
    return width / 2 * waves @ (weights * evaluate_window(np, z, beta))


@functools.cache
def _gauss_rule() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(80)


def _measure_axis(cells: int, fine: int, beta: float, width: int) -> tuple[float, float, float]:
    """The mean error of a wave, the largest, and the factor by which noise grows."""
    cycles = np.linspace(0, cells // 2 / fine, 33)
    offsets = (np.arange(8) + 0.5)[:, None] / 8 + np.arange(width) - width / 2
    taps = evaluate_window(np, 2 * offsets / width, beta)
    spectrum = _transform_window(width, beta, cycles)
    found = (taps * np.exp(2j * np.pi * cycles[:, None, None] * offsets)).sum(2)
    squares = (np.abs(found / spectrum[:, None] - 1) ** 2).mean(1)
    gain = np.mean(spectrum**-2.0) * (taps**2).sum(1).mean()
    return np.sqrt(squares.mean()), np.sqrt(squares.max()), np.sqrt(gain)
