"""The error of a product `u = K~ f`, from some of its rows summed exactly.

Random rows would miss an error that sits in a few of them. So a few exact *columns* come first,
which pass through every row and show where the error is. Rows are then drawn with a chance `p`
that favours those places, and weighted so that the estimate has no bias:

    e^2 = mean(|u - K f|^2 / p over the drawn rows) / |u|^2.

An error that sits in a few columns is in every row, and needs no such help.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Inexact, Int

COUNT = 256  # of the exact columns, and of the exact rows


def random_input(shape: tuple[int, ...], is_complex: bool) -> Inexact[np.ndarray, "..."]:
    parts = np.random.default_rng(0).standard_normal((*shape, 2))
    return parts.view(complex)[..., 0] if is_complex else parts[..., 0]


def choose_columns(size: int, wanted: Any = ()) -> Int[np.ndarray, " columns"]:
    """Different numbers below `size`: those that are `wanted`, and random ones."""
    random = np.random.default_rng(0).choice(size, min(size, COUNT), replace=False)
    wanted = np.unique(np.asarray(wanted, int))
    return np.append(wanted, random[~np.isin(random, wanted)])[:COUNT].astype(np.int32)


def draw_rows(
    xp: Any, got: Inexact[Any, "M ..."], exact: Inexact[Any, "M ..."]
) -> tuple[Int[Any, " rows"], Float[Any, " rows"]]:
    """Rows and their weights, from a product with a few columns and its `exact` value."""
    residuals = xp.abs(got - exact).reshape(len(got), -1).max(1)
    residuals = xp.where(xp.isfinite(residuals), residuals, 0)
    squares = (residuals / _largest(xp, residuals)) ** 2
    # Half of the rows are drawn evenly, for errors that those columns did not meet.
    chance = 1 / len(got) + squares / xp.maximum(squares.sum(), 1)
    chance = chance / chance.sum()
    steps = (np.arange(COUNT) + np.random.default_rng(0).random(COUNT)) / COUNT
    ends = xp.cumsum(chance)
    rows = xp.minimum(xp.searchsorted(ends, ends[-1] * steps.astype(ends.dtype)), len(got) - 1)
    return rows.astype(np.int32), 1 / (COUNT * chance[rows])


def relative_error(
    xp: Any,
    u: Inexact[Any, "M ..."],
    rows: Int[Any, " rows"],
    weights: Float[Any, " rows"],
    exact: Inexact[Any, "rows ..."],
) -> Float[Any, ""]:
    """Of the whole product `u`, from the `exact` values of some rows."""
    # Squares of very large or small values would leave the floating-point range.
    scale = xp.maximum(_largest(xp, xp.abs(u)), xp.abs(exact).max())

    def squares(v: Any) -> Any:
        return (xp.abs(v / scale) ** 2).reshape(len(v), -1).sum(1)

    error = xp.sum(weights * squares(u[rows] - exact))
    # A product that has lost its digits says nothing about the norm.
    norm = squares(u).sum()
    norm = xp.where(error < norm / 100, norm, xp.sum(weights * squares(exact)))
    return xp.where(error == 0, 0, xp.sqrt(error / xp.where(error == 0, 1, norm)))


def _largest(xp: Any, sizes: Float[Any, "..."]) -> Float[Any, ""]:
    """Never zero."""
    return xp.maximum(sizes.max(), np.finfo(sizes.dtype).tiny)
