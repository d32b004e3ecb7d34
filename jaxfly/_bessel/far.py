"""Hankel's expansion for large arguments. It is far cheaper than the pieces nearer to zero, and
most blocks need nothing else.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .fit import horner

TERMS = 6


def coefficients(order: float, count: int = TERMS) -> Float[np.ndarray, " count"]:
    """The `a` in `exp(w) * K(w) = sqrt(pi / (2 * w)) * sum(a[m] / w**m)`."""
    m = np.arange(1, count)
    return np.append(1, np.cumprod((4 * order**2 - (2 * m - 1) ** 2) / (8 * m)))


def start(order: float, digits: int) -> float:
    """From this `abs(w)` on, the next two terms are well below the last digit."""
    dropped = np.abs(coefficients(order, TERMS + 2)[TERMS:])
    return float(np.max((3 * 10.0**digits * dropped) ** (1 / np.array([TERMS, TERMS + 1]))))


def summed(terms: Sequence[Any], root: Float[Array, ""]) -> Complex[Array, ""]:
    """`sum(terms[m] * root ** (2 * m + 1))`, in real arithmetic."""
    parts = tuple(v.real for v in terms), tuple(v.imag for v in terms)
    return lax.complex(*(root * horner(part, root * root) for part in parts))
