"""Decides whether `replan` can keep a plan."""

import math
from collections.abc import Callable

from .._measure.check import FIRST_TARGET
from .matrix import Matrix
from .verification import LEAST_SHARE, PASS, UNDERESTIMATE


def keep_plan(matrix: Matrix, measure_error: Callable[[], float]) -> Matrix | None:
    """The matrix with its plan if that holds `tol` at the present values, or else `None`."""
    if not matrix.needs_check:
        return matrix
    if matrix.is_outdated:
        return None
    matrix, accuracy = matrix.reassess()
    if accuracy.is_below_floor:
        return None
    if matrix.is_direct:
        return matrix if accuracy.holds_values else None

    # A derivative that no plan holds is no reason for a new one, unless it has grown worse.
    first_limit = FIRST_TARGET * accuracy.derivative_limit
    if accuracy.first > max(first_limit, 1.3 * accuracy.first_at_planning):
        return None
    # A plan that only just passed must still be kept at its own values.
    limit = max(0.95 * accuracy.limit, 1.02 * accuracy.verified)
    gain = math.sqrt(max(accuracy.values**2 - accuracy.verified**2, 0))
    if math.hypot(accuracy.verified, UNDERESTIMATE * gain) <= limit:
        return matrix
    # The estimate leaves a doubt, so exact sums must agree.
    holds = LEAST_SHARE * accuracy.values <= PASS * limit and measure_error() <= PASS * limit
    return matrix if holds else None
