"""Exact rows: the error of a product, from some of its rows summed directly."""

from typing import Any

import numpy as np
from jaxtyping import Float, Inexact, Int

ROWS = 256


def sampled_rows(size: int) -> Int[np.ndarray, " rows"]:
    rows = np.random.default_rng(0).choice(size, min(size, ROWS), replace=False)
    return np.sort(rows).astype(np.int32)


def random_input(shape: tuple[int, ...], is_complex: bool) -> Inexact[np.ndarray, "..."]:
    parts = np.random.default_rng(0).standard_normal((*shape, 2))
    return parts.view(complex)[..., 0] if is_complex else parts[..., 0]


def row_error(
    xp: Any,
    got: Inexact[Any, "rows ..."],
    exact: Inexact[Any, "rows ..."],
    size: int,
    counts: Float[Any, " odd"] | None = None,
    scatter: bool = False,
) -> Float[Any, ""]:
    """The relative error of a vector with `size` rows.

    The first rows are random. Each of the others was picked, and stands for `counts` rows. With
    `scatter` it includes a standard error, which is large if a few of the random rows dominate.
    """
    n = len(got) - (0 if counts is None else len(counts))
    got, exact = got.reshape(len(got), -1), exact.reshape(len(got), -1)
    # Squares of very large or small values would leave the floating-point range.
    scale = xp.max(xp.abs(exact[:n]), initial=0.0)
    scale = xp.where(scale > 0, scale, 1.0)
    miss, squares = (xp.sum(xp.abs(v / scale) ** 2, 1) for v in (got - exact, exact[:n]))
    total, norm = miss[:n].sum(), squares.sum()
    if scatter and total > 0 and norm > 0:
        spread = xp.linalg.norm(miss[:n] / total - squares / norm) / 2
        total = total * (1 + spread * xp.sqrt(1 - n / size)) ** 2
    if counts is not None:
        # A picked row may outshine all the random ones, and its rounding with it.
        own = xp.max(xp.sum(xp.abs(exact[n:] / scale) ** 2, 1), initial=0.0) * n / size
        dimmed = xp.where((own > norm) & (norm > 0), norm / xp.where(own > 0, own, 1), 1)
        total = xp.maximum(total, dimmed * xp.sum(counts * miss[n:]) * n / size)
    return xp.where(total == 0, 0.0, xp.sqrt(total / xp.where(total == 0, 1, norm)))
