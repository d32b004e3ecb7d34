"""Rational approximations, fitted on the host. They vectorise, which tables and loops do not."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

MOST_TERMS = 16
_PASSES = 6


@dataclasses.dataclass(frozen=True)
class Rational:
    """Real coefficients, by rising power. `error` is the largest weighted miss on the samples."""

    numerator: tuple[float, ...]
    denominator: tuple[float, ...]
    error: float = np.inf

    def __call__(self, x: Any) -> Any:
        top = horner(self.numerator, x)
        return top / horner(self.denominator, x) if len(self.denominator) > 1 else top


def horner(coefficients: tuple[float, ...], x: Any) -> Any:
    total = coefficients[-1]
    for a in coefficients[-2::-1]:
        total = total * x + a
    return total


def digits_for(tol: float) -> int:
    """The digits that a kernel needs, so that probes see no step where its pieces meet."""
    return int(np.clip(np.ceil(1.99 - np.log10(tol)), 6, 14))


def clustered(n: int = 800) -> Float[np.ndarray, " n"]:
    """Samples inside (0, 1), dense at the ends, where approximations are worst."""
    return np.sin(np.pi / 2 * (np.arange(n) + 0.5) / n) ** 2


def fit(
    x: Inexact[np.ndarray, " n"],
    values: Inexact[np.ndarray, " n"],
    digits: int,
    weight: Float[np.ndarray, " n"] | float = 1.0,
    polynomial: bool = False,
) -> Rational:
    """The shortest approximation with so many digits, or the best if the values have fewer.

    `x` runs along an interval, or along the upper half of the edge of a complex region.
    """
    best = Rational((0.0,), (1.0,))
    for found in _candidates(x, values, weight + np.zeros(len(x)), polynomial):
        if found.error <= 10.0**-digits:
            return found
        if found.error < best.error / 2:  # smaller gains only follow the noise
            best = found
    return best


def _candidates(
    x: Inexact[np.ndarray, " n"],
    values: Inexact[np.ndarray, " n"],
    weight: Float[np.ndarray, " n"],
    polynomial: bool,
) -> Iterator[Rational]:
    """Solves `top - values * bottom = 0` by least squares, each pass divided by the last bottom."""
    bottom = np.ones(1)
    for terms in range(1, MOST_TERMS + 1):
        powers = np.vander(x, terms, increasing=True)
        system = powers if polynomial else np.hstack([powers, -values[:, None] * powers[:, 1:]])
        for _ in range(1 if polynomial else _PASSES):
            scale = weight / np.maximum(np.abs(horner(tuple(bottom), x)), 1e-3)
            solution = _real_solution(system * scale[:, None], values * scale)
            top, bottom = solution[:terms], np.append(1, solution[terms:])
        found = Rational(tuple(top.tolist()), tuple(bottom.tolist()))
        if _free_of_zeros(horner(found.denominator, x) + 0 * x):
            miss = np.abs(found(x) - values) * weight
            yield dataclasses.replace(found, error=float(miss.max()))


def _free_of_zeros(path: Inexact[np.ndarray, " n"]) -> bool:
    """Whether a denominator neither jumps nor winds. A pole could else hide between samples."""
    steps = np.diff(path)
    return bool(
        np.all(np.abs(steps) < np.abs(path[1:]) / 3) and abs(np.sum(steps / path[1:]).imag) < 1
    )


def _real_solution(
    matrix: Inexact[np.ndarray, "n k"], right: Inexact[np.ndarray, " n"]
) -> Float[np.ndarray, " k"]:
    matrix, right = (np.concatenate([v.real, v.imag]) for v in (matrix, right))
    norms = np.linalg.norm(matrix, axis=0)
    return np.linalg.lstsq(matrix / norms, right, rcond=1e-16)[0] / norms
