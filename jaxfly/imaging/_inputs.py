"""Checks of the axes that the imaging operators take."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._toolkit import checks


def table(value: Any, name: str, widths: tuple[int, ...] = ()) -> Float[np.ndarray, "n ..."]:
    """Real, finite and not empty: `(n,)`, or `(n, width)` for one of `widths`."""
    checks.concrete(**{name: value})
    array = checks.numbers(value, name)
    if np.iscomplexobj(array):
        raise TypeError(f"`{name}` must be real, but is {array.dtype}.")
    fits = array.ndim == 2 and array.shape[1] in widths if widths else array.ndim == 1
    if not (fits and len(array)):
        shapes = " or ".join(f"(n, {width})" for width in widths) or "(n,)"
        raise ValueError(f"`{name}` has shape {array.shape}, but must be {shapes} with n >= 1.")
    return array.astype(np.float64)
