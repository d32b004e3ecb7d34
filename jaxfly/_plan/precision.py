"""The one rule for a plan's precision: it follows the type of the data.

With complex128, everything is in float64. With complex64, the levels are in float32, and the kernel
is evaluated in the cheapest mode whose rounding, as the survey has measured it, is well below
`tol`. Only if float32 cannot hold the levels at all, and x64 is on, are they in float64 too.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._apply.tables import Precision
from .._cluster.tree import Tree
from .._kernel.exponential import SINGLE_TERMS, terms_for
from .._kernel.program import Mode
from .._measure.rounding import LARGEST_IN_FLOAT32
from .kernel import SurveyedKernel
from .options import Attempt, InFloat64, Options
from .problem import BlockGroup

LEAST_SINGLE_TOL = 1e-6  # that levels in float32 can hold
# Each stage rounds the phase anew, so one rounding must be so many times below `tol`. With x64 off
# the first attempt takes a chance on float32, since 64-bit values are slow on accelerators.
HEADROOM, HEADROOM_WITHOUT_X64 = 10, 4
TOL_WITH_DEGREE = 4e-5  # stands for `tol` in this rule


class FloatTypes(NamedTuple):
    """The `mode` of the kernel's core, and whether the levels are in float32."""

    mode: Mode
    single: bool


def choose_arithmetic(kernel: SurveyedKernel, options: Options, attempt: Attempt) -> FloatTypes:
    tol = options.tol if options.degree is None else TOL_WITH_DEGREE
    if not options.has_single_data:
        return FloatTypes("full", single=False)
    if options.x64:
        can_be_single = tol >= LEAST_SINGLE_TOL and fits_float32(kernel)
        if attempt.in_float64 is InFloat64.EVERYTHING or not can_be_single:
            return FloatTypes("full", single=False)
    elif not kernel.can_widen:
        return FloatTypes("single", single=True)
    if attempt.in_float64 is InFloat64.AS_NEEDED:
        if (HEADROOM if options.x64 else HEADROOM_WITHOUT_X64) * kernel.noise("single") <= tol:
            return FloatTypes("single", single=True)
        if HEADROOM * kernel.noise("split") <= tol:
            return FloatTypes("split", single=True)
    return FloatTypes("full", single=True)


def fits_float32(kernel: SurveyedKernel) -> bool:
    """With room for the amplitude to change before the check objects."""
    largest = LARGEST_IN_FLOAT32 / 1e3
    return all(1 / largest < survey.magnitude < largest for survey in kernel.surveys)


def choose_precision(
    kernel: SurveyedKernel,
    options: Options,
    attempt: Attempt,
    trees: Sequence[Tree],
    groups: Sequence[BlockGroup],
    has_near_field: bool,
) -> tuple[Precision, bool]:
    """For a known partition. Also whether the product must be widened, since x64 is off."""
    mode, single = choose_arithmetic(kernel, options, attempt)
    far_mode = mode
    has_more_digits = options.x64 or (kernel.can_widen and not kernel.has_exact_points)
    if mode == "single" and has_more_digits and (has_near_field or len(groups) > 1):
        # Small blocks see differences of close points, which the survey's random pairs do not.
        mode = "split"
        if HEADROOM * _rounding_of_boxes(trees, groups) > options.tol:
            far_mode = "split"

    terms = None
    if options.degree is None:
        terms = terms_for(kernel.interpolation_eps(options, attempt.margin) / 20)
        if mode != "full" or not options.x64:
            terms = min(terms, SINGLE_TERMS)

    if not options.x64 and mode == "single":  # the kernel as it was traced, in float32
        return Precision("full", "full", single, terms), False
    return Precision(mode, far_mode, single, terms), not options.x64


def _rounding_of_boxes(trees: Sequence[Tree], groups: Sequence[BlockGroup]) -> float:
    """How far float32 moves a point, beside the size of the smallest interpolated box."""
    worst = 0.0
    for group in groups:
        for side in group.sides:
            clusters = np.unique(group.pairs.clusters[side])
            boxes = trees[side].boxes(group.pairs.levels[side]).take(clusters)
            offset = np.abs(boxes.centre).max(1) / np.maximum(boxes.diameter, 1e-100)
            worst = max(worst, 6e-8 * offset.max())
    return worst
